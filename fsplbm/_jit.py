"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ._lanes import LANES
from ._types import Array

_CACHE_LINE = 64


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, serial and free of the GIL.

    Threads come from `Workers`. numba's own abort inside Dask's threads or after a fork, and their
    sums depend on the thread count. The fast-math flags leave NaN and infinity intact.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no lanes straddle two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -room.ctypes.data % _CACHE_LINE
    return room[start : start + size].view(dtype).reshape(shape)


def padded_zeros(thin: Array) -> Array:
    """Room for `thin` in rows of whole lanes, so that loops over a row have no rest."""
    return aligned_zeros((len(thin), thin.shape[1] + -thin.shape[1] % LANES), thin.dtype)


def padded(thin: Array) -> Array:
    wide = padded_zeros(thin)
    wide[:, : thin.shape[1]] = thin
    return wide
