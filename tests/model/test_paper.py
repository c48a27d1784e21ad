import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax, xlogy
from scipy.stats import norm
from support import LAYOUTS, accuracy, matrix_of

import fsplbm
from fsplbm import _workers
from fsplbm._model.paper.admm import Fusion
from fsplbm._model.paper.path import follow_path
from fsplbm._model.paper.vem import Data, Model


def data_of(values, layout=np.asarray):
    matrix = matrix_of(values, layout)
    return Data(matrix, matrix.moments(np.zeros(len(values), int)))


def random_model(layout=np.asarray, seed=0, shape=(4, 3)):
    rng = np.random.default_rng(seed)
    values = rng.normal(3 + np.outer(np.arange(40) % 3, np.arange(30) % 2), 1.5)
    values *= rng.random(values.shape) < 0.8
    data = data_of(values, layout)
    rows, columns = (
        rng.dirichlet(np.full(shape[0], 0.3), 40),
        rng.dirichlet(np.full(shape[1], 0.3), 30),
    )
    return values, Model(data, rows, columns)


def log_densities(values, rows, columns):
    """ln f(x_ij; μ_kl, λ_kl) at the M-step's parameters, indexed i, j, k, l."""
    weights = np.einsum("ik,jl->ijkl", rows, columns)
    entries = values[:, :, None, None]
    means = np.average(np.broadcast_to(entries, weights.shape), (0, 1), weights)
    variances = np.average((entries - means) ** 2, (0, 1), weights)
    return norm.logpdf(entries, means, np.sqrt(variances))


@LAYOUTS
def test_steps_and_elbo_equal_the_papers_formulas(layout, monkeypatch):
    monkeypatch.setattr(_workers, "_ROWS_PER_TASK", 16)  # several tasks
    values, model = random_model(layout)
    for _ in range(3):  # later rounds update the genes' sums in place
        rows, columns = model.rows, model.columns
        densities = log_densities(values, rows, columns)
        elbo = np.einsum("ik,jl,ijkl", rows, columns, densities)
        elbo -= sum(xlogy(part, part / part.mean(axis=0)).sum() for part in (rows, columns))
        assert model.elbo() == pytest.approx(elbo)

        model.update_rows()
        rows = softmax(np.einsum("jl,ijkl->ik", columns, densities) + np.log(rows.mean(0)), axis=1)
        np.testing.assert_allclose(model.rows, rows, atol=1e-8)

        model.update_columns()
        evidence = np.einsum("ik,ijkl->jl", rows, log_densities(values, rows, columns))
        expected = softmax(evidence + np.log(columns.mean(0)), axis=1)
        np.testing.assert_allclose(model.columns, expected, atol=1e-7)


def test_icl_equals_the_papers_formula():
    values, model = random_model()
    hard = model.hardened()
    icl = np.einsum(
        "ik,jl,ijkl", hard.rows, hard.columns, log_densities(values, hard.rows, hard.columns)
    )
    icl += sum((part @ np.log(part.mean(axis=0))).sum() for part in (hard.rows, hard.columns))
    icl -= 3 / 2 * np.log(40) + 2 / 2 * np.log(30) + 12 * np.log(1200)
    assert hard.statistics.icl() == pytest.approx(icl)


@pytest.mark.parametrize("seed", range(8))
def test_elbo_never_falls(seed):
    trace = random_model(seed=seed, shape=(8, 6))[1].run(60, 0).trace
    assert len(trace) > 3
    assert np.diff(trace).min() > -1e-6


def test_settled_labels_cost_no_passes():
    values = np.kron(np.eye(2), np.ones((20, 20))) + np.random.default_rng(0).normal(
        0, 0.1, (40, 40)
    )
    data = data_of(values)
    model = Model.from_labels(data, np.arange(40) // 20, np.arange(40) // 20).run(2, 0)
    before = data.matrix.workers.n_passes
    model.update_rows()
    model.update_columns()
    assert data.matrix.workers.n_passes == before


@pytest.mark.parametrize("gamma", [1e-5, 3e-4, 2e-3, 1.0])
def test_admm_optimum_equals_a_convex_solvers(gamma):
    blocks = random_model()[1].run(5, 0).statistics
    fusion = Fusion(blocks)
    fusion.solve_at_fixed_variances(gamma, tolerance=1e-10, max_iterations=100_000)

    means = cp.Variable(blocks.means.shape)
    weights = blocks.counts / blocks.counts.sum() / blocks.variances
    objective = cp.sum(cp.multiply(weights, cp.square(means - blocks.means))) / 2
    for variable, start in ((means, blocks.means), (means.T, blocks.means.T)):
        for a, b in zip(*np.triu_indices(len(start), 1), strict=True):
            weight = np.sqrt(start.shape[1]) / np.linalg.norm(start[a] - start[b])
            objective += gamma * weight * cp.norm(variable[a] - variable[b])
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    np.testing.assert_allclose(fusion.means, means.value, atol=1e-3)


def test_the_path_runs_from_all_clusters_to_one():
    stops = follow_path(random_model(shape=(6, 5))[1].run(10, 0).hardened().statistics)
    assert (stops[0].shape, stops[-1].shape) == ((6, 5), (1, 1))
    assert len(stops) >= 6
    assert np.all(np.diff([stop.gamma for stop in stops]) > 0)


@pytest.mark.parametrize(("case", "bound"), [(1, 5), (2, 10), (3, 15), (4, 10)])
def test_the_papers_cases_are_solved_whatever_the_bound(case, bound):
    adata = fsplbm.datasets.simulate(case)
    fsplbm.tl.coclust(adata, flavor="paper", max_domains=bound, max_modules=bound)
    assert adata.uns["fsplbm"]["block_means"].shape == (3, 3)
    assert accuracy(adata) > 0.92
    assert fsplbm.metrics.ari(adata.var["true_module"], adata.var["fsplbm_module"]) > 0.88
    assert np.diff(adata.uns["fsplbm"]["convergence"]["objective"]).min() > -1e-6


def test_each_spatial_update_improves_on_the_last():
    adata, scores = fsplbm.datasets.simulate(3), []
    for more in ({"beta": 0}, {"spatial_update": "once"}, {}):
        fsplbm.tl.coclust(adata, flavor="paper", max_domains=5, max_modules=5, **more)
        scores.append(accuracy(adata))
    assert scores[0] + 0.1 < scores[1] < scores[2]


def test_exhaustive_search_scores_every_shape():
    adata = fsplbm.datasets.simulate(1)
    fsplbm.tl.coclust(
        adata, flavor="paper", selection="icl", max_domains=4, max_modules=4, n_init=1
    )
    candidates = adata.uns["fsplbm"]["path"]["candidates"]
    assert len(candidates) == 16
    assert tuple(candidates[candidates[:, 3].argmax(), :2]) == (3, 3)
    assert accuracy(adata) > 0.95


def test_blocks_without_variance_stay_finite():
    values = np.kron(np.eye(2) + 0.5, np.ones((15, 10)))
    model = fsplbm.FSpLBM(flavor="paper", beta=0).fit(values)
    assert (model.n_domains_, model.n_modules_) == (2, 2)
    assert np.isfinite(model.objective_).all()


def test_intervals_cover_the_true_means():
    covered = []
    for seed in range(10):
        adata = fsplbm.datasets.simulate(1, seed)
        fsplbm.tl.coclust(adata, 3, 3, flavor="paper", max_domains=3, max_modules=3)
        blocks = fsplbm.get.blocks(adata)
        truth = blocks["mean"].round()
        covered += list((blocks["ci_low"] < truth) & (truth < blocks["ci_high"]))
        expected = np.sqrt(blocks["variance"] / blocks["n_spots"] / blocks["n_genes"])
        np.testing.assert_allclose(blocks["std_error"], expected, rtol=0.03)
    assert 0.87 < np.mean(covered) < 1
