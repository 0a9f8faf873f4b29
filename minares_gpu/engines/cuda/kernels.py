"""Compiling the kernels."""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import numpy as np

# A block of 256 threads divides the limit of threads on a multiprocessor of every supported GPU.
THREADS = 256
# So many blocks share a multiprocessor. That leaves 64 registers to a thread, and lets a launch be one wave.
RESIDENT_BLOCKS = 4
MAX_UPDATES, MAX_DOTS, MAX_ROWS = 8, 4, 8  # These bound the arrays in the kernels' argument structures.
COLUMNS = 8  # The arguments of this many columns fit in the 4 KB that a launch may have.
SEGMENT = 256  # One warp takes this many stored entries of a long row.
CHUNK = 8192  # In a cycle, one block of threads takes this many.
SOURCES = ("sums.cu", "vectors.cu", "products.cu", "passes.cu")
OPTIONS = ("--std=c++17",)


def source(dtype: np.dtype[Any], index: np.dtype[Any]) -> str:
    """All the kernels, for one dtype of values and one of indices."""
    lines = [
        f"using Real = {'float' if np.finfo(dtype).bits == 32 else 'double'};",
        f"using Index = {'int' if index.itemsize == 4 else 'long long'};",
        f"#define COMPLEX {int(dtype.kind == 'c')}",
        f"constexpr int {THREADS = }, {RESIDENT_BLOCKS = }, {SEGMENT = }, {CHUNK = };",
        f"constexpr int {MAX_UPDATES = }, {MAX_DOTS = }, {MAX_ROWS = }, {COLUMNS = };",
    ]
    return "\n".join(lines + [(resources.files(__package__) / name).read_text() for name in SOURCES])


@functools.cache
def _module(dtype: np.dtype[Any], index: np.dtype[Any]) -> Any:
    import cupy

    return cupy.RawModule(code=source(dtype, index), options=OPTIONS)


def kernel(name: str, dtype: np.dtype[Any], index: Any = np.int32) -> Any:
    """A kernel for the current device. CuPy keeps the compiled code on disk."""
    return _module(dtype, np.dtype(index)).get_function(name)
