"""Each gene's pattern in a few numbers, from one pass over the matrix: all that modules see."""

from dataclasses import dataclass

from ..._types import Array
from ..inputs import Inputs
from .residuals import Residuals


@dataclass(frozen=True)
class Profiles:
    z: Array  # genes × fields
    spreads: Array  # the null variance of each gene's χ²
    levels: Array
    deviations: Array
    n_spots: int


def gene_profiles(
    residuals: Residuals, inputs: Inputs, fields: Array, rows: Array | None = None
) -> Profiles:
    """Along `fields`, or `fields[rows]`, whose columns are orthonormal over the spots."""
    z, spreads = residuals.z_scores(fields, rows)
    return Profiles(z, spreads, residuals.levels, residuals.deviations, residuals.n_spots)
