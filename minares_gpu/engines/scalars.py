"""Numbers that the host has not seen yet: on a GPU, or on a graph that is being recorded."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, TypeAlias

# A float, or one of the classes below. Only an engine looks inside.
Scalar: TypeAlias = Any


class Dot:
    """`count` partial sums that a pass leaves at `address`; or, once that is 0, their `total`."""

    __slots__ = ("address", "count", "total")

    def __init__(self, address: int, count: int = 1) -> None:
        self.address, self.count, self.total = address, count, 0.0


class Root(NamedTuple):
    """The square root, or 0 unless the square is above a positive `floor`."""

    square: Dot | float
    floor: float


class Quotient(NamedTuple):
    """factor * top / bottom, or 0 if bottom is 0."""

    top: Root | Dot | float
    bottom: Root | Dot | float
    factor: float = 1.0


DEFERRED = (Dot, Root, Quotient)


def as_quotient(scalar: Scalar) -> Quotient:
    return scalar if type(scalar) is Quotient else Quotient(scalar, 1.0)


def value_of(scalar: Scalar) -> float:
    """Once every dot in it has its total."""
    match scalar:
        case Dot():
            return scalar.total
        case Root(square, floor):
            return math.sqrt(value_of(square)) if value_of(square) > floor else 0.0
        case Quotient(top, bottom, factor):
            return factor * (value_of(top) / value_of(bottom)) if value_of(bottom) else 0.0
    return scalar
