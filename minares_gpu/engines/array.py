"""The engine that uses the array API standard alone. It runs anywhere, and is the oracle for the others.

Augmented assignments work in place where the library allows, and rebind the box where it does not.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..core.libraries import Array
from .base import DirectionUpdate, Engine, Pair, Update
from .scalars import Scalar
from .store import Vector

# OpenBLAS takes a longer dot on several threads, and on a busy machine it then waits for each to get a core.
SERIAL = 8192


def _recur(terms: list[Vector], source: Vector, c1: float, c2: float) -> None:
    newest, oldest = terms
    oldest.data *= c2
    oldest.data += c1 * newest.data
    oldest.data += source.data
    terms.reverse()


class ArrayEngine(Engine):
    name = "array"

    def _dot(self, u: Vector, v: Vector) -> float:
        space = self.space
        if space.library == "numpy" and space.size > SERIAL:
            whole = space.size - space.size % SERIAL
            rows = space.xp.vecdot(u.data[:whole].reshape(-1, SERIAL), v.data[:whole].reshape(-1, SERIAL))
            product = rows.sum() + space.xp.vecdot(u.data[whole:], v.data[whole:])
        else:
            product = space.xp.vecdot(u.data, v.data)
        return space.scalar(space.xp.real(product) if space.is_complex else product)

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        A = self.A
        product = A(v.data)
        if A.shift:
            product = product - A.shift * v.data
        if A.matrix is None or A.ready:  # The product may be the input, or a part of an array that is kept.
            product = product * (a * A.scale)
        else:
            product *= a * A.scale
        if u is y:
            y.data *= -c
            y.data += product
        else:
            if u is not None:
                product -= c * u.data
            y.data = product
        return self._dot(v, y)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        if u is not None:
            y.data -= c * u.data
        if self.M is not None:
            z.data = self.M.scale * self.M(y.data)
        return self._dot(y, z)

    def combine(self, updates: Sequence[Update], dots: Sequence[Pair] = ()) -> list[Scalar]:
        for y, a, x, b in updates:
            if not b:
                y.data = a * x.data if a else self.space.zeros()
                continue
            term = x.data if a == 1 and x is not y else a * x.data
            if b != 1:
                y.data *= b
            y.data += term
        return [self._dot(u, v) for u, v in dots]

    def update_directions(
        self, x: Vector, w: list[Vector], d: list[Vector], rows: Sequence[DirectionUpdate]
    ) -> None:
        for v, (d1, d2, step, w1, w2) in rows:
            if d:
                _recur(d, w[0], d1, d2)
            x.data += step * (d or w)[0].data
            _recur(w, v, w1, w2)

    def allocate(self) -> Vector:
        return Vector(self.space.zeros())

    def wrap(self, array: Array) -> Vector:
        return Vector(array)
