"""Counts summed over groups of spots, kept sparse and checked on the way."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .._workers import Workers
from .blocks import Block
from .recipe import Recipe, Step
from .sources import open_source


class NotCountsError(ValueError):
    """Some values are negative, fractional or infinite."""


def summed_counts(
    stored: Any, groups: Array, workers: Workers, steps: tuple[Step, ...] = ()
) -> sparse.csr_array:
    """Groups × genes, in one pass. Spots of group −1 are left out, and NaN stays NaN.

    `steps` bring the values back to counts. Without any, they must be counts.
    """
    kept = groups >= 0
    source = open_source(stored, workers).following(Recipe(kept, steps), keep=False)
    task = partial(_sums, n_groups=int(groups.max()) + 1, check=not steps)
    parts: list[sparse.csr_array] = []
    for part in source.each(task, groups[kept]):
        if part is None:
            raise NotCountsError
        # Only parts of like size are added, so that no entry is copied often.
        while parts and parts[-1].nnz <= 2 * part.nnz:
            part = parts.pop() + part
        parts.append(part)
    return sum(reversed(parts[:-1]), parts[-1])


def _sums(block: Block, groups: Array, *, n_groups: int, check: bool) -> sparse.csr_array | None:
    values = block.by_row()[0]
    if check and ((values < 0) | (values > np.floor(values)) | np.isinf(values)).any():
        return None
    spots = np.arange(len(groups), dtype=np.int32)
    members = sparse.csr_array(
        (np.ones(len(spots)), (groups.astype(np.int32), spots)), (n_groups, len(spots))
    )
    sums = members @ sparse.csr_array(block.as_matrix())
    sums.sort_indices()
    return sums
