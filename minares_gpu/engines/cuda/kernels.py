"""Compiling the kernels, and packing the structures that they take by value.

A raw kernel checks no argument. CuPy passes a Python int as 64 bits and a float as a double, so the kernels
take only those, and structures.
"""

from __future__ import annotations

import functools
import struct
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

THREADS = 256
RESIDENT_BLOCKS = 4  # per multiprocessor, which leaves 64 registers to a thread and lets a launch be one wave
MAX_UPDATES, MAX_DOTS, MAX_ROWS = 8, 4, 8
SOURCES = ("sums.cu", "vectors.cu", "products.cu", "steps.cu")
OPTIONS = ("--std=c++17",)


def source(dtype: np.dtype[Any], index: np.dtype[Any]) -> str:
    """All the kernels, for one dtype of values and one of indices."""
    lines = [
        f"using Real = {'float' if np.finfo(dtype).bits == 32 else 'double'};",
        f"using Index = {'int' if index.itemsize == 4 else 'long long'};",
        f"#define COMPLEX {int(dtype.kind == 'c')}",
        f"constexpr int {THREADS = }, {RESIDENT_BLOCKS = };",
        f"constexpr int {MAX_UPDATES = }, {MAX_DOTS = }, {MAX_ROWS = };",
    ]
    return "\n".join(lines + [(resources.files(__package__) / name).read_text() for name in SOURCES])


@functools.cache
def _module(dtype: np.dtype[Any], index: np.dtype[Any]) -> Any:
    import cupy

    return cupy.RawModule(code=source(dtype, index), options=OPTIONS)


def kernel(name: str, dtype: np.dtype[Any], index: Any = np.int32) -> Any:
    """A kernel for the current device. CuPy keeps the compiled code on disk."""
    return _module(dtype, np.dtype(index)).get_function(name)


class Structure:
    """A C structure of arrays, each given as a length and a format character, and padded with zeros."""

    def __init__(self, *arrays: tuple[int, str]) -> None:
        self._lengths = [length for length, _ in arrays]
        self._format = struct.Struct("".join(f"{length}{kind}" for length, kind in arrays) + "0q")
        self._dtype = np.dtype([("bytes", np.uint8, self._format.size)])

    def pack(self, *arrays: Sequence[float]) -> Any:
        values: list[float] = []
        for array, length in zip(arrays, self._lengths, strict=True):
            values += array
            values += [0] * (length - len(array))
        return np.frombuffer(self._format.pack(*values), self._dtype)
