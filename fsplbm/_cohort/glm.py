"""A negative binomial model for each gene, with quasi-likelihood F-tests (Lund et al. 2012).

As in edgeR, one dispersion is common to the genes, and each gene has a factor on its variance,
which is drawn towards that of genes with like counts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats

from .._jit import kernel
from .._types import Array
from .models import OUTLYING, prior_half_df

_PRIOR_COUNT = 0.125  # keeps the fold change finite where one condition has no molecule
_DISPERSIONS = (1e-4, 4.0)
_GENES_FOR_DISPERSION = 300
_GENES_PER_TERM = 50  # of the trend
# Among thousands of tests, discoveries lie far out in the tail. There a prior that is taken for
# near certain gives p-values that are too small, as counts only roughly follow the model.
_MOST_PRIOR_DF = 30
_MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 50, 2.0, 1e-3


@dataclass(frozen=True)
class Fits:
    """Genes × samples `counts` whose expected values are `sizes` × exp(`design` @ coefficients)."""

    counts: Array
    offsets: Array
    dispersion: float
    design: Array  # of full rank
    coefficients: Array
    deviances: Array
    variances: Array  # moderated
    df: Array  # of those

    @classmethod
    def of(cls, counts: Array, sizes: Array, bursts: Array, design: Array) -> "Fits":
        """`sizes` has a row for each gene, or one for all.

        The molecules of a gene that comes in `bursts`, as from a few cells, count for less.
        """
        sizes = np.atleast_2d(sizes / sizes.mean(axis=-1, keepdims=True))
        counts = np.ascontiguousarray((counts + _PRIOR_COUNT * sizes) / bursts[:, None])
        offsets, df = np.log(sizes), len(design) - design.shape[1]
        means = counts.mean(axis=1)
        dispersion = _common_dispersion(counts, offsets, design, means) if df else 0.1
        coefficients, deviances = fit(counts, offsets, design, dispersion)
        variances, total_df = np.full((2, len(counts)), np.nan)
        if df:
            variances, total_df = _moderated(deviances / df, df, np.log(means))
            variances = np.maximum(variances, 1 / (1 + dispersion * means))  # Poisson's at least
        return cls(
            counts, offsets, dispersion, design, coefficients, deviances, variances, total_df
        )

    def test(self, contrast: Array) -> tuple[Array, Array]:
        """The natural log fold changes, and the standard errors that give the F-test's p-values.

        Wald's errors would hide a gene that one condition lacks.
        """
        effects = self.coefficients @ contrast
        reduced = self.design @ linalg.null_space(contrast[None])
        # Where the effect is next to nothing, the curvature is measured a small step away.
        steps = np.where(np.abs(effects) < 0.02, 0.02, effects)
        held = np.outer(effects - steps, self.design @ contrast / (contrast @ contrast))
        deviances = fit(self.counts, self.offsets + held, reduced, self.dispersion)[1]
        gains = np.maximum(deviances - self.deviances, 1e-12)
        return effects, np.abs(steps) * np.sqrt(self.variances / gains)


def fit(counts: Array, offsets: Array, design: Array, dispersion: float) -> tuple[Array, Array]:
    """Each gene's coefficients of greatest likelihood, and its deviance."""
    design = np.ascontiguousarray(design)
    coefficients = (np.log(counts + 0.25) - offsets) @ np.linalg.pinv(design).T
    deviances = np.empty(len(counts))
    _newton(counts, np.ascontiguousarray(offsets), design, dispersion, coefficients, deviances)
    return coefficients, deviances


def _common_dispersion(counts: Array, offsets: Array, design: Array, means: Array) -> float:
    """That under which the abundant genes' median deviance is as expected."""
    genes = np.argsort(-means, kind="stable")[: min(_GENES_FOR_DISPERSION, len(means) // 2 + 1)]
    counts, offsets = counts[genes], offsets[genes % len(offsets)]
    expected = stats.chi2.median(len(design) - design.shape[1])

    def excess(log: float) -> float:
        return np.median(fit(counts, offsets, design, np.exp(log))[1]) - expected

    low, high = np.log(_DISPERSIONS)
    if excess(low) <= 0 or excess(high) >= 0:
        return _DISPERSIONS[int(excess(low) > 0)]
    return float(np.exp(optimize.brentq(excess, low, high, xtol=0.05)))


def _moderated(variances: Array, df: int, levels: Array) -> tuple[Array, Array]:
    """Posterior variances and their degrees of freedom, under a prior that follows the level."""
    variances = np.maximum(variances, 1e-3 * np.median(variances) + 1e-12)
    logs = np.log(variances) - special.digamma(df / 2) + np.log(df / 2)
    n_terms = int(np.clip(len(logs) // _GENES_PER_TERM, 1, 4))
    if len(logs) <= 2:
        return variances, np.full(len(logs), float(df))
    ranks = 2 * stats.rankdata(levels) / len(levels) - 1
    basis = np.polynomial.legendre.legvander(ranks, n_terms - 1)
    trend = basis @ np.linalg.lstsq(basis, logs)[0]
    spread = ((logs - trend) ** 2).sum() / (len(logs) - n_terms)
    half = prior_half_df(spread - special.polygamma(1, df / 2))
    prior = np.exp(trend + special.digamma(half) - np.log(half))
    prior_df = min(1 / (1 / (2 * half) + 1 / (df * (len(logs) - 1))), _MOST_PRIOR_DF)
    borrowed = np.where(variances / prior < stats.f.isf(OUTLYING, df, prior_df), prior_df, 0)
    return (borrowed * prior + df * variances) / (borrowed + df), borrowed + df


@kernel
def _newton(
    counts: Array,
    offsets: Array,
    design: Array,
    dispersion: float,
    coefficients: Array,
    deviances: Array,
) -> None:
    n_samples, n_terms = design.shape
    information, step = np.empty((n_terms, n_terms)), np.empty(n_terms)
    logs, change = np.empty(n_samples), np.empty(n_samples)
    for gene in range(len(counts)):
        y, own = counts[gene], coefficients[gene]
        for i in range(n_samples):
            logs[i] = offsets[gene % len(offsets), i]
            for a in range(n_terms):
                logs[i] += design[i, a] * own[a]
        for _ in range(_MOST_STEPS):
            information[:], step[:] = 0, 0
            for i in range(n_samples):
                mean = np.exp(logs[i])
                damping = 1 / (1 + dispersion * mean)
                score, weight = (y[i] - mean) * damping, mean * (1 + dispersion * y[i]) * damping**2
                for a in range(n_terms):
                    step[a] += score * design[i, a]
                    for b in range(a + 1):
                        information[a, b] += weight * design[i, a] * design[i, b]
            _solve(information, step)
            longest = 0.0
            for i in range(n_samples):
                change[i] = 0
                for a in range(n_terms):
                    change[i] += design[i, a] * step[a]
                longest = max(longest, abs(change[i]))
            share = 1 / (1 + (longest / _LONGEST_STEP) ** 2) ** 0.5
            for a in range(n_terms):
                own[a] += share * step[a]
            for i in range(n_samples):
                logs[i] += share * change[i]
            if longest < _TOLERANCE:
                break
        total = 0.0
        for i in range(n_samples):
            ratio = (1 + dispersion * y[i]) / (1 + dispersion * np.exp(logs[i]))
            total += y[i] * (np.log(y[i]) - logs[i]) - (y[i] + 1 / dispersion) * np.log(ratio)
        deviances[gene] = max(2 * total, 0.0)


@kernel
def _solve(lower: Array, vector: Array) -> None:
    """In place, by Cholesky's method, from the lower triangle of a positive definite matrix."""
    for a in range(len(vector)):
        for b in range(a + 1):
            total = lower[a, b]
            for c in range(b):
                total -= lower[a, c] * lower[b, c]
            lower[a, b] = np.sqrt(max(total, 1e-12)) if a == b else total / lower[b, b]
        for c in range(a):
            vector[a] -= lower[a, c] * vector[c]
        vector[a] /= lower[a, a]
    for a in range(len(vector) - 1, -1, -1):
        for c in range(a + 1, len(vector)):
            vector[a] -= lower[c, a] * vector[c]
        vector[a] /= lower[a, a]
