"""The products by a rectangular matrix or operator, and by its adjoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..core.libraries import Array, transpose
from ..core.space import Space
from .foreign import product_of
from .operator import is_matrix

Product = Callable[[Array], Array]


def products_of(B: Any, space: Space) -> tuple[Product, Product]:
    """Return v -> B v and u -> B^H u. A matrix must have the space's dtype already."""
    forward: Any = B.__matmul__ if is_matrix(B) else product_of(B)
    if forward is None or not (is_matrix(B) or hasattr(B, "rmatvec") or hasattr(B, "T")):
        raise TypeError("B must be a matrix, or an operator with matvec and rmatvec, or with @ and .T.")
    conj = space.xp.conj if space.is_complex else lambda u: u
    transposed = None if hasattr(B, "rmatvec") else transpose(B)

    def adjoint(u: Array) -> Array:
        try:
            return B.rmatvec(u) if transposed is None else conj(transposed @ conj(u))
        except NotImplementedError as error:
            raise TypeError("B must define rmatvec, the product by its adjoint.") from error

    return lambda v: space.xp.reshape(forward(v), (-1,)), lambda u: space.xp.reshape(adjoint(u), (-1,))
