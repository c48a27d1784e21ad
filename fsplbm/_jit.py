"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ._types import Array

LANES = 8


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


def padded(thin: Array, dtype: Any) -> Array:
    """`thin` as a C-ordered array whose width is a multiple of `LANES`, as `add_row` needs."""
    width = thin.shape[1]
    if width % LANES == 0:
        return np.ascontiguousarray(thin, dtype)
    wide = np.zeros((len(thin), width + -width % LANES), dtype)
    wide[:, :width] = thin
    return wide


def _add_row(_: Any, target: Any, row: Any, factor: Any, source: Any, source_row: Any) -> Any:
    """`target[row] += factor * source[source_row]` for two `padded` arrays of one width.

    LLVM's own vectoriser spends more time on loop remainders and overlap checks than on rows this
    short, so the vector instructions are spelt out. That halves the time of a pass.
    """
    if target.dtype != source.dtype or target.layout != "C" or source.layout != "C":
        return None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        into = context.make_array(target)(context, builder, args[0])
        out_of = context.make_array(source)(context, builder, args[3])
        width = builder.extract_value(into.shape, 1)
        write = builder.gep(into.data, [builder.mul(args[1], width)])
        read = builder.gep(out_of.data, [builder.mul(args[4], width)])

        def add(lanes: int, index: Any) -> None:
            vector = ir.VectorType(context.get_value_type(target.dtype), lanes)
            factors = ir.Constant(vector, None)
            for lane in range(lanes):
                factors = builder.insert_element(factors, args[2], ir.IntType(32)(lane))
            slot, term = (
                builder.gep(builder.bitcast(start, vector.as_pointer()), [index])
                for start in (write, read)
            )
            term = builder.fmul(factors, builder.load(term, align=4), flags=["contract"])
            total = builder.fadd(builder.load(slot, align=4), term, flags=["contract"])
            builder.store(total, slot, align=4)

        # The usual widths get straight-line code, and any other a loop.
        other, done = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(width, other)
        for lanes in (LANES, 2 * LANES, 3 * LANES):
            builder.position_at_end(case := builder.append_basic_block())
            switch.add_case(width.type(lanes), case)
            add(lanes, width.type(0))
            builder.branch(done)
        builder.position_at_end(other)
        with numba.core.cgutils.for_range(builder, builder.udiv(width, width.type(LANES))) as loop:
            add(LANES, loop.index)
        builder.branch(done)
        builder.position_at_end(done)

    return numba.void(target, numba.intp, target.dtype, source, numba.intp), generate


add_row: Any = intrinsic(_add_row)
