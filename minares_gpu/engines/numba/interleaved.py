"""SIMD across the columns of a batch, rather than down a vector.

A batch is named by an integer. If that is positive, it is the address of rows of INTERLEAVED entries, so that
one cache line serves all columns. If it is negative, it is minus the address of the columns' own addresses.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import Simd

INTERLEAVED = 8  # Eight doubles fill a cache line.

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _transfer(builder: Any, batch: Any, row: Any, lanes: Any, *, storing: bool) -> Any:
    """Emit code that stores the lanes or loads over them, and return the lanes."""
    kind, result = lanes.type, cgutils.alloca_once_value(builder, lanes)
    with builder.if_else(builder.icmp_signed(">", batch, _INT64(0)), likely=True) as (batched, apart):
        with batched:
            memory = builder.gep(builder.inttoptr(batch, kind.as_pointer()), [row])
            source, target = (result, memory) if storing else (memory, result)
            builder.store(builder.load(source, align=1), target, align=1)
        with apart:
            columns = builder.inttoptr(builder.neg(batch), kind.element.as_pointer().as_pointer())
            for lane in range(INTERLEAVED):
                entry = builder.gep(builder.load(builder.gep(columns, [_INT64(lane)])), [row])
                if storing:
                    builder.store(builder.extract_element(lanes, _INT32(lane)), entry, align=1)
                else:
                    lanes = builder.insert_element(lanes, builder.load(entry, align=1), _INT32(lane))
            builder.store(lanes, result)
    return builder.load(result)


@intrinsic
def zero_row(typing: Any, like: Any) -> Any:
    """Return a row of zeros, of the type that `like` points to."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Simd(like.dtype, INTERLEAVED)(like), code


@intrinsic
def load_row(typing: Any, batch: Any, row: Any, like: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = context.get_value_type(signature.return_type)(None)
        return _transfer(builder, arguments[0], arguments[1], zero, storing=False)

    return Simd(like.dtype, INTERLEAVED)(types.int64, types.int64, like), code


@intrinsic
def store_row(typing: Any, batch: Any, row: Any, lanes: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _transfer(builder, *arguments, storing=True)

    return types.void(types.int64, types.int64, lanes), code
