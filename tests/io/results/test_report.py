import io
import os

import browser
import numpy as np
import pandas as pd
import pytest
from cohorts import without_domain, without_modules
from matplotlib.colors import to_rgb
from PIL import Image
from support import fit, fitted, small_tissue

import fsplbm
from fsplbm.io._results.report import levels, maps, write_report
from fsplbm.io._results.report import page as report_page
from fsplbm.io._results.result import Result

MARKUP = '</script><img src=x onerror="alert(1)">{{7*7}}'
COLOURS = ["#ff0000", "#00ff00", "#0000ff"]


@pytest.fixture(scope="module")
def chromium():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := browser.find()):
        give_up = pytest.fail if os.environ.get("FSPLBM_NEEDS_BROWSER") else pytest.skip
        give_up("There is no Chromium: install it, or run `playwright install chromium`")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def show(chromium, tmp_path):
    """Opens a result's report offline, and fails on any error, dialog or request."""
    context, trouble = chromium.new_context(offline=True), []
    page, path = context.new_page(), tmp_path / "report.html"
    for event in ("pageerror", "dialog", "console"):
        page.on(event, lambda what: trouble.append(what))
    page.on("request", lambda r: r.url == path.as_uri() or trouble.append(r))

    def show(adata, notes=()):
        write_report(Result(adata, "fsplbm", None, None), list(notes), path)
        page.goto(path.as_uri())
        return page

    yield show
    context.close()
    assert not trouble


def picture(page):
    page.wait_for_selector("body[aria-busy=false]")
    return (
        np.asarray(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB")) / 255
    )


def colours_at(page, points, margin=2):
    """What the whole-section view shows at these spots of a unit lattice."""
    image = picture(page)
    size = np.array(image.shape[1::-1])
    scale = 0.96 * (size / (np.ptp(points, axis=0) + margin)).min()
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    x, y = ((points - centre) * scale + size / 2).astype(int).T
    return image[y, x]


def coloured():
    adata = fitted("tissue")
    adata.uns["fsplbm_domain_colors"] = COLOURS
    return adata, np.array([to_rgb(COLOURS[k]) for k in adata.obs["fsplbm_domain"].cat.codes])


def test_the_map_slider_and_zoom(show):
    adata, expected = coloured()
    page, points = show(adata), adata.obsm["spatial"]
    np.testing.assert_array_equal(colours_at(page, points), expected)
    assert page.inner_text("#count") == "3 (the result)"

    page.click("#legend button >> nth=1")
    alone = (colours_at(page, points) == expected).all(axis=1)
    np.testing.assert_array_equal(alone, adata.obs["fsplbm_domain"] == "1")

    page.press("#level", "ArrowRight")
    shown = np.unique(colours_at(page, points), axis=0, return_inverse=True)[1].ravel()
    assert page.inner_text("#count") == "4 (preview)"
    assert fsplbm.metrics.ari(shown, adata.obsm["fsplbm_domain_path"][:, 3]) == 1

    whole = picture(page)
    page.click("#zoom-in")
    assert (picture(page) < 1).any(axis=2).mean() > 1.2 * (whole < 1).any(axis=2).mean()
    zoomed = picture(page)
    page.drag_and_drop(
        "#map", "#map", source_position={"x": 99, "y": 99}, target_position={"x": 199, "y": 99}
    )
    assert (picture(page)[200:400, 400:500] == zoomed[200:400, 300:400]).mean() > 0.98
    page.click("#reset")
    np.testing.assert_array_equal(picture(page), whole)


def test_a_click_shows_a_modules_map_genes_and_terms(show):
    adata = fitted("tissue")
    genes = fsplbm.get.module_genes(adata, "1")["gene"]
    fsplbm.tl.enrich(adata, {"its own set": genes})
    page = show(adata)
    assert "its own set" not in page.inner_text("#viewer")
    assert "its own set" in page.inner_text("#blocks")
    page.click("#modules button >> nth=1")
    assert page.inner_text(".module:visible .genes") == ", ".join(genes)
    assert "its own set" in page.inner_text(".module:visible")
    brightness = colours_at(page, adata.obsm["spatial"]).sum(axis=1)
    assert np.corrcoef(brightness, adata.obsm["fsplbm_scores"][:, 1])[0, 1] > 0.95


def test_the_image_lies_under_the_spots(show):
    adata, expected = coloured()
    image = np.zeros((200, 200, 3), np.float32)
    image[:, 85:] = 1
    slide = {"images": {"hires": image}, "scalefactors": {"tissue_hires_scalef": 10}}
    adata.uns["spatial"] = {"is_single": np.True_, "slide": slide}
    page, points = show(adata), adata.obsm["spatial"]
    under = np.repeat(points[:, :1] > 8.5, 3, axis=1)
    np.testing.assert_array_equal(colours_at(page, points), expected)
    page.fill("#opacity", "70")
    np.testing.assert_allclose(colours_at(page, points), 0.7 * expected + 0.3 * under, atol=0.05)
    page.fill("#opacity", "0")
    np.testing.assert_allclose(colours_at(page, points), under, atol=0.1)


def test_a_cohort_whose_names_are_markup(show):
    adata = fsplbm.datasets.simulate(4, n_spots=144, n_genes=90, n_samples=3, effect=0.8)
    adata.var_names = MARKUP + adata.var_names
    for name in ("sample", "condition"):
        adata.obs[name] = adata.obs[name].cat.rename_categories(lambda old: MARKUP + old)
    fit(adata, "tissue", 3, 3, library_key="sample")
    for table, name in ((adata.obs, "fsplbm_domain"), (adata.var, "fsplbm_module")):
        table[name] = table[name].cat.rename_categories(lambda old: MARKUP + old)
    fsplbm.tl.compare(adata, "condition")
    fsplbm.tl.compare_genes(adata, "condition")
    page = show(adata, [MARKUP])
    first = picture(page)
    page.select_option("#section", index=4)
    assert (picture(page) != first).any()
    page.hover("#map")
    assert page.locator("img:not([src^='data:image/png'])").count() == 0
    for part in ("#legend", "#modules", "#section", "#blocks", "#comparison", "#warnings", "#tip"):
        assert MARKUP in page.text_content(part)
    for part in ("#spread", "#genes"):
        assert MARKUP in page.text_content(part)
        assert page.locator(f"{part} img").evaluate("image => image.naturalWidth") > 300
    top = fsplbm.get.gene_comparison(adata).iloc[0]
    assert top["gene"] in page.locator("#genes tr").nth(1).inner_text()
    best = fsplbm.get.comparison(adata).query("kind == 'activity'").iloc[0]
    row = page.locator("#comparison table").nth(1).locator("tr").nth(1).inner_text()
    assert best["domain"] in row and f"{abs(best['effect']):.2f}" in row
    assert "6 samples" in page.inner_text("#methods")


def test_predicted_labels_no_modules_and_spots_left_out(show):
    adata = small_tissue(1)
    fsplbm.tl.predict(adata, fitted("tissue"))
    outside = np.isin(np.arange(256), range(100, 120))
    page = show(without_domain(without_modules(adata), outside))
    np.testing.assert_array_equal(
        (colours_at(page, adata.obsm["spatial"]) == 1).all(axis=1), outside
    )
    assert page.is_hidden("#level")
    assert "Another 20 have no domain" in page.inner_text("header")


def test_a_large_result_is_merged_into_squares_until_it_fits(show, tmp_path, monkeypatch):
    small, expected = coloured()
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="not unique"):
        adata = small[np.arange(256).repeat(400)].copy()
    adata.obs_names = pd.RangeIndex(adata.n_obs).astype(str)
    adata.obsm["spatial"] += rng.uniform(-0.5, 0.5, (adata.n_obs, 2))
    adata.obsm["fsplbm_scores"] += rng.normal(0, 0.3, adata.obsm["fsplbm_scores"].shape)
    monkeypatch.setattr(report_page, "MOST_BYTES", 150_000)
    page = show(adata)
    assert (tmp_path / "report.html").stat().st_size <= 150_000
    shown = colours_at(page, small.obsm["spatial"], margin=1.1)
    drawn = (shown < 1).any(axis=1)  # a few squares hold no spot
    assert drawn.mean() > 0.9
    np.testing.assert_array_equal(shown[drawn].argmax(axis=1), expected[drawn].argmax(axis=1))
    assert "several spots" in page.inner_text("#caption")


def test_merged_squares_hold_mean_scores():
    adata = fitted("tissue")
    (section,) = maps.section_maps(Result(adata, "fsplbm", None, None))
    scores = adata.obsm["fsplbm_scores"]
    means = scores.reshape(8, 2, 8, 2, -1).mean(axis=(1, 3))
    by_row = adata.obsm["spatial"][0, 1] == adata.obsm["spatial"][1, 1]
    means = (means if by_row else means.swapaxes(0, 1)).reshape(64, -1)
    np.testing.assert_allclose(section.means(section.marks(64)), means, atol=1e-6)


def test_a_click_shows_a_domains_markers_modules_and_terms_and_a_markers_map(show):
    adata, expected = coloured()
    genes = fsplbm.get.markers(adata).query("domain == '1'")["gene"].tolist()
    fsplbm.tl.enrich(adata, {"its own set": genes[:30]}, of="domains")
    page, points = show(adata), adata.obsm["spatial"]
    picture(page)
    assert f"1 {genes[0]}, {genes[1]}" in page.inner_text("#legend")
    assert page.locator(".domain:visible").count() == 0
    page.click("#legend button >> nth=1")
    assert page.locator(".domain:visible [data-gene]").all_inner_texts() == genes[:8]
    assert "its own set" in page.inner_text(".domain:visible .terms")

    page.click(".domain:visible [data-gene] >> nth=2")
    values = adata.to_df()[genes[2]]
    assert np.corrcoef(colours_at(page, points).sum(axis=1), values)[0, 1] > 0.95
    assert genes[2] in page.inner_text(".domain:visible .scale:visible")
    page.click(".domain:visible [data-gene] >> nth=2")
    alone = (colours_at(page, points) == expected).all(axis=1)
    np.testing.assert_array_equal(alone, adata.obs["fsplbm_domain"] == "1")

    page.click(".domain:visible [data-module] >> nth=0")
    blocks = fsplbm.get.blocks(adata).query("domain == '1'").set_index("module")
    assert page.inner_text("article:visible h3").startswith(f"Module {blocks.effect_size.idxmax()}")


def test_a_click_on_the_map_chooses_a_domain_but_not_in_a_preview(show):
    adata, _ = coloured()
    fsplbm.tl.annotate(adata, {"core": fsplbm.get.markers(adata, 5).query("domain == '2'")["gene"]})
    page = show(adata)
    row, column = np.argwhere((picture(page) == [0, 0, 1]).all(axis=2))[2000]
    page.click("#map", position={"x": int(column), "y": int(row)})
    assert page.inner_text(".domain:visible h3") == "Domain 2: core"
    page.press("#level", "ArrowRight")
    picture(page)
    page.click("#legend button >> nth=0")
    assert page.locator(".domain:visible").count() == 0


def test_domains_open_without_coordinates_or_values(show):
    adata = fitted("tissue")
    del adata.obsm["spatial"]
    page = show(adata)
    page.click("#legend button >> nth=0")
    assert fsplbm.get.markers(adata)["gene"][0] in page.inner_text(".domain:visible")
    adata.X = None
    page = show(adata)
    page.click("#legend button >> nth=0")
    assert "need the expression values" in page.inner_text(".domain:visible")


def test_spots_share_a_class_only_if_they_do_at_every_stop():
    """Columns of 2⁶⁴ combinations and more would push the first one out of a single key."""
    table = np.random.default_rng(0).choice([-1, 2], (50, 100))[np.arange(200) % 50]
    table[:100, 0], table[100:, 0] = -1, 2
    expected = pd.factorize(pd.Series(list(map(tuple, table))))[0]
    np.testing.assert_array_equal(levels._number_rows(list(table.T)), expected)
