"""Launches of the kernels in primitives.cu."""

from __future__ import annotations

import functools
import re
import sys
from importlib import resources
from typing import Any

import numpy as np

from ..core.libraries import Array

OPTIONS = ("--std=c++17",)
THREADS, MAX_BLOCKS = 256, 4096  # This grid fills any current GPU, and its threads loop over larger arrays.
# One thread takes TILE entries of a long segment, or so many tiles. Up to UNTILED of
# either are not cut further.
TILE, UNTILED = 256, 2**13
STEPS = 32  # A thread climbs at most this many steps of a tree in one launch.
_DTYPES = {"int": np.dtype("i4"), "Offset": np.dtype("i8"), "float": np.dtype("f4"), "double": np.dtype("f8")}


def prelude() -> str:
    text = (resources.files(__package__) / "prelude.cu").read_text()
    return f"constexpr int {THREADS = }, {TILE = }, {STEPS = };\n{text}"


def primitives_source() -> str:
    return prelude() + (resources.files(__package__) / "primitives.cu").read_text()


@functools.cache
def _module() -> Any:
    return sys.modules["cupy"].RawModule(code=primitives_source(), options=OPTIONS)


@functools.cache
def _kernel(name: str) -> tuple[Any, list[tuple[int, bool, Any]]]:
    """Return the kernel, and for each array that it takes: its position, whether it is only read, and its
    dtype.
    """
    source = primitives_source()
    (parameters,) = re.findall(rf"KERNEL {name}\(([^)]*)\)", source)
    for macro, expansion in re.findall(r"#define (\w+) (.*)", source):
        parameters = parameters.replace(macro, expansion)
    declared = (re.search(r"(const )?(\w+)\*", parameter) for parameter in parameters.split(","))
    arrays = [(k, bool(found[1]), _DTYPES.get(found[2])) for k, found in enumerate(declared) if found]
    return _module().get_function(name), arrays


def launch(name: str, threads: int, *arguments: Any) -> None:
    """The arguments are Python integers, arrays and None. An input is converted to its declared type."""
    (kernel, arrays), passed = _kernel(name), list(arguments)
    for k, is_input, dtype in arrays:
        if (array := passed[k]) is None:
            passed[k] = 0
        elif not (array.flags.c_contiguous and (dtype is None or array.dtype == dtype)):
            assert is_input, f"argument {k} of {name} is not a contiguous array of {dtype}"
            passed[k] = sys.modules["cupy"].ascontiguousarray(array, dtype)
    run(kernel, threads, *passed)


def run(kernel: Any, threads: int, *arguments: Any) -> None:
    if threads:
        kernel((min(-(-threads // THREADS), MAX_BLOCKS),), (THREADS,), arguments)


def reduce_segments(name: str, size: int, bounds: Array, *arguments: Any, columns: int = 1) -> Array:
    """Run a kernel on the segments of `size` entries. Its last argument, the results, is returned."""
    if size >= 2**31:
        raise MemoryError("A matrix of the set-up has over 2**31 entries.")
    spans = [TILE ** (level + 1) for level in range(3) if size // TILE**level > UNTILED]
    tiles = (
        sys.modules["cupy"].ndarray(sum(size // span for span in spans) * columns, np.int64)
        if spans
        else None
    )
    for levels, span in enumerate([*spans, 0]):
        threads = (size // span if span else bounds.size - 1) * columns
        launch(name, threads, size, levels, span, bounds.size - 1, columns, bounds, tiles, *arguments)
    return arguments[-1]
