import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax, xlogy
from support import graph_of, lattice

from fsplbm._model import potts
from fsplbm.datasets._simulate import potts_labels


def test_softmax_equals_scipy():
    values = np.random.default_rng(0).normal(0, 30, (50, 4))
    normalised = values.copy()
    assert potts.softmax(normalised) == pytest.approx(logsumexp(values, axis=1).sum())
    np.testing.assert_allclose(normalised, softmax(values, axis=1), atol=1e-10)


def test_sweep_and_agreement_equal_their_formulas():
    rng = np.random.default_rng(0)
    graph = graph_of(lattice(7, hexagonal=True))
    edges = graph.adjacency.toarray()
    evidence, posterior = rng.normal(size=(49, 3)), rng.dirichlet(np.ones(3), 49)
    start, expected = posterior.copy(), posterior.copy()
    for i in np.concatenate(graph.independent_sets):
        expected[i] = softmax(evidence[i] + 0.7 * edges[i] @ expected)
    change = potts.sweep(graph, evidence, 0.7, posterior)
    np.testing.assert_allclose(posterior, expected, atol=1e-7)
    assert change == pytest.approx(np.abs(expected - start).sum() / 2 / 49)
    pairs = (np.triu(edges) * (posterior @ posterior.T)).sum()
    assert potts.agreement(graph, posterior) == pytest.approx(pairs)


@pytest.mark.parametrize(("hexagonal", "beta"), [(False, 0.3), (False, 0.9), (True, 0.5)])
def test_beta_is_recovered_from_gibbs_samples(hexagonal, beta):
    graph = graph_of(lattice(70, hexagonal))
    posterior = np.eye(3)[potts_labels(graph, beta, 3, np.random.default_rng(0), 60)]
    votes = graph.adjacency @ posterior
    best = minimize_scalar(lambda b: -(posterior * log_softmax(b * votes, axis=1)).sum()).x
    assert potts.estimate_beta(graph, posterior) == pytest.approx(best, abs=1e-3)
    assert best == pytest.approx(beta, abs=0.06)


def test_beta_is_bounded_when_all_neighbours_agree():
    points = lattice(10)
    assert 3 < potts.estimate_beta(graph_of(points), np.eye(2)[(points[:, 0] > 4) * 1]) < 10


def test_one_large_domain_is_not_taken_for_order():
    labels = (np.random.default_rng(0).random(2500) < 0.1) * 1
    assert potts.estimate_beta(graph_of(lattice(50)), np.eye(2)[labels], np.log([0.9, 0.1])) < 0.1


def test_the_ascent_tracks_the_variational_bound():
    rng, graph = np.random.default_rng(0), graph_of(lattice(12))
    evidence = rng.normal(size=(144, 3)).astype(np.float32)
    posterior = np.eye(3, dtype=np.float32)[rng.integers(3, size=144)]
    bounds, converged = potts.ascend(graph, evidence, 0.7, posterior, 100, 0.0)
    own = (posterior * evidence - xlogy(posterior, posterior)).sum()
    pairs = (posterior * (graph.adjacency @ posterior)).sum() / 2
    assert converged
    assert bounds[-1] == pytest.approx(own + 0.7 * pairs, rel=1e-5)
    assert potts.sweep(graph, evidence, 0.7, posterior) < 0.01
