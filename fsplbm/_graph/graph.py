"""A neighbour graph as the models use it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._jit import kernel, padded_zeros
from .._lanes import LANES, add_scaled, load, store, zeros
from .._types import Array
from .._workers import Workers

_SPOTS_IN_CACHE = 10_000
_SPOTS_TO_CHECK = 5000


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

    def neighbour_sums(self, values: Array) -> Array:
        """`W @ values`."""
        return self._spread(values, [False])

    def pool(self, values: Array, depth: int) -> Array:
        """Average `depth` times over each spot and its neighbours."""
        return self._spread(values, [True] * depth)

    def _spread(self, values: Array, averaging: list[bool]) -> Array:
        if not averaging:
            return values
        order, position, indptr, indices = self._walk
        current, spare = padded_zeros(values), padded_zeros(values)
        self._run(_copy, np.ascontiguousarray(values), order, current)
        for average in averaging:
            self._run(_gather, indptr, indices, current, average, spare)
            current, spare = spare, current
        del spare
        out = np.empty(values.shape, values.dtype)
        self._run(_copy, current, position, out)
        return out

    def _run(self, function: Callable[..., None], *arguments: object) -> None:
        self.workers.over_rows(
            self.n_spots, lambda rows: function(*arguments, rows.start, rows.stop)
        )

    @cached_property
    def _walk(self) -> tuple[Array, Array, Array, Array]:
        """An order of the spots with neighbours close in memory, its inverse, and the graph in it.

        Cells often come in random order, and then every step along an edge misses the cache.
        """
        stride = -(-self.n_spots // _SPOTS_TO_CHECK)
        some = self.adjacency[::stride].tocoo()
        if np.abs(some.row * stride - some.col).sum(dtype=np.int64) <= some.nnz * _SPOTS_IN_CACHE:
            spots = np.arange(self.n_spots, dtype=np.int32)
            return spots, spots, self.indptr, self.indices
        order = reverse_cuthill_mckee(self.adjacency, symmetric_mode=True)
        return order, *self.reordered(order)

    def reordered(self, order: Array) -> tuple[Array, Array, Array]:
        """The inverse of `order`, and `indptr` and `indices` with spot `order[i]` as node i."""
        position = np.empty_like(order)
        position[order] = np.arange(self.n_spots)
        indptr = np.concatenate([[0], np.cumsum(self.degrees[order])])
        indices = np.empty_like(self.indices)
        self._run(_renumber, self.indptr, self.indices, order, position, indptr, indices)
        return position, indptr, indices

    @cached_property
    def independent_sets(self) -> list[Array]:
        """The spots, in sets that hold no two neighbours and so can be updated at once."""
        colours = _colour(self.indptr, self.indices)
        return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]

    def among(self, spots: Array) -> "Graph":
        return Graph(self.adjacency[spots][:, spots], self.workers)


@kernel
def _copy(values: Array, order: Array, out: Array, start: int, stop: int) -> None:
    width = min(values.shape[1], out.shape[1])
    for i in range(start, stop):
        source, target = values[order[i]], out[i]
        for c in range(width):
            target[c] = source[c]


@kernel
def _renumber(
    indptr: Array,
    indices: Array,
    order: Array,
    position: Array,
    new_indptr: Array,
    new_indices: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        offset = indptr[order[i]] - new_indptr[i]
        for p in range(new_indptr[i], new_indptr[i + 1]):
            new_indices[p] = position[indices[p + offset]]


@kernel
def _gather(
    indptr: Array, indices: Array, values: Array, average: bool, out: Array, start: int, stop: int
) -> None:
    width = values.shape[1]
    for i in range(start, stop):
        share = 1 / (indptr[i + 1] - indptr[i] + 1) if average else 1.0
        for c in range(0, width, LANES):
            total = add_scaled(zeros(values), average, load(values, i * width + c))
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                total = add_scaled(total, 1, load(values, indices[p] * width + c))
            store(out, i * width + c, add_scaled(zeros(values), share, total))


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
