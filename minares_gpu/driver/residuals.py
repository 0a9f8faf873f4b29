"""The scaled system A x = b, and its true residuals."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..core.libraries import Array
from ..core.thresholds import DRAWS, FLOOR
from ..engines.base import Update
from ..engines.store import Vector
from ..methods.runner import Residual, unit_residual
from ..nullspace.context import SolveContext
from ..nullspace.deflation import Deflation
from .stopping import Measurement, ProblemState, ResidualNorms, WeightedNorms
from .units import Units


class Iterate(NamedTuple):
    x: Vector
    residual: Residual  # It lies outside the known null space, and is valid until a run starts from it.
    measured: Measurement


class System:
    """If `anchored`, x keeps the null component of x0."""

    def __init__(self, context: SolveContext, b: Array, x0: Array = None, anchored: bool = False) -> None:
        self.engine, self.space = context.engine, context.space
        self.units = Units(context.engine, context.matrix.exponent, b)
        self._b, self._b_factor = self.units.b_in(b)
        self.b_norm = self._b_factor * self.engine.norm(self._b)
        self.x0 = x0 if x0 is not None and self.b_norm and self.space.peak(x0) else None
        self._null_part: tuple[object, Vector] | None = None
        self.anchored = anchored and self.x0 is not None
        self.tolerance = 0.0  # A residual below this ends the solve, so no more need be known of it.
        self.needs_ar = False  # This tells whether the caller watches ||Ar||.

    def start(self, context: SolveContext) -> Iterate:
        if self.x0 is None:
            # A run begins by finding ||Ar|| in M's norm, so only a caller who asks needs it sooner.
            return self.measure(
                context,
                self.engine.zeros(),
                with_ar=self.needs_ar or (self.engine.M is None and not context.is_direct),
            )
        x = self.units.x_in(self.x0)
        if not math.isfinite(self.engine.norm(x)):
            raise ValueError("x0 is so much larger than ||b|| / ||A|| that A x0 overflows. Leave x0 out.")
        return self.measure(context, x)

    def ab_norm(self) -> float:
        with self.engine.scope():
            return self.engine.product_norm(self.engine.copy(self._b, self._b_factor))

    def _finalise(self, deflation: Deflation, x: Vector) -> None:
        """Make x exactly what the user would be given."""
        engine = self.engine
        if self.anchored and deflation:
            with engine.scope():
                engine.combine([Update(x, -1.0, x0 := self.units.x_in(self.x0))])
                deflation.remove_from(x)
                engine.combine([Update(x, 1.0, x0)])
        else:
            deflation.remove_from(x)
        self.units.round_trip(x)

    def _noise(self, context: SolveContext, x: Vector, x_norm: float, deflated: float) -> float:
        """eps (||A|| ||x|| + ||b||). That is far too large for a badly scaled A, so near it, measure."""
        eps = self.space.eps
        terms = (context.spectrum.a_norm + context.matrix.shift) * x_norm
        if 0 < deflated <= FLOOR**2 * eps * terms < math.inf and FLOOR**2 * eps * terms > self.tolerance:
            terms = min(terms, 2 * context.products.magnitude(x, DRAWS if self.space.total < 1000 else 1))
        return eps * (terms + self.b_norm)

    def _null_part_of_b(self, deflation: Deflation) -> Vector:
        """That is r's null part too, since A x has none.

        A projector takes many solves, so it is found once.
        """
        if self._null_part is None or self._null_part[0] is not deflation.projector:
            null = self._b_factor * deflation.projector.project(self.engine.array(self._b))
            self._null_part = deflation.projector, self.engine.wrap(null)
        return self._null_part[1]

    def b_minus_a(self, x: Vector) -> Vector:
        self.engine.multiply(r := self.engine.empty(), x, -1.0, -self._b_factor, self._b)
        return r

    def residual(
        self, context: SolveContext, x: Vector, with_ar: bool
    ) -> tuple[Vector, ResidualNorms, float]:
        """Finalise x. Returns the deflated residual as a unit vector, the norms, and ||Ar|| / ||r||."""
        engine = self.engine
        if x_norm := engine.norm(x):
            self._finalise(context.deflation, x)
            x_norm = engine.norm(x)
        r = self.b_minus_a(x) if 0 < x_norm < math.inf else engine.copy(self._b, self._b_factor)
        r_norm = deflated = engine.normalise(r)
        ratio = (engine.product_norm(r) if with_ar else math.inf) if 0 < r_norm < math.inf else 0.0
        context.spectrum.include(a_norm=ratio)
        if context.deflation.projector and 0 < r_norm < math.inf:
            engine.combine([Update(r, -1 / r_norm, self._null_part_of_b(context.deflation))])
            deflated *= engine.normalise(r)
        elif context.deflation and 0 < r_norm < math.inf:
            deflated *= context.deflation.orthonormalise_against(r)
        return (
            r,
            ResidualNorms(
                x_norm, r_norm, ratio * r_norm, deflated, self._noise(context, x, x_norm, deflated)
            ),
            ratio,
        )

    def measure(self, context: SolveContext, x: Vector, with_ar: bool = True) -> Iterate:
        """Finalise x, and measure its true residual in both norms."""
        engine = context.deflated()
        r, norms, ratio = self.residual(context, x, with_ar)
        known = ProblemState(engine.M is not None, len(context.deflation), context.deflation.complete)
        a_norm, least_rcond = context.spectrum.split_norm, context.least_rcond
        residual, defect = unit_residual(engine, r, norms.deflated), 0.0
        size, z_norm = residual.size, engine.norm(residual.z) if known.preconditioned else 1.0
        if known.nullity or known.preconditioned or context.is_direct:
            # ||A M r|| costs as much as an iteration. It serves only to tell a null vector, or the caller.
            ratio, defect = a_norm, 1.0
            may_be_null = with_ar and not (known.complete or norms.deflated <= self.tolerance)
            if 0 < size < math.inf and (self.needs_ar or may_be_null) and not context.is_direct:
                with engine.scope():
                    engine.multiply(image := engine.empty(), residual.z)
                    az_norm = engine.normalise(image)
                    ratio = unit_residual(engine, image, az_norm).size
                    defect = az_norm / (z_norm * context.spectrum.a_norm or 1.0)
        noise = norms.noise * context.preconditioner.norm**0.5
        weighted = WeightedNorms(size, ratio * size, noise, a_norm, least_rcond, z_norm * size, defect)
        return Iterate(x, residual, Measurement(norms, weighted, known))
