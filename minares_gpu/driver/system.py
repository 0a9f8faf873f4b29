"""The scaled system A x = b: true residuals, and the promises that are checked on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engines.base import Vector
from ..options import Settings
from ..problem import Problem
from ..result import Status
from ..space import Array, exponent_of

# In rounding errors of a product: the least rcond that the estimates can be relied on to reach...
LEAST_RCOND = 32
# ... and in those of a residual: how far from zero a true ||r|| or ||Ar|| / ||A|| may lie by rounding alone.
FLOOR = 10


@dataclass(eq=False)
class Iterate:
    """An x, and what its true residual shows."""

    x: Vector
    x_norm: float
    r_norm: float
    ar_norm: float
    noise: float  # the rounding error of r
    outside: float  # the norm of r's part outside the known null space
    # That part as a method sees it: its norm and that of A M times it, in M's inner product ...
    weighted: float
    weighted_ar: float
    # ... and itself, scaled to 1 in that norm, with M times it. A run takes these over.
    r: Vector
    z: Vector
    null_defect: float = 0.0  # ||A z|| / ||z||, Euclidean
    singular: bool = False  # the run that led here ended on the singularity test, and saw this residual


class System:
    """A problem with its right-hand side, which is scaled by 2**-b_exponent so that it peaks near 1."""

    def __init__(self, problem: Problem, settings: Settings, b: Array, x0: Array | None) -> None:
        self.problem, self.engine, self.space = problem, problem.engine, problem.space
        space = self.space
        self.b_exponent = exponent_of(space.peak(b))
        self.x_exponent = self.b_exponent - problem.a_exponent
        if abs(self.b_exponent) > space.safe_exponent:
            self._b, self._b_factor = self.engine.wrap(space.scaled(b, -self.b_exponent)), 1.0
        else:  # b is not copied; its factor is applied in passing
            self._b, self._b_factor = self.engine.wrap(b), 2.0**-self.b_exponent
        self.b_norm = self._b_factor * self.engine.norm(self._b)
        self.x0 = self.engine.wrap(x0) if x0 is not None and self.b_norm and space.peak(x0) else None
        self.a_norm, self.split_norm = problem.a_norm, problem.split_norm

        self._rcond = space.eps ** (2 / 3) if settings.rcond is None else settings.rcond
        rtol = space.eps**0.5 if settings.rtol is None else settings.rtol
        self.tolerance = max(rtol * self.b_norm, space.ldexp(settings.atol, -self.b_exponent))
        self.ar_tolerance = -1.0  # off
        if settings.ar_atol or settings.ar_rtol:
            absolute = space.ldexp(settings.ar_atol, -self.b_exponent - problem.a_exponent)
            self.ar_tolerance = max(absolute, settings.ar_rtol and settings.ar_rtol * self._ab_norm())

    @property
    def eps(self) -> float:
        """The relative rounding error of a product, which a shift enlarges by cancellation."""
        return self.space.eps * (1 + self.problem.shift / (self.a_norm or math.inf))

    @property
    def rcond(self) -> float:
        return max(self._rcond, LEAST_RCOND * self.eps)

    def learn(self, split_norm: float) -> None:
        """Take a better lower bound of the norm from a run."""
        self.split_norm = max(self.split_norm, split_norm)
        if self.engine.M is None:
            self.a_norm = self.split_norm = max(self.a_norm, self.split_norm)

    def first_iterate(self) -> Iterate:
        if self.x0 is None:
            return self.measure(self.engine.zeros())
        x = self.scaled_x0()
        if not math.isfinite(self.engine.norm(x)):
            raise ValueError("x0 is so much larger than ||b|| / ||A|| that A x0 overflows. Leave x0 out.")
        return self.measure(x)

    def scaled_x0(self) -> Vector:
        assert self.x0 is not None
        x = self.engine.copy(self.x0)
        self.engine.scale(x, *self.space.factors(-self.x_exponent))
        return x

    def unscale(self, x: Vector) -> Array:
        """Give x away, in the user's units."""
        self.engine.scale(x, *self.space.factors(self.x_exponent))
        return x.data

    def normalise(self, vector: Vector) -> float:
        """Scale a vector to a Euclidean norm of 1, unless it is zero or not finite, and return its norm."""
        norm = self.engine.norm(vector)
        if 0 < norm < math.inf:
            exponent = exponent_of(norm) if norm < self.space.eps**2 or norm > self.space.eps**-2 else 0
            self.engine.scale(vector, *self.space.factors(-exponent), 1 / self.space.ldexp(norm, -exponent))
        return norm

    def weigh(self, r: Vector) -> tuple[Vector, float]:
        """Scale a unit r to 1 in M's norm, and return M r and the norm it had: 0 if M is not positive."""
        engine = self.engine
        if engine.M is None:
            return r, 1.0
        z = engine.empty()
        (square,) = engine.read([engine.precondition(z, r)])
        if not 0 < square < math.inf:
            return z, 0.0 if square <= 0 else math.nan
        engine.scale(r, square**-0.5)
        engine.scale(z, square**-0.5)
        return z, square**0.5

    def measure(self, x: Vector) -> Iterate:
        """Make x exactly what the user would be given, and compute its true residual."""
        engine, nullspace = self.engine, self.problem.nullspace
        if nullspace is not None:
            nullspace.remove_from(x)
        if abs(self.x_exponent) > self.space.safe_exponent:  # x may overflow or underflow on its way out
            engine.scale(x, *self.space.factors(self.x_exponent), *self.space.factors(-self.x_exponent))
        x_norm = engine.norm(x)
        if 0 < x_norm < math.inf:
            r = engine.empty()
            engine.multiply(r, x, -1.0, -self._b_factor, self._b)
        else:
            r = engine.copy(self._b, self._b_factor)
        r_norm = self.normalise(r)
        gain = self._gain(r) if 0 < r_norm < math.inf else 0.0
        if self.a_norm < gain < math.inf:
            self.a_norm = gain
        self.learn(0.0)
        noise = self.space.eps * ((self.a_norm + self.problem.shift) * x_norm + self.b_norm)
        ar_norm = gain * r_norm
        iterate = Iterate(x, x_norm, r_norm, ar_norm, noise, r_norm, r_norm, ar_norm, r, r)
        if (nullspace is not None or engine.M is not None) and 0 < r_norm < math.inf:
            self._reduce(iterate)
        return iterate

    def _reduce(self, iterate: Iterate) -> None:
        """Fill in how a method sees the residual: without the known null space, and in M's norm."""
        engine, r = self.engine, iterate.r
        if (nullspace := self.problem.nullspace) is not None:
            nullspace.remove_from(r)
            nullspace.remove_from(r)  # r may have been nearly all null
            iterate.outside *= self.normalise(r)
        iterate.z, weight = self.weigh(r)
        iterate.weighted = iterate.outside * weight
        if not iterate.weighted > 0:
            return
        image = engine.empty()
        engine.multiply(image, iterate.z)
        gain = self.normalise(image)
        weighted_image, weight = self.weigh(image)
        iterate.weighted_ar = iterate.weighted * gain * weight
        iterate.null_defect = gain / engine.norm(iterate.z)
        engine.release(image, weighted_image)

    def _gain(self, unit: Vector) -> float:
        image = self.engine.empty()
        self.engine.multiply(image, unit)
        norm = self.engine.norm(image)
        self.engine.release(image)
        return norm

    def _ab_norm(self) -> float:
        b = self.engine.copy(self._b, self._b_factor)
        norm = self._gain(b)
        self.engine.release(b)
        return norm

    def weighted_noise(self, iterate: Iterate) -> float:
        return iterate.noise * self.problem.m_norm**0.5

    def ar_floor(self, iterate: Iterate) -> float:
        """How far rounding alone may lift the true weighted ||Ar||."""
        return FLOOR * self.split_norm * self.weighted_noise(iterate)

    def _is_null(self, iterate: Iterate) -> bool:
        """Whether the residual is a null vector, to within rcond."""
        bound = self.rcond * self.split_norm * iterate.weighted
        # Any residual near the rounding floor would pass with the floor added, whatever A is. So that
        # allowance needs the method's word, and a residual that stands clear of the noise.
        if iterate.singular and iterate.weighted > FLOOR * self.weighted_noise(iterate):
            bound += self.ar_floor(iterate)
        if not (iterate.weighted > 0 and iterate.weighted_ar <= bound):
            return False
        # A nearly singular M makes any A look singular, so M r must be a null vector of A itself.
        slack = self.rcond**0.5 + FLOOR * iterate.noise / iterate.outside
        return iterate.null_defect <= slack * self.a_norm

    def verdict(self, iterate: Iterate) -> Status | None:
        """The promise that x keeps, if any. A least-squares x may still hold null components."""
        if not math.isfinite(iterate.x_norm + iterate.r_norm):
            return None
        if iterate.r_norm <= self.tolerance:
            return Status.SOLVED
        if iterate.outside <= self.tolerance:
            return Status.LEAST_SQUARES
        if iterate.ar_norm <= self.ar_tolerance:
            return Status.A_RESIDUAL
        if self._is_null(iterate):
            return Status.LEAST_SQUARES if self.engine.M is None else Status.WEIGHTED_LEAST_SQUARES
        return None
