"""Each module's activity in each sample and domain, from summed counts.

A mean of the spots' scores moves with the depth, because a logarithm is taken of few counts, and
with every other module, through the spots' totals. A sum of counts over unchanged genes does not.
"""

import numpy as np
from scipy import special

from .._model.result import Genes
from .._types import Array
from .bulk import Bulk, Region
from .design import Design, row_space
from .sizes import factors_of, precisions, reference_weights

_CHANGED = 0.05  # a module with this p-value, unadjusted, no longer helps to normalise
_LEAST_REFERENCE = 0.25  # of the genes


def activities(design: Design, bulk: Bulk, genes: Genes, scores: Array) -> Array:
    """Samples × domains × modules, on the scale of `scores`: the spots' means, in that shape."""
    members = (genes.modules[:, None] == np.arange(scores.shape[2])) * np.abs(genes.weights)[
        :, None
    ]
    values = np.full(scores.shape, np.nan)
    overall = bulk.tissue.means / max(bulk.tissue.means.sum(), 1e-30)
    for domain, region in enumerate(bulk.domains):
        if not region.present.any():
            continue
        logs = _log_levels(design, region, members)
        logs[np.isnan(scores[region.present, domain])] = np.nan
        folds = region.means / region.means.sum() / np.maximum(overall, 1e-30)
        moved = logs * _slopes(genes, members, folds)
        gaps = np.ma.masked_invalid(scores[region.present, domain] - moved)
        values[region.present, domain] = moved + gaps.mean(axis=0).filled(np.nan)
    return values


def _log_levels(design: Design, region: Region, members: Array) -> Array:
    """Samples × modules: the log of a module's counts over what the unchanged genes suggest."""
    counts, measured = np.nan_to_num(region.counts), np.isfinite(region.counts)
    weights = members * precisions(counts, region.sizes, region.conditions)[:, None]
    half = 0.5 * region.means @ weights**2 / np.maximum(region.means @ weights, 1e-30)
    seen, due = counts @ weights + half, (measured * region.means) @ weights
    reference = np.ones(len(members), bool)
    while True:
        sizes = _sizes_without(region, reference, members > 0)
        with np.errstate(invalid="ignore"):
            logs = np.where(due > 0, np.log(seen / (sizes * due + half)), np.nan)
        effects = _clear_effects(design, region.present, logs) * (reference @ members > 0)
        rest = reference & (members[:, effects.argmax()] == 0)
        if not effects.any() or rest.mean() < _LEAST_REFERENCE:
            return logs
        reference = rest


def _sizes_without(region: Region, reference: Array, members: Array) -> Array:
    """Samples × modules: the size factors from the `reference` genes outside each module.

    A module that counted towards its own size would grow in scale once it left the reference.
    Beside the others' variances, a chance difference would then pass for a discovery.
    """
    counts = region.counts[:, reference]
    parts = np.nan_to_num(counts) * reference_weights(counts, region.conditions, region.expected)
    whole = parts.sum(axis=1, keepdims=True)
    rest = whole - parts @ members[reference]
    return factors_of(np.where(rest.sum(axis=0) >= _LEAST_REFERENCE * whole.sum(), rest, whole))


def _clear_effects(design: Design, present: Array, values: Array) -> Array:
    """How far the conditions lie apart in each column, or 0 where that could be chance."""
    full = design.matrix[present]
    reduced = np.column_stack([np.ones(len(full)), full[:, design.conditions.max() + 1 :]])
    bases = [matrix @ row_space(matrix) for matrix in (full, reduced)]
    df, n_terms = len(full) - bases[0].shape[1], bases[0].shape[1] - bases[1].shape[1]
    if not (df and n_terms):
        return np.zeros(values.shape[1])
    within, total = (((values - b @ np.linalg.pinv(b) @ values) ** 2).sum(axis=0) for b in bases)
    gain = np.maximum(total - within, 0)
    p_values = special.fdtrc(n_terms, df, gain / n_terms / (within / df + 1e-12))
    return np.where(p_values < _CHANGED, gain, 0)


def _slopes(genes: Genes, members: Array, folds: Array) -> Array:
    """How far each score moves with the log of its genes' counts, at `folds` their usual level."""
    levels = np.expm1(np.clip(genes.means, 0, 30)) * folds
    shares = members / np.maximum(members.sum(axis=0), 1e-30)
    return (levels / (1 + levels) / np.where(genes.analysed, genes.deviations, np.inf)) @ shares
