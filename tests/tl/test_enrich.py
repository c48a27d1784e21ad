import gzip

import anndata
import numpy as np
import pandas as pd
import pytest
from edited import with_modules
from scipy.stats import false_discovery_control, fisher_exact
from support import fit, fitted, refused

import fsplbm
from fsplbm.tl._gene_sets import read_gene_sets

SETS = {"myélination, late": {"MBP", "PLP1"}, "synapse": {"SNAP25", "SYT1", "NRGN"}}
GMT = "myélination, late\tna\tMBP\tPLP1\nsynapse\t\tSNAP25\tSYT1\tNRGN\n"


def random_sets(adata):
    rng = np.random.default_rng(0)
    sets = {
        f"set {i}": [*rng.choice(adata.var_names, 40, replace=False), "ABSENT"] for i in range(20)
    }
    return sets | {"planted": list(adata.var_names[adata.var["true_module"] == "1"][:50])}


def test_agrees_with_gseapy_on_the_analysed_background(adata, flavor):
    import gseapy

    analysed, sets = np.arange(300) < 240, random_sets(adata)
    fsplbm.tl.enrich(fit(adata, flavor, mask_var=analysed), sets, method="overlap")
    for module in "012":
        genes = list(adata.var_names[adata.var["fsplbm_module"] == module])
        ours = fsplbm.get.enrichment(adata, module).set_index("term")
        theirs = gseapy.enrich(
            genes, sets, background=list(adata.var_names[analysed]), no_plot=True
        )
        theirs = theirs.results.set_index("Term").loc[ours.index]
        np.testing.assert_allclose(ours["p_value"], theirs["P-value"], rtol=1e-6)
        # gseapy corrects over the sets that overlap; here the others count too, with p = 1.
        all_tested = np.r_[theirs["P-value"], np.ones(len(sets) - len(ours))]
        np.testing.assert_allclose(
            ours["p_adjusted"], false_discovery_control(all_tested)[: len(ours)], rtol=1e-6
        )
    assert set(fsplbm.get.enrichment(adata, max_p_adjusted=1e-6)["term"]) == {"planted"}


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode(),
        GMT.encode("utf-8-sig"),
        GMT.encode("utf-16"),
        GMT.encode("utf-16-le"),
        gzip.compress(GMT.encode()),
        GMT.replace("\n", "\r\n").encode(),
        GMT.replace("\n", "\r").encode(),
        GMT.replace("\n", "\t\t\n\t\t\n").encode(),
        GMT.replace("\t", " \t ").encode(),
        GMT.replace("\t", ";").encode(),
        GMT.replace("MBP", "MBP,1.0").encode(),
        GMT.replace("myélination, late", '"myélination, late"').encode(),
        GMT.replace("myélination, late", '"myélination, late"').replace("\t", ",").encode(),
        ("sep=;\r\n" + GMT.replace("\t", ";")).encode(),
        ("My gene sets\n" + GMT).encode(),
        GMT.replace("\tna\t", '\t"two\nlines"\t').encode(),
        GMT.replace("\tna\t", '\t"never closed\t').encode(),
    ],
    ids=range(17),
)
def test_files_as_windows_and_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert read_gene_sets(tmp_path / "sets.gmt") == SETS


def test_doubtful_files_are_explained(tmp_path):
    file = tmp_path / "sets.gmt"
    with pytest.raises(FileNotFoundError, match="Nothing is downloaded"):
        read_gene_sets(file)
    file.write_bytes(GMT.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_gene_sets(file) == SETS
    file.write_text(GMT.replace("SYT1", "2-Sep"), "utf-8")
    with pytest.warns(UserWarning, match="dates: '2-Sep'"):
        read_gene_sets(file)
    file.write_text("MBP\nPLP1\n")
    with pytest.raises(ValueError, match="separated by tabs"):
        read_gene_sets(file)


@pytest.mark.parametrize("columns", [["term", "gene"], ["source", "target"], ["a", "b"]])
def test_long_tables(columns):
    rows = [(term, gene) for term, genes in SETS.items() for gene in genes]
    assert read_gene_sets(pd.DataFrame(rows, columns=columns)) == SETS


def test_other_names_are_matched_with_a_notice():
    adata = fitted("tissue")
    sets = random_sets(adata)
    fsplbm.tl.enrich(adata, sets)
    expected = fsplbm.get.enrichment(adata).drop(columns="genes")
    adata.var_names = adata.var_names.str.capitalize()
    with pytest.warns(UserWarning, match="without regard to letter case"):
        fsplbm.tl.enrich(adata, sets)
    pd.testing.assert_frame_equal(fsplbm.get.enrichment(adata).drop(columns="genes"), expected)
    assert fsplbm.get.enrichment(adata)["genes"].str.startswith("Gene_").all()
    adata.var["symbol"] = pd.Categorical(adata.var_names)
    adata.var_names = [f"ENSG{j:011}" for j in range(300)]
    with pytest.warns(UserWarning, match="gene_symbols='symbol'|letter case") as heard:
        fsplbm.tl.enrich(adata, sets)
    assert len(heard) == 2
    pd.testing.assert_frame_equal(fsplbm.get.enrichment(adata).drop(columns="genes"), expected)


def test_names_that_do_not_match_are_explained():
    adata = fitted("tissue")
    sets = random_sets(adata)
    adata.var["symbol"] = adata.var_names
    adata.var["id"] = adata.var_names = [f"ENSG{j:011}" for j in range(300)]
    with refused(adata, "Ensembl ids. Pass `gene_symbols='symbol'`"):
        fsplbm.tl.enrich(adata, sets, gene_symbols="id")
    del adata.var["symbol"]
    with refused(adata, "Ensembl ids. Put matching names"):
        fsplbm.tl.enrich(adata, sets)


def members_of(adata, module):
    return list(adata.var_names[adata.var["fsplbm_module"] == module])


def test_sets_outside_the_sizes_are_neither_listed_nor_corrected_for():
    adata = fitted("paper")
    genes = members_of(adata, "0")
    sets = {f"{size} genes": [*genes[:size], "ABSENT"] for size in range(2, 9)}
    fsplbm.tl.enrich(adata, sets, min_size=4, max_size=6)
    table = fsplbm.get.enrichment(adata)
    assert sorted(table["term"]) == ["4 genes", "5 genes", "6 genes"]
    np.testing.assert_allclose(table["p_adjusted"], false_discovery_control(table["p_value"]))
    with refused(adata, "min_size=20"):
        fsplbm.tl.enrich(adata, sets, min_size=20)


@pytest.mark.parametrize("background", ["analysed", "modules", "own"])
def test_fold_and_p_value_follow_the_two_by_two_table(background):
    adata = with_modules(np.r_[np.arange(120) % 3, np.full(180, -1)])
    genes, term = set(members_of(adata, "0")), set(adata.var_names[:200:6])
    universe = set(adata.var_names[: {"analysed": 300, "modules": 120, "own": 150}[background]])
    choice = iter(universe) if background == "own" else background
    fsplbm.tl.enrich(adata, {"term": term}, background=choice, method="overlap")
    row = fsplbm.get.enrichment(adata, 0).iloc[0]
    term &= universe
    counts = [[len(a & b) for a in (term, universe - term)] for b in (genes, universe - genes)]
    assert (row["overlap"], row["term_size"], row["module_size"]) == (20, len(term), 40)
    assert row["fold_enrichment"] == pytest.approx((20 / 40) / (len(term) / len(universe)))
    assert row["p_value"] == pytest.approx(fisher_exact(counts, "greater").pvalue, rel=1e-6, abs=0)


def test_a_term_that_all_modules_share_is_specific_to_none():
    adata = with_modules(np.r_[np.arange(120) % 3, np.full(180, -1)])
    sets = {"shared": adata.var_names[:90], "specific": members_of(adata, "1")[:20]}
    found = {}
    for background in ("analysed", "modules"):
        fsplbm.tl.enrich(adata, sets, background=background)
        found[background] = sorted(fsplbm.get.enrichment(adata, max_p_adjusted=0.05)["term"])
    assert found == {"analysed": ["shared"] * 3 + ["specific"], "modules": ["specific"]}


def test_doubtful_backgrounds_are_explained():
    adata = with_modules(np.r_[np.zeros(120, int), np.full(180, -1)])
    sets = random_sets(adata)
    for background, match in (
        ("all", "must be 'analysed'"),
        (20_000, "must be 'analysed'"),
        ("modules", "only one"),
        (adata.var_names.str.upper(), "none of the modules' genes"),
        (np.ones(300, bool), "none of the modules' genes"),
    ):
        with refused(adata, match):
            fsplbm.tl.enrich(adata, sets, background=background)
    with pytest.warns(UserWarning, match="20 module genes are not in"):
        fsplbm.tl.enrich(adata, sets, background=adata.var_names[20:])
    assert set(fsplbm.get.enrichment(adata)["module_size"]) == {100}
    with pytest.warns(UserWarning, match="not in the data: 'ABSENT'"):
        fsplbm.tl.enrich(adata, sets, background=[*adata.var_names, "ABSENT"])


@pytest.mark.parametrize("background", ["analysed", "modules"])
def test_no_module_gives_an_empty_table_that_can_be_saved(background, tmp_path):
    adata, usual = with_modules(np.full(300, -1)), fitted("paper")
    with pytest.warns(UserWarning, match="no module"):
        fsplbm.tl.enrich(adata, random_sets(adata), background=background)
    adata.write_h5ad(tmp_path / "empty.h5ad")
    table = fsplbm.get.enrichment(anndata.read_h5ad(tmp_path / "empty.h5ad"), n_terms=3)
    fsplbm.tl.enrich(usual, random_sets(usual))
    assert table.empty
    assert list(table.columns) == list(fsplbm.get.enrichment(usual).columns)
