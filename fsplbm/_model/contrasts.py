"""Block means on scales that let modules, and domains, be compared."""

import numpy as np

from .._types import Array
from .result import Blocks


def standardised_means(blocks: Blocks) -> Array:
    """Each block's mean above its module's average over the domains, in that module's own SD.

    A score is a mean of genes, so it varies less the more weak genes it has. Every domain counts
    alike here, and the result does not change when spots are taken away.
    """
    known = ~np.isnan(blocks.means)
    shares = known / np.maximum(known.sum(axis=0), 1)
    centred = blocks.means - np.nansum(shares * blocks.means, axis=0)
    variances = np.nansum(shares * (blocks.variances + centred**2), axis=0)
    return centred / np.sqrt(np.maximum(variances, 1e-30))


def separations(blocks: Blocks) -> Array:
    """Domains × domains: Cohen's d in the module that tells the two apart best."""
    gaps = np.abs(blocks.means[:, None] - blocks.means)
    spreads = np.sqrt(np.maximum(blocks.variances[:, None] + blocks.variances, 1e-30) / 2)
    return np.nan_to_num(gaps / spreads).max(axis=2, initial=0)
