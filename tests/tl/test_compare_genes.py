import warnings
from functools import cache

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from cohorts import assign, counted, in_b, without_domain
from scipy import sparse, stats
from support import refused

from fsplbm import get, tl

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:Writing zarr", "ignore:zero-cent"
)
SPECIAL, EVERYWHERE = np.arange(10), np.arange(10, 20)
TISSUE = "whole tissue"


def compared(adata, **more):
    tl.compare_genes(adata, "condition", **more)
    return get.gene_comparison(adata)


def rows(table, genes, domain):
    return table[table["gene"].isin([f"g{gene}" for gene in genes]) & (table["domain"] == domain)]


@cache
def _changed():
    special, everywhere = in_b(4, SPECIAL, "1"), in_b(0.25, EVERYWHERE)
    return counted(change=lambda *both: special(*both) * everywhere(*both))


@pytest.fixture
def changed():
    return _changed().copy()


def test_changes_are_found_where_they_are_and_told_apart(changed):
    table = compared(changed)
    assert len(table) == 4 * 400
    found = table.query("p_adjusted <= 0.05")
    special = rows(found, SPECIAL, "1")
    assert list(special["scope"]) == ["specific"] * 10
    assert special["log2_fold_change"].mean() == pytest.approx(2, abs=0.2)
    assert special["log2_fold_change_elsewhere"].mean() == pytest.approx(0, abs=0.2)
    assert len(rows(found, SPECIAL, "0")) <= 1
    assert set(rows(found, SPECIAL, TISSUE)["scope"]) == {"specific"}
    for domain in ("0", "2", TISSUE):
        assert (rows(found, EVERYWHERE, domain)["scope"] == "shared").sum() >= 8
    assert (found["gene"].str[1:].astype(int) >= 20).mean() <= 0.1
    assert table.set_index("gene")["module"].loc[["g3", "g4"]].tolist() == ["3"] * 4 + [None] * 4
    tested = table.dropna(subset="p_value")
    np.testing.assert_allclose(
        tested["p_adjusted"], stats.false_discovery_control(tested["p_value"])
    )
    assert ((tested["ci_low"] * tested["ci_high"] > 0) == (tested["p_value"] < 0.05)).all()


def test_a_smaller_domain_changes_its_markers_only_through_abundance():
    adata = counted(n_spots=300, sample_sd=0.05)
    lost = (adata.obs["condition"] == "b") & (adata.obs["fsplbm_domain"] == "0")
    found = compared(adata[~lost | (lost.cumsum() % 5 == 0)].copy()).query("p_adjusted <= 0.05")
    assert len(found) > 20
    assert (found.eval("scope == 'abundance' and domain == 'whole tissue'")).mean() > 0.9


def test_it_agrees_with_pydeseq2_on_the_pseudobulk_table(changed):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    changed = changed[:, :150].copy()
    bulk, ours = get.pseudobulk(changed), compared(changed).query("domain == '1'").set_index("gene")
    with warnings.catch_warnings(action="ignore"):
        data = DeseqDataSet(adata=bulk[bulk.obs["domain"] == "1"].copy(), n_cpus=1, quiet=True)
        data.deseq2()
        theirs = DeseqStats(data, ["condition", "b", "a"], n_cpus=1, quiet=True)
        theirs.summary()
    both = ours.join(theirs.results_df).dropna(subset=["p_value", "padj"])
    assert (both["log2_fold_change"] - both["log2FoldChange"]).abs().quantile(0.95) < 0.1
    first, second = both["p_adjusted"] <= 0.05, both["padj"] <= 0.05
    assert (first & second).sum() / (first | second).sum() > 0.85


@pytest.mark.parametrize("depth", [1, 0.25])
def test_no_effect_seldom_gives_a_discovery(depth):
    tables = [compared(counted(n_genes=200, seed=seed, change=in_b(depth))) for seed in range(15)]
    assert sum(table["p_adjusted"][0] <= 0.05 for table in tables) <= 2
    assert 0.035 < (pd.concat(tables)["p_value"].dropna() < 0.05).mean() < 0.06


def test_a_gene_of_a_few_spots_is_no_discovery_for_its_many_molecules():
    def bursts(obs, genes):
        factors = np.ones((len(obs), len(genes)))
        factors[600::150, 4] = 200
        return factors

    table = compared(counted(change=bursts, n_genes=200))
    assert rows(table, [4], TISSUE)["log2_fold_change"].item() > 0.8
    assert table["p_adjusted"][0] > 0.05


def test_a_gene_that_one_condition_lacks_is_found():
    row = rows(compared(counted(change=in_b(0, [4]))), [4], "0").iloc[0]
    assert -14 < row["ci_low"] < row["ci_high"] < -3
    assert row["p_adjusted"] < 1e-4


def test_pairs_remove_the_donors_differences():
    donors, rise = np.random.default_rng(0).lognormal(0, 0.8, (4, 400)), in_b(2, SPECIAL)
    adata = counted(change=lambda obs, g: donors[obs["sample"].cat.codes % 4] * rise(obs, g))
    assert (rows(compared(adata), SPECIAL, TISSUE)["p_adjusted"] > 0.05).all()
    assign(adata, "donor", list("abcdabcd"))
    paired = rows(compared(adata, sample_key="donor"), SPECIAL, TISSUE)
    assert (paired["p_adjusted"] < 0.05).mean() >= 0.8
    assert get.pseudobulk(adata, "donor").obs_names[:2].tolist() == ["a_a_0", "a_a_1"]


@pytest.mark.parametrize("as_batch", [False, True])
def test_a_covariate_or_batch_is_adjusted_for(as_batch):
    group = np.array([0, 0, 0, 1, 0, 1, 1, 1])
    adata = counted(change=lambda obs, g: 8.0 ** np.outer(group[obs["sample"].cat.codes], g < 10))
    assign(adata, "group", group)
    assert rows(compared(adata), SPECIAL, "0")["log2_fold_change"].mean() > 1
    if as_batch:
        adata.uns["fsplbm"]["params"]["batch_key"] = "group"
    table = compared(adata, covariates=[] if as_batch else "group")
    assert abs(rows(table, SPECIAL, "0")["log2_fold_change"].mean()) < 0.2


def test_three_conditions_of_which_one_is_confounded():
    adata = counted((2, 2, 2), change=in_b(4, SPECIAL))
    adata.uns["fsplbm"]["params"]["batch_key"] = "run"
    assign(adata, "run", list("xyzzxy"))
    with pytest.warns(UserWarning, match="confounded with the batch"):
        table = rows(compared(adata), SPECIAL, TISSUE).groupby("contrast")
    np.testing.assert_allclose(table["log2_fold_change"].mean(), 2, atol=0.2)
    assert table["p_value"].count().to_dict() == {"b vs a": 0, "c vs a": 10}
    assert table["note"].first()["b vs a"] == "the condition is confounded with the batch"


def test_one_sample_in_a_condition_gives_effects_only():
    with pytest.warns(UserWarning, match="only one sample"):
        table = compared(counted((1, 1), change=in_b(4, SPECIAL)))
    assert table["p_value"].isna().all()
    assert rows(table, SPECIAL, TISSUE)["log2_fold_change"].mean() == pytest.approx(2, abs=0.3)


def test_missing_domains_and_genes_are_left_out(changed):
    sample, domain = changed.obs["sample"].cat.codes.to_numpy(), changed.obs["fsplbm_domain"]
    without_domain(changed, ((sample == 0) & (domain == "1")) | ((sample > 3) & (domain == "2")))
    changed.X = changed.X.toarray()
    changed.X[sample == 1, 30] = changed.X[sample > 3, 31] = np.nan
    changed.X[:, 32] = 0
    with pytest.warns(UserWarning, match="No gene could be tested in the domains '2'"):
        table = compared(changed, redraw=False).set_index(["domain", "gene"])
    assert table.loc[[("0", "g0"), ("1", "g0"), ("1", "g30")], "n_samples"].tolist() == [8, 7, 6]
    assert table.loc[("1", "g30"), "p_value"] > 0.001
    assert table.loc[[("0", "g31"), ("0", "g32")], "note"].tolist() == [
        "a condition did not measure the gene",
        "too few counts",
    ]
    assert table.loc["2", "log2_fold_change"].isna().all()
    with pytest.warns(UserWarning, match="2 genes were not measured in every sample"):
        assert get.pseudobulk(changed).shape == (19, 398)


def test_pseudobulk_is_the_sum_by_sample_and_domain(changed):
    assign(changed, "age", np.arange(8.0))
    changed.rename_categories("fsplbm_domain", ["rim", "core", "edge"])
    bulk = get.pseudobulk(changed)
    groups = changed.to_df().groupby(
        [changed.obs["sample"], changed.obs["fsplbm_domain"]], observed=True
    )
    np.testing.assert_array_equal(bulk.X, groups.sum())
    assert bulk.X.dtype == np.int64
    assert list(bulk.obs) == ["sample", "condition", "age", "domain", "n_spots"]
    assert bulk.obs["n_spots"].tolist() == groups.size().tolist()
    assert bulk.obs.loc["b1_core"].tolist()[:4] == ["b1", "b", 5.0, "core"]
    by_column = get.pseudobulk(changed, groupby="condition")
    np.testing.assert_array_equal(by_column.X, bulk.X.reshape(8, 3, -1).sum(axis=1))


@pytest.mark.parametrize("spoil", [sc.pp.normalize_total, sc.pp.log1p, sc.pp.scale])
def test_values_that_are_no_counts_are_refused(changed, spoil):
    expected, counts = compared(changed.copy()), changed.X.copy()
    spoil(changed)
    for call in (compared, get.pseudobulk):
        with refused(changed, r"`adata.X` holds values that are not raw counts.*`layer`"):
            call(changed)
    changed.layers["umi"] = counts
    pd.testing.assert_frame_equal(compared(changed, layer="umi"), expected)
    changed.layers["counts"] = counts
    pd.testing.assert_frame_equal(compared(changed), expected)


def test_dask_input_is_read_once(changed):
    expected, reads = compared(changed.copy()), []

    def read(block):
        reads.append(block.shape[0])
        return block

    meta = sparse.csr_matrix((0, 0), dtype=np.float32)
    changed.X = da.from_array(changed.X, (250, -1), asarray=False).map_blocks(read, meta=meta)
    pd.testing.assert_frame_equal(compared(changed), expected)
    assert sum(reads) == changed.n_obs


@pytest.mark.parametrize("form", ["h5ad", "backed", "zarr", "lazy"])
def test_the_comparison_survives_a_file(changed, form, tmp_path):
    expected = compared(changed)
    if form in ("h5ad", "backed"):
        changed.write_h5ad(tmp_path / "a.h5ad")
        back = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r" if form == "backed" else None)
    else:
        changed.write_zarr(tmp_path / "a.zarr")
        read = anndata.read_zarr if form == "zarr" else anndata.experimental.read_lazy
        back = read(tmp_path / "a.zarr")
    pd.testing.assert_frame_equal(get.gene_comparison(back), expected)
    pd.testing.assert_frame_equal(compared(back), expected)
    np.testing.assert_array_equal(get.pseudobulk(back).X, get.pseudobulk(changed).X)


def test_the_table_follows_names(changed):
    top = compared(changed).iloc[0]
    changed.var["symbol"] = changed.var_names.str.upper()
    changed.rename_categories("fsplbm_domain", ["d0", "d1", "d2"])
    table = get.gene_comparison(changed[:, ::-1], gene_symbols="symbol")
    assert table["gene"][0] == top["gene"].upper()
    assert set(table["domain"]) == {"d0", "d1", "d2", TISSUE}
    with pytest.raises(ValueError, match=r"Run `fsplbm\.tl\.compare_genes`"):
        get.gene_comparison(_changed())
