"""The derivative of x = A^+ b, for a Hermitian A of constant rank (Golub and Pereyra, 1973).

With P = A^+, r = b - A x and Q = I - A P, the projector on the null space, it is

    dx = P db - P dA x + P P dA r + Q dA P x.

JAX asks for that, and PyTorch for its adjoint. Both are made of solves and products that are themselves
differentiable, which gives the higher derivatives.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from ..core.libraries import Array

NO_GRADIENT = (
    "x has no gradient, because A is not Hermitian itself. Remove the fixed unknowns, or solve a complex "
    "symmetric system in its real form."
)
Map: TypeAlias = Callable[[Array], Array]


def tangent(P: Map, A: Map, dA: Map, b: Array, x: Array, db: Array) -> Array:
    """dx, with its terms gathered so that it takes three solves."""
    turned = dA(P(x))
    return P(db - dA(x) + P(dA(b - A(x))) - A(turned)) + turned


def cotangent_terms(
    P: Map, A: Map, b: Array, x: Array, g: Array, y: Array, *, r_vanishes: bool, s_vanishes: bool
) -> list[tuple[Array, Array]]:
    """For the cotangent g of x, that of b is y = P g, and that of A the sum of u v^H over these (u, v).

    Each pair comes with its mirror image, which makes the sum Hermitian. A term costs no solve if its
    residual, r or s = g - A y, is known to vanish.
    """
    pairs = [(-y, x)]
    if not r_vanishes:
        pairs.append((P(y), b - A(x)))
    if not s_vanishes:
        pairs.append((g - A(y), P(x)))
    return [(first / 2, second) for u, v in pairs for first, second in ((u, v), (v, u))]
