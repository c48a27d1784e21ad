"""Where the blocks of a matrix live: in memory, on disk, or on a Dask cluster."""

import sys
from collections.abc import Callable, Iterator
from functools import reduce
from operator import add
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._types import Array
from .._workers import Workers, even_slices
from .blocks import Block, Recipe, as_block

# Takes a block and that block's rows of a thin array. It may be sent to another process.
Task: TypeAlias = Callable[[Block, Any], Array]

_FEWEST_ENTRIES = 400_000
_MOST_ENTRIES = 4_000_000


def _rows_of(thin: Array | None, rows: slice) -> Array | None:
    return None if thin is None else thin[rows]


class Source:
    """Blocks of rows that are read anew in every pass, as from a backed file."""

    def __init__(self, stored: Any, workers: Workers, recipe: Recipe | None = None) -> None:
        self.stored = stored
        self.workers = workers
        self.recipe = recipe or Recipe()
        self.row_ranges = self._cut()

    def _cut(self) -> list[slice]:
        stored = self.stored
        if sparse.issparse(stored):
            entries = int(stored.indptr[-1])
        elif hasattr(stored, "group"):  # anndata's backed CSR
            entries = stored.group["data"].shape[0]
        else:
            entries = stored.shape[0] * stored.shape[1]
        count = max(min(entries // _FEWEST_ENTRIES, 32), -(-entries // _MOST_ENTRIES))
        return even_slices(stored.shape[0], count + count % 2 if count > 1 else 1)

    def _block(self, index: int) -> Block:
        rows = self.row_ranges[index]
        return self.recipe.for_rows(rows).apply(as_block(self.stored[rows]))

    def following(self, recipe: Recipe) -> "Source":
        """The same stored values, read through `recipe`."""
        return type(self)(self.stored, self.workers, recipe)

    def each(self, task: Task, thin: Array | None = None) -> Iterator[Array]:
        """One pass: the result of `task` for each block, in order."""
        self.workers.count_pass()
        return self.workers.map(
            lambda index: task(self._block(index), _rows_of(thin, self.row_ranges[index])),
            range(len(self.row_ranges)),
        )

    def total(self, task: Task, thin: Array | None = None) -> Array:
        """One pass: the sum of `task` over the blocks, in double precision."""
        parts = self.each(task, thin)
        total = next(parts).astype(np.float64)
        for part in parts:
            total += part
        return total


class MemorySource(Source):
    """Blocks that are prepared once and kept."""

    def __init__(self, stored: Any, workers: Workers, recipe: Recipe | None = None) -> None:
        super().__init__(stored, workers, recipe)
        self._blocks: dict[int, Block] = {}

    def _block(self, index: int) -> Block:
        if index not in self._blocks:
            rows = self.row_ranges[index]
            self._blocks[index] = self.recipe.for_rows(rows).apply(as_block(self.stored, rows))
        return self._blocks[index]


def _run_on_chunk(task: Task, chunk: Any, recipe: Recipe, thin: Array | None) -> Array:
    return task(recipe.apply(as_block(chunk)), thin)


def _add_all(*parts: Array) -> Array:
    return reduce(add, parts, np.zeros(parts[0].shape))


class DaskSource(Source):
    """Chunks that stay where Dask keeps them. Only thin arrays travel.

    Thin inputs ride in the task graph, where the scheduler can resend them if a worker dies.
    Scattered data would be lost with the worker.
    """

    def _cut(self) -> list[slice]:
        stops = np.cumsum(self.stored.chunks[0]).tolist()
        return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]

    def _tasks(self, task: Task, thin: Array | None) -> list[Any]:
        from dask import delayed

        shared = delayed(task, traverse=False)
        return [
            delayed(_run_on_chunk)(shared, chunk, self.recipe.for_rows(rows), _rows_of(thin, rows))
            for chunk, rows in zip(self.stored.to_delayed()[:, 0], self.row_ranges, strict=True)
            if rows.stop > rows.start
        ]

    def _compute(self, tasks: list[Any]) -> tuple[Array, ...]:
        import dask

        self.workers.count_pass()
        quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}
        # Undoing this setting would wipe the defaults of a `distributed` that loads meanwhile.
        with dask.config.set(quiet if "distributed" in sys.modules else {}):
            return dask.compute(*tasks, num_workers=self.workers.n_threads)

    def each(self, task: Task, thin: Array | None = None) -> Iterator[Array]:
        return iter(self._compute(self._tasks(task, thin)))

    def total(self, task: Task, thin: Array | None = None) -> Array:
        from dask import delayed

        parts = self._tasks(task, thin)
        while len(parts) > 1:
            parts = [delayed(_add_all)(*parts[i : i + 4]) for i in range(0, len(parts), 4)]
        return self._compute(parts)[0].astype(np.float64)


def open_source(matrix: Any, workers: Workers) -> Source:
    """The source that suits `matrix`, or an error that says why there is none."""
    if matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"The expression matrix holds values of type {matrix.dtype}, not real numbers. "
            "Convert it, for example with `.astype('float32')`."
        )
    if sparse.issparse(matrix):
        return MemorySource(matrix.tocsr(), workers)
    if isinstance(matrix, np.ndarray):
        return MemorySource(
            np.ma.filled(matrix, np.nan if matrix.dtype.kind == "f" else 0), workers
        )
    is_dask = hasattr(matrix, "to_delayed")
    if getattr(matrix._meta if is_dask else matrix, "format", None) == "csc" and not (
        is_dask and len(matrix.chunks[1]) == 1
    ):
        raise ValueError(
            "The matrix is stored by columns (CSC), so it cannot be streamed in blocks of spots. "
            "Load it with `adata.to_memory()`, or save it as CSR: `adata.X = adata.X.tocsr()`."
        )
    return DaskSource(matrix.rechunk({1: -1}), workers) if is_dask else Source(matrix, workers)
