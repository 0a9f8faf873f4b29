"""Numbers that stay on the device until the host asks for them. This is the host's side of sums.cu."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from ...space import Space
from ..base import Scalar
from .kernels import RESIDENT_BLOCKS, THREADS, Structure, kernel

SLOTS = 64
MAX_BLOCKS = 1024  # each block adds up the partial sums of all, so their number must stay small

_COEFFICIENT = Structure((1, "Q"), (2, "d"), (1, "Q"), (2, "d"))


class Dot:
    """Partial sums in the slot at `address`; or, once that is 0, their `total`."""

    __slots__ = ("address", "total")

    def __init__(self, address: int) -> None:
        self.address, self.total = address, 0.0


class Root(NamedTuple):
    square: Dot | float
    floor: float


class Quotient(NamedTuple):
    top: Root | Dot | float
    bottom: Root | Dot | float


def _term(term: Root | Dot | float) -> tuple[tuple[int], tuple[float, float]]:
    inner, floor = term if isinstance(term, Root) else (term, 0.0)
    return ((inner.address,), (inner.total, floor)) if isinstance(inner, Dot) else ((0,), (inner, floor))


def coefficient(scalar: Scalar) -> Any:
    """A scalar as a kernel takes it. Claim the launch's slots first: that may free the scalar's."""
    top, bottom = scalar if isinstance(scalar, Quotient) else (scalar, 1.0)
    return _COEFFICIENT.pack(*_term(top), *_term(bottom))


def _value(scalar: Scalar) -> float:
    match scalar:
        case Dot():
            return scalar.total
        case Root(square, floor):
            return math.sqrt(_value(square)) if _value(square) > floor else 0.0
        case Quotient(top, bottom):
            return _value(top) / _value(bottom) if _value(bottom) else 0.0
    return scalar


class Grid:
    """The blocks that every launch of an engine has, and the slots in which they leave partial sums."""

    def __init__(self, space: Space, threads_wanted: int) -> None:
        self.dtype, self.size = space.dtype, space.size * (2 if space.is_complex else 1)
        resident = RESIDENT_BLOCKS * space.device.attributes["MultiProcessorCount"]
        self._blocks = max(1, min(-(-threads_wanted // THREADS), resident, MAX_BLOCKS))
        self._slots, self._totals = (
            cupy.empty((SLOTS, self._blocks), np.float64),
            cupy.empty(SLOTS, np.float64),
        )
        self._finish = kernel("finish_sums", self.dtype)
        self._pending: list[Dot] = []

    def launch(self, function: Any, *arguments: Any) -> None:
        """On the current stream."""
        function((self._blocks,), (THREADS,), (self.size, *arguments))

    def claim(self, count: int) -> list[Dot]:
        """Consecutive slots for the next launch."""
        if len(self._pending) + count > SLOTS:
            self.read(())
        step, first = 8 * self._blocks, len(self._pending)
        dots = [Dot(self._slots.data.ptr + step * slot) for slot in range(first, first + count)]
        self._pending += dots
        return dots

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        """Total every slot in use, in one launch and one transfer, and free them."""
        if count := len(self._pending):
            self._finish((count,), (THREADS,), (self._totals, self._slots, self._blocks))
            for dot, total in zip(self._pending, self._totals[:count].get().tolist(), strict=True):
                dot.address, dot.total = 0, total
            self._pending = []
        return [_value(scalar) for scalar in scalars]
