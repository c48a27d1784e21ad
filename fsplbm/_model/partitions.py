"""Small tools for hard and soft partitions."""

from typing import Any

import numpy as np
from sklearn.cluster import kmeans_plusplus

from .._types import Array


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
    firsts, seconds = np.triu_indices(len(costs), 1)
    best = costs[firsts, seconds].argmin()
    return int(firsts[best]), int(seconds[best])


def labels_using_all(affinity: Array) -> Array:
    """Each row's best column; a column that no row prefers takes the row that likes it most."""
    labels = affinity.argmax(axis=1)
    sizes = np.bincount(labels, minlength=affinity.shape[1])
    for empty in np.flatnonzero(sizes == 0):
        row = np.where(sizes[labels] > 1, affinity[:, empty], -np.inf).argmax()
        sizes[labels[row]] -= 1
        labels[row], sizes[empty] = empty, 1
    return labels


def kmeans(
    points: Array, count: int, rng: np.random.Generator, *, weights: Array | None = None
) -> Array:
    """A rough partition into exactly `count` clusters, to start from.

    scikit-learn's `KMeans` runs on OpenMP threads that ignore `n_jobs` and whose sums depend on
    their number, so only its seeding is used.
    """
    weights = np.ones(len(points), points.dtype) if weights is None else weights
    seed = int(rng.integers(2**31 - 1))
    centres = kmeans_plusplus(points, count, sample_weight=weights, random_state=seed)[0]
    for _ in range(6):
        labels = labels_using_all(points @ centres.T - (centres**2).sum(axis=1) / 2)
        members = one_hot(labels, count, points.dtype) * weights[:, None]
        centres = members.T @ points / np.maximum(members.sum(axis=0), 1e-30)[:, None]
    return labels


def entropy(memberships: Array) -> float:
    uncertain = memberships[(memberships > 0) & (memberships < 1)]
    return -float((uncertain * np.log(uncertain)).sum(dtype=np.float64))


def log_shares(sizes: Array) -> Array:
    """Log proportions, finite even for an empty cluster."""
    return np.log(np.maximum(sizes / sizes.sum(), 1e-30))
