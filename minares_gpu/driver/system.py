"""The scaled system A x = b, and its true residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines.base import Engine, Update, Vector
from ..libraries import Array
from ..margins import DRAWS, FLOOR
from .judge import Reading
from .knowledge import Knowledge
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


def weigh(engine: Engine, r: Vector, norm: float) -> Residual:
    """From a unit r and the norm that it had. The size is 0 if M is not positive there."""
    if engine.M is None or not 0 < norm < math.inf:
        return Residual(r, r, norm)
    z = engine.empty()
    (square,) = engine.read([engine.precondition(z, r)])
    if not 0 < square < math.inf:
        return Residual(r, z, 0.0 if square <= 0 else math.nan)
    engine.combine([Update(r, square**-0.5, r, 0.0), Update(z, square**-0.5, z, 0.0)])
    return Residual(r, z, norm * square**0.5)


class System:
    """If `anchored`, x keeps the null component of x0."""

    def __init__(self, known: Knowledge, b: Array, x0: Array = None, anchored: bool = False) -> None:
        self.known, self.engine, self.space = known, known.engine, known.space
        self.units = Units(known.problem, b)
        self._b, self._b_factor = self.units.b_in(b)
        self.b_norm = self._b_factor * self.engine.norm(self._b)
        self.x0 = x0 if x0 is not None and self.b_norm and self.space.peak(x0) else None
        self.anchored = anchored and self.x0 is not None
        self.enough, self.follows_ar = 0.0, False  # a residual that ends the solve; whether ||Ar|| is wanted

    @property
    def in_range(self) -> bool:
        """Whether x is built from b and its products by A alone, and so holds no stray null vector."""
        return self.x0 is None and not self.known.used_m

    def start(self) -> Iterate:
        if self.x0 is None:
            # A run begins by finding ||Ar|| in M's norm, so only a caller who asks needs it sooner.
            return self.measure(self.engine.zeros(), with_ar=self.follows_ar or self.engine.M is None)
        x = self.units.x_in(self.x0)
        if not math.isfinite(self.engine.norm(x)):
            raise ValueError("x0 is so much larger than ||b|| / ||A|| that A x0 overflows. Leave x0 out.")
        return self.measure(x)

    def ab_norm(self) -> float:
        with self.engine.scope():
            return self.known.gain(self.engine.copy(self._b, self._b_factor))

    def _settle(self, x: Vector) -> None:
        """Make x exactly what the user would be given."""
        engine, nullspace = self.engine, self.known.nullspace
        if self.anchored and nullspace:
            with engine.scope():
                engine.combine([Update(x, -1.0, x0 := self.units.x_in(self.x0))])
                nullspace.remove_from(x)
                engine.combine([Update(x, 1.0, x0)])
        else:
            nullspace.remove_from(x)
        self.units.round_trip(x)

    def _noise(self, x: Vector, x_norm: float, outside: float) -> float:
        """From ||A|| ||x||, unless it matters that a badly scaled A makes that far too large."""
        known, eps = self.known, self.space.eps
        terms = (known.a_norm + known.problem.shift) * x_norm
        if 0 < outside <= FLOOR**2 * eps * terms < math.inf and FLOOR**2 * eps * terms > self.enough:
            terms = min(terms, 2 * known.magnitude(x, DRAWS if self.space.total < 1000 else 1))
        return eps * (terms + self.b_norm)

    def _residual(self, x: Vector, with_ar: bool) -> tuple[Vector, Reading]:
        """Settle x. Returns the unit residual outside the null space, and all that needs no M."""
        engine, known = self.engine, self.known
        if x_norm := engine.norm(x):
            self._settle(x)
            x_norm = engine.norm(x)
        if 0 < x_norm < math.inf:
            engine.multiply(r := engine.empty(), x, -1.0, -self._b_factor, self._b)
        else:
            r = engine.copy(self._b, self._b_factor)
        r_norm = outside = engine.normalise(r)
        gain = (known.gain(r) if with_ar else math.inf) if 0 < r_norm < math.inf else 0.0
        known.learn(a_norm=gain)
        if known.nullspace and 0 < r_norm < math.inf:
            outside *= known.nullspace.purify(r)
        noise = self._noise(x, x_norm, outside)
        return r, Reading(
            x_norm=x_norm,
            r_norm=r_norm,
            ar_norm=gain * r_norm,
            outside=outside,
            noise=noise,
            weighted=outside,
            weighted_ar=gain * outside,
            weighted_noise=noise * known.ladder.current.norm**0.5,
            split_norm=known.split_norm,
            least_rcond=known.least_rcond,
            correction=outside,
            preconditioned=engine.M is not None,
            in_range=self.in_range,
            nullity=len(known.nullspace),
            patience=known.ladder.patience,
            has_fallback=known.ladder.has_more,
            complete=known.complete,
            unsounded=known.may_miss_a_mode(self.b_norm, x_norm),
        )

    def glance(self, x: Vector, with_ar: bool) -> Reading:
        """The Euclidean norms alone."""
        return self._residual(x, with_ar)[1]

    def measure(self, x: Vector, with_ar: bool = True) -> Iterate:
        """Settle x, and compute its true residual."""
        known, engine = self.known, self.known.guarded()
        r, seen = self._residual(x, with_ar)
        residual = weigh(engine, r, seen.outside)
        if not (known.nullspace or seen.preconditioned):
            return Iterate(x, residual, seen)
        z_norm = engine.norm(residual.z) if seen.preconditioned else 1.0
        size, gain, defect = residual.size, known.split_norm, 1.0
        # This costs as much as an iteration, and serves only to tell a null vector, or a caller who asks.
        is_needed = with_ar and not (known.complete or seen.outside <= self.enough)
        if 0 < size < math.inf and (self.follows_ar or is_needed):
            with engine.scope():
                engine.multiply(image := engine.empty(), residual.z)
                az_norm = engine.normalise(image)
                gain, defect = weigh(engine, image, az_norm).size, az_norm / (z_norm * known.a_norm or 1.0)
        seen = seen._replace(
            weighted=size, weighted_ar=gain * size, correction=z_norm * size, null_defect=defect
        )
        return Iterate(x, residual, seen)
