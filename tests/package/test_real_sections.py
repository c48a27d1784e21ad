"""Real sections. The floors are for one fit of each, which varies more than five draws do."""

import anndata
import numpy as np
import pytest
from support import domains, fit
from tissues import quietly

import fsplbm
from benchmarks import forms
from benchmarks.common import GROUPS, load_counts, score

pytestmark = pytest.mark.filterwarnings("ignore:The number of .* upper bound")


@pytest.fixture(scope="module")
def pair(load_section):
    return [fit(load_section(f"dlpfc_{name}"), "tissue", 7) for name in (151673, 151675)]


@pytest.mark.parametrize(
    ("group", "given", "free"),
    [("DLPFC", 0.56, 0.56), ("imaging", 0.63, 0.60), ("other", 0.36, 0.34)],
)
def test_accuracy(load_section, group, given, free):
    scores = []
    for section in map(load_section, GROUPS[group]):
        fit(section, "tissue")
        fsplbm.tl.recut(section, section.obs["annotation"].nunique(), key_added="given")
        scores.append((score(section, key="given"), score(section)))
    assert np.all(np.mean(scores, axis=0) > (given, free))


@pytest.mark.parametrize(
    ("name", "markers"),
    [
        ("unlabelled/xenium_pancreas", ["INS", "GCG"]),
        ("sections/slideseq_ovary_0h", ["Zp3", "Ooep"]),
    ],
    ids=["islets", "oocytes"],
)
def test_small_structures_are_a_domain(real_data, name, markers):
    adata = fit(anndata.read_h5ad(real_data / f"{name}.h5ad"), "tissue")
    counts = adata[:, markers].to_df().sum(axis=1).groupby(domains(adata))
    best = counts.mean().idxmax()
    assert counts.size()[best] < 0.08 * adata.n_obs
    assert counts.sum()[best] > 0.7 * counts.sum().sum()


def test_real_depths_in_their_places_make_no_domain(real_data):
    adata = forms.depth_only(load_counts("dlpfc_151673"), np.random.default_rng(0))[0]
    with pytest.warns(UserWarning, match="Only one domain.*no module"):
        fit(adata, "tissue")
    assert adata.var["fsplbm_module"].isna().all()


def test_the_count_holds_across_bounds_and_seeds(pair):
    first, second = (
        fit(pair[0].copy(), "tissue"),
        fit(pair[0].copy(), "tissue", max_domains=36, random_state=1),
    )
    assert all(6 <= adata.uns["fsplbm"]["n_domains"] <= 9 for adata in (first, second))
    assert fsplbm.metrics.ari(domains(first), domains(second)) > 0.8


def test_myelin_genes_form_a_white_matter_module(pair, real_data):
    adata = pair[0].copy()
    modules = adata.var["fsplbm_module"]
    (myelin,) = set(modules[["MBP", "PLP1", "MOBP"]])
    assert modules["SNAP25"] != myelin
    peak = adata.uns["fsplbm"]["block_means"][:, int(myelin)].argmax()
    assert adata.obs["annotation"][domains(adata) == str(peak)].mode().item() == "WM"

    fsplbm.tl.enrich(adata, real_data / "genesets" / "GO_Biological_Process_2021.gmt")
    terms = fsplbm.get.enrichment(adata, n_terms=5, max_p_adjusted=0.05)
    assert {"MBP", "PLP1", "MOBP"} < set(fsplbm.get.module_genes(adata, myelin, n_genes=10)["gene"])
    assert terms["term"][terms["module"] == myelin].head(3).str.startswith("myelination").any()
    assert terms["term"][terms["module"] != myelin].str.contains("synaptic").any()


def test_confidence_is_lower_where_labels_are_wrong(pair):
    obs = pair[0].obs.dropna(subset="annotation")
    meaning = obs.groupby("fsplbm_domain", observed=True)["annotation"].transform(
        lambda x: x.mode()[0]
    )
    right = meaning == obs["annotation"]
    assert obs["fsplbm_confidence"][~right].mean() < obs["fsplbm_confidence"][right].mean() - 0.01


def test_two_sections_together_and_predicted(pair):
    both, losses = anndata.concat(pair, index_unique="-"), []
    for seed in range(3):
        fit(both, "tissue", 7, library_key="sample", random_state=seed)
        alone = [fit(section.copy(), "tissue", 7, random_state=seed) for section in pair]
        for section, other in (alone, alone[::-1]):
            joint = both[both.obs["sample"] == section.obs["sample"].iloc[0]]
            predicted = fsplbm.tl.predict(section, other, copy=True)
            losses.append([score(section) - score(joint), score(section) - score(predicted)])
    assert (np.reshape(losses, (3, 2, 2)).mean(axis=0) < [0.03, 0.07]).all()


def test_the_papers_recipe_runs_and_is_drawn(real_data):
    import scanpy as sc

    adata = fsplbm.datasets.dlpfc("151673")
    fsplbm.pp.deviance_genes(adata)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    fit(adata, "paper")
    assert adata.var["fsplbm_module"].notna().sum() == 500
    assert adata.uns["fsplbm"]["layout"] == "hexagonal"
    assert score(adata) > 0.1
    assert len(fsplbm.pl.spatial(adata, show=False).images) == 1
    assert len(fsplbm.pl.heatmap(adata, show=False).images) == 1


@pytest.mark.parametrize("across", [5, 7])
def test_few_molecules_give_as_good_a_map_in_bins_as_in_spots(real_data, across):
    rng = np.random.default_rng(0)
    spots = forms.thinned(load_counts("dlpfc_151510"), rng, 0.05)[0]
    bins = forms.small_bins(spots, rng, across)[0]
    assert score(quietly(bins)) > score(quietly(spots)) - 0.05 > 0.3


def test_stray_bins_do_not_spoil_broad_layers_in_small_bins(real_data):
    bins = forms.small_bins(load_counts("dlpfc_151510"), np.random.default_rng(0), 15)[0]
    assert score(quietly(bins, n_modules=1)) > 0.58
