"""The products and sums that the models need, whatever holds the values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._jit import padded
from .._types import Array
from . import kernels
from .blocks import Block
from .recipe import Log, Recipe, Select, Step
from .sources import Source, Task

# A variance this far below the squared mean is rounding error.
_RESOLUTION = 1e-14


@dataclass(frozen=True)
class Summary:
    """Of each spot, and of each gene in each group of spots."""

    totals: Array
    n_nonzero: Array
    gene_totals: Array
    gene_squares: Array
    any_negative: bool
    all_integer: bool

    @property
    def are_counts(self) -> bool:
        return self.all_integer and not self.any_negative


@dataclass(frozen=True)
class Moments:
    """Each gene's mean, as one row, and its standard deviation."""

    means: Array
    deviations: Array


class Matrix:
    """A spots × genes matrix that is only ever multiplied by thin arrays."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.workers = source.workers
        self.n_spots, self.n_genes = source.n_rows, int(source.stored.shape[1])
        for step in source.recipe.steps:
            if isinstance(step, Select):
                self.n_genes = int(step.columns.sum())

    def among(self, spots: Array | None) -> "Matrix":
        """The rows in the mask `spots`, or all. This comes first."""
        return Matrix(self._source.following(Recipe(spots), keep=False))

    def then(self, *steps: Step) -> "Matrix":
        """The matrix with `steps` taken as each block is read."""
        recipe = self._source.recipe
        return Matrix(
            self._source.following(Recipe(recipe.spots, (*recipe.steps, *steps)), keep=False)
        )

    def select(self, mask: Array) -> "Matrix":
        """The columns in `mask`; the others are dropped as each block is read."""
        return self if mask.all() else self.then(Select(mask))

    def logged(self, factors: Array) -> "Matrix":
        """log(1 + factor × x), with one factor for each spot."""
        return self.then(Log(factors))

    def kept(self) -> "Matrix":
        """For many passes: if the values are in memory, their prepared blocks stay there too."""
        return Matrix(self._source.following(self._source.recipe, keep=True))

    def excerpt(self, n_runs: int, length: int) -> Block:
        return self._source.excerpt(n_runs, length)

    def dot(self, thin: Array, *, squares: bool = False) -> Array:
        """`X @ thin` in the precision of `thin`; with `squares`, stacked on `X² @ thin`."""
        out = np.empty((1 + squares, self.n_spots, thin.shape[1]), thin.dtype)
        start = 0
        for part in self._products(thin, squares):
            out[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        return out if squares else out[0]

    def dot_each(self, *thins: Array) -> list[Array]:
        """`X @ thin` for each, in one pass."""
        outs = [np.empty((self.n_spots, thin.shape[1]), thin.dtype) for thin in thins]
        stops = np.cumsum([thin.shape[1] for thin in thins])
        start = 0
        for (part,) in self._products(np.hstack(thins), False) if stops[-1] else ():
            for out, columns in zip(outs, np.hsplit(part, stops[:-1]), strict=True):
                out[start : start + len(part)] = columns
            start += len(part)
        return outs

    def _products(self, thin: Array, squares: bool) -> Iterator[Array]:
        task = partial(_dot, thin=padded(thin), width=thin.shape[1], squares=squares)
        return self._source.each(task)

    def tdot(self, thin: Any, *, squares: bool = False) -> Array:
        """`X.T @ thin`; with `squares`, stacked on `X².T @ thin`."""
        out = self._source.total(partial(_tdot, squares=squares), thin)[..., : thin.shape[1]]
        return out if squares else out[0]

    def summarise(self, groups: Array | None = None) -> Summary:
        """`groups` are numbered from 0; by default all spots are one."""
        groups = np.zeros(self.n_spots, np.int8) if groups is None else groups
        by_gene = np.zeros((2, groups.max() + 1, self.n_genes))
        totals, n_nonzero = np.empty(self.n_spots), np.empty(self.n_spots, np.int32)
        start, n_negative, n_fractional = 0, 0, 0
        for rows, present, sums in self._source.each(_summarise, groups):
            own = slice(start, start := start + len(rows))
            totals[own], n_nonzero[own] = rows[:, 0], rows[:, 1]
            n_negative, n_fractional = (
                n_negative + rows[:, 2].sum(),
                n_fractional + rows[:, 3].sum(),
            )
            with np.errstate(invalid="ignore"):  # infinities of both signs
                by_gene[:, present] += sums
        return Summary(totals, n_nonzero, by_gene[0], by_gene[1], n_negative > 0, n_fractional == 0)

    def tdot_and_squares(self, thin: Any) -> tuple[Array, Array]:
        """`X.T @ thin` and each gene's sum of squares. `thin` may make its rows when sliced."""
        both = self._source.total(_tdot_and_squares, thin)
        return both[:, :-1], both[:, -1]

    def sums(self, groups: Array, genes: Array) -> Array:
        """Groups × the genes in the mask: the sum over each group's spots."""
        sums = np.zeros((groups.max() + 1, genes.sum()), np.float32)
        columns = np.where(genes, np.cumsum(genes) - 1, -1).astype(np.int32)
        self._source.add_to(sums, groups, columns)
        return sums

    def total(self, task: Task, per_spot: Array) -> Array:
        """The sum over blocks of a statistic that is not a product."""
        return self._source.total(task, per_spot)


def variances_of(squares: Array, explained: Array, n_spots: Any) -> Array:
    """Mean residual squares, or 0 where they are mere rounding error."""
    rounding = _RESOLUTION * np.maximum(1.0, n_spots / 100) * squares
    return np.where(squares - explained > rounding, squares - explained, 0.0) / n_spots


def _dot(block: Block, _: None, *, thin: Array, width: int, squares: bool) -> Array:
    return block.product(thin, transposed=False, squares=squares)[..., :width]


def _tdot(block: Block, thin: Array, *, squares: bool) -> Array:
    return block.product(padded(thin), transposed=True, squares=squares)


def _tdot_and_squares(block: Block, thin: Array) -> Array:
    products = _tdot(block, thin, squares=False)[0, :, : thin.shape[1]]
    return np.column_stack([products, block.moments(np.zeros(len(thin), np.intp), 1)[1, 0]])


def _summarise(block: Block, groups: Array) -> tuple[Array, Array, Array]:
    values, starts = block.by_row()
    rows = np.zeros((len(starts) - 1, 4))
    kernels.summarise_rows(values, starts, rows)
    seen = np.bincount(groups) > 0
    return rows, np.flatnonzero(seen), block.moments((np.cumsum(seen) - 1)[groups], seen.sum())
