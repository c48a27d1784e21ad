"""Step II of the paper flavor: the penalty, the path, and the moves that follow it."""

import cvxpy as cp
import numpy as np
import pytest
from block_models import planted, random_model, search_of

import fsplbm
from fsplbm._model.paper.admm import Fusion, isolated_gammas
from fsplbm._model.paper.path import FusionPath, Merge, first_merge, follow_path
from fsplbm._model.paper.search import Search
from fsplbm._model.paper.vem import BlockStatistics


def penalised_means(blocks, gamma, variances, only=None):
    """The paper's Step II at fixed variances, by a convex solver. `only` is one pair of rows."""
    means = cp.Variable(blocks.means.shape)
    weights = blocks.counts / blocks.counts.sum() / variances
    objective = cp.sum(cp.multiply(weights, cp.square(means - blocks.means))) / 2
    for variable, start in ((means, blocks.means), (means.T, blocks.means.T))[: 1 if only else 2]:
        for a, b in [only] if only else zip(*np.triu_indices(len(start), 1), strict=True):
            weight = np.sqrt(start.shape[1]) / np.linalg.norm(start[a] - start[b])
            objective += gamma * weight * cp.norm(variable[a] - variable[b])
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    return means.value


def fitted_blocks():
    return random_model()[1].run(5, 0).statistics


def blocks_with(means, row_sizes, column_sizes):
    counts = np.outer(row_sizes, column_sizes)
    sums = counts * np.array([means, np.square(means) + 50])
    return BlockStatistics(np.array(row_sizes, float), np.array(column_sizes, float), sums, 1e-9)


def shape_of(values, *counts, **options):
    model = fsplbm.FSpLBM(*counts, flavor="paper", beta=0, progress=False, **options).fit(values)
    return (model.n_domains_, model.n_modules_), model.gamma_


@pytest.fixture
def fusion_alone(monkeypatch):
    monkeypatch.setattr(Search, "climb", lambda self, best: best)


@pytest.mark.parametrize("gamma", [1e-5, 3e-4, 2e-3, 1.0])
def test_admm_optimum_equals_a_convex_solvers(gamma):
    blocks = fitted_blocks()
    fusion = Fusion(blocks)
    fusion.solve_at_fixed_variances(gamma, tolerance=1e-10, max_iterations=100_000)
    expected = penalised_means(blocks, gamma, blocks.variances)
    np.testing.assert_allclose(fusion.means, expected, atol=1e-3)


def test_variances_are_those_around_the_penalised_means():
    blocks = fitted_blocks()
    fusion = Fusion(blocks)
    fusion.solve(3e-3)
    variances = blocks.variances + (fusion.means - blocks.means) ** 2
    np.testing.assert_allclose(fusion.means, penalised_means(blocks, 3e-3, variances), atol=3e-3)


def test_an_isolated_pair_fuses_at_its_gamma():
    blocks = fitted_blocks()
    gamma = isolated_gammas(blocks)[1, 3]
    below, above = (
        penalised_means(blocks, factor * gamma, blocks.variances, only=(1, 3))
        for factor in (0.95, 1.05)
    )
    assert np.linalg.norm(below[1] - below[3]) > 1e-2 > 1e-4 > np.linalg.norm(above[1] - above[3])


@pytest.mark.parametrize("seed", range(3))
def test_the_first_merge_is_at_the_least_gamma_that_fuses(seed):
    blocks = random_model(seed=seed, shape=(6, 5))[1].run(10, 0).hardened().statistics
    merge = first_merge(blocks)
    assert Fusion(blocks).solve(merge.gamma)[merge.axis][merge.kept, merge.absorbed]
    assert not any(fused.any() for fused in Fusion(blocks).solve(merge.gamma / 1.12))


def test_of_simultaneous_fusions_the_cheapest_goes_first(monkeypatch):
    # Rows 0 and 1 are the closest, but row 2 has so few spots that its distance means little.
    blocks = blocks_with([[-1, 1], [1, -1], [4, -4]], [200, 200, 2], [100, 100])
    pairs = [np.triu(np.ones((count, count), bool), 1) for count in (3, 2)]
    monkeypatch.setattr(Fusion, "solve", lambda self, gamma: pairs)
    merge = first_merge(blocks)
    assert (merge.axis, merge.kept, merge.absorbed) == (0, 1, 2)


def test_equal_means_fuse_at_once():
    assert first_merge(blocks_with([[1, 2], [0, 5], [1, 2]], [5, 6, 7], [3, 4])) == Merge(
        0, 0, 0, 2
    )


def test_the_path_refits_after_each_fusion_and_keeps_every_level():
    search = search_of(planted(np.eye(3), noise=2)[0], n_init=1)
    path = follow_path(search.start((6, 5)), search.refit_briefly)
    assert [sum(stop.shape) for stop in path.stops] == list(range(11, 1, -1))
    gains = [
        after.icl - before.statistics.grouped(*merge.applied(own_numbers(before))).icl()
        for before, merge, after in zip(path.stops, path.merges, path.stops[1:], strict=False)
    ]
    assert sum(gains) > 10
    for axis, count in enumerate((6, 5)):
        tree = path.tree(axis)
        assert list(tree.labels.max(axis=0)) == list(range(count))
        assert sorted(tree.merges[:, 1]) == list(range(1, count))
        best = max(path.stops, key=lambda stop: stop.icl)
        np.testing.assert_array_equal(tree.cut(best.shape[axis]), best.labels[axis])


def own_numbers(candidate):
    return tuple(np.arange(count) for count in candidate.shape)


def test_a_stop_that_no_gamma_rests_at_has_none():
    path = FusionPath([], [Merge(gamma, 0, 0, 1) for gamma in (1.0, 4.0, 2.0, 9.0)])
    assert [path.stop_at(gamma) for gamma in (0, 1, 3, 4, 100)] == [0, 1, 1, 3, 4]
    np.testing.assert_allclose([path.gamma_of(stop) for stop in range(5)], [0, 2, np.nan, 6, 18])


@pytest.mark.usefixtures("fusion_alone")
@pytest.mark.parametrize(("case", "bound"), [(1, 10), (2, 5), (3, 10), (4, 10)])
def test_fusion_alone_finds_the_model(case, bound):
    values = fsplbm.datasets.simulate(case).X
    shape, gamma = shape_of(values, max_domains=bound, max_modules=bound, n_init=1)
    assert shape == (3, 3)
    assert gamma > 1 / values.size


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("counts", [(None, None), (2, None), (None, 5)])
def test_the_stored_gamma_gives_the_same_numbers(counts):
    options, n_stored = {"max_domains": 6, "max_modules": 6, "n_init": 1}, 0
    for seed in range(6):
        means = np.random.default_rng(seed).normal(size=(4, 3))
        values = planted(means, noise=2, seed=seed)[0]
        shape, gamma = shape_of(values, *counts, **options)
        if not np.isnan(gamma):
            n_stored += 1
            assert shape_of(values, *counts, gamma=gamma, **options) == (shape, gamma)
    assert n_stored >= 3


def test_gamma_is_nan_if_the_moves_leave_the_path(monkeypatch):
    monkeypatch.setattr(Search, "climb", lambda self, best: self.start((5, 1)))
    shape, gamma = shape_of(planted(np.eye(3))[0], max_domains=6, max_modules=6)
    assert shape == (5, 1)
    assert np.isnan(gamma)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_larger_gamma_gives_fewer_clusters():
    values = planted(np.eye(3))[0]
    gammas = [0, *np.geomspace(2e-3, 5e-2, 6), 10]
    shapes = [shape_of(values, max_domains=5, max_modules=5, gamma=gamma)[0] for gamma in gammas]
    assert (shapes[0], shapes[-1]) == ((5, 5), (1, 1))
    assert (3, 3) in shapes
    assert np.diff(shapes, axis=0).max() <= 0


def test_the_fit_ends_with_the_moves(monkeypatch):
    # A path that fuses the wrong pairs, and whose refits cannot mend that.
    monkeypatch.setattr(
        "fsplbm._model.paper.path.first_merge",
        lambda blocks: Merge(1.0, int(len(blocks.counts) == 1), 0, 1),
    )
    assert shape_of(planted(np.eye(3))[0], max_domains=6, max_modules=6)[0] == (3, 3)


@pytest.mark.parametrize(
    ("means", "start", "given"),
    [
        (np.eye(3), (5, 4), {}),
        (np.outer([0, 1, 2], [1, 2, 3]), (2, 3), {"n_modules": 3}),
        (np.outer([1, 2, 3], [0, 1, 2]), (3, 2), {"n_domains": 3}),
        (np.eye(2), (1, 1), {}),
    ],
    ids=["merges", "domain splits", "module splits", "chessboard"],
)
def test_moves_reach_the_model(means, start, given):
    search = search_of(planted(means)[0], **given)
    assert search.climb(search.start(start)).shape == means.shape


def test_a_fresh_start_mends_what_no_move_can():
    values, domains, _ = planted(np.eye(3))
    search = search_of(values, n_domains=3, n_modules=3, max_iter=1)
    stuck = search.refit(np.arange(120) % 3, np.arange(90) % 3)
    assert fsplbm.metrics.ari(domains, stuck.labels[0]) < 0.9
    assert fsplbm.metrics.ari(domains, search.climb(stuck).labels[0]) == 1
