"""The products and sums that the models need, whatever holds the values."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._rows import padded
from .._types import Array
from . import kernels
from .blocks import Block, Recipe
from .sources import Source, Task

# A variance this far below the squared mean is rounding error.
_RESOLUTION = 1e-14


@dataclass(frozen=True)
class RowSummary:
    totals: Array
    n_nonzero: Array
    largest: float
    any_negative: bool
    all_integer: bool

    @property
    def are_counts(self) -> bool:
        return self.all_integer and not self.any_negative


@dataclass(frozen=True)
class Moments:
    """Each gene's mean in each group of spots, and its spread around those means."""

    means: Array
    deviations: Array

    @property
    def varying(self) -> Array:
        return self.deviations > 0


class Matrix:
    """A spots × genes matrix that is only ever multiplied by thin arrays."""

    def __init__(self, source: Source, visible: Array | None = None) -> None:
        self._source = source
        self._visible = visible
        self.workers = source.workers
        self.n_spots, self.n_genes = map(int, source.stored.shape)
        for mask in (source.recipe.columns, visible):
            if mask is not None:
                self.n_genes = int(mask.sum())

    def select(self, mask: Array) -> "Matrix":
        """The columns in `mask`; the others are dropped as each block is read."""
        if mask.all():
            return self
        return Matrix(self._source.following(Recipe(mask, self._source.recipe.log_factors)))

    def restrict(self, mask: Array) -> "Matrix":
        """Products over the columns in `mask` only. This copies nothing, and comes last."""
        return self if mask.all() else Matrix(self._source, mask)

    def logged(self, factors: Array) -> "Matrix":
        """log(1 + factor × x), with one factor for each spot."""
        return Matrix(self._source.following(Recipe(self._source.recipe.columns, factors)))

    def dot(self, thin: Array, *, squares: bool = False) -> Array:
        """`X @ thin` in the precision of `thin`; with `squares`, stacked on `X² @ thin`."""
        width = thin.shape[1]
        if self._visible is not None:
            given, thin = thin, np.zeros((len(self._visible), width), thin.dtype)
            thin[self._visible] = given
        task = partial(_dot, thin=padded(thin), width=width, squares=squares)
        out = np.empty((1 + squares, self.n_spots, width), thin.dtype)
        start = 0
        for part in self._source.each(task):
            out[:, start : start + part.shape[1]] = part
            start += part.shape[1]
        return out if squares else out[0]

    def tdot(self, thin: Array, *, squares: bool = False) -> Array:
        """`X.T @ thin`; with `squares`, stacked on `X².T @ thin`."""
        out = self._source.total(partial(_tdot, squares=squares), thin)[..., : thin.shape[1]]
        if self._visible is not None:
            out = out[:, self._visible]
        return out if squares else out[0]

    def summarise_rows(self) -> RowSummary:
        rows = np.concatenate(list(self._source.each(_summarise_rows)))
        return RowSummary(
            totals=rows[:, 0].copy(),
            n_nonzero=rows[:, 1].copy(),
            largest=float(rows[:, 4].max()),
            any_negative=bool(rows[:, 2].any()),
            all_integer=not rows[:, 3].any(),
        )

    def moments(self, groups: Array) -> Moments:
        """Moments within `groups`, which are numbered from 0 without gaps."""
        sizes = np.bincount(groups)[:, None]
        sums, squares = self._source.total(partial(_moments, n_groups=len(sizes)), groups)
        means = sums / sizes
        variances = (squares - sums * means).sum(axis=0) / self.n_spots
        rounding = _RESOLUTION * max(1.0, self.n_spots / 100) * squares.sum(axis=0) / self.n_spots
        return Moments(means, np.sqrt(np.where(variances > rounding, variances, 0.0)))

    def total(self, task: Task, per_spot: Array) -> Array:
        """The sum over blocks of a statistic that is not a product."""
        return self._source.total(task, per_spot)


def _dot(block: Block, _: None, *, thin: Array, width: int, squares: bool) -> Array:
    return block.product(thin, transposed=False, squares=squares)[..., :width]


def _tdot(block: Block, thin: Array, *, squares: bool) -> Array:
    return block.product(padded(thin), transposed=True, squares=squares)


def _moments(block: Block, groups: Array, *, n_groups: int) -> Array:
    return block.moments(groups, n_groups)


def _summarise_rows(block: Block, _: None) -> Array:
    values, starts = block.by_row()
    out = np.zeros((len(starts) - 1, 5))
    kernels.summarise_rows(values, starts, out)
    out[:, 4] = values.max(initial=0)
    return out
