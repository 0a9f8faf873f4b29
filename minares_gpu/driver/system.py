"""The scaled system A x = b, and its true residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines.base import Vector
from ..libraries import Array
from ..problem import Problem
from .judge import Reading
from .units import Units


class Residual(NamedTuple):
    """A right-hand side as a run takes it over: scaled from `size` to 1 in M's norm, and with z = M r."""

    r: Vector
    z: Vector
    size: float


class Iterate(NamedTuple):
    x: Vector
    residual: Residual  # outside the known null space; valid until a run starts from it
    seen: Reading


class System:
    def __init__(self, problem: Problem, units: Units, b: Array, x0: Array | None) -> None:
        self.problem, self.engine, self.space, self.units = problem, problem.engine, problem.space, units
        self._b, self._b_factor = units.b_in(b)
        self.b_norm = self._b_factor * self.engine.norm(self._b)
        self.x0 = x0 if x0 is not None and self.b_norm and self.space.peak(x0) else None
        self.a_norm, self.split_norm = problem.a_norm, problem.split_norm

    @property
    def eps(self) -> float:
        """The relative rounding error of a product, which a shift enlarges by cancellation."""
        return self.space.eps * (1 + self.problem.shift / (self.a_norm or math.inf))

    def learn(self, split_norm: float) -> None:
        """Take a better lower bound of the norm from a run."""
        self.split_norm = max(self.split_norm, split_norm)
        if self.engine.M is None:
            self.a_norm = self.split_norm = max(self.a_norm, self.split_norm)

    def start(self) -> Iterate:
        if self.x0 is None:
            return self.measure(self.engine.zeros())
        x = self.units.x_in(self.x0)
        if not math.isfinite(self.engine.norm(x)):
            raise ValueError("x0 is so much larger than ||b|| / ||A|| that A x0 overflows. Leave x0 out.")
        return self.measure(x)

    def ab_norm(self) -> float:
        with self.engine.scope():
            return self._gain(self.engine.copy(self._b, self._b_factor))

    def weigh(self, r: Vector, norm: float) -> Residual:
        """From a unit r and the norm that it had. The size is 0 if M is not positive there."""
        engine = self.engine
        if engine.M is None or not 0 < norm < math.inf:
            return Residual(r, r, norm)
        z = engine.empty()
        (square,) = engine.read([engine.precondition(z, r)])
        if not 0 < square < math.inf:
            return Residual(r, z, 0.0 if square <= 0 else math.nan)
        engine.scale(r, square**-0.5)
        engine.scale(z, square**-0.5)
        return Residual(r, z, norm * square**0.5)

    def measure(self, x: Vector) -> Iterate:
        """Make x exactly what the user would be given, and compute its true residual."""
        engine, problem, nullspace = self.engine, self.problem, self.problem.nullspace
        if nullspace is not None:
            nullspace.remove_from(x)
        self.units.round_trip(x)
        x_norm = engine.norm(x)
        if 0 < x_norm < math.inf:
            r = engine.empty()
            engine.multiply(r, x, -1.0, -self._b_factor, self._b)
        else:
            r = engine.copy(self._b, self._b_factor)
        r_norm = outside = engine.normalise(r)
        gain = self._gain(r) if 0 < r_norm < math.inf else 0.0
        if self.a_norm < gain < math.inf:
            self.a_norm = gain
        self.learn(0.0)

        if nullspace is not None and 0 < r_norm < math.inf:
            nullspace.remove_from(r)
            nullspace.remove_from(r)  # r may have been nearly all null
            outside *= engine.normalise(r)
        residual, weighted_gain, null_defect = self.weigh(r, outside), gain, 0.0
        if (nullspace is not None or engine.M is not None) and 0 < residual.size < math.inf:
            weighted_gain, null_defect = self._weighted_gain(residual.z)
        noise = self.space.eps * ((self.a_norm + problem.shift) * x_norm + self.b_norm)
        seen = Reading(
            x_norm=x_norm,
            r_norm=r_norm,
            ar_norm=gain * r_norm,
            outside=outside,
            noise=noise,
            weighted=residual.size,
            weighted_ar=weighted_gain * residual.size,
            weighted_noise=noise * problem.m_norm**0.5,
            split_norm=self.split_norm,
            eps=self.eps,
            null_defect=null_defect / (self.a_norm or 1.0),
            preconditioned=engine.M is not None,
        )
        return Iterate(x, residual, seen)

    def _gain(self, v: Vector) -> float:
        with self.engine.scope():
            self.engine.multiply(image := self.engine.empty(), v)
            return self.engine.norm(image)

    def _weighted_gain(self, z: Vector) -> tuple[float, float]:
        """||A z|| in M's norm, and the Euclidean ||A z|| / ||z||."""
        engine = self.engine
        with engine.scope():
            engine.multiply(image := engine.empty(), z)
            gain = engine.normalise(image)
            return self.weigh(image, gain).size, gain / engine.norm(z)
