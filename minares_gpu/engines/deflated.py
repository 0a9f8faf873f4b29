"""A known null space, and the engine that keeps M's output clear of it."""

from __future__ import annotations

from collections.abc import Sequence

from ..libraries import Array
from .base import Engine, Scalar, Update, Vector, Wrapper


class NullSpace:
    """An orthonormal basis of the span of `columns`, which have norms near 1.

    Dots are real, so a complex null vector z enters twice, as z and as i z.
    """

    def __init__(self, engine: Engine, columns: Sequence[Array]) -> None:
        self._engine = engine
        self.basis: list[Vector] = []
        for column in columns:
            for phase in (1.0, 1j) if engine.space.is_complex else (1.0,):
                vector = engine.copy(engine.wrap(phase * column))
                self.remove_from(vector)
                self.remove_from(vector)  # once more makes Gram-Schmidt orthogonal to working precision
                if (norm := engine.norm(vector)) > engine.space.eps**0.5:
                    engine.scale(vector, 1 / norm)
                    self.basis.append(vector)

    def remove_from(self, *vectors: Vector) -> None:
        pairs = [(z, y) for y in vectors for z in self.basis]
        parts = self._engine.read(self._engine.combine((), pairs))
        self._engine.combine([Update(y, -part, z) for (z, y), part in zip(pairs, parts, strict=True)])


class Deflated(Wrapper):
    """Preconditions with P M P, where P removes the null space.

    y is cleaned after its use rather than before. It holds only one step's rounding errors along the null
    space, so that loses nothing, and all the dots can travel together.
    """

    def __init__(self, inner: Engine, nullspace: NullSpace) -> None:
        super().__init__(inner)
        self._nullspace = nullspace

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        dot = self.inner.precondition(z, y, c, u)
        self._nullspace.remove_from(y, z)
        return dot
