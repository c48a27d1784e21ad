"""Floors a little under the figures in docs/accuracy.md."""

import anndata
import numpy as np
import pytest
from support import domains, fit

import fsplbm
from benchmarks.common import GROUPS, score

pytestmark = pytest.mark.filterwarnings("ignore:The number of .* upper bound")


@pytest.fixture(scope="module")
def pair(load_section):
    return [fit(load_section(f"dlpfc_{name}"), "tissue", 7) for name in (151673, 151675)]


@pytest.mark.parametrize(
    ("group", "given", "free"), [("DLPFC", 0.55, 0.55), ("imaging", 0.7, 0.62), ("ST", 0.49, 0.42)]
)
def test_accuracy(load_section, group, given, free):
    sections = [load_section(name) for name in GROUPS[group]]
    counts = [section.obs["annotation"].nunique() for section in sections]
    assert (
        np.mean([score(fit(s, "tissue", k)) for s, k in zip(sections, counts, strict=True)]) > given
    )
    assert np.mean([score(fit(section, "tissue")) for section in sections]) > free


def test_the_count_holds_across_bounds_and_seeds(pair):
    first, second = (
        fit(pair[0].copy(), "tissue"),
        fit(pair[0].copy(), "tissue", max_domains=36, random_state=1),
    )
    counts = [adata.uns["fsplbm"]["n_domains"] for adata in (first, second)]
    assert 5 <= counts[0] <= 9
    assert abs(counts[0] - counts[1]) <= 1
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
    assert terms["term"][terms["module"] == myelin].str.contains("myelination").any()
    assert terms["term"][terms["module"] != myelin].str.contains("synaptic").any()


def test_confidence_is_lower_where_labels_are_wrong(pair):
    obs = pair[0].obs.dropna(subset="annotation")
    meaning = obs.groupby("fsplbm_domain", observed=True)["annotation"].transform(
        lambda x: x.mode()[0]
    )
    right = meaning == obs["annotation"]
    assert obs["fsplbm_confidence"][~right].mean() < obs["fsplbm_confidence"][right].mean() - 0.01


def test_two_sections_together_and_predicted(pair):
    both = fit(anndata.concat(pair, index_unique="-"), "tissue", 7, library_key="sample")
    for section, other in (pair, pair[::-1]):
        own = both[both.obs["sample"] == section.obs["sample"].iloc[0]]
        assert score(own) > score(section) - 0.03
        assert score(fsplbm.tl.predict(section, other, copy=True)) > score(section) - 0.05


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
