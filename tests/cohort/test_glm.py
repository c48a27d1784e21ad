import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from fsplbm._cohort import glm
from fsplbm._cohort.sizes import size_factors

CONDITIONS = np.arange(8) // 4
DESIGN = np.column_stack([np.eye(2)[CONDITIONS], [0.1, 0.9, 0.4, 0.3, 0.8, 0.2, 0.6, 0.7]])


def negative_binomial(means, dispersion, rng):
    return rng.poisson(rng.gamma(1 / dispersion, dispersion * means)).astype(float)


@pytest.mark.parametrize("dispersion", [0.01, 2.0])
def test_the_fit_is_that_of_statsmodels(dispersion):
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 1, (6, 8))
    counts = negative_binomial(np.geomspace(3, 1e5, 6)[:, None] * np.exp(offsets), 0.5, rng) + 0.1
    coefficients, deviances = glm.fit(counts, offsets, DESIGN, dispersion)
    for gene, (own, offset) in enumerate(zip(counts, offsets, strict=True)):
        family = sm.families.NegativeBinomial(alpha=dispersion)
        expected = sm.GLM(own, DESIGN, family, offset).fit(tol=1e-12, maxiter=1000)
        np.testing.assert_allclose(coefficients[gene], expected.params, atol=1e-3)
        assert deviances[gene] == pytest.approx(expected.deviance, rel=1e-5)


def test_errors_cover_the_truth_at_any_count():
    rng = np.random.default_rng(0)
    sizes, means = np.repeat([1, 0.25], 4), np.geomspace(8, 2000, 6000)[:, None]
    counts = negative_binomial(means * sizes, rng.lognormal(-3, 0.7, (6000, 1)), rng)
    fits = glm.Fits.of(counts, sizes, np.ones(6000), DESIGN)
    effects, errors = fits.test(np.array([-1.0, 1, 0]))
    for third in np.split(np.abs(effects / errors) > 2.1, 3):
        assert 0.03 < third.mean() < 0.07


def test_size_factors_ignore_two_fifths_of_the_genes_and_the_depth():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 0.2, 8) * np.repeat([1, 0.1], 4)
    means = np.outer(sizes, rng.lognormal(3, 1.5, 3000))
    means[4:, :1200] /= 3
    found = size_factors(negative_binomial(means, 0.02, rng), CONDITIONS)
    np.testing.assert_allclose(np.log(found), np.log(sizes) - np.log(sizes).mean(), atol=0.05)


def test_between_two_halves_the_molecules_per_spot_decide():
    rng = np.random.default_rng(0)
    means = np.tile(rng.lognormal(5, 1, 100), (8, 1))
    means[4:, :50] /= 2
    counts = negative_binomial(means, 0.01, rng)
    for expected in (np.ones(8), np.repeat([2**0.5, 2**-0.5], 4)):
        np.testing.assert_allclose(size_factors(counts, CONDITIONS, expected), expected, rtol=0.06)


def test_genes_that_vary_together_between_samples_give_few_false_discoveries():
    rng, design = np.random.default_rng(0), DESIGN[:, :2]
    found = []
    for _ in range(400):
        rates = rng.lognormal(6, 1, (900, 1)) * rng.lognormal(0, 0.15, (900, 8))
        rates *= rng.lognormal(0, 0.15, (3, 8)).repeat(300, axis=0)
        fits = glm.Fits.of(rng.poisson(rates).astype(float), np.ones(8), np.ones(900), design)
        effects, errors = fits.test(np.array([-1.0, 1]))
        p_values = 2 * stats.t.sf(np.abs(effects / errors), fits.df)
        found.append(stats.false_discovery_control(p_values).min() <= 0.05)
    assert np.mean(found) <= 0.05
