"""What the engines with kernels of their own have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol, TypeAlias

from ..inputs.operators import Operator
from ..space import Space
from .base import Engine, Scalar, Vector
from .plan import Plan

BLOCK = 7
Program: TypeAlias = Callable[[int, int], None]  # takes the addresses of its target and its source


class Product(Protocol):
    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        """`Engine.multiply` for one operator. u is not read if c is 0."""


class FusedEngine(Engine):
    """A diagonal M is applied within the orthogonalisation; any other is one more product."""

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        super().__init__(space, A, M)
        self._a = self.product(A)
        self.use(M)
        if A.csr is not None and (self.runs_ahead or (M is not None and M.plan is not None)):
            self.block = BLOCK

    def use(self, M: Operator | None) -> None:
        self.M, self._diagonal, self._scale = M, Vector(None), 0.0
        self._m: Product | None = None
        self._cycle: Program | None = None
        if M is not None and M.diagonal is not None:
            # Kernels see a complex vector as a real one, so each entry is needed twice.
            self._diagonal = self.wrap((1 + 1j) * M.diagonal if self.space.is_complex else M.diagonal)
            self._scale = M.scale
        elif M is not None and M.plan is not None:
            self._cycle = self.program(M.plan)
        elif M is not None:
            self._m = self.product(M)
        self.runs_ahead = M is None or M.csr is not None or M.diagonal is not None

    @abstractmethod
    def program(self, plan: Plan) -> Program:
        """The plan, ready to run."""

    @abstractmethod
    def product(self, operator: Operator) -> Product:
        """The fastest way to multiply by `operator`."""

    @abstractmethod
    def sweep(self, z: Vector, y: Vector, c: Scalar, u: Vector, scale: float, diagonal: Vector) -> Scalar:
        """`precondition` with M = scale * diagonal; with no M, and z not touched, if `scale` is 0."""

    def multiply(
        self, y: Vector, v: Vector, a: Scalar = 1.0, c: Scalar = 0.0, u: Vector | None = None
    ) -> Scalar:
        return self._a.multiply(y, v, a, c if u else 0.0, u or v)

    def precondition(self, z: Vector, y: Vector, c: Scalar = 0.0, u: Vector | None = None) -> Scalar:
        if self._m is None and self._cycle is None:
            return self.sweep(z, y, c if u else 0.0, u or y, self._scale, self._diagonal)
        if u is not None:
            self.sweep(y, y, c, u, 0.0, y)
        if self._m is not None:
            return self._m.multiply(z, y, 1.0, 0.0, y)
        assert self._cycle is not None
        self._cycle(z.address, y.address)
        return self.combine((), [(y, z)])[0]
