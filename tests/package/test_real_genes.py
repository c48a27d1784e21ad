"""The modules, markers, names and terms of real sections."""

import numpy as np
import pytest

import fsplbm
from benchmarks import enrichment, programmes
from benchmarks.common import agreement, fit, go_terms, load_counts

pytestmark = pytest.mark.usefixtures("real_data")


def fitted(name, folder="sections", **options):
    fit(adata := load_counts(name, folder), **options)
    return adata


def test_modules_explain_panels_as_well_as_wards_clusters():
    ratios = [
        [ours / plain for _, ours, plain in programmes.held_out_shares(name)]
        for name in programmes.PANELS
    ]
    assert np.min(ratios) > 0.95
    assert (np.mean(ratios, axis=0) > 1).all()


def test_the_embryos_organs_are_separate_modules_on_every_seed():
    counts = []
    for seed in range(3):
        modules = fitted("seqfish_embryo2", "unlabelled", random_state=seed).var["fsplbm_module"]
        assert modules[["Ttn", "Foxa1", "Klf1", "Cdh5"]].nunique() == 4
        counts.append(modules.nunique())
    assert max(counts) < 4 / 3 * min(counts)


@pytest.mark.parametrize(
    ("name", "folder", "marker", "allowed"),
    [("slideseq_cerebellum", "unlabelled", "Cbln3", 1), ("her2st_H1", "sections", "ERBB2", 2)],
    ids=["granule cells", "tumour"],
)
def test_the_table_points_to_the_domains_own_programme(name, folder, marker, allowed):
    adata = fitted(name, folder)
    markers = fsplbm.get.markers(adata)
    domain = markers.query("gene == @marker").nlargest(1, "score")["domain"].item()
    table = fsplbm.get.blocks(adata).pivot(index="domain", columns="module", values="effect_size")
    row, own = table.loc[domain], adata.var["fsplbm_module"][marker]
    assert row[own] > 1
    # A domain may have two programmes, but no other module may come before them.
    leading = row.index[row >= row[own]]
    assert len(leading) <= allowed
    assert set(leading) <= set(markers["module"][markers["domain"] == domain].head(10))
    assert (table[leading].idxmax() == domain).all()


@pytest.mark.parametrize(
    "name",
    ["slideseq_cerebellum", "visium_mouse_embryo"],
    ids=["rare genes in small domains", "depths over a hundredfold range"],
)
def test_permuted_genes_keep_the_stated_rate(name):
    adata = load_counts(name, "unlabelled")
    assert programmes.false_share(adata, np.random.default_rng(0)) < 0.05


@pytest.mark.filterwarnings("ignore:.*no expression", "ignore:No module clearly")
def test_leftovers_of_a_shallow_panel_are_marked_weak(real_data):
    with pytest.warns(UserWarning, match="control probes"):
        adata = fsplbm.io.read(real_data / "readers" / "xenium")
        fsplbm.tl.coclust(adata, progress=False)
    modules = fsplbm.get.modules(adata).set_index("module")
    assert modules["note"][modules["n_genes"].idxmax()] == "weak"
    assert not modules["note"][adata.var["fsplbm_module"][["ALAS2", "LTF", "COL1A1"]]].any()


def test_the_adjacent_section_has_the_same_modules_and_terms():
    first, adata = fitted("dlpfc_151673"), fitted("dlpfc_151675")
    one, other = (each.var["fsplbm_module"].dropna() for each in (first, adata))
    assert len(one.index.intersection(other.index)) > 1000
    assert agreement(one, other) > 0.8
    terms = enrichment.significant(adata, go_terms())
    assert enrichment.myelination_rank(adata, terms) in (1, 2, 3)
    assert terms.groupby("module").head(5)["term"].str.contains("synap").any()


def test_the_papers_programmes_have_their_terms_and_shuffled_genes_none():
    adata, sets = fitted("dlpfc_151673_crop"), go_terms()
    found = {row["Programme"]: row["Its term"] for row in enrichment.programmes(adata, sets)}
    assert found["Myelin"].endswith(("ranked 1", "ranked 2", "ranked 3"))
    assert "none" not in (found["Synaptic"], found["Ribosomal"])
    assert adata.var["fsplbm_module"][["MBP", "SNAP25", "MT-CO1", "RPLP1"]].nunique() == 4
    shuffled = enrichment.shuffled(adata, np.random.default_rng(0))
    assert enrichment.significant(shuffled, sets)["module"].nunique() <= 1


def test_terms_are_ranked_as_decoupler_ranks_them():
    pytest.importorskip("decoupler")
    assert enrichment.beside_decoupler(fitted("dlpfc_151673_crop"), go_terms()) > 0.9


def test_the_cortex_is_named_by_its_own_lists_only():
    adata = fitted("dlpfc_151673")
    lists = {
        "WM": ["MBP", "MOBP", "PLP1", "MAG"],
        "L5": ["PCP4", "TRABD2A", "FEZF2", "TOX"],
        "kidney": ["PODXL", "SLC12A1", "LRP2", "ALDOB", "GATM", "AQP1"],
        "T cells": ["CD3D", "CD3E", "IL7R", "CCL5", "PTPRC"],
    }
    fsplbm.tl.annotate(adata, lists)
    layers = adata.obs.groupby("fsplbm_name", observed=True)["annotation"].agg(
        lambda x: x.mode()[0]
    )
    assert layers.to_dict() == {"WM": "WM", "L5": "L5"}
