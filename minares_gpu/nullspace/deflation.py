"""The deflation space: the null vectors that are known, and the engine that projects them out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ..core.libraries import Array
from ..engines.base import Engine, Update, Wrapper
from ..engines.scalars import Scalar
from ..engines.store import Vector
from ..operators.operator import Operator
from .sparse_basis import Basis


@dataclass(frozen=True, eq=False)
class Deflation:
    """Orthonormal null vectors: any number in `blocks`, and a few as the engine's own vectors in `basis`.

    Dots are real, so a complex null vector z enters the basis twice, as z and as i z. A `projector` stands
    for the whole null space, with no vectors at all.
    """

    engine: Engine
    blocks: tuple[Basis, ...] = ()
    basis: tuple[Vector, ...] = ()
    projector: Any = None
    defect: float = 0.0  # This is the largest ||Az||, as far as it turns z towards A's slowest modes.
    complete: bool = False  # There is no other null vector.
    is_laplacian: bool = False  # That is known from the signs of A's entries.
    found: int = 0  # So many searches by solving have succeeded in the current call.
    inexact: bool = False  # The vectors that the call began with are null to less than the working precision.
    by_components: bool = True  # No vector reaches over more than one connected component.

    def __len__(self) -> int:
        return len(self.basis) // (1 + self.engine.space.is_complex) + sum(one.count for one in self.blocks)

    def __bool__(self) -> bool:
        return bool(self.basis or self.projector or len(self))

    def on(self, engine: Engine) -> Deflation:
        return replace(self, engine=engine, basis=tuple(engine.wrap(z.data) for z in self.basis))

    def dense_vectors(self) -> list[Array]:
        return [z.data for z in self.basis[:: 1 + self.engine.space.is_complex]]

    def vectors(self, limit: int) -> list[Array]:
        """Return the first few null vectors, as dense arrays."""
        columns = [block.column(j) for block in self.blocks for j in range(min(block.count, limit))]
        return (columns + self.dense_vectors())[:limit]

    def remove_from(self, y: Vector, *, twice: bool = False) -> None:
        """Project the null vectors out of y.

        If y is nearly all null, it takes `twice` to reach full precision.
        """
        engine = self.engine
        if twice and not self.projector:
            self.remove_from(y)
        for block in (self.projector,) if self.projector else self.blocks:
            y.data -= block.project(engine.array(y))
        if self.basis:
            parts = engine.combine((), [(z, y) for z in self.basis])
            engine.combine(
                [Update(y, engine.negative(part), z) for z, part in zip(self.basis, parts, strict=True)]
            )

    def orthonormalise_against(self, y: Vector) -> float:
        """Make y a unit vector outside the null space, and return the norm that that part had."""
        self.remove_from(y, twice=True)
        return self.engine.normalise(y)

    def plus(self, z: Vector, defect: float = 0.0, *, is_found: bool = False) -> Deflation:
        """Return a deflation with a copy of the unit vector z as well, unless z depends on the others."""
        engine, new = self.engine, self.engine.allocate()
        engine.combine([Update(new, 1.0, z, 0.0)])
        if not self.orthonormalise_against(new) > engine.space.eps**0.5:
            return self
        times_i = [engine.wrap(1j * engine.array(new))] if engine.space.is_complex else []
        basis = (*self.basis, new, *times_i)
        larger = replace(self, basis=basis, defect=max(self.defect, defect), found=self.found + is_found)
        return replace(larger, by_components=False) if is_found else larger


def projected(deflation: Deflation, M: Operator) -> Operator:
    """P M P, where P removes the null space. A solve uses nothing else of M, so nothing else is checked."""
    if not deflation or M.diagonal is not None:
        return M

    def project(array: Array) -> Array:
        deflation.remove_from(y := deflation.engine.copy(Vector(array)))
        return y.data

    return Operator(M.name, lambda v: project(M(project(v))), eps=M.eps, scale=M.scale)


class DeflatedEngine(Wrapper):
    """Preconditions with P M P, where P removes the null space, so that a method's vectors never meet it."""

    def __init__(self, inner: Engine, deflation: Deflation) -> None:
        super().__init__(inner)
        self._deflation = deflation

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        if u is not None:
            self.combine([Update(y, self.negative(c), u)])
        self._deflation.remove_from(y)
        dot = self.inner.precondition(z, y)
        if self.M is None:
            return dot
        self._deflation.remove_from(z)  # M may be huge there, and would spoil the dot that it has just taken.
        return self.combine((), [(y, z)])[0]
