"""Each gene's pattern in a few numbers, from one pass over the matrix: all that modules see.

Under the null model a gene depends on a spot's depth, in a way of its own, and on nothing else.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri

from ..._types import Array
from ..inputs import Inputs
from ..partitions import sums_by_label
from .residuals import Residuals

_TREND_DEGREE = 2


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
    sizes, noise = np.bincount(own), residuals.spot_variances()
    trends = _depth_trends(inputs.depths, own, sizes)
    # What the fields leave of the trends shows how each gene follows the depth.
    beyond = _orthonormal(trends - fields @ (fields.T * sizes @ trends), sizes)
    columns = np.hstack([fields, beyond]).astype(np.float32)
    products = residuals.tdot(columns, rows)
    z = products / np.sqrt(residuals.null_variances(columns, rows))

    by_noise = columns.T * np.bincount(own, noise) @ columns
    overlaps = columns.T * sizes @ trends
    # Abundant genes follow it far more than most, so the allowance is that of the top 1%.
    steepest = np.quantile((z[:, rank:] ** 2).sum(axis=1), 0.99)
    excess = max(steepest - chdtri(_TREND_DEGREE, 0.01), 0.0)
    by_trends = overlaps @ overlaps.T * excess / max((overlaps[rank:] ** 2).sum(), 1e-12)
    contrasts = _contrasts(by_noise + by_trends, rank)
    tested = (columns @ contrasts).astype(np.float32)
    variances = residuals.null_variances(tested, rows)
    variances += np.diag(contrasts.T @ by_trends @ contrasts)
    evidence = products @ contrasts / np.sqrt(variances)
    if inputs.depths is not None:
        # A rare gene's χ² rests on a few molecules, and most on those in shallow spots.
        leverages = (tested.astype(np.float64) ** 2).sum(axis=1)
        rarity = np.bincount(own, noise**2 / np.maximum(inputs.depths, 1)) @ leverages**2
        rarity *= inputs.depths.sum() / np.maximum(inputs.gene_totals.sum(axis=0), 1)
        evidence = _as_gaussian(evidence, 1 + rarity / (2 * rank))
    n_measured = np.bincount(inputs.space.sections) @ inputs.measured
    correlations = products[:, :rank] * (np.sqrt(residuals.n_spots) / n_measured)[:, None]
    return Profiles(correlations, z[:, :rank], evidence, residuals.levels, residuals.deviations)


def _depth_trends(depths: Array | None, rows: Array, sizes: Array) -> Array:
    """Orthonormal polynomials in the log depth, as each row's mean."""
    if depths is None:
        return np.zeros((len(sizes), 0))
    logs = np.log1p(depths)
    logs -= logs.mean()
    powers = np.vander(logs, _TREND_DEGREE + 1)[:, :-1]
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


def _as_gaussian(z: Array, scales: Array) -> Array:
    """Rows shrunk to where a Gaussian gene would be as unlikely, by Satterthwaite's χ².

    `scales` are the null variances of the rows' χ², over that of a Gaussian gene.
    """
    rank, squares = z.shape[1], np.maximum((z**2).sum(axis=1), 1e-30)
    p_values = np.maximum(chdtrc(rank / scales, squares / scales), 1e-300)
    matched = np.maximum(chdtri(rank, p_values), squares / scales)
    return z * np.sqrt(np.minimum(matched / squares, 1))[:, None]
