"""Small tools for hard and soft partitions."""

from typing import Any

import numpy as np

from .._jit import kernel
from .._types import Array


@kernel
def sums_by_label(values: Array, labels: Array, count: int) -> Array:
    """The rows of `values`, summed for each label in double precision."""
    sums = np.zeros((count, values.shape[1]))
    for i in range(len(values)):
        total, row = sums[labels[i]], values[i]
        for c in range(len(row)):
            total[c] += row[c]
    return sums


def group_means(values: Array, groups: Array) -> Array:
    sizes = np.bincount(groups)
    sums = sums_by_label(np.ascontiguousarray(values), groups, len(sizes))
    return (sums / np.maximum(sizes, 1)[:, None]).astype(np.float32)


def one_hot(labels: Array, count: int, dtype: Any = np.float64) -> Array:
    return np.eye(count, dtype=dtype)[labels]


def compact(labels: Array) -> Array:
    """The same partition, numbered from 0 without gaps."""
    return np.unique(labels, return_inverse=True)[1]


def merge_columns(memberships: Array, kept: int, absorbed: int) -> Array:
    """Two clusters of a soft partition as one. `kept` is the lower number."""
    merged = np.delete(memberships, absorbed, axis=1)
    merged[:, kept] += memberships[:, absorbed]
    return merged


def cheapest_pair(costs: Array) -> tuple[int, int]:
    numbers = np.arange(len(costs))
    first = int(np.where(numbers[:, None] < numbers, costs, np.inf).argmin())
    return divmod(first or 1, len(costs))  # 0 only if all are infinite


@kernel
def best_columns(affinity: Array) -> Array:
    """`affinity.argmax(axis=1)`, which NumPy is slow at for short rows."""
    labels = np.zeros(len(affinity), np.intp)
    for i in range(len(affinity)):
        best, top = 0, affinity[i, 0]
        for k in range(1, affinity.shape[1]):
            best = k if affinity[i, k] > top else best
            top = max(top, affinity[i, k])
        labels[i] = best
    return labels


def labels_using_all(affinity: Array) -> Array:
    """Each row's best column; a column that no row prefers takes the row that likes it most."""
    labels = best_columns(affinity)
    sizes = np.bincount(labels, minlength=affinity.shape[1])
    for empty in np.flatnonzero(sizes == 0):
        row = np.where(sizes[labels] > 1, affinity[:, empty], -np.inf).argmax()
        sizes[labels[row]] -= 1
        labels[row], sizes[empty] = empty, 1
    return labels


def _seeds(points: Array, weights: Array, uniforms: Array) -> Array:
    """Greedy k-means++: each centre is the best of a few drawn by their squared distances."""
    columns, squares = np.ascontiguousarray(-2 * points.T), np.einsum("ij,ij->i", points, points)
    seeds, nearest, odds = [], np.full(len(points), np.inf, points.dtype), weights
    for draws in uniforms:
        totals = odds.cumsum()
        drawn = totals.searchsorted(draws * totals[-1]).clip(max=len(points) - 1)
        trials = (points[drawn] @ columns + squares + squares[drawn, None]).clip(0, nearest)
        best = (trials @ weights).argmin()
        seeds.append(drawn[best])
        nearest, odds = trials[best], weights * trials[best]
    return np.array(seeds)


def kmeans(
    points: Array, count: int, rng: np.random.Generator, *, weights: Array | None = None
) -> Array:
    """A rough partition into exactly `count` clusters, to start from.

    scikit-learn's `KMeans` runs on OpenMP threads that ignore `n_jobs` and whose sums depend on
    their number, and its seeding alone takes as long as the rest of a search.
    """
    points = np.ascontiguousarray(points - points.mean(axis=0))
    weights = (np.ones(len(points)) if weights is None else weights).astype(points.dtype)
    weighted = points * weights[:, None]
    centres = points[_seeds(points, weights, rng.random((count, 2 + int(np.log(count)))))]
    for _ in range(6):
        labels = labels_using_all(points @ centres.T - (centres**2).sum(axis=1) / 2)
        totals = np.maximum(np.bincount(labels, weights), 1e-30)
        centres = (sums_by_label(weighted, labels, count) / totals[:, None]).astype(points.dtype)
    return labels


@kernel
def keep_on_top(chances: Array, labels: Array) -> None:
    """In place: a column that has overtaken a row's label shares their sum with it, just behind."""
    for i in range(len(chances)):
        row, own = chances[i], labels[i]
        for k in range(len(row)):
            if k != own and row[k] >= row[own]:
                both = row[k] + row[own]
                row[own], row[k] = 0.501 * both, 0.499 * both
        for k in range(len(row)):
            if k != own and row[k] >= row[own]:
                row[own], row[k] = row[k] + 1e-6, row[own] - 1e-6


def entropy(memberships: Array, weights: Array | None = None) -> float:
    uncertain = (memberships > 0) & (memberships < 1)
    terms = memberships[uncertain] * np.log(memberships[uncertain])
    if weights is not None:
        terms *= weights[uncertain.nonzero()[0]]
    return -float(terms.sum(dtype=np.float64))


def log_shares(sizes: Array) -> Array:
    """Log proportions, finite even for an empty cluster."""
    return np.log(np.maximum(sizes / sizes.sum(), 1e-30))
