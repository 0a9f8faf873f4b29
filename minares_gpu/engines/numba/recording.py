"""Launches that are recorded rather than run: to be run later, again, or beside those of other columns."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from ..scalars import DEFERRED, Dot, Root, Scalar, as_quotient
from .launches import LAUNCH, A

NULLS = (0,) * 8  # A launch has eight pointers, and these fill the unused ones.
_REGISTERS = bytes(8 * 192)  # The longest graph that is recorded needs fewer registers than this.


def address_of(buffer: array[Any]) -> int:
    return buffer.buffer_info()[0]


class Recording:
    """`registers` hold the numbers that it is given, its constants and its dots."""

    def __init__(self, inputs: int = 0) -> None:
        self.registers, self.launches = array("d", _REGISTERS), array("q")
        self.kernels: list[int] = []  # Recordings that have the same kernels can run as one batch.
        self.kept: list[Any] = []  # The launches point into these arrays, which must therefore stay alive.
        self._next = self._first = address_of(self.registers)
        self.inputs = self._claim(inputs)
        self._one = self._constant(1.0)

    def _claim(self, count: int) -> list[Dot]:
        first, self._next = self._next, self._next + 8 * count
        if self._next > self._first + len(_REGISTERS):
            raise OverflowError("The graph has too many dots.")
        return [Dot(address) for address in range(first, self._next, 8)]

    def _constant(self, value: float) -> int:
        address = self._claim(1)[0].address
        self.registers[(address - self._first) // 8] = value
        return address

    def _term(self, term: Root | Dot | float) -> tuple[int, float]:
        inner, floor = term if isinstance(term, Root) else (term, 0.0)
        if isinstance(inner, Dot):
            return inner.address, floor
        return self._one if inner == 1 else self._constant(inner), floor

    def _append(self, launch: array[int]) -> None:
        self.kept.append(launch)
        self.launches.append(address_of(launch))
        self.kernels.append(launch[0])

    def fill(self, target: int, scalar: Scalar, factor: float = 1.0) -> None:
        """Have factor * scalar written to an address when the graph gets here."""
        top, bottom, sign = as_quotient(scalar)
        (above, top_floor), (below, bottom_floor) = self._term(top), self._term(bottom)
        self._append(
            array("q", LAUNCH.pack(0, target, above, below, sign * factor, top_floor, bottom_floor, *NULLS))
        )

    def add(
        self,
        kernel: int,
        partition: int,
        dots: int,
        a: Scalar,
        scale: float,
        b: float,
        c: Scalar,
        *pointers: int,
    ) -> list[Dot]:
        """See `Launcher.launch`."""
        late_a, late_c = type(a) in DEFERRED, type(c) in DEFERRED
        numbers = 0.0 if late_a else scale * a, b, 0.0 if late_c else c
        launch = array("q", LAUNCH.pack(kernel, partition, dots, self._next, *numbers, *pointers))
        results = self._claim(dots)
        if late_a:
            self.fill(address_of(launch) + 8 * A, a, scale)
        if late_c:
            self.fill(address_of(launch) + 8 * (A + 2), c)
        self._append(launch)
        return results

    def close(self, dots: Sequence[Dot]) -> None:
        """End the recording.

        Afterwards `read(registers)` returns these dots, of which there must be at least two.
        """
        self.read = itemgetter(*[(dot.address - self._first) // 8 for dot in dots])

    def value(self, result: Any) -> Any:
        """Return what a pass returned, with numbers in the place of its dots."""
        if isinstance(result, Dot):
            return self.registers[(result.address - self._first) // 8]
        return result and [self.value(dot) for dot in result]
