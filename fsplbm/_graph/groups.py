"""Compact groups of neighbouring spots, and the graph between them."""

import numpy as np
from scipy import sparse

from .._jit import kernel
from .._types import Array
from .graph import Graph


def members_of(codes: Array) -> list[Array]:
    """The positions of each code, in order."""
    if codes.max() == 0:
        return [np.arange(len(codes))]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def grown(graph: Graph, size: float, classes: Array) -> Array:
    """Each spot's group: connected spots of one class, about `size` of them, numbered from 0.

    The size need not be whole, so the groups change gradually from single spots upwards.
    """
    if size <= 1:
        return np.arange(graph.n_spots, dtype=np.int32)
    return _grow(graph.indptr, graph.indices, classes, float(size))


@kernel
def _grow(indptr: Array, indices: Array, classes: Array, size: float) -> Array:
    n_spots = len(classes)
    groups, members = np.full(n_spots, -1, np.int32), np.empty(n_spots, np.int32)
    count, owed = 0, 0.0
    for seed in _sweep(indptr, indices, classes, 1):  # so that groups pack along one front
        if groups[seed] >= 0:
            continue
        wanted, head, tail, beside = int(owed + size), 0, 1, -1
        groups[seed], members[0] = count, seed
        while head < tail < wanted:
            for p in range(indptr[members[head]], indptr[members[head] + 1]):
                j = indices[p]
                if classes[j] != classes[seed] or groups[j] == count:
                    continue
                if groups[j] >= 0:
                    beside = groups[j]
                elif tail < wanted:
                    groups[j], members[tail] = count, j
                    tail += 1
            head += 1
        if 2 * tail < wanted and beside >= 0:  # a sliver between finished groups
            for place in range(tail):
                groups[members[place]] = beside
        else:
            count, owed = count + 1, owed + size - wanted
    return groups


def crossings(graph: Graph, groups: Array) -> Array:
    """The pairs of neighbours in different groups, with the lower group's spot first."""
    return _crossings(graph.indptr, graph.indices, groups)


def contracted(graph: Graph, groups: Array) -> Graph:
    """Two groups are neighbours if any of their spots are."""
    count = groups.max() + 1
    ends = groups[crossings(graph, groups)]
    edges = sparse.csr_matrix((np.ones(len(ends), bool), (ends[:, 0], ends[:, 1])), (count, count))
    return Graph((edges + edges.T).astype(np.float32), graph.workers)


@kernel
def _crossings(indptr: Array, indices: Array, groups: Array) -> Array:
    ends, filled = np.empty((len(indices) // 2, 2), np.int32), 0
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            if groups[i] < groups[indices[p]]:
                ends[filled, 0], ends[filled, 1] = i, indices[p]
                filled += 1
    return ends[:filled]


def parts_along(graph: Graph, labels: Array, count: int) -> Array:
    """Each label's spots cut crosswise into `count` equal parts, numbered label × count + part."""
    return _cut(labels, _sweep(graph.indptr, graph.indices, labels, 2), np.bincount(labels), count)


@kernel
def _cut(labels: Array, order: Array, sizes: Array, count: int) -> Array:
    parts, seen = np.empty(len(labels), np.int32), np.zeros(len(sizes), np.int64)
    for i in order:
        parts[i] = labels[i] * count + seen[labels[i]] * count // sizes[labels[i]]
        seen[labels[i]] += 1
    return parts


@kernel
def _sweep(indptr: Array, indices: Array, labels: Array, n_searches: int) -> Array:
    """The spots of each connected region of one label, in the order of a breadth-first search."""
    order, visits = np.empty(len(labels), np.int32), np.zeros(len(labels), np.int8)
    start = 0
    for first in range(len(labels)):
        if visits[first]:
            continue
        tail, origin = start, first
        for visit in range(
            1, n_searches + 1
        ):  # one search ends at a far end, where the next starts
            order[start], visits[origin], head, tail = origin, visit, start, start + 1
            while head < tail:
                i = order[head]
                head += 1
                for p in range(indptr[i], indptr[i + 1]):
                    j = indices[p]
                    if visits[j] < visit and labels[j] == labels[i]:
                        visits[j], order[tail] = visit, j
                        tail += 1
            origin = order[tail - 1]
        start = tail
    return order
