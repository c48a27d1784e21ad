"""The tissue flavor's kernels and shortcuts, against plain statements of what they compute."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import binom, multivariate_normal
from support import LAYOUTS, graph_of, lattice

import fsplbm
from fsplbm._input import Data, prepare
from fsplbm._model.settings import Settings
from fsplbm._model.tissue import fusion, uncertainty
from fsplbm._model.tissue.bins import Bins
from fsplbm._model.tissue.components import surroundings
from fsplbm._model.tissue.embedding import Embedding
from fsplbm._model.tissue.mixture import Sample
from fsplbm._model.tissue.residuals import Residuals, binomial_moments
from fsplbm._model.tissue.smoothing import Start, smooth
from fsplbm._workers import Workers

SETTINGS = Settings.checked(fsplbm.FSpLBM().get_params())


def test_binomial_moments_equal_sums_over_all_counts():
    depths, shares = np.array([1.0, 20, 3000]), np.array([1e-4, 0.003, 0.2])
    means, variances = binomial_moments(depths, shares, 50.0)
    for depth, own_means, own_variances in zip(depths, means, variances, strict=True):
        counts = np.arange(depth + 1)[:, None]
        chances, values = binom.pmf(counts, depth, shares), np.log1p(50 * counts / depth)
        expected = (chances * values).sum(axis=0)
        np.testing.assert_allclose(own_means, expected, rtol=0.01)
        spread = (chances * (values - expected) ** 2).sum(axis=0)
        np.testing.assert_allclose(own_variances, spread, rtol=0.01)


@LAYOUTS
def test_residuals_are_logarithms_less_their_expectation_at_that_depth(layout):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.outer(rng.lognormal(0, 0.7, 200), rng.lognormal(0.5, 1, 12)) + 0.1)
    data = Data(layout(counts.astype(np.float32)), np.zeros(200, np.intp))
    residuals = Residuals(prepare(data, SETTINGS, Workers(), spatial=False)[0], 0.5)
    depths = counts.sum(axis=1)
    typical = 0.5 * np.median(depths)
    expected = np.log1p(typical * counts / depths[:, None])
    expected -= binomial_moments(depths, counts.sum(axis=0) / counts.sum(), typical)[0]
    expected = (expected - expected.mean(axis=0)) / expected.std(axis=0)
    found = residuals.dot(np.eye(12))
    np.testing.assert_allclose(found, expected, atol=0.05)  # it is interpolated in depth
    np.testing.assert_allclose(residuals.tdot(np.eye(200)), found.T, atol=1e-4)


def test_the_spatial_kernel_is_symmetric_with_a_zero_diagonal():
    graph = graph_of(np.random.default_rng(0).random((60, 2)))
    edges = graph.adjacency.toarray() + np.eye(60)
    average = edges / edges.sum(axis=1, keepdims=True)
    expected = average.T @ average
    np.fill_diagonal(expected, 0)
    np.testing.assert_allclose(surroundings(graph, np.eye(60)), expected, atol=1e-6)


def test_mixture_step_equals_its_formula():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(200, 3)).astype(np.float32)
    fit = Sample(scores).fit(rng.dirichlet([0.2] * 4, 200), 1)
    posterior, model, (likelihood,) = fit.posterior, fit.model, fit.objective
    joint = np.transpose(
        [multivariate_normal(m, model.covariance).logpdf(scores) for m in model.means]
    )
    joint += np.log(model.sizes / 200)
    np.testing.assert_allclose(posterior, softmax(joint, axis=1), atol=1e-5)
    expected = logsumexp(joint, axis=1).mean() + 1.5 * np.log(2 * np.pi)
    assert likelihood == pytest.approx(expected, abs=1e-4)


def test_a_weighted_spot_counts_as_that_many():
    rng = np.random.default_rng(0)
    values, repeats = rng.normal(size=(50, 3)).astype(np.float32), rng.integers(1, 5, 50)
    start = rng.dirichlet([0.2] * 3, 50).astype(np.float32)
    weighted = Sample(values, repeats.astype(np.float32)).fit(start, 3, 0)
    repeated = Sample(values.repeat(repeats, axis=0)).fit(start.repeat(repeats, axis=0), 3, 0)
    np.testing.assert_allclose(weighted.model.means, repeated.model.means, atol=1e-4)
    np.testing.assert_allclose(weighted.objective, repeated.objective, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("pooling", [0, 2])
def test_no_iteration_lowers_the_bound(seed, pooling):
    rng = np.random.default_rng(seed)
    labels = np.arange(900) // 300
    patterns = (np.eye(3)[labels] + rng.normal(size=(900, 3))).astype(np.float32)
    start = np.where(rng.random(900) < 0.7, labels, rng.integers(3, size=900))
    spots = Embedding(patterns, graph_of(lattice(30)), pooling, True)
    bins = Bins.of(spots, 0 * labels, 1)
    trace = smooth(spots, bins, Start.near(start, bins), SETTINGS)[0].objective
    assert trace[-1] > trace[0]
    assert np.diff(trace).min() > -1e-6


def test_block_means_equal_numpy():
    rng = np.random.default_rng(0)
    graph, labels = graph_of(lattice(8)), rng.integers(3, size=64)
    scores = rng.normal(size=(64, 2))
    scores[5, 0] = np.nan
    means = [np.nanmean(scores[labels == k], axis=0) for k in range(3)]
    np.testing.assert_allclose(uncertainty.blocks(scores, labels, graph).means, means)


def test_the_start_that_lost_a_small_domain_is_not_the_typical_one():
    x = np.linspace(0, 1, 1000)

    def path(*borders):
        return [SimpleNamespace(model=SimpleNamespace(classify=partial(np.digitize, bins=borders)))]

    # The first has the most usual large domains, but lacks the small one at 0.
    paths = [path(0.5, 0.505), *(path(0.02, middle) for middle in (0.4, 0.6, 0.35, 0.65))]
    paths = [3 * own for own in paths]
    assert fusion._most_typical(paths, 3, x) is not paths[0]
