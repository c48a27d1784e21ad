import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import fitted, lattice, refused
from tissues import bands, drawn, quietly

import fsplbm
from fsplbm import get


@pytest.fixture(scope="module")
def _banded():
    """Gene g is twice as high in band g mod 6. There are four bands."""
    return quietly(bands(side=30, gap=np.log(2), depth=1000), 4)


@pytest.fixture
def banded(_banded):
    return _banded.copy()


def bands_marked(adata):
    table = get.markers(adata, n_genes=10)
    return (table["gene"].astype(int) % 6).groupby(table["domain"]).agg(set).to_dict()


def bands_held(adata):
    truth = adata.obs["true_domain"].astype(int).groupby(adata.obs["fsplbm_domain"], observed=True)
    return {
        name: set(own.value_counts(normalize=True).loc[lambda s: s > 0.1].index)
        for name, own in truth
    }


def test_markers_are_the_planted_genes_with_their_fold_and_shares(banded):
    assert bands_marked(banded) == bands_held(banded)
    table = get.markers(banded)
    assert table["log2_fold_change"].median() == pytest.approx(1, abs=0.05)
    assert ((table["gene"].astype(int) % 6 < 4) == (table["score"] > 0.1)).all()
    assert table.groupby("domain")["score"].is_monotonic_decreasing.all()
    row = table.iloc[-1]
    seen, inside = banded.to_df()[row["gene"]] > 0, banded.obs["fsplbm_domain"] == row["domain"]
    assert (row["share_in"], row["share_out"]) == (seen[inside].mean(), seen[~inside].mean())
    assert row["module"] == banded.var["fsplbm_module"][row["gene"]]


def test_markers_agree_with_scanpy(banded):
    import scanpy as sc

    ours = get.markers(banded, n_genes=20)
    sc.pp.normalize_total(banded)
    sc.pp.log1p(banded)
    sc.tl.rank_genes_groups(banded, "fsplbm_domain", method="wilcoxon", n_genes=20)
    theirs = sc.get.rank_genes_groups_df(banded, None)
    for table in (ours, get.markers(banded, n_genes=20)):
        pairs = set(zip(table["domain"], table["gene"], strict=True))
        assert pairs == set(zip(theirs["group"], theirs["names"], strict=True))


def test_depth_marks_no_domain(banded):
    rng, deep = np.random.default_rng(0), (banded.obs["fsplbm_domain"] == "0").to_numpy()
    rates = np.outer(np.where(deep, 4, 1), rng.lognormal(-1, 1, banded.n_vars))
    banded.X = rng.poisson(rates).astype(np.float32)
    assert (get.markers(banded)["score"] < 0.05).all()


def test_markers_follow_the_domains(banded):
    fsplbm.tl.merge(banded, ["0", "1"], "both")
    assert bands_marked(banded)["both"] == bands_held(banded)["both"]
    fsplbm.tl.split(banded, "both")
    assert bands_marked(banded) == bands_held(banded)
    fsplbm.tl.recut(banded, 3)
    assert bands_marked(banded).keys() == bands_held(banded).keys()
    assert all(own <= bands_held(banded)[name] for name, own in bands_marked(banded).items())


def test_backed_and_dask_values_give_the_same_markers_from_one_pass(banded, tmp_path):
    expected, reads = get.markers(banded), []
    banded.X = sparse.csr_matrix(values := banded.X)
    banded.write_h5ad(tmp_path / "fit.h5ad")
    backed = anndata.read_h5ad(tmp_path / "fit.h5ad", backed="r")
    pd.testing.assert_frame_equal(get.markers(backed), expected, rtol=1e-4)

    def counted(block):
        reads.append(len(block))
        return block

    banded.X = da.from_array(values, (15, -1)).map_blocks(counted, meta=values[:0])
    pd.testing.assert_frame_equal(get.markers(banded), expected, rtol=1e-4)
    assert banded.n_obs <= sum(reads) < 2 * banded.n_obs  # and a sample, to tell the values' kind


def test_the_table_of_modules_and_their_scores(banded):
    fsplbm.tl.enrich(banded, {f"band {k}": banded.var_names[k::6] for k in range(4)})
    table, held = get.modules(banded, n_genes=3).dropna(subset="top_term"), bands_held(banded)
    assert len(table) == 4
    for row in table.itertuples():
        (band,) = held[row.domain]
        assert {int(gene) % 6 for gene in row.top_genes.split(", ")} == {band}
        assert (row.top_term, row.note) == (f"band {band}", "")
        assert row.n_genes == (banded.var["fsplbm_module"] == row.module).sum()
        assert row.stability > 0.9
        assert row.effect_size == pytest.approx(3**0.5, abs=0.1)  # one of four, without noise
    scores = get.scores(banded)
    assert scores.index.equals(banded.obs_names)
    np.testing.assert_array_equal(scores["1"], banded.obsm["fsplbm_scores"][:, 1])


def test_modules_cut_from_one_programme_are_unstable(banded):
    fsplbm.tl.recut(banded, n_modules=12)
    assert get.modules(banded)["stability"].median() < 0.6


def test_many_weak_genes_have_the_effect_size_of_a_few_strong_ones():
    truth = (lattice(30)[:, 0] // 10).astype(int)
    activity = np.zeros((900, 400))
    activity[truth == 0, :200], activity[truth == 1, 200:206] = 0.4, 1.5
    adata = quietly(drawn(activity, truth, 1000, 400), 3)
    blocks = get.blocks(adata).groupby("module")[["mean", "effect_size"]].max()
    weak, strong = (
        blocks.loc[adata.var["fsplbm_module"].iloc[at].mode()[0]]
        for at in (slice(200), slice(200, 206))
    )
    assert weak["mean"] < strong["mean"] / 3
    assert 1 < weak["effect_size"] < strong["effect_size"] < 2**0.5  # one of three, without noise


def test_a_weight_is_the_correlation_with_the_pattern(banded):
    logs = np.log1p(banded.to_df())
    for row in get.module_genes(banded, n_genes=2).itertuples():
        pattern = (
            get.scores(banded)[row.module].groupby(banded.obs["true_domain"]).transform("mean")
        )
        assert row.weight == pytest.approx(logs[row.gene].corr(pattern), abs=0.06)


def test_the_rates_follow_new_modules(banded):
    before = banded.var["fsplbm_fdr"].copy()
    fsplbm.tl.recut(banded, n_modules=12)
    members = banded.var["fsplbm_module"].notna()
    assert banded.var["fsplbm_fdr"][members].max() > before[members].max() + 0.02


def test_genes_filtered_after_the_fit():
    whole = fitted("tissue")
    part = whole[:, 100:].copy()
    for adata in (whole, part):
        fsplbm.tl.recut(adata, 4)
        fsplbm.tl.merge(adata, ["0", "1"])
    pd.testing.assert_series_equal(part.obs["fsplbm_domain"], whole.obs["fsplbm_domain"])
    pd.testing.assert_series_equal(part.var["fsplbm_module"], whole.var["fsplbm_module"][100:])
    with refused(part, "before filtering genes, or run `fsplbm.tl.coclust`"):
        fsplbm.tl.recut(part, n_modules=2)


def test_the_fit_names_domains_that_no_module_tells_apart():
    with pytest.warns(UserWarning, match="No module clearly tells these domains apart"):
        fsplbm.tl.coclust(bands(side=30, gap=1.0), 4, 1, progress=False)
