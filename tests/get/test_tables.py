import numpy as np
import pytest
from edited import with_modules
from support import fitted

from fsplbm import get
from fsplbm._adata.stored import Stored


def test_module_genes_are_ranked_by_weight(result):
    table = get.module_genes(result, 1, n_genes=5)
    members = result.var.loc[result.var["fsplbm_module"] == "1", "fsplbm_weight"]
    assert list(table["gene"]) == list(members.nlargest(5).index)
    with pytest.raises(ValueError, match="no module 9"):
        get.module_genes(result, 9)


def test_distances_by_any_column(result):
    result.obs["half"] = ["top"] * 128 + ["bottom"] * 127 + [None]
    scores, table = result.obsm["fsplbm_scores"], get.domain_distances(result, "half")
    expected = np.linalg.norm(scores[:128].mean(axis=0) - scores[128:255].mean(axis=0))
    np.testing.assert_allclose(table, [[0, expected], [expected, 0]], atol=1e-5)


@pytest.mark.parametrize(("level", "quantile"), [(0.5, 0.6745), (0.95, 1.96), (0.99, 2.5758)])
def test_intervals_follow_the_level(level, quantile):
    table = get.blocks(fitted("paper"), level=level)
    for margins in (table["ci_high"] - table["mean"], table["mean"] - table["ci_low"]):
        np.testing.assert_allclose(margins, quantile * table["std_error"], rtol=1e-4)


def test_tables_of_a_result_without_modules():
    adata, usual = with_modules(np.full(300, -1)), fitted("paper")
    for function in (get.blocks, get.module_genes):
        assert function(adata).empty
        assert list(function(adata).columns) == list(function(usual).columns)
    with pytest.warns(UserWarning, match="No module"):
        np.testing.assert_array_equal(get.domain_distances(adata), np.where(np.eye(3), 0, np.nan))


def test_spots_without_a_domain_are_not_counted(monkeypatch):
    adata = fitted("paper")
    numbers = np.where(np.arange(256) < 40, -1, Stored(adata, "fsplbm").domains)
    monkeypatch.setattr(Stored, "domains", numbers)
    counts = get.blocks(adata).groupby("domain")["n_spots"].first()
    assert list(counts) == list(np.bincount(numbers[40:]))


def test_distances_use_the_scores_that_exist():
    adata = fitted("paper")
    adata.obs["part"] = np.repeat(["outside", "a", "b"], [56, 100, 100])
    scores = adata.obsm["fsplbm_scores"]
    scores[:60] = scores[156:, 2] = np.nan
    expected = np.linalg.norm(scores[60:156, :2].mean(axis=0) - scores[156:, :2].mean(axis=0))
    table = get.domain_distances(adata, "part")
    assert list(table.index) == ["a", "b"]
    np.testing.assert_allclose(table, [[0, expected], [expected, 0]], atol=1e-5)
