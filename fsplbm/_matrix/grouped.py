"""Counts summed over groups of spots, kept sparse and checked on the way."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from .._workers import Workers
from . import kernels
from .blocks import Block
from .recipe import Recipe, Step, ZeroForMissing
from .sources import open_source

_FEW = 32  # with this many spots to a group, a block's sums are no larger than the block
_WAITING_ENTRIES = 2**26


class NotCountsError(ValueError):
    """Some values are negative, fractional or infinite."""


@dataclass(frozen=True)
class Sums:
    counts: sparse.csr_array  # groups × genes; NaN stays NaN
    squares: Array  # strata × genes
    totals: Array  # of each spot; 0 for one that is left out


def summed_counts(
    stored: Any, groups: Array, strata: Array, workers: Workers, steps: tuple[Step, ...] = ()
) -> Sums:
    """In one pass. Each spot has a group, or −1 to be left out, and one of a few strata.

    `steps` bring the values back to counts. Without any, they must be counts.
    """
    kept = groups >= 0
    source = open_source(stored, workers).following(Recipe(kept, steps), keep=False)
    task = partial(_sums, n_groups=groups.max() + 1, n_strata=strata.max() + 1, check=not steps)
    parts: list[sparse.csr_array] = []
    squares, of_spots = np.zeros((strata.max() + 1, stored.shape[1])), []
    for found in source.each(task, np.column_stack([groups, strata])[kept]):
        if found is None:
            raise NotCountsError
        parts.append(found[0])
        # The parts wait until they outweigh the sum so far, so that no entry is copied often.
        if sum(part.nnz for part in parts[1:]) > max(2 * parts[0].nnz, _WAITING_ENTRIES):
            parts = [_added(parts)]
        squares += found[1]
        of_spots.append(found[2])
    totals = np.zeros(len(groups))
    totals[kept] = np.concatenate(of_spots)
    return Sums(_added(parts), squares, totals)


def _added(parts: list[sparse.csr_array]) -> sparse.csr_array:
    """With one copy of each entry. SciPy's sums of unsorted rows would take longer than the fit."""
    starts = np.stack([part.indptr for part in parts]).sum(axis=0, dtype=np.int64)
    data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    ends = starts[:-1].copy()
    for part in parts:
        kernels.append_rows(part.data, part.indices, part.indptr, ends, data, indices)
    kernels.merge_repeats(data, indices, starts, parts[0].shape[1])
    starts = starts.astype(sparse.get_index_dtype(maxval=starts[-1]))
    return sparse.csr_array((data[: starts[-1]], indices[: starts[-1]], starts), parts[0].shape)


def _sums(
    block: Block, labels: Array, *, n_groups: int, n_strata: int, check: bool
) -> tuple[sparse.csr_array, Array, Array] | None:
    groups, strata = np.ascontiguousarray(labels.T)
    known, rows = block, _summary(block)
    if np.isnan(rows[:, 0]).any():
        known = ZeroForMissing().apply(block)
        rows = _summary(known)
    if check and (rows[:, 2:].any() or not np.isfinite(rows[:, 0]).all()):
        return None
    present, codes = np.unique(groups, return_inverse=True)
    spots = np.arange(len(groups), dtype=np.int32)
    if len(present) * _FEW <= len(groups):
        sums = sparse.coo_array(block.moments(codes, len(present))[0])
        places = present.astype(np.int32)[sums.row], sums.col
        counts = sparse.csr_array((sums.data, places), (n_groups, sums.shape[1]))
    else:
        places = groups.astype(np.int32), spots
        members = sparse.csr_array((np.ones(len(spots)), places), (n_groups, len(spots)))
        counts = members @ sparse.csr_array(block.as_matrix())
    return counts, known.moments(strata, n_strata)[1], rows[:, 0]


def _summary(block: Block) -> Array:
    values, starts = block.by_row()
    rows = np.zeros((len(starts) - 1, 4))
    kernels.summarise_rows(values, starts, rows)
    return rows
