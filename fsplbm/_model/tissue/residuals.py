"""The observation model: log-normalised values, less what a spot's depth alone would give.

The expectation is linear between a few depths, so it corrects the thin products and the matrix
stays sparse.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from ..._jit import kernel
from ..._matrix import variances_of
from ..._matrix.recipe import ScaleGenes
from ..._types import Array
from ..inputs import Inputs
from ..partitions import sums_by_label
from . import tuning

_ABUNDANT_GENES = 200
_SAMPLE = (8, 128)  # runs of spots, and their length
_FLATTEST_SLOPE = 0.05
_KNOTS, _SHARES, _COUNTS = 16, 48, 48
# Beyond this many deviations from zero, centring in single precision loses the signal.
_LARGEST_OFFSET = 30


def log_slope(inputs: Inputs) -> float:
    """κ in log(1 + κ · count / size factor), from the overdispersion of the abundant genes."""
    if inputs.depths is None:
        return 1.0
    shared = inputs.measured.all(axis=0)
    genes = np.argsort(-inputs.moments.means[0] * shared)[: min(_ABUNDANT_GENES, shared.sum())]
    sample = inputs.matrix.excerpt(*_SAMPLE).as_matrix()
    depths, counts = sample @ shared.astype(np.float64), sample[:, genes]
    counts = counts if isinstance(counts, np.ndarray) else counts.toarray()
    means = np.outer(depths, counts.sum(axis=0) / max(depths.sum(), 1e-30))
    excess = ((counts - means) ** 2 - means).sum(axis=0)
    overdispersion = np.median(excess / np.maximum((means**2).sum(axis=0), 1e-30))
    return float(np.clip(tuning.SLOPE_PER_OVERDISPERSION * overdispersion, _FLATTEST_SLOPE, 1))


class Residuals:
    """Spots × genes, with mean 0 and variance 1 for each gene; 0 where it was not measured."""

    def __init__(self, inputs: Inputs, slope: float) -> None:
        self.workers, self._matrix = inputs.workers, inputs.matrix
        self.n_spots, self.n_genes = inputs.matrix.n_spots, inputs.matrix.n_genes
        kinds = [genes.tobytes() for genes in inputs.measured]
        _, firsts, panels = np.unique(kinds, return_index=True, return_inverse=True)
        self._measured = inputs.measured[firsts]
        self.panels = panels.astype(np.int32)[inputs.space.sections]
        self._expected, self._variances = np.zeros((2, self.n_genes)), np.ones((2, self.n_genes))
        lower, self._upper_share = np.zeros(1, np.int32), np.zeros(self.n_spots, np.float32)
        self._dtype: type = np.float32
        self._detected = np.full(self.n_genes, np.inf)
        if (depths := inputs.depths) is None:
            means, deviations = np.abs(inputs.moments.means), inputs.moments.deviations
            if np.any((means > _LARGEST_OFFSET * deviations) | (np.abs(np.log10(deviations)) > 15)):
                self._dtype = np.float64
        else:
            typical = slope * (np.median(depths[depths > 0]) if depths.any() else 1.0)
            factors = np.divide(typical, depths, out=np.zeros(len(depths)), where=depths > 0)
            self._matrix = self._matrix.logged(factors.astype(np.float32))
            self._detected = inputs.gene_totals.sum(axis=0)
            due = np.bincount(inputs.space.sections, depths) @ inputs.measured
            knots = _knots(depths)
            shares = np.clip(self._detected / np.maximum(due, 1e-30), 1e-12, 1 - 1e-9)
            self._expected, self._variances = binomial_moments(knots, shares, typical)
            place = np.interp(np.log1p(depths), np.log1p(knots), np.arange(len(knots)))
            lower = np.minimum(place.astype(np.int32), len(knots) - 2)
            self._upper_share = (place - lower).astype(np.float32)
        self._n_knots = len(self._expected)
        self._lower = (self.panels * self._n_knots + lower).astype(np.int32)
        self._moments: tuple[Array, Array] | None = None

    def keep_in_memory(self) -> None:
        self._matrix = self._matrix.kept()

    def rescaled(self, batches: Array, share: float) -> "Residuals":
        """For `dot` and `tdot`: each gene's spread evened out between the batches, by `share`."""
        self._known_moments()
        kinds, groups = np.unique(batches * len(self._measured) + self.panels, return_inverse=True)
        summary, sizes = self._matrix.summarise(groups), np.bincount(groups)[:, None]
        measured = self._measured[kinds % len(self._measured)]
        variances = variances_of(summary.gene_squares, summary.gene_totals**2 / sizes, sizes)
        shared = (sizes * variances).sum(axis=0) / (sizes * measured).sum(axis=0) + 1e-300
        ratios = tuning.SHARED_VARIANCE + (1 - tuning.SHARED_VARIANCE) * variances / shared
        twin = copy(self)
        twin._measured = (measured * (ratios + 1e-6) ** (-share / 2)).astype(np.float32)
        twin._matrix = self._matrix.then(ScaleGenes(groups, twin._measured))
        twin._lower = (groups * self._n_knots + self._lower % self._n_knots).astype(np.int32)
        return twin

    def _by_knot(self, values: Array, rows: Array | None = None) -> Array:
        """Panels × knots × columns: sums over spots, shared between the two knots around each."""
        out = np.zeros((len(self._measured) * self._n_knots, values.shape[1]))
        rows = np.arange(self.n_spots, dtype=np.int32) if rows is None else rows
        _add_to_knots(self._lower, self._upper_share, np.ascontiguousarray(values), rows, out)
        return out.reshape(len(self._measured), self._n_knots, -1)

    @cached_property
    def _knot_sizes(self) -> Array:
        return self._by_knot(np.ones((1, 1), np.float32), np.zeros(self.n_spots, np.int32))[..., 0]

    @property
    def means(self) -> Array:
        """Each gene's mean residual before centring."""
        return self._known_moments()[0]

    @property
    def levels(self) -> Array:
        """Each gene's mean on the logarithmic scale."""
        sizes = self._knot_sizes.T @ self._measured
        return self.means + (sizes * self._expected).sum(axis=0) / sizes.sum(axis=0)

    @property
    def deviations(self) -> Array:
        return self._known_moments()[1]

    def _known_moments(self) -> tuple[Array, Array]:
        if self._moments is None:
            self.tdot(np.zeros((self.n_spots, 0), np.float32))
        assert self._moments is not None
        return self._moments

    def _set_moments(self, by_knot: Array, squares: Array) -> None:
        """From each gene's sums at the knots, and its sum of squares."""
        expected, upper, count = self._expected, self._upper_share, self._knot_sizes.size
        overlaps = np.bincount(self._lower, upper * (1 - upper), count).reshape(-1, self._n_knots)
        sizes = self._knot_sizes.T @ self._measured
        steps = (overlaps.T @ self._measured)[:-1] * np.diff(expected, axis=0) ** 2
        n_spots = sizes.sum(axis=0)
        means = (by_knot.sum(axis=0) - (sizes * expected).sum(axis=0)) / n_spots
        explained = (expected * (2 * by_knot - sizes * expected)).sum(axis=0) + steps.sum(axis=0)
        deviations = np.sqrt(variances_of(squares, explained + n_spots * means**2, n_spots))
        self._moments = means, np.where(deviations > 0, deviations, 1.0)

    def tdot(self, thin: Array, rows: Array | None = None) -> Array:
        """`R.T @ thin`, or `R.T @ thin[rows]`. The first such pass also finds the moments."""
        thin = np.ascontiguousarray(thin, self._dtype)
        if self._moments is None:
            design = _Design(thin, rows, self._lower, self._upper_share, self._n_knots)
            both, squares = self._matrix.tdot_and_squares(design)
            product, by_knot = np.hsplit(both, [thin.shape[1]])
            self._set_moments(by_knot.T, squares)
        else:
            product = self._matrix.tdot(thin if rows is None else _Rows(thin, rows))
        if thin.shape[1]:
            centres = self._expected + self.means
            for measured, sums in zip(self._measured, self._by_knot(thin, rows), strict=True):
                product -= (centres * measured).T @ sums
        return product / self.deviations[:, None]

    def dot(self, thin: Array) -> Array:
        return self.dot_each(thin)[0]

    def dot_each(self, *thins: Array) -> list[Array]:
        """`R @ thin` for each, in one pass."""
        scaled: list[Array] = [
            (thin / self.deviations[:, None]).astype(self._dtype) for thin in thins
        ]
        products, centres = self._matrix.dot_each(*scaled), self._expected + self.means
        for product, thin in zip(products, scaled, strict=True):
            table = np.vstack([centres * measured @ thin for measured in self._measured])
            _take_off_knots(self._lower, self._upper_share, table, product)
        return [product.astype(np.float32, copy=False) for product in products]

    def measured_share(self, weights: Array) -> Array:
        """Panels × columns: the share of each column's gene weight that the panel measured."""
        return self._measured @ weights / np.maximum(weights.sum(axis=0), 1e-300)

    def null_variances(self, fields: Array, rows: Array | None = None) -> Array:
        """Genes × fields: the variance of `tdot(fields, rows)` for a gene with no pattern."""
        variances = np.zeros((self.n_genes, fields.shape[1]))
        for measured, sums in zip(self._measured, self._by_knot(fields**2, rows), strict=True):
            variances += (self._variances * measured).T @ sums
        sizes = self._knot_sizes.T @ self._measured
        variances /= ((sizes * self._variances).sum(axis=0) / sizes.sum(axis=0) + 1e-30)[:, None]
        return np.maximum(variances, 1e-12)

    def spot_variances(self) -> Array:
        """The noise of each spot at its depth, over that of the average spot."""
        sizes = self._knot_sizes.sum(axis=0)
        typical = sizes @ self._variances / self.n_spots + 1e-30
        places = self._lower % self._n_knots + self._upper_share
        return np.interp(places, np.arange(self._n_knots), (self._variances / typical).mean(axis=1))

    def group_means(self, groups: Array) -> Array:
        """Groups × genes."""
        sizes = np.bincount(groups)
        sums = self._matrix.summarise(groups).gene_totals
        hats = _Design(np.zeros((self.n_spots, 0)), None, *self._hats)[:]
        centres = sums_by_label(hats, groups, len(sizes)) @ (self._expected + self.means)
        return (sums - centres) / sizes[:, None] / self.deviations

    @property
    def _hats(self) -> tuple[Array, Array, int]:
        return self._lower, self._upper_share, self._n_knots


@dataclass(frozen=True)
class _Rows:
    """`thin[rows]`, made a block at a time."""

    thin: Array
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.thin.shape[1]

    def __getitem__(self, spots: slice) -> Array:
        return self.thin.take(self.rows[spots], axis=0)


@dataclass(frozen=True)
class _Design:
    """`thin[rows]` beside each spot's shares of the knots, made a block at a time."""

    thin: Array
    rows: Array | None
    lower: Array
    upper_share: Array
    n_knots: int

    def __getitem__(self, spots: slice) -> Array:
        width, upper = self.thin.shape[1], self.upper_share[spots]
        out = np.zeros((len(upper), width + self.n_knots), self.thin.dtype)
        out[:, :width] = self.thin[spots if self.rows is None else self.rows[spots]]
        every, lower = np.arange(len(upper)), width + self.lower[spots] % self.n_knots
        out[every, lower], out[every, lower + 1] = 1 - upper, upper
        return out


def _knots(depths: Array) -> Array:
    """Depths that are close together where most spots are, and never far apart."""
    logs = np.log1p(depths[:: len(depths) // 100_000 + 1])
    ends = np.log1p([depths.min(), depths.max()])
    spaced = np.quantile(logs, np.linspace(0, 1, _KNOTS)) + np.linspace(ends[0], ends[1], _KNOTS)
    knots = np.expm1([*ends, *spaced[1:-1] / 2])
    return np.unique(np.rint([*knots, knots[1] + 1]))


def binomial_moments(depths: Array, shares: Array, typical: float) -> tuple[Array, Array]:
    """Depths × genes: mean and variance of log(1 + typical · x / depth) for binomial counts x."""
    grid = np.geomspace(shares.min(), shares.max(), _SHARES)
    n, p = np.maximum(depths, 1)[:, None, None], grid[:, None]
    step = np.ceil(np.sqrt(n * p) / 4)
    counts = np.floor(np.maximum(n * p - 6 * np.sqrt(n * p), 0)) + step * np.arange(_COUNTS)
    rest = np.maximum(n - counts, 0)
    logs = xlogy(counts, p) + xlog1py(rest, -p) - gammaln(counts + 1) - gammaln(rest + 1)
    logs[counts > n] = -np.inf
    chances = np.exp(logs - logs.max(axis=2, keepdims=True))
    chances /= chances.sum(axis=2, keepdims=True)
    values = np.log1p(typical * counts / n)
    means = (chances * values).sum(axis=2)
    variances = (chances * (values - means[..., None]) ** 2).sum(axis=2)

    def for_genes(table: Array) -> Array:
        rows = [np.interp(np.log(shares), np.log(grid), row) for row in np.log(table + 1e-300)]
        return np.exp(rows) * (depths > 0)[:, None]

    return for_genes(means), for_genes(variances)


@kernel
def _add_to_knots(lower: Array, upper_share: Array, values: Array, rows: Array, out: Array) -> None:
    for i in range(len(lower)):
        row, below, above = values[rows[i]], out[lower[i]], out[lower[i] + 1]
        for c in range(len(row)):
            below[c] += (1 - upper_share[i]) * row[c]
            above[c] += upper_share[i] * row[c]


@kernel
def _take_off_knots(lower: Array, upper_share: Array, table: Array, out: Array) -> None:
    for i in range(len(lower)):
        row, below, above = out[i], table[lower[i]], table[lower[i] + 1]
        for c in range(len(row)):
            row[c] -= below[c] + upper_share[i] * (above[c] - below[c])
