"""The engine that wraps a local one on each MPI rank, and adds the halos and the global sums."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..operators.operator import Operator
from .base import MAX_WIDTH, Call, Engine, Pair, Recurrence, Update, Wrapper
from .scalars import Scalar
from .store import Vector


@dataclass(eq=False, slots=True)
class _Share:
    """This rank's part of a dot."""

    local: Scalar
    of_halo: float = 0.0
    total: float | None = None


class Distributed(Wrapper):
    """Dots wait until one of them is needed, and then all travel in one all-reduce."""

    def __init__(self, inner: Engine, a_halo: Any, m_halo: Any) -> None:
        super().__init__(inner)
        self.name, self.block, self.remote = "distributed", min(self.space.comm.allgather(inner.block)), True
        self.runs_ahead = all(self.space.comm.allgather(inner.runs_ahead))
        self._a_halo, self._m_halo = a_halo, m_halo
        self._waiting: list[_Share] = []

    def use(self, M: Operator | None) -> None:
        super().use(M)
        self.runs_ahead = all(self.space.comm.allgather(self.runs_ahead))

    def width(self) -> int:
        return MAX_WIDTH // 2  # One launch takes this many, if the local engine is CUDA's.

    def _share(self, local: Scalar, of_halo: float = 0.0) -> _Share:
        self._waiting.append(_Share(local, of_halo))
        return self._waiting[-1]

    def _value(self, scalar: Scalar) -> Any:
        if not isinstance(scalar, _Share):
            return scalar
        if scalar.total is None:
            shares, self._waiting = self._waiting, []
            parts = self.inner.read([share.local for share in shares])
            mine = [
                self.space.scalar(part + share.of_halo) for part, share in zip(parts, shares, strict=True)
            ]
            for share, total in zip(shares, self.space.comm.sum(mine), strict=True):
                share.total = total
        return scalar.total

    def _with_halo(self, name: str, calls: Sequence[Call], halo: Any, factors: list[float]) -> list[Scalar]:
        """Local products, during which the ghosts of all columns travel in one message to each neighbour."""
        if halo is None:
            return [self._share(local) for local in self.inner.batched(name, calls)]
        halo.send(*(call[1].data for call in calls))
        dots = self.inner.batched(name, calls)
        return [
            self._share(dots[j], halo.add_to(y.data, factors[j], v.data, j))
            for j, (y, v, *_) in enumerate(calls)
        ]

    def batched(self, name: str, calls: Sequence[Call]) -> list[Any]:
        value = self._value
        match name:
            case "multiply":
                calls = [(y, v, value(a), value(c), u) for y, v, a, c, u in calls]
                return self._with_halo(name, calls, self._a_halo, [call[2] * self.A.scale for call in calls])
            case "precondition":
                calls = [(z, y, value(c), u) for z, y, c, u in calls]
                if self.M is None or self._m_halo is None:
                    return self._with_halo(name, calls, None, [])
                self.subtract_first(calls)
                calls = [(z, y, 0.0, None) for z, y, _, _ in calls]
                return self._with_halo(name, calls, self._m_halo, [self.M.scale] * len(calls))
            case "combine":
                calls = [
                    ([Update(y, value(a), x, value(b)) for y, a, x, b in updates], dots)
                    for updates, dots in calls
                ]
                return [list(map(self._share, dots)) for dots in self.inner.batched(name, calls)]
            case "update_directions":
                return self.inner.batched(name, calls)
        return self._each(name, calls)

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self.batched("multiply", [(y, v, a, c, u)])[0]

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        return self.batched("precondition", [(z, y, c, u)])[0]

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        return self.batched("combine", [(updates, dots)])[0]

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return [self._value(scalar) for scalar in scalars]

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return Engine.quotient(self, self._value(a), self._value(b))

    def negative(self, a: Scalar) -> Scalar:
        return -self._value(a)

    def sqrt(self, a: Scalar) -> Scalar:
        return Engine.sqrt(self, self._value(a))

    def compile(self, recurrence: Recurrence) -> Callable[[float, float, float], Any]:
        return recurrence.advance  # Ranks may have different local engines, but must round alike.
