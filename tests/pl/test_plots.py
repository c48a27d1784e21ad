import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgba_array
from support import fit, fitted, small_tissue

import fsplbm
from fsplbm import pl
from fsplbm.pl import _tissue


@pytest.fixture
def enriched(result):
    fsplbm.tl.enrich(
        result, {"cost in $ and $": result.var_names[result.var["true_module"] == "0"]}
    )
    result.obs["sample"] = (np.arange(result.n_obs) % 4).astype(str)
    result.obs["condition"] = result.obs["sample"] < "2"
    with warnings.catch_warnings(action="ignore"):  # a small domain has too few spots to test
        fsplbm.tl.compare(result, "condition", sample_key="sample")
    return result


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", pl.__all__)
def test_each_plot_returns_axes_or_shows(enriched, name, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    arguments = (enriched, "sample") if name in ("proportions", "spread") else (enriched,)
    if name == "volcano":
        enriched.layers["counts"] = np.random.default_rng(0).poisson(5, enriched.shape)
        with warnings.catch_warnings(action="ignore"):
            fsplbm.tl.compare_genes(enriched, "condition", sample_key="sample", layer="counts")
    axes = np.ravel(getattr(pl, name)(*arguments, show=False))
    figure = axes[0].figure.figure
    figure.canvas.draw()
    assert all(ax.has_data() for ax in axes)
    drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)
    assert not shown
    assert getattr(pl, name)(*arguments) is None
    assert shown


@pytest.mark.parametrize("name", ["spatial", "heatmap", "blocks", "convergence", "enrichment"])
def test_the_users_axes_are_used(enriched, name):
    ax = plt.subplot()
    assert getattr(pl, name)(enriched, ax=ax) is ax
    assert len(plt.get_fignums()) == 1


def test_the_wrong_number_of_axes(result):
    with pytest.raises(ValueError, match="3 panels but `ax` holds 1"):
        pl.modules(result, ax=plt.subplot())


def test_colours_are_the_same_in_every_plot_and_in_scanpy(result):
    import scanpy as sc

    spots = pl.spatial(result, show=False).collections[0]
    colours, codes = list(result.uns["fsplbm_domain_colors"]), result.obs["fsplbm_domain"].cat.codes
    np.testing.assert_allclose(spots.get_facecolors(), to_rgba_array(colours)[codes], atol=1e-6)
    np.testing.assert_array_equal(spots.get_offsets(), result.obsm["spatial"])
    for plot in (pl.heatmap, pl.blocks):
        assert [
            to_hex(bar.get_facecolor()) for bar in plot(result, show=False).patches[:3]
        ] == colours
    theirs = sc.pl.embedding(result, "spatial", color="fsplbm_domain", show=False).collections[0]
    assert set(map(to_hex, theirs.get_facecolors())) == set(colours)


def test_the_image_lies_under_the_spots_the_right_way_up():
    adata = fitted("tissue")
    slide = {
        "images": {"lowres": np.ones((40, 60, 3))},
        "scalefactors": {"tissue_lowres_scalef": 2},
    }
    adata.uns["spatial"] = {"slide": slide}
    ax = pl.spatial(adata, show=False)
    assert list(ax.images[0].get_extent()) == [0, 30, 20, 0]
    assert ax.yaxis_inverted()
    assert ax.get_aspect() == 1
    assert not pl.spatial(adata, image=False, show=False).images
    with pytest.raises(ValueError, match="has: 'lowres'"):
        pl.spatial(adata, image="hires")


def test_genes_annotations_and_missing_values():
    adata = fitted("tissue")
    adata.obs["layer"] = [None] + ["L1"] * 255
    gene, layer = pl.spatial(adata, ["gene_7", "layer"], cmap="gray", show=False)
    assert np.corrcoef(gene.collections[0].get_facecolors()[:, 0], adata.X[:, 7])[0, 1] > 0.99
    assert [text.get_text() for text in layer.get_legend().texts] == ["L1", "NA"]
    with pytest.raises(ValueError, match="names 0 genes"):
        pl.spatial(adata, "MBP")


def test_many_spots_are_painted_as_an_image(monkeypatch):
    monkeypatch.setattr(_tissue, "_MOST_MARKERS", 100)
    adata = fitted("tissue")
    ax = pl.spatial(adata, show=False)
    assert not ax.collections
    assert (
        to_hex(ax.images[0].get_array()[0, 0])
        == adata.uns["fsplbm_domain_colors"][adata.obs["fsplbm_domain"].cat.codes.iloc[0]]
    )


def test_thirty_domains_get_thirty_colours():
    adata = fit(small_tissue(n_spots=900), "tissue", 30)
    assert len(pl.spatial(adata, show=False).get_legend().texts) == 30
    assert len(set(adata.uns["fsplbm_domain_colors"])) == 30


@pytest.mark.filterwarnings("ignore:(Only one|The number of)")
@pytest.mark.parametrize(
    "more",
    [{"n_domains": 1, "n_modules": 1}, {"max_domains": 1, "max_modules": 1}, {"selection": "icl"}],
)
def test_plots_of_unusual_fits(adata, flavor, more):
    fit(adata, flavor, **({"max_domains": 3, "max_modules": 3} | more))
    for plot in (pl.summary, pl.fusion_path, pl.heatmap):
        assert plot(adata, show=False)
        plt.gcf().canvas.draw()


def test_the_heatmap_shows_the_block_means(result):
    picture = pl.heatmap(result, show=False).images[0].get_array()
    means = pl.blocks(result, show=False).images[0].get_array()
    corners = [
        picture[rows, columns].mean()
        for rows in (slice(30), slice(-30, None))
        for columns in (slice(30), slice(-30, None))
    ]
    assert np.corrcoef(corners, means[::2, ::2].ravel())[0, 1] > 0.95


def test_a_gene_that_was_filtered_out_is_read_from_raw(result):
    result.raw = result.copy()
    maps = [pl.spatial(part, "gene_0", show=False) for part in (result, result[:, 1:].copy())]
    np.testing.assert_array_equal(*(ax.collections[0].get_facecolor() for ax in maps))
