"""Operators scaled to norms near 1.

Scaling is by powers of two, so it is exact. It is what lets the methods square norms and compare them with
eps, whatever the units of the problem.
"""

from __future__ import annotations

from dataclasses import replace

from ..core.libraries import Array
from ..core.space import Space, exponent_of
from .operator import Operator


def scaled(operator: Operator, norm: float, space: Space) -> tuple[Operator, int]:
    """The operator with a norm in [1, 2), and the exponent that was taken out."""
    exponent = exponent_of(norm)
    if abs(exponent) <= 3 * space.safe_exponent // 2:
        return replace(operator, scale=2.0**-exponent), exponent

    # Near the ends of the dtype's range, the bare product of a tiny or a huge vector would be lost.
    def apply(vector: Array) -> Array:
        vector = space.scaled(vector, -exponent // 2)
        product = operator(vector) - operator.shift * vector
        return space.scaled(product, -exponent - (-exponent // 2))

    return Operator(operator.name, apply, eps=operator.eps, products=operator.products), exponent
