"""Each sample's size factor, from the genes that do not change.

A factor is a weighted sum of counts with the same weights in every sample. Unlike a median of
ratios, that is unbiased at any depth.
"""

import numpy as np

from .._types import Array

_MOST_GENES = 2000  # the rest have too few counts to add anything
_LEAST_DISPERSION = 0.05**2
_BIWEIGHT = 4.685  # Tukey's constant, in standard errors
_SHIFTS = np.linspace(-2, 2, 161)
# Between two sets of genes of like weight, the one that keeps the molecules per spot is unchanged.
_SHIFT_SD = 0.5


def size_factors(counts: Array, conditions: Array, expected: Array | None = None) -> Array:
    """For samples × genes, with a geometric mean of 1. Genes with a NaN are not used."""
    weights = reference_weights(counts, conditions, expected)
    return factors_of(np.nan_to_num(counts) @ weights) if weights.any() else np.ones(len(counts))


def reference_weights(counts: Array, conditions: Array, expected: Array | None = None) -> Array:
    """What a molecule of each gene adds to its sample's size.

    `expected` are the factors that the samples' numbers of spots and depths elsewhere suggest.
    """
    totals, out = np.nan_to_num(counts.sum(axis=0)), np.zeros(counts.shape[1])
    genes = np.argsort(-totals, kind="stable")[: min(_MOST_GENES, np.count_nonzero(totals))]
    counts = counts[:, genes]
    if not counts.size:
        return out
    sizes = factors_of(counts.sum(axis=1))
    for _ in range(2):
        weights = precisions(counts, sizes, conditions)
        sizes = factors_of(counts @ weights)
    stable = _stability(counts, sizes, conditions, sizes if expected is None else expected)
    out[genes] = weights * stable if stable.any() else weights
    return out


def precisions(counts: Array, sizes: Array, conditions: Array) -> Array:
    """The weight of one molecule of each gene: abundant genes count no more than they tell."""
    means = counts.sum(axis=0) / sizes.sum()
    return 1 / (1 + _dispersion(counts, sizes, conditions) * means)


def factors_of(sums: Array) -> Array:
    """Each column of the samples' `sums`, kept above 0 and scaled to a geometric mean of 1."""
    logs = np.log(np.maximum(sums, 1e-6 * sums.max(axis=0) + 1e-30))
    return np.exp(logs - logs.mean(axis=0))


def _dispersion(counts: Array, sizes: Array, conditions: Array) -> float:
    """The typical squared coefficient of variation within conditions, among abundant genes."""
    totals = counts.sum(axis=0)
    counts = counts[:, totals >= np.quantile(totals, 0.75)]
    same = conditions[:, None] == conditions
    means = (sizes / (same @ sizes))[:, None] * (same @ counts)
    df = max(len(sizes) - len(np.unique(conditions)), 1)
    excess = ((counts - means) ** 2).sum(axis=0) * len(sizes) / df - means.sum(axis=0)
    return max(float(np.median(excess / ((means**2).sum(axis=0) + 1e-30))), _LEAST_DISPERSION)


def _stability(counts: Array, sizes: Array, conditions: Array, expected: Array) -> Array:
    """Largest for a gene whose fold change is the commonest one, and 0 for one far from it.

    A gene of few counts can change unseen, so it also counts by the precision of its fold change.
    """
    dispersion, means = _dispersion(counts, sizes, conditions), counts.sum(axis=0) / sizes.sum()
    stable, noise = np.ones(counts.shape[1]), np.full(counts.shape[1], 1e-30)
    first, *others = (conditions == condition for condition in np.unique(conditions))
    for other in others:
        levels, variances, priors = [], 0.0, []
        for side in (other, first):
            size = sizes[side].sum()
            levels.append(np.log((counts[side].sum(axis=0) + 0.5) / size))
            variances += 1 / (means * size) + dispersion * (sizes[side] ** 2).sum() / size**2
            priors.append(np.log(sizes[side] / expected[side]).mean())
        z = (levels[0] - levels[1] - _SHIFTS[:, None]) / np.sqrt(variances)
        agreement = np.exp(-(z**2) / 2) @ variances**-0.5
        agreement *= np.exp(-(((_SHIFTS + priors[0] - priors[1]) / _SHIFT_SD) ** 2) / 2)
        stable *= np.maximum(1 - (z[agreement.argmax()] / _BIWEIGHT) ** 2, 0) ** 2
        noise += variances
    return stable * noise.min() / noise
