"""A block of rows, sparse or dense, with the same few operations. Input is never written to."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._jit import aligned_zeros
from .._types import Array
from . import kernels


@dataclass(frozen=True)
class SparseBlock:
    data: Array
    indices: Array
    indptr: Array
    n_columns: int

    @property
    def _csr(self) -> tuple[Array, Array, Array]:
        return self.data, self.indices, self.indptr

    def product(self, thin: Array, *, transposed: bool, squares: bool) -> Array:
        height, width = self.n_columns if transposed else len(self.indptr) - 1, thin.shape[1]
        out = aligned_zeros((height * (1 + squares), width), thin.dtype)
        if transposed:
            multiply = kernels.sparse_tdot_squares if squares else kernels.sparse_tdot
        else:
            multiply = kernels.sparse_dot_squares if squares else kernels.sparse_dot
        multiply(*self._csr, thin, out)
        return out.reshape(height, 1 + squares, width).swapaxes(0, 1)

    def moments(self, groups: Array, n_groups: int) -> Array:
        out = np.zeros((2, n_groups, self.n_columns))
        kernels.sparse_moments(*self._csr, groups, *out)
        return out

    def add_to(self, sums: Array, rows: Array, columns: Array) -> None:
        """Add entry (i, j) to `sums[rows[i], columns[j]]`, unless that column is −1."""
        kernels.sparse_add_to(*self._csr, rows, columns, sums)

    def by_row(self) -> tuple[Array, Array]:
        """The stored values, and where each row starts among them."""
        return self.data, self.indptr

    def with_values(self, values: Array) -> "SparseBlock":
        return SparseBlock(values, self.indices, self.indptr, self.n_columns)

    def scaled(self, groups: Array, factors: Array) -> "SparseBlock":
        values = np.empty_like(self.data)
        kernels.scale_entries(*self._csr, groups, factors, values)
        return self.with_values(values)

    def as_matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self._csr, shape=(len(self.indptr) - 1, self.n_columns))

    def select(self, mask: Array) -> "SparseBlock":
        renumbering = np.where(mask, np.cumsum(mask) - 1, -1).astype(np.int32)
        indptr = np.zeros_like(self.indptr)
        kernels.count_selected(self.indices, self.indptr, renumbering, indptr[1:])
        np.cumsum(indptr, out=indptr)
        data, indices = np.empty(indptr[-1], self.data.dtype), np.empty(indptr[-1], np.int32)
        kernels.copy_selected(self.data, self.indices, renumbering, data, indices)
        return SparseBlock(data, indices, indptr, int(mask.sum()))


@dataclass(frozen=True)
class DenseBlock:
    values: Array

    def product(self, thin: Array, *, transposed: bool, squares: bool) -> Array:
        if not squares and self.values.dtype == thin.dtype:
            return ((thin.T @ self.values).T if transposed else self.values @ thin)[None]
        height = self.values.shape[int(transposed)]
        out = np.zeros((1 + squares, height, thin.shape[1]), thin.dtype)
        for power, part in enumerate(out, start=1):
            kernels.dense_product(self.values, thin, part, power, transposed)
        return out

    def moments(self, groups: Array, n_groups: int) -> Array:
        out = np.zeros((2, n_groups, self.values.shape[1]))
        kernels.dense_moments(self.values, groups, *out)
        return out

    def add_to(self, sums: Array, rows: Array, columns: Array) -> None:
        kernels.dense_add_to(self.values, rows, columns, sums)

    def by_row(self) -> tuple[Array, Array]:
        """The stored values, and where each row starts among them."""
        return self.values.ravel(), np.arange(len(self.values) + 1) * self.values.shape[1]

    def with_values(self, values: Array) -> "DenseBlock":
        return DenseBlock(values.reshape(self.values.shape))

    def scaled(self, groups: Array, factors: Array) -> "DenseBlock":
        return DenseBlock(self.values * factors[groups])

    def as_matrix(self) -> Array:
        return self.values

    def select(self, mask: Array) -> "DenseBlock":
        return DenseBlock(np.ascontiguousarray(self.values[:, mask]))


Block: TypeAlias = SparseBlock | DenseBlock


def as_block(matrix: Any, rows: slice = slice(None)) -> Block:
    """Some rows of an in-memory matrix, sharing its memory where the layout allows."""
    if not sparse.issparse(matrix):
        return DenseBlock(np.ascontiguousarray(_as_float(np.asarray(matrix[rows]))))
    matrix = matrix.tocsr()
    start, stop, _ = rows.indices(matrix.shape[0])
    indptr = matrix.indptr[start : stop + 1].astype(np.int64)
    stored = slice(indptr[0], indptr[-1])
    data = np.ascontiguousarray(_as_float(matrix.data[stored]))
    indices = np.ascontiguousarray(matrix.indices[stored])
    indptr -= indptr[0]
    if kernels.has_repeats(indices, indptr, matrix.shape[1]):
        shape = (stop - start, matrix.shape[1])
        summed = sparse.csr_array((data, indices, indptr), shape=shape, copy=True)
        summed.sum_duplicates()
        return as_block(summed)
    return SparseBlock(data, indices, indptr, matrix.shape[1])


def _as_float(values: Array) -> Array:
    if values.dtype in (np.float32, np.float64):
        return values
    exact_in_single = values.size == 0 or max(-float(values.min()), float(values.max())) < 2**24
    wide = values.dtype.kind == "f" and values.dtype.itemsize > 4
    return values.astype(np.float32 if exact_in_single and not wide else np.float64)
