"""Each gene's pattern in a few numbers, from one pass over the matrix: all that modules see.

Under the null model a gene depends on a spot's depth, in a way of its own, and on nothing else.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._graph.groups import members_of
from ..._types import Array
from ..._workers import Workers
from ..inputs import Inputs
from ..partitions import sums_by_label
from .modules import unit_rows
from .residuals import Residuals

_LEAST_DEGREE, _MOST_DEGREE = 2, 4


@dataclass(frozen=True)
class Profiles:
    """The first three are genes × fields."""

    correlations: Array
    z: Array  # for a gene with a constant share of each spot's counts
    evidence: Array  # z-scores that are independent and Gaussian under the null model
    levels: Array
    deviations: Array


def gene_profiles(
    residuals: Residuals, inputs: Inputs, fields: Array, rows: Array | None = None
) -> Profiles:
    """Along `fields`, or `fields[rows]`, whose columns are orthonormal over the spots."""
    rank = fields.shape[1]
    own = np.arange(len(fields)) if rows is None else rows
    noise = residuals.spot_variances()
    sizes, weights = np.bincount(own), np.bincount(own, noise)
    trends = _depth_trends(inputs.depths, own, sizes)
    # What the fields leave of the trends shows how each gene follows the depth.
    beyond = _orthonormal(trends - fields @ (fields.T * sizes @ trends), sizes)
    columns = np.hstack([fields, beyond]).astype(np.float32)
    products = residuals.tdot(columns, rows)
    z = products / np.sqrt(residuals.null_variances(columns, rows))

    by_noise = columns.T * weights @ columns
    overlaps = columns.T * sizes @ trends
    # Abundant genes follow it far more than most, so the allowance is that of the top 1%.
    steepest = np.quantile((z[:, rank:] ** 2).sum(axis=1), 0.99)
    excess = max(steepest - chdtri(max(trends.shape[1], 1), 0.01), 0.0)
    by_trends = overlaps @ overlaps.T * excess / max((overlaps[rank:] ** 2).sum(), 1e-12)
    contrasts = _contrasts(by_noise + by_trends, rank)
    tested = (columns @ contrasts).astype(np.float32)
    variances = residuals.null_variances(tested, rows)
    variances += np.diag(contrasts.T @ by_trends @ contrasts)
    evidence = products @ contrasts / np.sqrt(variances)
    if not inputs.measured.all():
        sections = np.zeros(len(fields), np.intp)
        sections[own] = inputs.space.sections
        evidence = _as_if_everywhere(evidence, tested, weights, sections, inputs.measured)
    if inputs.depths is not None:
        # A rare gene's χ² rests on a few molecules, and most on those in shallow spots.
        leverages = (tested.astype(np.float64) ** 2).sum(axis=1)
        rarity = np.bincount(own, noise**2 / np.maximum(inputs.depths, 1)) @ leverages**2
        rarity *= inputs.depths.sum() / np.maximum(inputs.gene_totals.sum(axis=0), 1)
        # A few molecules in a small structure look like much, along that one direction.
        cubes = np.bincount(own, noise**1.5 / np.sqrt(np.maximum(inputs.depths, 1)))
        skews = _third_moments(tested, cubes, unit_rows(evidence), inputs.workers)
        skews = skews * np.sqrt(inputs.depths.sum() / np.maximum(inputs.gene_totals.sum(axis=0), 1))
        evidence = _as_gaussian(evidence, 1 + rarity / (2 * rank), skews)
    n_measured = np.bincount(inputs.space.sections) @ inputs.measured
    correlations = products[:, :rank] * (np.sqrt(residuals.n_spots) / n_measured)[:, None]
    return Profiles(correlations, z[:, :rank], evidence, residuals.levels, residuals.deviations)


def _depth_trends(depths: Array | None, rows: Array, sizes: Array) -> Array:
    """Orthonormal polynomials in the log depth, as each row's mean.

    Two degrees for each tenfold range of depths: over a wide range a gene's trend bends more than
    once, and what is left of it would pass for a pattern.
    """
    if depths is None:
        return np.zeros((len(sizes), 0))
    logs = np.log1p(depths)
    logs -= logs.mean()
    decades = np.ptp(np.quantile(logs, [0.05, 0.95])) / np.log(10)
    degree = int(np.clip(round(2 * decades), _LEAST_DEGREE, _MOST_DEGREE))
    powers = np.vander(logs, degree + 1)[:, :-1]
    means = sums_by_label(powers, rows, len(sizes)) / sizes[:, None]
    return _orthonormal(means - sizes @ means / sizes.sum(), sizes)


def _orthonormal(columns: Array, sizes: Array) -> Array:
    """Without the columns that are rounding error, which may be all."""
    variances, axes = np.linalg.eigh(columns.T * sizes @ columns)
    real = variances > 1e-6
    return columns @ axes[:, real] / np.sqrt(variances[real])


def _contrasts(covariance: Array, rank: int) -> Array:
    """The first `rank` variables given the others, whitened."""
    precision = np.linalg.pinv(covariance, hermitian=True)
    variances, axes = np.linalg.eigh(precision[:rank, :rank])
    return precision[:, :rank] @ (axes / np.sqrt(np.maximum(variances, 1e-30))) @ axes.T


def _as_if_everywhere(
    z: Array, fields: Array, weights: Array, sections: Array, measured: Array
) -> Array:
    """`z`, corrected for the genes that only some sections measured.

    In those sections the fields are not orthonormal, which would give such genes modules of their
    own. Each keeps its strength, and takes the direction of a ridge regression on the fields.
    """
    z, extended = z.copy(), np.column_stack([fields, np.ones(len(fields))])
    grams = np.array([extended[m].T * weights[m] @ extended[m] for m in members_of(sections)])
    panels, panel_of = np.unique(measured.T, axis=0, return_inverse=True)
    for panel, genes in zip(panels, members_of(panel_of.ravel()), strict=True):
        if panel.all():
            continue
        raw = grams[panel].sum(axis=0)
        gram = raw[:-1, :-1] - np.outer(raw[-1, :-1], raw[-1, :-1]) / max(raw[-1, -1], 1e-30)
        variances, axes = np.linalg.eigh(gram)
        variances = np.maximum(variances, 1e-3 * abs(variances[-1]) + 1e-30)
        whitened = z[genes] * np.sqrt(np.abs(np.diag(gram))) @ axes / np.sqrt(variances)
        squares = (whitened**2).sum(axis=1, keepdims=True)
        ridges = variances.sum() / np.maximum(squares - len(gram), 1e-3)
        slopes = whitened * np.sqrt(variances) / (variances + ridges)
        z[genes] = unit_rows(slopes @ axes.T) * np.sqrt(squares)
    return z


def _third_moments(fields: Array, weights: Array, directions: Array, workers: Workers) -> Array:
    """For each direction, the weighted sum of the cubes of the fields along it."""
    rank = fields.shape[1]

    def moments(rows: slice) -> Array:  # each triple of fields is counted under its first
        own, out = np.ascontiguousarray(fields[rows].T), np.zeros((rank, rank, rank), fields.dtype)
        for first, field in enumerate(own * weights[rows].astype(fields.dtype)):
            out[first, first:, first:] = own[first:] * field @ own[first:].T
        return out

    first, second, third = np.ogrid[:rank, :rank, :rank]
    orders = 3 / (1 + (second == first).astype(fields.dtype) + (third == first))
    tensor = orders * sum(workers.over_rows(len(fields), moments))
    columns = np.ascontiguousarray(directions.T, fields.dtype)
    parts = (np.einsum("ij,ij->j", square @ columns, columns) for square in tensor)
    return np.sum([shares * part for shares, part in zip(columns, parts, strict=True)], axis=0)


def _as_gaussian(z: Array, scales: Array, skews: Array) -> Array:
    """Rows shrunk to where a Gaussian gene would be as unlikely, by Satterthwaite's χ².

    `scales` are the null variances of the rows' χ², over that of a Gaussian gene. A row whose
    direction has a skew is shrunk at least to the deviance of a Poisson count with that skew.
    """
    rank, squares = z.shape[1], np.maximum((z**2).sum(axis=1), 1e-30)
    p_values = np.maximum(chdtrc(rank / scales, squares / scales), 1e-300)
    matched = np.maximum(chdtri(rank, p_values), squares / scales)
    excess = np.maximum(skews * np.sqrt(squares), 1e-4)
    matched = np.minimum(
        matched, 2 * squares * ((1 + excess) * np.log1p(excess) - excess) / excess**2
    )
    return z * np.sqrt(np.minimum(matched / squares, 1))[:, None]
