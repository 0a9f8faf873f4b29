"""Launches: their packing, their merging across columns, and their capture as a CUDA graph.

A raw kernel checks no argument. CuPy passes a Python int as 64 bits and a float as a double, so the kernels
take only those, arrays, and structures.
"""

from __future__ import annotations

import itertools
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from ..scalars import Dot, Root, Scalar, as_quotient
from .kernels import COLUMNS, THREADS

COEFFICIENT = "QqddQqddd"  # This is the layout of the structure `Coefficient` in sums.cu.
# This counts the captures that were "made", and each error by which one has failed.
captures = Counter[str]()
_COUNT = struct.Struct("q")


def _term(term: Root | Dot | float) -> tuple[int, int, float, float]:
    inner, floor = term if isinstance(term, Root) else (term, 0.0)
    return (
        (inner.address, inner.count, inner.total, floor) if isinstance(inner, Dot) else (0, 0, inner, floor)
    )


def coefficient(scalar: Scalar, scale: float = 1.0) -> tuple[float, ...]:
    """Return the fields of scale * scalar.

    Claim the launch's slots first, since that may free the scalar's slot.
    """
    top, bottom, factor = as_quotient(scalar)
    return *_term(top), *_term(bottom), scale * factor


class Launch(NamedTuple):
    """One column's launch has its `own` structure, and arguments in `common` with the other columns."""

    kernel: Any
    blocks: int
    own: bytes
    common: tuple[Any, ...]


def _packed(group: Sequence[Launch]) -> tuple[Any, tuple[Any, ...]]:
    kernel, blocks, own, common = group[0]
    size = _COUNT.size + COLUMNS * len(own)
    columns = b"".join([_COUNT.pack(len(group)), *[launch.own for launch in group]]).ljust(size, b"\0")
    return kernel, ((blocks * len(group),), (THREADS,), (np.frombuffer(columns, f"V{size}"), *common))


def submit(*columns: Launch) -> None:
    """Launch one kernel for some columns, on the current stream."""
    for first in range(0, len(columns), COLUMNS):
        kernel, arguments = _packed(columns[first : first + COLUMNS])
        kernel(*arguments)


def _merged(columns: Sequence[Sequence[Launch]]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Merge the launches at the same place in each column's sequence, where they are alike.

    The order is kept.
    """
    for launches in itertools.zip_longest(*columns):
        groups: dict[tuple[int, ...], list[Launch]] = {}
        for launch in filter(None, launches):
            groups.setdefault((id(launch.kernel), launch.blocks, id(launch.common)), []).append(launch)
        for group in groups.values():
            for first in range(0, len(group), COLUMNS):
                yield _packed(group[first : first + COLUMNS])


class LaunchSequence:
    """Launches that may recur. From the second time on they are one graph, unless the capture fails."""

    def __init__(self, columns: Sequence[Sequence[Launch]]) -> None:
        self._launches, self._executions = list(_merged(columns)), 0
        self._graph: Any = None

    def _submit(self) -> None:
        for kernel, arguments in self._launches:
            kernel(*arguments)

    def _capture(self) -> Any:
        """Capture the launches on a stream of their own, since the caller's may be the default one, which
        cannot be captured.
        """
        caller, side = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
        try:
            side.use()
            side.begin_capture()
            try:
                self._submit()
            finally:
                graph = side.end_capture()
            return graph
        finally:
            caller.use()

    def __call__(self) -> None:
        self._executions += 1
        if self._executions == 2 and len(self._launches) > 1:
            try:
                self._graph = self._capture()
                captures["made"] += 1
            except RuntimeError as error:
                captures[f"{type(error).__name__}: {error}"] += 1
        if self._graph is None:
            self._submit()
        else:
            self._graph.launch()
