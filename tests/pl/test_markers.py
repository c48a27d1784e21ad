import dask.array as da
import numpy as np
import pytest
from support import fit, fitted

from fsplbm import get, pl


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_the_dots_are_the_tables_markers():
    adata = fitted("tissue")
    table, ax = get.markers(adata, n_genes=2), pl.markers(adata, n_genes=2, show=False)
    assert [label.get_text() for label in ax.get_xticklabels()] == list(table["gene"])
    (dots, *_), own = ax.collections, (table["domain"].astype(int), np.arange(6))
    np.testing.assert_allclose(dots.get_array().reshape(3, 6)[own], table["log2_fold_change"])
    areas = dots.get_sizes().reshape(3, 6)[own] / table["share_in"]
    np.testing.assert_allclose(areas, areas[0])
    assert len(pl.markers(adata, "1", n_genes=4, show=False).get_xticklabels()) == 4


def test_one_domain_has_no_markers(adata):
    with pytest.raises(ValueError, match="at least two domains"):
        pl.markers(fit(adata, "tissue", 1))


def test_legends_give_markers_beside_numbers():
    adata = fitted("tissue")
    best = get.markers(adata, n_genes=2).groupby("domain")["gene"].agg(", ".join)
    expected = [f"{name}: {genes}" for name, genes in best.items()]
    assert legend(pl.summary(adata, show=False)[0]) == expected
    assert legend(pl.spatial(adata, n_markers=0, show=False)) == ["0", "1", "2"]
    adata.obs["fsplbm_domain"] = adata.obs["fsplbm_domain"].cat.rename_categories({"0": "core"})
    assert legend(pl.spatial(adata, show=False)) == ["core", *expected[1:]]
    adata.X = da.from_array(adata.X)
    assert legend(pl.spatial(adata, show=False)) == ["core", "1", "2"]
    assert legend(pl.spatial(adata, n_markers=2, show=False))[1:] == expected[1:]
    adata.X = None
    assert legend(pl.spatial(adata, show=False)) == ["core", "1", "2"]


def test_blocks_show_effect_sizes_and_set_leftovers_apart():
    adata = fitted("tissue")
    adata.varm["fsplbm_genes"][adata.var["fsplbm_module"] == "0", 1] *= 0.05
    for scale in (None, "mean"):
        ax = pl.blocks(adata, scale=scale, show=False)
        last = get.blocks(adata).query("module == '0'")[scale or "effect_size"]
        np.testing.assert_allclose(ax.images[0].get_array()[:, -1], last)
        assert "(weak)" in ax.get_xticklabels()[-1].get_text()
    titles = [ax.get_title().split("\n")[0] for ax in pl.summary(adata, show=False)]
    assert "module 1" in titles and "module 0" not in titles
