"""Vector arithmetic on the short rows of thin arrays, for use inside kernels.

LLVM's own vectoriser spends more time on loop remainders and overlap checks than on rows this
short, so the vector instructions are spelt out. That more than halves the time of a pass.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ._types import Array

_VECTOR_BYTES = 32
_CACHE_LINE_BYTES = 64
_MOST_UNROLLED = 4


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def padded_zeros(thin: Array) -> Array:
    """Room for `thin` in rows of whole vectors, as the operations below need."""
    width = thin.shape[1]
    return aligned_zeros((len(thin), width + -width % (_VECTOR_BYTES // thin.itemsize)), thin.dtype)


def padded(thin: Array) -> Array:
    wide = padded_zeros(thin)
    wide[:, : thin.shape[1]] = thin
    return wide


class _Emitter:
    """Writes LLVM instructions on the rows of arrays that are as wide as `like`."""

    def __init__(self, context: Any, builder: Any, like: tuple[Any, Any]) -> None:
        self.context, self.builder = context, builder
        self.dtype = like[0].dtype
        self.width = builder.extract_value(self._array(like).shape, 1)
        lanes = 8 * _VECTOR_BYTES // self.dtype.bitwidth
        self.vector = ir.VectorType(context.get_value_type(self.dtype), lanes)

    def _array(self, typed: tuple[Any, Any]) -> Any:
        return self.context.make_array(typed[0])(self.context, self.builder, typed[1])

    def _item(self, typed: tuple[Any, Any], position: Any, dtype: Any) -> Any:
        value = self.builder.load(self.builder.gep(self._array(typed).data, [position]))
        return self.context.cast(self.builder, value, typed[0].dtype, dtype)

    @contextmanager
    def terms(
        self, rows: tuple[Any, Any], factors: tuple[Any, Any], n_powers: int
    ) -> Iterator[tuple[Any, list[Any]]]:
        """A loop over the terms, giving each one's row and the powers of its factor."""
        with cgutils.for_range(self.builder, self._array(factors).nitems) as term:
            powers = [self._item(factors, term.index, self.dtype)]
            while len(powers) < n_powers:
                powers.append(self.builder.fmul(powers[-1], powers[0]))
            yield self._item(rows, term.index, numba.intp), powers

    def slots(self, typed: tuple[Any, Any], row: Any, positions: list[Any]) -> list[Any]:
        """Pointers to some of the vectors of a row."""
        builder = self.builder
        start = builder.gep(self._array(typed).data, [builder.mul(row, self.width)])
        start = builder.bitcast(start, self.vector.as_pointer())
        return [builder.gep(start, [position]) for position in positions]

    def register(self, slot: Any) -> Any:
        """A local copy of a vector."""
        return cgutils.alloca_once_value(self.builder, self.builder.load(slot, align=4))

    def add(self, targets: list[Any], factor: Any, sources: list[Any]) -> None:
        builder, factors = self.builder, ir.Constant(self.vector, None)
        for lane in range(self.vector.count):
            factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
        for target, source in zip(targets, sources, strict=True):
            term = builder.fmul(factors, builder.load(source, align=4), flags=["contract"])
            total = builder.fadd(builder.load(target, align=4), term, flags=["contract"])
            builder.store(total, target, align=4)

    def across_row(self, emit: Callable[[list[Any]], None]) -> None:
        """Cover all vectors: in straight-line code for the usual widths, or else in a loop."""
        builder, integer = self.builder, self.width.type
        n_vectors = builder.udiv(self.width, integer(self.vector.count))
        other, done = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(n_vectors, other)
        for count in range(1, _MOST_UNROLLED + 1):
            builder.position_at_end(case := builder.append_basic_block())
            switch.add_case(integer(count), case)
            emit([integer(position) for position in range(count)])
            builder.branch(done)
        builder.position_at_end(other)
        with cgutils.for_range(builder, n_vectors) as loop:
            emit([loop.index])
        builder.branch(done)
        builder.position_at_end(done)


def _match(target: Any, source: Any) -> bool:
    return target.dtype == source.dtype and target.layout == source.layout == "C"


def _add_row(_: Any, target: Any, row: Any, factor: Any, source: Any, source_row: Any) -> Any:
    """`target[row] += factor * source[source_row]`."""
    if not _match(target, source):
        return None

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        into, out_of = (target, args[0]), (source, args[3])
        code = _Emitter(context, builder, into)
        code.across_row(
            lambda positions: code.add(
                code.slots(into, args[1], positions),
                args[2],
                code.slots(out_of, args[4], positions),
            )
        )

    return numba.void(target, numba.intp, target.dtype, source, numba.intp), generate


def _weighted_sums(n_powers: int) -> Any:
    """`target[row + p - 1] += factors**p @ source[source_rows]` for p from 1 to `n_powers`.

    The running sums stay in registers, and each source row is read once.
    """

    def typed(_: Any, target: Any, row: Any, factors: Any, source: Any, source_rows: Any) -> Any:
        if not _match(target, source) or not factors.layout == source_rows.layout == "C":
            return None

        def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
            code = _Emitter(context, builder, (target, args[0]))
            terms = (source_rows, args[4]), (factors, args[2])
            rows = [builder.add(args[1], args[1].type(p)) for p in range(n_powers)]

            def emit(positions: list[Any]) -> None:
                slots = [code.slots((target, args[0]), row, positions) for row in rows]
                sums = [[code.register(slot) for slot in row] for row in slots]
                with code.terms(*terms, n_powers) as (source_row, powers):
                    sources = code.slots((source, args[3]), source_row, positions)
                    for totals, power in zip(sums, powers, strict=True):
                        code.add(totals, power, sources)
                for total, slot in zip(chain(*sums), chain(*slots), strict=True):
                    builder.store(builder.load(total), slot, align=4)

            code.across_row(emit)

        return numba.void(target, numba.intp, factors, source, source_rows), generate

    return intrinsic(typed)


def _weighted_copies(n_powers: int) -> Any:
    """The transpose of `_weighted_sums`: one source row goes into many target rows.

    Power p of `factors[t]` weighs the copy in `target[n_powers * rows[t] + p - 1]`.
    """

    def typed(_: Any, target: Any, rows: Any, factors: Any, source: Any, source_row: Any) -> Any:
        if not _match(target, source) or not factors.layout == rows.layout == "C":
            return None

        def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
            code = _Emitter(context, builder, (target, args[0]))

            def emit(positions: list[Any]) -> None:
                slots = code.slots((source, args[3]), args[4], positions)
                sources = [code.register(slot) for slot in slots]
                with code.terms((rows, args[1]), (factors, args[2]), n_powers) as (row, powers):
                    first = builder.mul(row, row.type(n_powers))
                    for offset, power in enumerate(powers):
                        into = builder.add(first, row.type(offset))
                        code.add(code.slots((target, args[0]), into, positions), power, sources)

            code.across_row(emit)

        return numba.void(target, rows, factors, source, numba.intp), generate

    return intrinsic(typed)


add_row: Any = intrinsic(_add_row)
add_rows = _weighted_sums(1)
add_rows_and_squares = _weighted_sums(2)
spread_row = _weighted_copies(1)
spread_row_and_squares = _weighted_copies(2)
