"""Tests of gene sets against a weight for each gene. Sets are the rows of a 0/1 matrix."""

import numpy as np
from scipy import sparse, stats
from scipy.special import logsumexp, ndtr

from .._types import Array

_TILTS = np.r_[0, np.geomspace(0.02, 400, 120)]  # for weights of at most 1
_GROWTH = 1.4
_OWN_LEVEL, _SUPPORTED_LEVEL = 0.05, 0.01


def overlap_test(sets: sparse.csr_array, weights: Array) -> tuple[Array, Array]:
    """Fold enrichments and hypergeometric p-values, for the genes with any weight."""
    n_members, sizes = np.count_nonzero(weights), sets.sum(axis=1)
    overlaps = sets @ (weights > 0)
    cases, which = np.unique([overlaps, sizes], axis=1, return_inverse=True)
    tails = stats.hypergeom.sf(cases[0] - 1, len(weights), cases[1], n_members)
    return overlaps * len(weights) / (sizes * max(n_members, 1)), tails.clip(0, 1)[which.ravel()]


def level_strata(levels: Array) -> Array:
    """Genes of like expression. Strata are narrowest at the top, where levels differ most."""
    known = np.flatnonzero(~np.isnan(levels))
    size, widest, edges = float(np.clip(len(known) / 10, 10, 30)), max(len(known) / 10, 10), [0.0]
    while edges[-1] + 1.5 * size < len(known):
        edges.append(edges[-1] + size)
        size = min(size * _GROWTH, widest)
    strata = np.full(len(levels), len(edges))
    ranks = stats.rankdata(-levels[known], "min") - 1
    strata[known] = np.searchsorted(edges, ranks, "right") - 1
    return np.unique(strata, return_inverse=True)[1]


def ranked_test(sets: sparse.csr_array, weights: Array, strata: Array) -> tuple[Array, Array]:
    """Each set's sum of weights, over its expectation, and the chance of so large a sum.

    The null replaces each gene of a set by a random one of its stratum. The tail of that sum is
    found by the saddlepoint approximation (Lugannani and Rice 1980), without permutations.
    """
    weights = weights / max(weights.max(initial=0), 1e-300)
    members = sparse.csr_array((np.ones(len(strata)), (np.arange(len(strata)), strata)))
    draws, sums = (sets @ members).toarray(), sets @ weights
    cumulants = np.array([_cumulants(weights[strata == s]) for s in range(members.shape[1])])
    expected = draws @ cumulants[:, 1, 0]
    folds = np.divide(sums, expected, out=np.zeros(len(sums)), where=expected > 0)
    p_values, tested = np.ones(len(sums)), np.flatnonzero(sums > 0)
    # Sums of a few weights come in steps, so the tail starts half a step earlier.
    inverse = np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)
    lightest = 1 / (sets[tested] * inverse).max(axis=1).toarray().ravel()
    p_values[tested] = _tails(draws[tested], cumulants, sums[tested] - lightest / 2)
    return folds, p_values


def with_support(own: Array, wider: Array) -> Array:
    """P-values from a module's genes, or from those of like modules too if its own show the set.

    A programme that several modules share is too thin in each to outlast the correction. Support
    can carry it past that and no further, so sets that need none stay ahead. The factor is
    Bonferroni's, for the two chances.
    """
    supported = np.where(own <= _OWN_LEVEL, np.maximum(wider, _SUPPORTED_LEVEL / len(own)), 1)
    return np.minimum(2 * np.minimum(own, supported), 1)


def _cumulants(weights: Array) -> Array:
    """The cumulant generating function of one draw, and its two derivatives, at the tilts."""
    values = np.r_[0, weights[weights > 0]]
    shares = np.r_[np.count_nonzero(weights == 0), np.ones(len(values) - 1)] / len(weights)
    logs = np.outer(_TILTS, values) + np.log(np.maximum(shares, 1e-300))
    totals = logsumexp(logs, axis=1)
    chances = np.exp(logs - totals[:, None])
    means = chances @ values
    return np.array([totals, means, (chances * (values - means[:, None]) ** 2).sum(axis=1)])


def _tails(draws: Array, cumulants: Array, sums: Array) -> Array:
    totals, means, variances = (draws @ cumulants[:, order] for order in range(3))
    rows = np.arange(len(sums))
    upper = np.clip((means < sums[:, None]).sum(axis=1), 1, len(_TILTS) - 1)
    below, above = means[rows, upper - 1], means[rows, upper]
    share = np.clip((sums - below) / np.maximum(above - below, 1e-300), 0, 1)
    tilts = _TILTS[upper - 1] + share * np.diff(_TILTS)[upper - 1]
    total = totals[rows, upper - 1] + (tilts - _TILTS[upper - 1]) * (below + sums) / 2
    variance = (1 - share) * variances[rows, upper - 1] + share * variances[rows, upper]
    root = np.sqrt(np.maximum(2 * (tilts * sums - total), 1e-12))
    scaled = np.maximum(tilts * np.sqrt(variance), 1e-6)
    # Barndorff-Nielsen's form of it, which stays a probability; Chernoff's bound caps it.
    tails = np.minimum(ndtr(-(root + np.log(scaled / root) / root)), np.exp(-(root**2) / 2))
    # Near and below the mean the formula is 0 / 0, and nothing is significant.
    plain = ndtr((means[:, 0] - sums) / np.sqrt(variances[:, 0] + 1e-300))
    return np.maximum(np.where(root < 0.3, np.maximum(plain, 0.3), tails), 1e-300)
