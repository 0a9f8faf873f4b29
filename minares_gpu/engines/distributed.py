"""The engine that wraps a local one on each MPI rank, and adds the halos and the global sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..inputs.operators import Operator
from .base import Engine, Pair, Scalar, Update, Vector, Wrapper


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
        self.name, self.block = "distributed", min(self.space.team.gather(inner.block))
        self.runs_ahead = all(self.space.team.gather(inner.runs_ahead))
        self._a_halo, self._m_halo = a_halo, m_halo
        self._waiting: list[_Share] = []

    def use(self, M: Operator | None) -> None:
        super().use(M)
        self.runs_ahead = all(self.space.team.gather(self.runs_ahead))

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
            for share, total in zip(shares, self.space.team.sum(mine), strict=True):
                share.total = total
        return scalar.total

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        a, c = self._value(a), self._value(c)
        if self._a_halo is None:
            return self._share(self.inner.multiply(y, v, a, c, u))
        self._a_halo.send(v.data)
        local = self.inner.multiply(y, v, a, c, u)
        return self._share(local, self._a_halo.add_to(y.data, a * self.A.scale, v.data))

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        c = self._value(c)
        if self.M is None or self._m_halo is None:
            return self._share(self.inner.precondition(z, y, c, u))
        if u is not None:
            self.inner.combine([Update(y, -c, u)])
        self._m_halo.send(y.data)
        local = self.inner.precondition(z, y)
        return self._share(local, self._m_halo.add_to(z.data, self.M.scale, y.data))

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        known = [Update(y, a, x, self._value(b)) for y, a, x, b in updates]
        return [self._share(local) for local in self.inner.combine(known, dots)]

    def read(self, scalars: Sequence[Scalar]) -> Sequence[float]:
        return [self._value(scalar) for scalar in scalars]

    def quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return Engine.quotient(self, self._value(a), self._value(b))

    def sqrt(self, a: Scalar) -> Scalar:
        return Engine.sqrt(self, self._value(a))
