"""Conversion between the user's units and the driver's, in which A, M and b all have norms near 1."""

from __future__ import annotations

from ..core.libraries import Array
from ..core.space import exponent_of
from ..engines.base import Engine
from ..engines.store import Vector


class Units:
    """Every factor is a power of two, so nothing is rounded. No other part of the driver knows one."""

    def __init__(self, engine: Engine, a_exponent: int, b: Array) -> None:
        self._engine, self._space = engine, engine.space
        self._a, self._b = a_exponent, exponent_of(self._space.peak(b))
        self._x = self._b - self._a

    def b_in(self, b: Array) -> tuple[Vector, float]:
        """Return b, which is copied only if its range demands it, and a factor to apply in passing."""
        if abs(self._b) > self._space.safe_exponent:
            return self._engine.wrap(self._space.scaled(b, -self._b)), 1.0
        return self._engine.wrap(b), 2.0**-self._b

    def x_in(self, x0: Array) -> Vector:
        x = self._engine.copy(self._engine.wrap(x0))
        self._engine.scale(x, *self._space.factors(-self._x))
        return x

    def x_out(self, x: Vector) -> Array:
        """Return x in the user's units. The vector is scaled in place, and is not to be used again."""
        self._engine.scale(x, *self._space.factors(self._x))
        return self._engine.array(x)

    def round_trip(self, x: Vector) -> None:
        """Let x overflow or underflow as it would on its way out."""
        if abs(self._x) > self._space.safe_exponent:
            self._engine.scale(x, *self._space.factors(self._x), *self._space.factors(-self._x))

    def norms_in(self, r: float, ar: float) -> tuple[float, float]:
        return self._space.ldexp(r, -self._b), self._space.ldexp(ar, -self._b - self._a)

    def norms_out(self, r: float, ar: float, a: float) -> list[float]:
        exponents = self._b, self._b + self._a, self._a
        return [float(self._space.ldexp(*pair)) for pair in zip((r, ar, a), exponents, strict=True)]

    def estimates_out(self, r: float, ar: float, m: int) -> tuple[float, float]:
        """These are in M's norm, which carries half of M's exponent; and ||Ar|| holds one more M."""
        half, odd = divmod(m, 2)
        factor, exponent = 2**0.5 if odd else 1.0, self._b + half
        ldexp = self._space.ldexp
        return float(ldexp(factor * r, exponent)), float(ldexp(factor * ar, exponent + self._a + m))
