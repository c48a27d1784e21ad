"""How each gene is expressed in each group of spots, from one pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from .blocks import Block
from .matrix import Matrix
from .recipe import Log


@dataclass(frozen=True)
class Expression:
    """Sums over the spots, as groups × genes. Without depths, `logs` are of the values as given."""

    n_spots: Array
    n_positive: Array
    logs: Array
    squared_logs: Array
    counts: Array
    depths: Array


def expression_by_group(
    matrix: Matrix, groups: Array, depth_genes: Array | None, typical_depth: float = 1.0
) -> Expression:
    """Counts are scaled to `typical_depth` and logged. A depth is the total of `depth_genes`."""
    count = int(groups.max()) + 1
    task = partial(_sums, count=count, depth_genes=depth_genes, typical_depth=typical_depth)
    sums = matrix.total(task, groups)
    n_spots = np.broadcast_to(np.bincount(groups)[:, None], sums[0].shape)
    depths = 0 * n_spots if depth_genes is None else sums[3] @ depth_genes[:, None] + 0 * n_spots
    return Expression(n_spots, sums[0], sums[1], sums[2], sums[3], depths)


def _sums(
    block: Block, groups: Array, *, count: int, depth_genes: Array | None, typical_depth: float
) -> Array:
    groups = groups.astype(np.intp)
    positive = block.with_values((block.by_row()[0] > 0).astype(np.float32))
    counts = logs = block.moments(groups, count)
    if depth_genes is not None:
        depths = block.as_matrix() @ depth_genes.astype(np.float32)
        factors = np.divide(typical_depth, depths, out=np.zeros_like(depths), where=depths > 0)
        logs = Log(factors.astype(np.float32)).apply(block).moments(groups, count)
    return np.stack([positive.moments(groups, count)[0], *logs, counts[0]])
