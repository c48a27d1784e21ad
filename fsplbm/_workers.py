"""The threads of one fit, and its progress bar."""

import copy
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ._types import Array

T = TypeVar("T")

_ROWS_PER_TASK = 16_384
_SECONDS_BEFORE_BAR = 2.0


class Workers:
    """Runs tasks on threads and returns their results in order.

    Work is cut into tasks by its size alone, so results do not depend on the number of threads.
    A task may start tasks of its own.
    """

    def __init__(self, n_threads: int = 1, bar: tqdm | None = None) -> None:
        self.n_threads = n_threads
        self.n_passes = 0
        self._bar = bar
        self._pool = ThreadPoolExecutor(n_threads - 1, "fsplbm") if n_threads > 1 else None

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Results in order, with few in flight, so that a streamed matrix never piles up."""
        items = list(items)
        if self._pool is None or len(items) == 1:
            yield from map(function, items)
            return
        running: deque[tuple[Any, Future[T]]] = deque()
        for item in items:
            running.append((item, self._pool.submit(function, item)))
            if len(running) > 2 * self.n_threads:
                yield _first_result(running, function)
        while running:
            yield _first_result(running, function)

    def for_size(self, n_rows: int) -> "Workers":
        """For tasks of many small steps: on few rows, threads would only queue for the GIL."""
        return self if n_rows > _ROWS_PER_TASK else Workers()

    def over_rows(self, n_rows: int, function: Callable[[slice], T]) -> list[T]:
        """Apply `function` to consecutive ranges of rows."""
        return list(self.map(function, even_slices(n_rows, -(-n_rows // _ROWS_PER_TASK))))

    def inner(self, left: Array, right: Array) -> Array:
        """`left.T @ right` for tall arrays, summed in double precision. `right` may be a stack."""
        parts = self.over_rows(len(left), lambda rows: left[rows].T @ right[..., rows, :])
        return np.array(parts, np.float64).sum(axis=0)

    def announce(self, stage: str) -> None:
        """Move the progress bar on to the next stage."""
        if self._bar is not None:
            started = bool(self._bar.desc)
            self._bar.set_description_str(f"fsplbm: {stage}", refresh=False)
            self._bar.update(int(started))

    def uncounted(self) -> "Workers":
        """The same threads, for a matrix of our own whose passes are not the user's."""
        twin = copy.copy(self)
        twin._bar = None
        return twin

    def count_pass(self) -> None:
        """Record one pass over the matrix."""
        self.n_passes += 1
        if self._bar is not None:
            self._bar.set_postfix_str(f"{self.n_passes} passes", refresh=False)
            self._bar.update(0)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


def _first_result(running: deque[tuple[Any, Future[T]]], function: Callable[[Any], T]) -> T:
    """The caller is one of the threads: while it waits, it takes tasks that nobody has begun."""
    for place in range(len(running)):
        if running[0][1].done():
            break
        item, future = running[place]
        if future.cancel():
            running[place] = item, Future()
            running[place][1].set_result(function(item))
    return running.popleft()[1].result()


def even_slices(length: int, count: int) -> list[slice]:
    count = max(1, min(count, length))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


@contextmanager
def start_workers(n_jobs: int | None, *, n_stages: int = 0) -> Iterator[Workers]:
    """Threads for one call, counted as in joblib but all cores by default. Stages show a bar."""
    n_jobs = -1 if n_jobs is None else int(n_jobs)
    n_threads = n_jobs if n_jobs > 0 else max(1, joblib.cpu_count() + 1 + n_jobs)
    with ExitStack() as stack:
        stack.enter_context(_serial_blas)
        bar = None
        if n_stages:
            # The text bar needs no widgets, so it works in every Jupyter front end.
            layout = "{desc} |{bar:20}| step {n}/{total} [{elapsed}{postfix}]"
            bar = stack.enter_context(
                tqdm(total=n_stages, delay=_SECONDS_BEFORE_BAR, miniters=0, bar_format=layout)
            )
        workers = Workers(n_threads, bar)
        stack.callback(workers.close)
        yield workers
        if bar is not None:
            bar.set_description_str("fsplbm: done", refresh=False)
            bar.update(n_stages - bar.n)


class _SerialBlas:
    """Holds BLAS at one thread while any fit runs; the last to finish restores the setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                # Recent threadpoolctl lets only the thread that set a limit change it, until that
                # thread leaves a `with`. The empty ones hand it over to whichever fit ends last.
                self._limit = _controller().limit(limits=1, user_api="blas")
                with _controller().limit():
                    pass
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()
                with _controller().limit():
                    pass


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


_serial_blas = _SerialBlas()
