import json

import anndata
import numpy as np
import pytest
import shapely
import spatialdata
import stores
import vendors
from tissues import quietly
from vendors import POINTS

import fsplbm
from fsplbm._adata.images import picture_of
from fsplbm.io import export, read, read_labels
from fsplbm.io._results import export as _export

PLATFORMS = ["visium", "visium_hd", "xenium", "cosmx", "merscope"]
TABLES = {"visium_hd": "square_008um"}
BRIGHT = np.arange(256) % 3 == 0


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Each platform's store, written once."""
    folder = tmp_path_factory.mktemp("stores")

    def write(platform):
        if not (path := folder / f"{platform}.zarr").exists():
            getattr(stores, platform)(folder / platform).write(path)
        return path

    return write


def brightness(picture, points):
    x, y = ((points - picture.origin) * picture.scale).astype(int).T
    return picture.pixels[y, x, 0]


def drawn(path, pixels):
    """An outline around the spots in the first five columns."""
    chosen = POINTS[:, 0] < POINTS[:, 0].min() + 90
    shape = shapely.MultiPoint(pixels[chosen]).convex_hull.buffer(3)
    geometry = shapely.geometry.mapping(shape)
    path.write_text(json.dumps({"geometry": geometry, "properties": {"name": "left"}}))
    return chosen


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_store_gives_positions_image_and_pixels(written, tmp_path, platform, recwarn):
    path = written(platform)
    recwarn.clear()
    adata = read(path)
    n_genes = adata.n_vars  # spatialdata-io leaves some controls out
    np.testing.assert_array_equal(
        np.asarray(getattr(adata.X, "toarray", lambda: adata.X)()),
        vendors.counts().toarray()[:, :n_genes],
    )
    np.testing.assert_allclose(adata.obsm["spatial"], POINTS)
    (slide,) = adata.uns["spatial"].values()
    np.testing.assert_array_equal(brightness(picture_of(slide, "hires"), POINTS) > 150, BRIGHT)
    chosen = drawn(tmp_path / "drawn.geojson", stores.PIXELS.get(platform, POINTS))
    adata.write_h5ad(tmp_path / "saved.h5ad")
    for again in (adata, read([tmp_path / "saved.h5ad"])):
        read_labels(again, tmp_path / "drawn.geojson", key_added="known")
        np.testing.assert_array_equal(again.obs["known"].notna(), chosen)
    assert not [each for each in recwarn if each.filename == __file__]


@pytest.mark.parametrize("platform", PLATFORMS)
def test_a_store_in_memory_is_fitted_drawn_and_exported_in_place(
    written, tmp_path, monkeypatch, platform
):
    monkeypatch.setattr(_export, "_write_figure", lambda _, path: path.touch())
    sdata, where = spatialdata.read_zarr(written(platform)), {"table_key": TABLES.get(platform)}
    quietly(sdata, **where)
    table = sdata[where["table_key"] or "table"]
    spots, neighbours = table.obsp["fsplbm_connectivities"].nonzero()
    assert np.hypot(*(POINTS[spots] - POINTS[neighbours]).T).max() < 50
    (image,) = fsplbm.pl.spatial(sdata, show=False, **where).images
    left, right, _, top = image.get_extent()
    x, y = ((POINTS - [left, top]) * image.get_array().shape[1] / (right - left)).astype(int).T
    np.testing.assert_array_equal(image.get_array()[y, x, 0] > 150, BRIGHT)

    pixels = stores.PIXELS.get(platform, POINTS)
    chosen = drawn(tmp_path / "drawn.geojson", pixels)
    read_labels(sdata, tmp_path / "drawn.geojson", key_added="known", **where)
    np.testing.assert_array_equal(table.obs["known"].notna(), chosen)
    export(sdata, tmp_path, **where)
    (file,) = (tmp_path / "viewers").glob("*.geojson")
    outlines = shapely.union_all(shapely.from_geojson(file.read_text()))
    assert shapely.intersects_xy(outlines, *pixels.T).all()
    assert "data:image/jpeg" in (tmp_path / "report.html").read_text()


def test_visium_hd_stores_give_other_bins_and_cells(written):
    for seed, size in ((1, 16), (2, "cells")):
        adata = read(written("visium_hd"), bin_size=size)
        assert (vendors.counts(seed) != adata.X).nnz == 0
        np.testing.assert_allclose(adata.obsm["spatial"], POINTS)


def test_microns_are_matched_to_labels_alone(tmp_path):
    sdata = stores.xenium(tmp_path, cells_boundaries=False, aligned_images=False)
    chosen = drawn(tmp_path / "drawn.geojson", stores.PIXELS["xenium"])
    read_labels(sdata, tmp_path / "drawn.geojson", key_added="known")
    np.testing.assert_array_equal(sdata["table"].obs["known"].notna(), chosen)


def test_slides_in_one_table_are_sections(tmp_path):
    slides = [stores.visium(tmp_path / name, name) for name in "ab"]
    both = spatialdata.concatenate(slides, concatenate_tables=True)
    both.write(tmp_path / "both.zarr")
    adata = read(tmp_path / "both.zarr")
    assert list(adata.obs["section"]) == ["a"] * 256 + ["b"] * 256
    for name in "ab":
        picture = picture_of(adata.uns["spatial"][name])
        np.testing.assert_array_equal(brightness(picture, POINTS) > 150, BRIGHT)


def test_regions_are_put_where_their_transformations_say(tmp_path):
    from spatialdata.models import ShapesModel, TableModel
    from spatialdata.transformations import Translation

    shapes = {
        name: ShapesModel.parse(
            POINTS,
            geometry=0,
            radius=1,
            transformations={"global": Translation([shift, 0], ("x", "y"))},
        )
        for name, shift in (("a", 0), ("b", 1000))
    }
    obs = {"region": np.repeat(["a", "b"], 256), "id": np.tile(np.arange(256), 2)}
    table = anndata.AnnData(np.ones((512, 2)), obs, obsm={"spatial": np.tile(POINTS, (2, 1))})
    table = TableModel.parse(table, ["a", "b"], region_key="region", instance_key="id")
    spatialdata.SpatialData(shapes=shapes, tables={"table": table}).write(tmp_path / "two.zarr")
    expected = np.vstack([POINTS, np.add(POINTS, [1000, 0])])
    np.testing.assert_allclose(read(tmp_path / "two.zarr").obsm["spatial"], expected)


def test_the_real_xenium_store(real_data):
    path = real_data / "readers" / "spatialdata_xenium.zarr"
    with pytest.warns(UserWarning, match="genes have numbers for names"):
        adata = read(path)
    np.testing.assert_allclose(adata.uns["fsplbm_source"]["to_pixels"][0], np.eye(2, 3) / 0.2125)
    picture = picture_of(next(iter(adata.uns["spatial"].values())))
    # Nuclei are dark in H&E, which this store holds upside down.
    nuclei = spatialdata.read_zarr(path)["nucleus_boundaries"].centroid.get_coordinates().to_numpy()
    shifts = [(0, 0), (4, 0), (-4, 0), (0, 4), (0, -4)]
    assert np.argmin([brightness(picture, nuclei + shift).mean() for shift in shifts]) == 0


def test_the_real_visium_hd_store_keeps_its_crop_sharp(real_data):
    path = real_data / "readers" / "spatialdata_visium_hd.zarr"
    adata = read(path)
    points = adata.obsm["spatial"]
    picture = picture_of(next(iter(adata.uns["spatial"].values())))
    full = np.asarray(spatialdata.read_zarr(path)["sampleP2_full_image"]["scale0"]["image"][0])
    x, y = (points - [49_000, 17_000]).astype(int).T
    assert np.corrcoef(brightness(picture, points), full[y, x])[0, 1] > 0.95
