from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cohorts import LONG, many_sections, without_domain, without_modules
from matplotlib.colors import to_hex
from matplotlib.text import Text
from support import fitted

from fsplbm import get, pl, tl
from fsplbm._adata.stored import Stored
from fsplbm.pl import _maps, _tissue
from fsplbm.pl._canvas import MISSING

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:(There is only one sample|Some activities)"
)

PLOTS = {
    "summary": pl.summary,
    "spatial": pl.spatial,
    "modules": pl.modules,
    "comparison": pl.comparison,
    "proportions": lambda adata, **more: pl.proportions(adata, "sample", **more),
    "make-up": lambda adata, **more: pl.proportions(adata, "sample", normalize="domain", **more),
    "spread": pl.spread,
    "blocks": pl.blocks,
    "heatmap": pl.heatmap,
    "fusion_path": pl.fusion_path,
}
BORDERS = pd.DataFrame(
    {
        "first": [0, 2],
        "second": [1, 0],
        "n_edges": 20,
        "sharpness": [0.9, 0.2],
        "kind": ["step", "gradient"],
    }
)


def cohort(count):
    adata = many_sections(count)
    tl.compare(adata, "condition")
    return adata


def drawn_texts(monkeypatch):
    """Each text that the current figure really draws, with its box."""
    figure, drawn, draw = plt.gcf(), [], Text.draw
    figure.canvas.draw()
    figure.set_layout_engine("none")

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            drawn.append((text, text.get_window_extent(renderer)))
        draw(text, renderer)

    with monkeypatch.context() as patch:
        patch.setattr(Text, "draw", record)
        figure.canvas.draw()
    return drawn


def assert_legible(monkeypatch):
    texts, page = drawn_texts(monkeypatch), plt.gcf().bbox.padded(2)
    assert max(plt.gcf().get_size_inches()) < 25
    for text, box in texts:
        assert text.get_fontsize() >= 6.5, text
        assert page.contains(*box.min), text
        assert page.contains(*box.max), text
    boxes = [(text, box.padded(-1)) for text, box in texts]
    assert not [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)]
    return "".join("".join(text.get_text().split()) for text, _ in texts)


def section_of(ax):
    return int(ax.get_title().split("_")[1])


@pytest.mark.parametrize("count", [2, 12, 100])
@pytest.mark.parametrize("name", list(PLOTS)[:7])
def test_long_names_are_whole_and_clear_of_each_other(name, count, monkeypatch):
    monkeypatch.setattr(_maps, "_MOST_MODULE_MAPS", 40)
    PLOTS[name](cohort(count), show=False)
    words = assert_legible(monkeypatch)
    named = sum(LONG.format(number) in words for number in range(count))
    if count == 100 and name in ("summary", "modules"):
        assert "of100sections" in words
    elif count == 100 and name == "spread":
        assert f"{named}of100" in words
    elif name != "comparison":
        assert named == count


@pytest.mark.parametrize("name", PLOTS)
def test_long_names_of_domains_and_modules(name, monkeypatch):
    monkeypatch.setattr(Stored, "borders", BORDERS, raising=False)
    adata = cohort(4)
    for column, table in (("fsplbm_domain", adata.obs), ("fsplbm_module", adata.var)):
        rename = "tumour-stroma interface, $5 and $6, type {}".format
        table[column] = table[column].cat.rename_categories(rename)
    PLOTS[name](adata, show=False)
    assert "type2" in assert_legible(monkeypatch)


def test_the_summary_maps_a_module_where_it_is_active():
    adata = many_sections(4)
    adata.obsm["fsplbm_scores"][adata.obs["sample"] == LONG.format(2), 1] += 5
    adata.obsm["fsplbm_scores"][adata.obs["sample"] != LONG.format(3), 2] = np.nan
    maps = {ax.get_title().split("module ")[1][0]: ax for ax in pl.summary(adata, show=False)[-3:]}
    assert (section_of(maps["1"]), section_of(maps["2"])) == (2, 3)


def test_a_summary_of_some_sections_shows_every_domain():
    adata = many_sections(100)
    rare = (adata.obs["fsplbm_domain"] == "2") & (adata.obs["sample"] != LONG.format(37))
    with pytest.warns(UserWarning, match="subset"):
        axes = pl.summary(adata[~rare].copy(), show=False)
    assert 37 in [section_of(ax) for ax in axes[:24]]


def test_each_panel_of_a_gallery_holds_its_own_section():
    adata = many_sections(5)
    adata = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    axes = pl.spatial(adata, show=False)
    assert [section_of(ax) for ax in axes] == list(range(5))
    for number, ax in enumerate(axes):
        own, spots = adata[adata.obs["sample"] == LONG.format(number)], ax.collections[0]
        np.testing.assert_array_equal(spots.get_offsets(), own.obsm["spatial"])
        expected = [adata.uns["fsplbm_domain_colors"][int(k)] for k in own.obs["fsplbm_domain"]]
        assert list(map(to_hex, spots.get_facecolors())) == expected


def test_the_comparison_draws_its_table():
    adata = many_sections(8)
    changed = (adata.obs["condition"].cat.codes == 1) & (adata.obs["fsplbm_domain"] == "1")
    adata.obsm["fsplbm_scores"][changed, 2] += 1
    tl.compare(adata, "condition")
    _, activity, first, *_ = pl.comparison(adata, show=False)
    effects = activity.images[0].get_array()
    column = [label.get_text()[0] for label in activity.get_xticklabels()].index("2")
    assert effects[1, column] == effects.max() == get.comparison(adata)["effect"][0]
    assert [star.get_position() for star in activity.texts] == [(column + 0.5, 1.5)]
    values = get.comparison(adata, per_sample=True).query("domain == '1' and module == '2'")
    np.testing.assert_allclose(first.collections[0].get_offsets()[:, 1], values["value"])
    (*_, only) = pl.comparison(adata, domain=2, module=0, show=False)
    assert "module 0" in only.get_title()
    with pytest.raises(ValueError, match=r"no contrast 'x'\. Choose from: 'doxo"):
        pl.comparison(adata, contrast="x")


def test_the_reference_is_drawn_first_and_pairs_are_joined():
    adata = many_sections(6)
    adata.obs["donor"] = (adata.obs["sample"].cat.codes // 2).astype(str)
    adata.obsm["fsplbm_scores"][adata.obs["condition"].cat.codes == 1, 0] += 3
    tl.compare(adata, "condition", sample_key="donor", reference="doxorubicin 5 mg/kg, six weeks")
    panel = pl.comparison(adata, show=False)[2]
    assert panel.get_xticklabels()[0].get_text().startswith("doxorubicin")
    assert [round(np.diff(line.get_ydata())[0]) for line in panel.lines] == [-3] * 3


def test_the_comparison_says_why_it_has_no_p_values(monkeypatch):
    pl.comparison(cohort(2), show=False)
    assert "nop-values:onesampleinacondition" in assert_legible(monkeypatch)


def test_the_bars_are_the_proportions():
    adata = many_sections(3)
    widths = [bar.get_width() for bar in pl.proportions(adata, "sample", show=False).patches]
    np.testing.assert_allclose(widths, get.proportions(adata, "sample").T.to_numpy().ravel())


@pytest.mark.parametrize("name", PLOTS)
def test_a_result_without_modules(name, monkeypatch):
    adata = without_modules(many_sections(4))
    tl.compare(adata, "condition")
    if name in ("modules", "blocks", "heatmap"):
        with pytest.raises(ValueError, match="no gene module"):
            PLOTS[name](adata)
        assert not plt.get_fignums()
    else:
        PLOTS[name](adata, show=False)
        noted = "nogenemodule" in assert_legible(monkeypatch)
        assert noted == (name in ("summary", "comparison", "fusion_path"))


@pytest.mark.parametrize("name", PLOTS)
def test_spots_without_a_domain_and_genes_without_values(name, monkeypatch):
    def domains(stored):
        return np.where(stored.posterior.any(axis=1), stored.posterior.argmax(axis=1), -1)

    monkeypatch.setattr(Stored, "domains", property(domains))
    adata = many_sections(4)
    outside = np.arange(adata.n_obs) % 10 == 0
    without_domain(adata, outside)
    adata.obsm["spatial"][0] = np.nan
    adata.obsm["fsplbm_scores"][-100:, 0] = adata.X[-100:, :30] = np.nan
    tl.compare(adata, "condition")
    axes = np.ravel(PLOTS[name](adata, show=False))
    words = assert_legible(monkeypatch)
    if name == "spatial":
        greys = [to_hex(c) == MISSING for ax in axes for c in ax.collections[0].get_facecolors()]
        assert greys == list(outside[1:])
    assert ("novalues" in words) == (name == "modules")
    assert (f"and{outside.sum()}innone" in words) == (name == "summary")


def test_borders_get_a_panel(monkeypatch):
    monkeypatch.setattr(Stored, "borders", BORDERS, raising=False)
    adata = fitted("tissue")
    assert len(pl.fusion_path(adata, show=False)) == 3
    panel = plt.gcf().axes[3]
    shown = panel.images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(shown, [[0.9, np.nan], [0.2, np.nan]])
    assert [text.get_position() for text in panel.texts] == [(0, 2)]
    assert len(pl.fusion_path(adata, ax=plt.subplots(1, 3)[1])) == 3
    assert any("borders" in ax.get_title() for ax in pl.summary(adata, show=False))


def test_painted_pixels_average_their_spots(monkeypatch):
    monkeypatch.setattr(_tissue, "_MOST_MARKERS", 100)
    adata = fitted("tissue")
    adata.obs["stripes"] = np.arange(adata.n_obs) % 2
    canvas = pl.spatial(adata, "stripes", cmap="gray", show=False).images[0].get_array()
    assert canvas[0, 0, 0] == pytest.approx(0.5, abs=0.01)


def test_painting_closes_pinholes_but_not_holes(monkeypatch):
    monkeypatch.setattr(_tissue, "_MOST_MARKERS", 100)
    adata = many_sections(100)
    points = np.random.default_rng(0).uniform(-1, 1, (adata.n_obs, 2))
    adata.obsm["spatial"], adata.obs["one"] = points, "section"
    ring = adata[np.hypot(*points.T) > 0.1]
    canvas = pl.spatial(ring, library_key="one", show=False).images[0].get_array()[:-1, :-1, 3]
    assert canvas[len(canvas) // 2, len(canvas) // 2] == 0
    assert canvas.mean() > 0.97


def test_cellxgenes_flag_does_not_hide_the_image():
    adata = fitted("tissue")
    slide = {"images": {"hires": np.ones((9, 9, 3))}, "scalefactors": {"tissue_hires_scalef": 1}}
    adata.uns["spatial"] = {"is_single": np.True_, "slide": slide}
    assert len(pl.spatial(adata, show=False).images) == 1


def test_a_table_taken_from_its_spatialdata_gets_a_remedy_that_works():
    import spatialdata as sd

    adata = fitted("tissue")
    points = adata.obsm.pop("spatial")
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["spots"] * 256), np.arange(256)
    table = sd.models.TableModel.parse(adata, "spots", "region", "id")
    with pytest.raises(ValueError, match=r"sdata\.tables\['fitted'\] = table"):
        pl.spatial(table)
    sdata = sd.SpatialData(
        shapes={"spots": sd.models.ShapesModel.parse(points, geometry=0, radius=1)}
    )
    sdata.tables["fitted"] = table
    ax = pl.spatial(sdata, table_key="fitted", show=False)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), points)
