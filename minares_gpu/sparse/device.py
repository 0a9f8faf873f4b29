"""Launches of the kernels in primitives.cu."""

from __future__ import annotations

import functools
import re
import sys
from importlib import resources
from typing import Any

import numpy as np

from ..core.libraries import Array

THREADS, MAX_BLOCKS = 256, 4096
TILE = 256  # entries of a long segment that one thread takes
STEPS = 32  # that a thread climbs in a tree in one launch
_DTYPES = {"int": np.dtype("i4"), "Offset": np.dtype("i8"), "float": np.dtype("f4"), "double": np.dtype("f8")}


def primitives_source() -> str:
    kernels = (resources.files(__package__) / "primitives.cu").read_text()
    return f"constexpr int {THREADS = }, {TILE = }, {STEPS = };\n{kernels}"


@functools.cache
def _module() -> Any:
    return sys.modules["cupy"].RawModule(code=primitives_source(), options=("--std=c++17",))


@functools.cache
def _kernel(name: str) -> tuple[Any, list[tuple[int, bool, Any]]]:
    """The kernel; and for each array that it takes, its position, whether it is only read, and its dtype."""
    source = primitives_source()
    (parameters,) = re.findall(rf"KERNEL {name}\(([^)]*)\)", source)
    for macro, expansion in re.findall(r"#define (\w+) (.*)", source):
        parameters = parameters.replace(macro, expansion)
    declared = (re.search(r"(const )?(\w+)\*", parameter) for parameter in parameters.split(","))
    arrays = [(k, bool(found[1]), _DTYPES.get(found[2])) for k, found in enumerate(declared) if found]
    return _module().get_function(name), arrays


def launch(name: str, threads: int, *arguments: Any) -> None:
    """The arguments are Python integers and arrays. An input is converted if it is not as it is declared."""
    (kernel, arrays), passed = _kernel(name), list(arguments)
    for k, is_input, dtype in arrays:
        if not (passed[k].flags.c_contiguous and (dtype is None or passed[k].dtype == dtype)):
            assert is_input, f"argument {k} of {name} is not a contiguous array of {dtype}"
            passed[k] = sys.modules["cupy"].ascontiguousarray(passed[k], dtype)
    if threads:
        kernel((min(-(-threads // THREADS), MAX_BLOCKS),), (THREADS,), tuple(passed))


def reduce_segments(name: str, size: int, bounds: Array, *arguments: Any, columns: int = 1) -> Array:
    """Run a kernel on the segments of `size` entries. Its last argument, the results, is returned."""
    if size >= 2**31:
        raise MemoryError("A matrix of the set-up has over 2**31 entries.")
    tile_count, segments = size // TILE, bounds.size - 1
    common = segments, columns, bounds, sys.modules["cupy"].empty(tile_count * columns, np.int64), *arguments
    launch(name, tile_count * columns, tile_count, *common)
    launch(name, segments * columns, 0, *common)
    return arguments[-1]
