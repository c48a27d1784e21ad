"""A neighbour graph as the models use it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._jit import add_row, kernel, padded
from .._types import Array
from .._workers import Workers

_SPOTS_PER_PATCH = 30


class Graph:
    """A symmetric, unweighted graph without self-loops."""

    def __init__(self, adjacency: sparse.csr_matrix, workers: Workers) -> None:
        self.adjacency = adjacency
        self.workers = workers
        self.n_spots = adjacency.shape[0]
        self.indptr = adjacency.indptr.astype(np.int64)
        self.indices = adjacency.indices.astype(np.int32, copy=False)
        self.degrees = np.diff(self.indptr)

    @classmethod
    def without_edges(cls, n_spots: int, workers: Workers) -> "Graph":
        return cls(sparse.csr_matrix((n_spots, n_spots), dtype=np.float32), workers)

    @property
    def has_edges(self) -> bool:
        return len(self.indices) > 0

    def serial(self) -> "Graph":
        """The same graph for use inside a task, which must not start tasks of its own."""
        return Graph(self.adjacency, Workers())

    def neighbour_sums(self, values: Array) -> Array:
        """`W @ values`."""
        return self._spread(values, 1, with_self=False)

    def pool(self, values: Array, depth: int) -> Array:
        """Average `depth` times over each spot and its neighbours."""
        return self._spread(values, depth, with_self=True)

    def _spread(self, values: Array, depth: int, *, with_self: bool) -> Array:
        if depth == 0:
            return values
        current = padded(values, values.dtype)
        for _ in range(depth):
            current = self._step(current, with_self)
        return np.ascontiguousarray(current[:, : values.shape[1]])

    def _step(self, values: Array, with_self: bool) -> Array:
        out = np.empty_like(values)
        self.workers.over_rows(
            self.n_spots,
            lambda rows: _gather(
                self.indptr, self.indices, values, with_self, rows.start, rows.stop, out
            ),
        )
        return out

    @cached_property
    def independent_sets(self) -> list[Array]:
        """The spots, in sets that hold no two neighbours and so can be updated at once."""
        colours = _colour(self.indptr, self.indices)
        return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]

    def sample_patches(self, size: int, rng: np.random.Generator) -> tuple[Array, "Graph"]:
        """About `size` spots in small connected patches, and the graph among them."""
        if self.n_spots <= size:
            return np.arange(self.n_spots), self
        chosen = np.zeros(self.n_spots, bool)
        while (missing := size - chosen.sum()) > size // 10:
            front = rng.choice(self.n_spots, max(1, missing // _SPOTS_PER_PATCH), replace=False)
            if not self.has_edges:
                front = rng.choice(self.n_spots, missing, replace=False)
            while len(front) and chosen.sum() < size:
                chosen[front] = True
                reached = np.unique(self.adjacency[front].indices)
                front = reached[~chosen[reached]]
        spots = np.flatnonzero(chosen)
        return spots, Graph(self.adjacency[spots][:, spots], self.workers)


@kernel
def _gather(
    indptr: Array, indices: Array, values: Array, average: bool, start: int, stop: int, out: Array
) -> None:
    for i in range(start, stop):
        out[i] = 0
        share = 1.0 / (indptr[i + 1] - indptr[i] + 1) if average else 1.0
        if average:
            add_row(out, i, share, values, i)
        for p in range(indptr[i], indptr[i + 1]):
            add_row(out, i, share, values, indices[p])


@kernel
def _colour(indptr: Array, indices: Array) -> Array:
    n_spots = len(indptr) - 1
    colours = np.zeros(n_spots, np.int32)
    taken_near = np.full(n_spots + 1, -1, np.int32)
    for i in range(n_spots):
        for p in range(indptr[i], indptr[i + 1]):
            if indices[p] < i:
                taken_near[colours[indices[p]]] = i
        while taken_near[colours[i]] == i:
            colours[i] += 1
    return colours
