from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import shapely
from support import fitted, lattice

import fsplbm
from fsplbm._outlines import outline

RNG = np.random.default_rng(0)
TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
# The points, about a unit apart, and the room of each.
LAYOUTS = {
    "square": (lattice(60), 1),
    "hexagonal": (lattice(60, hexagonal=True), np.sqrt(3) / 2),
    "scattered": (RNG.uniform(0, 60, (3600, 2)), 1),
}


@pytest.fixture(params=["few", "many"])
def size(request, monkeypatch):
    if request.param == "many":
        monkeypatch.setattr(import_module("fsplbm._outlines.outline"), "_MOST_FOR_VORONOI", 0)
    return request.param


def assert_tiles(polygons, kinds, sizes, points, labels, share=1.0):
    assert shapely.is_valid(polygons).all()
    assert set(shapely.get_type_id(polygons)) == {shapely.GeometryType.POLYGON}
    assert shapely.union_all(polygons).area == pytest.approx(shapely.area(polygons).sum())
    region, spot = shapely.STRtree(shapely.points(points)).query(polygons, "contains")
    own = kinds[region] == labels[spot]
    assert own.sum() >= share * len(points)
    np.testing.assert_array_equal(np.bincount(region[own], minlength=len(sizes)), sizes)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_holes_islands_and_areas(layout, size):
    points, room = LAYOUTS[layout]
    away = [np.hypot(*(points - centre).T) for centre in ([15, 15], [45, 15], [30, 38])]
    labels = ((away[0] < 8) | (away[1] < 8)).astype(int)[away[2] > 7]
    points = points[away[2] > 7] @ TURN * 137 + [5000, -300]
    polygons, kinds, sizes = outline(points, labels)
    assert_tiles(polygons, kinds, sizes, points, labels, 0.995 if size == "many" else 1)
    assert sorted(kinds) == [0, 1, 1]
    assert len(polygons[kinds == 0][0].interiors) == 3  # two islands and the empty disc
    tolerance = 0.15 if layout == "scattered" else 1e-3
    np.testing.assert_allclose(shapely.area(polygons), sizes * room * 137**2, rtol=tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_labels_give_valid_regions(layout, size):
    points = LAYOUTS[layout][0]
    labels = np.random.default_rng(1).integers(0, 3, len(points))
    share = 0.95 if (layout, size) == ("scattered", "many") else 1
    assert_tiles(*outline(points, labels), points, labels, share)


@pytest.mark.parametrize(
    "points",
    [
        [[3, 4]],
        [[0, 0], [5, 0]],
        np.column_stack([np.arange(20), np.zeros(20)]),
        np.vstack([lattice(6), lattice(6) + 20.5]),
        np.vstack([LAYOUTS["scattered"][0], [[1e7, 1e7]]]),
    ],
    ids=["one", "two", "a line", "two lattices", "a far outlier"],
)
def test_awkward_places(points, size):
    points = np.array(points, float)
    labels = (points[:, 0] > np.median(points[:, 0])).astype(int)
    assert_tiles(*outline(points, labels), points, labels, 0.995 if size == "many" else 1)


def test_dropouts_among_bins_are_no_holes():
    points = lattice(100)[RNG.random(10_000) < 0.6]
    polygons, _, sizes = outline(points, np.zeros(len(points), int))
    assert list(sizes) == [len(points)]
    assert polygons[0].area == pytest.approx(10_000, rel=0.02)


def test_the_table_follows_sections_names_and_missing_labels():
    adata = fitted("tissue")
    adata.obs["slide"] = pd.Categorical(["b"] * 128 + ["a"] * 128)
    adata.uns["fsplbm"]["params"]["library_key"] = "slide"
    adata.obs["fsplbm_domain"] = adata.obs["fsplbm_domain"].cat.rename_categories(["x", "y", "z"])
    adata.obs.loc[adata.obs_names[:3], "fsplbm_domain"] = np.nan
    adata.obsm["spatial"][0] = np.nan
    regions = fsplbm.get.regions(adata)
    assert list(regions) == ["section", "domain", "n_spots", "area", "geometry"]
    found = regions.groupby(["section", "domain"], observed=True)[["n_spots", "area"]].sum()
    expected = adata.obs.groupby(["slide", "fsplbm_domain"], observed=True).size()
    assert found["n_spots"].to_dict() == expected.to_dict()
    np.testing.assert_allclose(found["area"], expected, rtol=0.01)


def test_regions_go_into_a_spatialdata(tmp_path):
    import spatialdata

    container = spatialdata.SpatialData(tables={"table": fitted("tissue")})
    container["domains"] = spatialdata.models.ShapesModel.parse(fsplbm.get.regions(container))
    container.write(tmp_path / "store.zarr")
    assert spatialdata.read_zarr(tmp_path / "store.zarr")["domains"]["n_spots"].sum() == 256
