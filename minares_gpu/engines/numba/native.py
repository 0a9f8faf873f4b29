"""What compiled code needs beyond Numba's language: addresses, calls by address, and atomic words."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...core.jit import native

_WORD = ir.IntType(64)
_addresses: dict[tuple[Any, ...], int] = {}


def compiled(kernel: Any, *pointees: np.dtype[Any], **constants: int) -> int:
    """Return the address of the kernel as a C function, whose pointers point to these dtypes."""
    key = kernel, pointees, *constants.values()
    if key not in _addresses:
        common = (types.int64, types.int64, types.CPointer(types.float64), *[types.float64] * 3)
        signature = types.void(*common, *(types.CPointer(numba.from_dtype(dtype)) for dtype in pointees))
        label = "".join(dtype.str[1:] for dtype in pointees)
        _addresses[key] = native(kernel, label, lambda: signature, is_kernel=True, **constants).address
    return _addresses[key]


def _pointer_to(kind: Any) -> Any:
    def typing(_: Any, address: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            return builder.inttoptr(operands[0], context.get_value_type(signature.return_type))

        return types.CPointer(kind)(types.int64), code

    return intrinsic(typing)


words, doubles = _pointer_to(types.int64), _pointer_to(types.float64)


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function. Every C calling convention lets it ignore arguments beyond those it declares."""

    def code(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        values = [builder.extract_value(operands[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(operands[0], kind.as_pointer()), values)

    return types.void(address, arguments), code


@intrinsic
def peek(typing: Any, address: Any) -> Any:
    """Load the word at an address, with acquire ordering: all that its last writer did before becomes visible
    too.
    """

    def code(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(operands[0], _WORD.as_pointer()), "acquire", 8)

    return types.int64(types.int64), code


@intrinsic
def swap(typing: Any, address: Any, old: Any, new: Any) -> Any:
    """Compare and swap: change the word at an address from `old` to `new`, and tell whether it was `old`."""

    def code(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        pointer = builder.inttoptr(operands[0], _WORD.as_pointer())
        return builder.extract_value(builder.cmpxchg(pointer, operands[1], operands[2], "seq_cst"), 1)

    return types.boolean(types.int64, types.int64, types.int64), code
