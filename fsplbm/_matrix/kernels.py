"""Loops over one block of rows, sparse (CSR) or dense. Outputs start at zero."""

import numpy as np

from .._jit import kernel
from .._lanes import LANES, add_scaled, load, store
from .._types import Array

_TILE_ENTRIES = 1 << 17
_FEW = 3


@kernel
def _span(indptr: Array, row: int) -> range:
    # Unsigned positions spare numba its check for negative indices.
    return range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))


@kernel
def sparse_dot(data: Array, indices: Array, indptr: Array, thin: Array, out: Array) -> None:
    """The rows of `thin` and `out` are padded to whole lanes. Three are taken at once."""
    width = thin.shape[1]
    for i in range(len(indptr) - 1):
        for c in range(0, width, 3 * LANES):
            # Where fewer than three are left, the last is simply computed again.
            d, e = min(c + LANES, width - LANES), min(c + 2 * LANES, width - LANES)
            first = second = third = load(out, i * width + c)
            for p in _span(indptr, i):
                row = indices[p] * width
                first = add_scaled(first, data[p], load(thin, row + c))
                second = add_scaled(second, data[p], load(thin, row + d))
                third = add_scaled(third, data[p], load(thin, row + e))
            store(out, i * width + c, first)
            store(out, i * width + d, second)
            store(out, i * width + e, third)


@kernel
def sparse_dot_squares(data: Array, indices: Array, indptr: Array, thin: Array, out: Array) -> None:
    """Spot i's sums go to row 2i and its squares to the next."""
    for i in range(len(indptr) - 1):
        sums, squares = out[2 * i], out[2 * i + 1]
        for p in _span(indptr, i):
            value, row = out.dtype.type(data[p]), thin[np.uint64(indices[p])]
            for c in range(len(sums)):
                sums[c] += value * row[c]
                squares[c] += value * value * row[c]


@kernel
def sparse_tdot(data: Array, indices: Array, indptr: Array, thin: Array, out: Array) -> None:
    width = thin.shape[1]
    for i in range(len(indptr) - 1):
        for c in range(0, width, 3 * LANES):
            d, e = min(c + LANES, width - LANES), min(c + 2 * LANES, width - LANES)
            own = load(thin, i * width + c), load(thin, i * width + d), load(thin, i * width + e)
            for p in _span(indptr, i):
                row, value = indices[p] * width, data[p]
                first = add_scaled(load(out, row + c), value, own[0])
                second = add_scaled(load(out, row + d), value, own[1])
                third = add_scaled(load(out, row + e), value, own[2])
                store(out, row + c, first)
                store(out, row + d, second)
                store(out, row + e, third)


@kernel
def sparse_tdot_squares(
    data: Array, indices: Array, indptr: Array, thin: Array, out: Array
) -> None:
    """Gene j's sums go to row 2j and its squares to the next, so that they share cache lines.

    Only the domains that a spot may belong to cost time, and a settled spot costs none.
    """
    by_domain = np.zeros((thin.shape[1], len(out)))  # one domain's sums fit the nearest cache
    for i in range(len(indptr) - 1):
        n_possible = 0
        for c in range(thin.shape[1]):
            n_possible += thin[i, c] != 0
        if n_possible > _FEW:
            shares = thin[i]
            for p in _span(indptr, i):
                entry, gene = out.dtype.type(data[p]), np.uint32(indices[p])
                firsts, seconds = out[2 * gene], out[2 * gene + 1]
                for c in range(len(shares)):
                    firsts[c] += entry * shares[c]
                    seconds[c] += entry * entry * shares[c]
            continue
        for c in range(thin.shape[1]):
            share, sums = thin[i, c], by_domain[c]
            if share != 0:
                for p in _span(indptr, i):
                    value, j = np.float64(data[p]), np.uint32(indices[p])
                    sums[2 * j] += value * share
                    sums[2 * j + 1] += value * value * share
    for row in range(len(out)):
        for c in range(thin.shape[1]):
            out[row, c] += by_domain[c, row]


@kernel
def dense_product(values: Array, thin: Array, out: Array, power: int, transposed: bool) -> None:
    """`values**power @ thin` or its transposed form, a cache-sized tile of rows at a time."""
    n_rows, n_columns = values.shape
    height = max(8, _TILE_ENTRIES // n_columns)
    buffer = np.empty((min(height, n_rows), n_columns), thin.dtype)
    for start in range(0, n_rows, height):
        stop = min(start + height, n_rows)
        tile = buffer[: stop - start]
        for i in range(stop - start):
            for j in range(n_columns):
                value = np.float64(values[start + i, j])
                tile[i, j] = value * value if power == 2 else value
        if transposed:
            out += np.dot(tile.T, thin[start:stop])
        else:
            np.dot(tile, thin, out[start:stop])


@kernel
def sparse_moments(
    data: Array, indices: Array, indptr: Array, groups: Array, sums: Array, squares: Array
) -> None:
    for i in range(len(indptr) - 1):
        group_sums, group_squares = sums[groups[i]], squares[groups[i]]
        for p in _span(indptr, i):
            value, j = np.float64(data[p]), np.uint64(indices[p])
            group_sums[j] += value
            group_squares[j] += value * value


@kernel
def dense_moments(values: Array, groups: Array, sums: Array, squares: Array) -> None:
    for i in range(len(values)):
        group_sums, group_squares = sums[groups[i]], squares[groups[i]]
        for j in range(values.shape[1]):
            value = np.float64(values[i, j])
            group_sums[j] += value
            group_squares[j] += value * value


@kernel
def sparse_add_to(
    data: Array, indices: Array, indptr: Array, rows: Array, columns: Array, sums: Array
) -> None:
    for i in range(len(indptr) - 1):
        target = sums[rows[i]]
        for p in _span(indptr, i):
            column = columns[np.uint64(indices[p])]
            if column >= 0:
                target[column] += data[p]


@kernel
def dense_add_to(values: Array, rows: Array, columns: Array, sums: Array) -> None:
    for i in range(len(values)):
        target = sums[rows[i]]
        for j in range(values.shape[1]):
            if columns[j] >= 0:
                target[columns[j]] += values[i, j]


@kernel
def append_rows(
    data: Array, indices: Array, indptr: Array, ends: Array, out_data: Array, out_indices: Array
) -> None:
    """Row i is written from `ends[i]` on, which moves along."""
    for i in range(len(indptr) - 1):
        for p in _span(indptr, i):
            out_data[ends[i]], out_indices[ends[i]] = data[p], indices[p]
            ends[i] += 1


@kernel
def merge_repeats(data: Array, indices: Array, indptr: Array, n_columns: int) -> None:
    """In place and without sorting, a row's entries in one column are added up."""
    places, start, end = np.full(n_columns, -1), 0, 0
    for i in range(len(indptr) - 1):
        for p in range(start, indptr[i + 1]):
            column = indices[p]
            if places[column] >= indptr[i]:
                data[places[column]] += data[p]
            else:
                data[end], indices[end], places[column] = data[p], column, end
                end += 1
        start, indptr[i + 1] = indptr[i + 1], end


@kernel
def summarise_rows(data: Array, indptr: Array, out: Array) -> None:
    """Per row: the sum, and how many values are nonzero, negative and fractional."""
    for i in range(len(indptr) - 1):
        total, nonzero, negative, fractional = 0.0, 0, 0, 0
        for p in _span(indptr, i):
            value = data[p]
            total += value
            nonzero += value != 0
            negative += value < 0
            fractional += value != np.floor(value)
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = total, nonzero, negative, fractional


@kernel
def scale_rows(data: Array, indptr: Array, factors: Array, out: Array) -> None:
    for i in range(len(indptr) - 1):
        for p in _span(indptr, i):
            out[p] = data[p] * factors[i]


@kernel
def scale_entries(
    data: Array, indices: Array, indptr: Array, groups: Array, factors: Array, out: Array
) -> None:
    for i in range(len(indptr) - 1):
        own = factors[groups[i]]
        for p in _span(indptr, i):
            out[p] = data[p] * own[np.uint64(indices[p])]


@kernel
def count_selected(indices: Array, indptr: Array, renumbering: Array, counts: Array) -> None:
    for i in range(len(indptr) - 1):
        for p in _span(indptr, i):
            counts[i] += renumbering[indices[p]] >= 0


@kernel
def copy_selected(
    data: Array, indices: Array, renumbering: Array, new_data: Array, new_indices: Array
) -> None:
    filled = 0
    for p in range(len(data)):
        column = renumbering[indices[p]]
        if column >= 0:
            new_data[filled], new_indices[filled] = data[p], column
            filled += 1


@kernel
def has_repeats(indices: Array, indptr: Array, n_columns: int) -> bool:
    """Whether a row stores a column twice, which SciPy allows and reads as a sum."""
    # Rows are mostly sorted, and then the columns fall only where a row starts.
    falls, rest = 0, indices[1:]
    for p in range(len(rest)):
        falls += rest[p] <= indices[p]
    for i in range(1, len(indptr) - 1):
        if 0 < indptr[i] < indptr[i + 1]:
            falls -= indices[indptr[i]] <= indices[indptr[i] - 1]
    if not falls:
        return False
    last_row = np.zeros(n_columns, np.int64)
    for i in range(len(indptr) - 1):
        for p in _span(indptr, i):
            j = np.uint64(indices[p])
            if last_row[j] > i:
                return True
            last_row[j] = i + 1
    return False
