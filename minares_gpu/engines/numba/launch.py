"""Compiling kernels, and spreading them over threads.

Each kernel is a serial C function. One parallel loop, `_spread`, calls any of them by its address, because
Numba takes several times longer to compile a parallel function than a serial one.
"""

from __future__ import annotations

import functools
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...loops import cached
from .kernels import DOTS, TILE

_POINTERS = 8


def padded(*addresses: int, after: int = 0) -> tuple[int, ...]:
    """A launch takes a fixed number of pointers: `after` others, these, and then nulls."""
    return addresses + (0,) * (_POINTERS - after - len(addresses))


@functools.cache
def compiled(kernel: Any, *pointees: np.dtype[Any]) -> Any:
    """The kernel as a C function, whose pointers point to these dtypes."""
    common = (types.int64, types.int64, types.CPointer(types.float64), *[types.float64] * 3)
    signature = types.void(*common, *(types.CPointer(numba.from_dtype(dtype)) for dtype in pointees))
    return cached(numba.cfunc, signature, kernel, "".join(f"_{dtype.name}" for dtype in pointees))


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function. Every C calling convention lets it ignore arguments beyond those it declares."""

    def code(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        values = [builder.extract_value(operands[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(operands[0], kind.as_pointer()), values)

    return types.void(address, arguments), code


def _spread(
    kernel: int, cuts: Any, sums: Any, a: float, b: float, c: float,
    p0: int, p1: int, p2: int, p3: int, p4: int, p5: int, p6: int, p7: int,
) -> float:  # fmt: skip
    """Run a kernel between each two cuts, put the totals of `sums` in its last row, and return the first."""
    address = np.int64(sums.ctypes.data)
    if len(cuts) == 2:
        _call(kernel, (cuts[0], cuts[1], address, a, b, c, p0, p1, p2, p3, p4, p5, p6, p7))
    else:
        for part in numba.prange(len(cuts) - 1):
            _call(kernel, (cuts[part], cuts[part + 1], address, a, b, c, p0, p1, p2, p3, p4, p5, p6, p7))
    first = second = third = fourth = 0.0
    for tile in range(len(sums) - 1):
        first, second = first + sums[tile, 0], second + sums[tile, 1]
        third, fourth = third + sums[tile, 2], fourth + sums[tile, 3]
    sums[-1, 0], sums[-1, 1], sums[-1, 2], sums[-1, 3] = first, second, third, fourth
    return first


@functools.cache
def launcher() -> Any:
    """`_spread`, compiled."""
    signature = types.float64(
        types.int64, types.int64[::1], types.float64[:, ::1], *[types.float64] * 3, *[types.int64] * _POINTERS
    )
    return cached(numba.njit, signature, _spread, "", parallel=True, nogil=True)


def sums_for(size: int) -> Any:
    """Room for the partial sums of vectors with `size` real entries."""
    return np.zeros((-(-size // TILE) + 1, DOTS))
