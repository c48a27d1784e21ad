"""Eight numbers at a time, for kernels.

numba vectorises only long loops, and the rows of our thin arrays are short. LLVM maps these
operations to the vector instructions of whatever processor it compiles for. Positions count the
elements of a C-contiguous array, and are not checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
# Callers leave out the first argument, which numba supplies.
_operation: Callable[..., Callable[..., Any]] = intrinsic


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    return builder.bitcast(element, context.get_value_type(_Lanes(kind.dtype)).as_pointer())


def _is_packed(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


@_operation
def load(_: Any, array: Any, position: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=1)

    return (_Lanes(array.dtype)(array, types.intp), emit) if _is_packed(array) else None


@_operation
def zeros(_: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return _Lanes(like.dtype)(like), emit


@_operation
def store(_: Any, array: Any, position: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=1)

    signature = types.void(array, types.intp, _Lanes(array.dtype))
    return (signature, emit) if _is_packed(array) else None


@_operation
def add_scaled(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """`total + factor * lanes`, for a number `factor`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank, first = arguments[0].type(None), ir.IntType(32)(0)
        everywhere = ir.VectorType(first.type, LANES)(None)
        one = builder.insert_element(blank, arguments[1], first)
        factors = builder.shuffle_vector(one, blank, everywhere)
        product = builder.fmul(factors, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return total(total, total.dtype, total), emit
