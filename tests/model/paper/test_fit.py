import anndata
import numpy as np
import pytest
from block_models import data_of, planted, random_model, search_of
from scipy.special import softmax, xlogy
from scipy.stats import norm
from support import LAYOUTS, accuracy, graph_of, lattice

import fsplbm
from fsplbm import _workers
from fsplbm._model.paper.vem import Model
from fsplbm.datasets._simulate import potts_labels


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


def paper_model(*counts, **more):
    bounds = {"max_domains": 4, "max_modules": 4, "progress": False}
    return fsplbm.FSpLBM(*counts, flavor="paper", **bounds | more)


def test_the_start_sees_the_blocks_before_any_iteration():
    values, domains, modules = planted(np.eye(4), noise=1.2)
    labels = search_of(values, max_iter=1, n_init=3).start((4, 4)).labels
    assert fsplbm.metrics.ari(domains, labels[0]) > 0.8
    assert fsplbm.metrics.ari(modules, labels[1]) > 0.8


def test_the_best_of_several_starts_is_kept(monkeypatch):
    search, models = search_of(planted(np.eye(3), noise=3)[0], n_init=6), []
    run = search.run
    monkeypatch.setattr(search, "run", lambda *labels: models.append(run(*labels)) or models[-1])
    chosen = search.start((5, 5))
    best = np.argmax([model.elbo() for model in models])
    assert len(models) == 6
    assert best > 0
    np.testing.assert_array_equal(chosen.labels[0], models[best].labels()[0])


def test_a_cluster_that_empties_is_given_a_member():
    model = random_model()[1]
    model.set_rows(np.tile([0.7, 0.1, 0.1, 0.1], (40, 1)))
    assert list(model.hardened().statistics.row_sizes) == [37, 1, 1, 1]


@pytest.mark.parametrize(("offset", "floor"), [(0.5, 1e-4), (0.0, 0.1)], ids=["plain", "ties"])
def test_variances_have_a_floor(offset, floor):
    adata = anndata.AnnData(1.5 * np.kron(np.eye(2), np.ones((15, 10))) + offset)
    fsplbm.tl.coclust(adata, 2, 2, flavor="paper", beta=0, max_domains=2, max_modules=2)
    np.testing.assert_allclose(fsplbm.get.blocks(adata)["variance"], floor * adata.X.var(0).mean())


@pytest.mark.parametrize("update", ["once", "iterate"])
def test_beta_is_estimated_from_the_labels(update):
    rng, points = np.random.default_rng(0), lattice(20)
    graph = graph_of(points)
    for beta in (0.3, 0.8):
        domains = potts_labels(graph, beta, 3, rng, 50)
        values = rng.normal(3 * np.eye(3)[domains][:, np.arange(30) % 3])
        model = paper_model(3, 3, spatial_update=update).fit(values, coordinates=points)
        assert model.beta_ == pytest.approx(beta, abs=0.15)


def test_beta_is_estimated_again_as_the_map_clears():
    adata = fsplbm.datasets.simulate(3)
    once, iterated = (
        paper_model(spatial_update=update).fit(adata.X, coordinates=adata.obsm["spatial"]).beta_
        for update in ("once", "iterate")
    )
    assert iterated > 1.5 * once


def test_beta_is_capped_when_all_neighbours_agree():
    values, domains, _ = planted(3 * np.eye(2), shape=(128, 20))
    points = np.vstack([lattice(8), lattice(8)])
    model = paper_model(2, 2).fit(values, coordinates=points, sections=domains)
    assert model.beta_ == pytest.approx(24 / graph_of(lattice(8)).adjacency.sum(axis=1).mean())


def test_smoothing_keeps_a_scattered_domain():
    rng = np.random.default_rng(0)
    scattered = np.isin(np.arange(144), [14, 20, 50, 56, 86, 92, 122, 128])
    values = rng.normal(2 * np.outer(scattered, np.arange(20) % 2 * 2 - 1))
    model = paper_model(2, 2, beta=30).fit(values, coordinates=lattice(12))
    np.testing.assert_array_equal(model.labels_, scattered)


def test_empty_spots_take_their_neighbours_domain_and_leave_the_blocks_alone():
    values, domains, _ = planted(4 + 2 * np.eye(2), noise=0.5, shape=(144, 20))
    values[[13, 20, 30, 110, 125, 130]] = 0
    with pytest.warns(UserWarning, match="no expression"):
        model = paper_model().fit(values, coordinates=lattice(12))
    assert fsplbm.metrics.ari(domains, model.labels_) == 1
    np.testing.assert_allclose(np.sort(model.block_means_), [[4, 6], [4, 6]], atol=0.08)


def test_prediction_is_smoothed():
    reference, domains, _ = planted(np.eye(2), noise=2.5, shape=(400, 40))
    query = planted(np.eye(2), noise=2.5, seed=1, shape=(400, 40))[0]
    model = paper_model(2, 2).fit(reference, coordinates=lattice(20))
    # Even the true means mislabel a tenth of these spots, if each is taken alone.
    labels = model.predict(query, coordinates=lattice(20))
    assert fsplbm.metrics.misclassification_rate(domains, labels) < 0.03
