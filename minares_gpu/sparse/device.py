"""Launches of the kernels in primitives.cu."""

from __future__ import annotations

import functools
import sys
from importlib import resources
from typing import Any

import numpy as np

from ..core.libraries import Array, module_of

THREADS, TILE, MAX_BLOCKS = 256, 256, 4096


def primitives_source() -> str:
    kernels = (resources.files(__package__) / "primitives.cu").read_text()
    return f"constexpr int {THREADS = }, {TILE = };\n{kernels}"


@functools.cache
def _module() -> Any:
    return sys.modules["cupy"].RawModule(code=primitives_source(), options=("--std=c++17",))


def launch(name: str, threads: int, *arguments: Any) -> None:
    """The arguments are Python integers and contiguous arrays, whose types nothing checks."""
    if threads:
        _module().get_function(name)((min(-(-threads // THREADS), MAX_BLOCKS),), (THREADS,), arguments)


def reduce_segments(name: str, values: Array, bounds: Array) -> Array:
    """Of 64-bit `values` in two dimensions."""
    xp, (size, columns), segments = module_of(values), values.shape, bounds.size - 1
    tiles, results = (xp.empty((count, columns), values.dtype) for count in (size // TILE, segments))
    launch(name, tiles.size, size // TILE, columns, 0, values, 0, tiles)
    launch(name, results.size, segments, columns, bounds.astype(np.int64), values, tiles, results)
    return results
