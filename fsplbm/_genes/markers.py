"""Scoring each gene as a marker of each domain, against all the other domains."""

from dataclasses import dataclass

import numpy as np

from .._matrix.expression import Expression
from .._types import Array

# An effect counts only beyond this many standard errors, or noise would mark the small domains.
_ERRORS = 3.0


@dataclass(frozen=True)
class Markers:
    """Domains × genes. A gene is a marker where its score is above 0."""

    scores: Array
    log2_fold_changes: Array
    shares_in: Array
    shares_out: Array

    def best(self, domain: int, count: int | None = None) -> Array:
        order = np.argsort(-self.scores[domain], kind="stable")[:count]
        return order[self.scores[domain, order] > 0]


def score_markers(own: Expression, kind: str) -> Markers:
    """`kind` is "counts", "logs", or "scaled" for values that have no fold change.

    A score is Cohen's d against the other spots, times two shares that make it specific: of the
    gene's level, the part above that elsewhere; and of that lead, the part that it keeps over the
    next domain, counted half.
    """
    rest = Expression(*(sums.sum(axis=0) - sums for sums in vars(own).values()))
    (mean_in, variance_in), (mean_out, variance_out) = _moments(own), _moments(rest)
    n_in, n_out = np.maximum(own.n_spots, 1), np.maximum(rest.n_spots, 1)
    # One spot's worth of the variance elsewhere, since a domain of one spot has none of its own.
    spread = np.sqrt((variance_in + variance_out * (1 + 1 / n_in)) / 2) + 1e-3 * abs(mean_in)
    effects = (mean_in - mean_out) / (spread + 1e-30) - _ERRORS * np.sqrt(1 / n_in + 1 / n_out)

    level_in, level_out = mean_in, mean_out
    if kind == "counts":
        # Shares of the molecules, which unlike means of logarithms do not rise with the depth.
        level_in, level_out = (each.counts / np.maximum(each.depths, 1) for each in (own, rest))
        one_count = 1 / np.maximum(np.minimum(own.depths, rest.depths), 1)
        folds = np.log2((level_in + one_count) / (level_out + one_count))
    else:
        folds = (mean_in - mean_out) / np.log(2) if kind == "logs" else np.full(n_in.shape, np.nan)
    present = own.n_spots > 0
    leads = np.clip(_lead(level_in, present) / np.maximum(level_in - level_out, 1e-30), 0, 1)
    above = 1.0 if kind == "scaled" else 1 - 2.0 ** -np.maximum(folds, 0)
    scores = np.maximum(effects, 0) * above * (1 + leads) / 2 * (present & (rest.n_spots > 0))
    return Markers(scores, folds, own.n_positive / n_in, rest.n_positive / n_out)


def _moments(sums: Expression) -> tuple[Array, Array]:
    n_spots = np.maximum(sums.n_spots, 1)
    means = sums.logs / n_spots
    return means, np.maximum(sums.squared_logs / n_spots - means**2, 0)


def _lead(levels: Array, present: Array) -> Array:
    """Each domain's level less the next highest; 0 for all but the highest."""
    levels = np.where(present, levels, levels.min(axis=0))
    return np.maximum(levels - np.sort(levels, axis=0)[-min(2, len(levels))], 0)
