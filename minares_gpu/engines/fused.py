"""What the engines with kernels of their own have in common."""

from __future__ import annotations

from abc import abstractmethod
from typing import Protocol

from ..inputs.operators import Operator
from ..space import Space
from .base import Engine, Scalar, Vector

BLOCK = 7


class Product(Protocol):
    def multiply(self, y: Vector, v: Vector, a: Scalar, c: Scalar, u: Vector) -> Scalar:
        """`Engine.multiply` for one operator. u is not read if c is 0."""


class FusedEngine(Engine):
    """A diagonal M is applied within the orthogonalisation; any other is one more product."""

    def __init__(self, space: Space, A: Operator, M: Operator | None) -> None:
        super().__init__(space, A, M)
        self._a, self._m = self.product(A), None
        self._diagonal, self._scale = Vector(None), 0.0
        if M is not None and M.diagonal is not None:
            # Kernels see a complex vector as a real one, so each entry is needed twice.
            self._diagonal = self.wrap((1 + 1j) * M.diagonal if space.is_complex else M.diagonal)
            self._scale = M.scale
        elif M is not None:
            self._m = self.product(M)
        # Where a product may be dear, none is taken ahead.
        if A.csr is not None and (M is None or M.csr is not None or M.diagonal is not None):
            self.block = BLOCK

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
        if self._m is None:
            return self.sweep(z, y, c if u else 0.0, u or y, self._scale, self._diagonal)
        if u is not None:
            self.sweep(y, y, c, u, 0.0, y)
        return self._m.multiply(z, y, 1.0, 0.0, y)
