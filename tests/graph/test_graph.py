import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import adjacency_of, graph_of, lattice

from fsplbm._graph import graph as graph_module
from fsplbm._graph import grid, groups

SHAPES = pytest.mark.parametrize(("hexagonal", "name"), [(False, "square"), (True, "hexagonal")])


def unit_edges(points):
    return np.isclose(cdist(points, points), 1)


def assert_graph(points, expected, name):
    adjacency, found = adjacency_of(points)
    assert found == name
    np.testing.assert_array_equal(adjacency.toarray(), expected)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_raster_for_large_lattices_equals_the_search(monkeypatch, missing):
    rng = np.random.default_rng(0)
    points = rng.permutation(lattice(30)[rng.random(900) >= missing])
    turned = 2.7 * points @ np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    monkeypatch.setattr(grid, "_FEWEST_BINS", 0)
    monkeypatch.setattr(grid, "_BINS_TO_MEASURE", 300)
    np.testing.assert_array_equal(grid.square_grid(turned).toarray(), unit_edges(points))
    assert grid.square_grid(lattice(30, hexagonal=True)) is None
    assert grid.square_grid(rng.random((900, 2))) is None


@pytest.mark.parametrize("n_spots", [100, 60_000])
@pytest.mark.parametrize("name", ["hexagonal", "knn"])
def test_the_edges_come_from_squidpy_at_every_size(monkeypatch, name, n_spots):
    from squidpy.gr.neighbors import KNNBuilder

    points = lattice(round(n_spots**0.5), hexagonal=True)
    if name == "knn":
        points = np.random.default_rng(0).random((n_spots, 2))
    whole, layout = adjacency_of(points)
    build = KNNBuilder.build
    monkeypatch.setattr(KNNBuilder, "build", lambda _, points: build(KNNBuilder(1), points))
    assert layout == name
    assert adjacency_of(points)[0].nnz <= 2 * len(points) < whole.nnz / 2


def test_neighbour_counts_on_small_lattices():
    np.testing.assert_array_equal(graph_of(lattice(3)).degrees, [2, 3, 2, 3, 4, 3, 2, 3, 2])
    np.testing.assert_array_equal(graph_of(lattice(3, True)).degrees, [2, 4, 3, 5, 6, 3, 2, 4, 3])


@SHAPES
@pytest.mark.parametrize("unit", [1e-6, 1, 137e3])
def test_any_unit_shift_and_rotation(hexagonal, name, unit):
    points = lattice(12, hexagonal)
    rotation = np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
    assert_graph((points @ rotation + 1e4) * unit, unit_edges(points), name)


@SHAPES
@pytest.mark.parametrize("missing", [0, 0.3, 0.5])
def test_jitter_holes_and_isolated_spots(hexagonal, name, missing):
    rng = np.random.default_rng(0)
    points = np.vstack([lattice(20, hexagonal)[rng.random(400) >= missing], [[90, 90]]])
    assert_graph(points + rng.uniform(-0.05, 0.05, points.shape), unit_edges(points), name)


@pytest.mark.parametrize("order", [1, -1])
def test_visium_array_indices(order):
    points = lattice(12, hexagonal=True)
    indices = np.round(points * [2, 2 / np.sqrt(3)]).astype(int)
    assert_graph(indices[:, ::order], unit_edges(points), "hexagonal")


def test_a_constant_third_coordinate_is_ignored():
    points = lattice(6)
    assert_graph(np.column_stack([points, np.full(36, 7.0)]), unit_edges(points), "square")


@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_scattered_cells_get_their_nearest_both_ways(n_dimensions):
    points = np.random.default_rng(0).random((200, n_dimensions))
    distances = cdist(points, points)
    nearest = (distances <= np.sort(distances)[:, [6]]) & (distances > 0)
    assert_graph(points, nearest | nearest.T, "knn")


def test_the_kind_can_be_forced():
    adjacency, name = adjacency_of(lattice(8), kind="knn")
    assert name == "knn"
    assert np.diff(adjacency.indptr).min() >= 6


def test_repeated_positions_are_linked_without_quadratic_growth():
    points = np.vstack([lattice(10), np.zeros((2000, 2))])
    with pytest.warns(UserWarning, match="library_key"):
        adjacency, _ = adjacency_of(points)
    assert np.diff(adjacency.indptr).min() >= 2
    assert adjacency.nnz < 10 * len(points)
    assert not adjacency.diagonal().any()


def test_interleaved_sections_share_no_edges():
    points, sections = np.repeat(lattice(5), 2, axis=0), np.arange(50) % 2
    adjacency, _ = adjacency_of(points, sections=sections)
    expected = unit_edges(points) & (sections[:, None] == sections)
    np.testing.assert_array_equal(adjacency.toarray(), expected)


@pytest.mark.parametrize("spots_in_cache", [0, 10_000], ids=["reordered", "as given"])
@pytest.mark.parametrize("width", [3, 8])
def test_pooling_equals_its_formula(monkeypatch, spots_in_cache, width):
    monkeypatch.setattr(graph_module, "_SPOTS_IN_CACHE", spots_in_cache)
    rng = np.random.default_rng(0)
    graph, values = graph_of(rng.random((80, 2))), rng.normal(size=(80, width))
    original, edges = values.copy(), graph.adjacency.toarray().astype(float)
    average = (edges + np.eye(80)) / (edges.sum(axis=1, keepdims=True) + 1)
    pooled = np.linalg.matrix_power(average, 3) @ values
    np.testing.assert_allclose(graph.pool(values, 3), pooled)
    np.testing.assert_allclose(graph.neighbour_sums(values), edges @ values)
    np.testing.assert_array_equal(values, original)


def test_independent_sets_cover_the_spots_and_hold_no_edge():
    graph = graph_of(np.random.default_rng(0).random((150, 2)))
    assert sorted(np.concatenate(graph.independent_sets)) == list(range(150))
    assert all(graph.adjacency[spots][:, spots].nnz == 0 for spots in graph.independent_sets)


@pytest.mark.parametrize("size", [1.5, 4, 9])
def test_groups_are_compact_and_stay_in_their_section(size):
    points, sections = lattice(60), np.arange(3600) // 1800
    graph = graph_of(points)
    labels = groups.grown(graph, size, sections)
    assert labels.max() + 1 == pytest.approx(3600 / size, rel=0.125)
    for spots in groups.members_of(labels):
        assert len(set(sections[spots])) == 1
        assert np.ptp(points[spots], axis=0).max() < 15
    members = np.eye(labels.max() + 1)[labels]
    touching = members.T @ (graph.adjacency @ members) > 0
    np.fill_diagonal(touching, False)
    np.testing.assert_array_equal(groups.contracted(graph, labels).adjacency.toarray(), touching)


def test_a_long_region_is_cut_crosswise():
    points = lattice(40)[:160]
    parts = groups.parts_along(graph_of(points), np.zeros(160, int), 4)
    assert list(np.bincount(parts)) == [40] * 4
    assert max(np.ptp(points[parts == part, 0]) for part in range(4)) < 14
