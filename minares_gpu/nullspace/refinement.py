"""Whether a vector is near a null vector of A, and if so, that null vector to working precision.

It is refined by Newton steps z <- z - A^+ A z. As in the method of Jacobi and Davidson, each step is solved
for at right angles to z. So if there is no null vector, z tends to an eigenvector rather than to zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..core.libraries import Array
from ..core.thresholds import MAX_STEPS, NULL_ROUNDINGS, PROGRESS, RESTART_AIM, RUN_SHARE, SHORT_STEP
from ..engines.store import Vector
from ..methods.runner import Goal, Runner, unit_residual
from .context import SolveContext
from .deflation import DeflatedEngine, Deflation
from .rounding import is_rounding


class _NewtonStep(NamedTuple):
    z: Vector
    length: float
    defect: float  # This estimates what is left of ||Az||, at right angles to z.


def null_test(context: SolveContext, z: Vector, rcond: float = 0.0) -> tuple[bool, float, float]:
    """Whether the unit vector z is null; ||Az||; and the magnitude of that product's terms."""
    engine, eps, a_norm = context.engine, context.matrix.null_eps, context.spectrum.a_norm
    with engine.scope():
        (rayleigh,) = engine.read([engine.multiply(image := engine.empty(), z)])
        defect = engine.norm(image)
    magnitude = context.products.magnitude(z)
    if eps * magnitude < defect <= NULL_ROUNDINGS * eps * a_norm:
        magnitude *= context.products.long_row_factor(a_norm)
    exact = is_rounding(defect, rayleigh, eps * magnitude, context.space)
    return exact or defect <= rcond * a_norm, defect, magnitude


def null_parts(context: SolveContext, z: Array, dots: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
    """Test each part of z for being a unit null vector. `dots` returns the inner product on each part.

    The second result is each part's ||Az|| over the magnitude of that product's terms.
    """
    engine = context.engine
    with engine.scope():
        engine.multiply(image := engine.empty(), engine.wrap(context.products.random().data * z))
        magnitudes = dots(engine.array(image), engine.array(image)) ** 0.5 + context.matrix.shift
        engine.multiply(image, engine.wrap(z))
        defects = dots(engine.array(image), engine.array(image)) ** 0.5
        quotients = dots(z, engine.array(image))
    is_null = is_rounding(defects, quotients, context.matrix.null_eps * magnitudes, context.space)
    return is_null & (dots(z, z) > 0.5), defects / magnitudes


def sparsify(context: SolveContext, z: Vector, rcond: float = 0.0) -> bool:
    """Drop z's tiny entries if that makes it a null vector, and tell whether it does.

    Where the null vector meets only zeros of A, as with an empty row, all of A z comes from the error of z,
    and so does its rounding. No number of steps would change their ratio.
    """
    engine, space = context.engine, context.space
    entries = engine.array(z)
    large = space.xp.abs(entries) > space.eps**0.5 * space.peak(entries)
    trial = engine.wrap(space.xp.where(large, entries, space.zeros()))
    if is_null := null_test(context, trial, rcond)[0]:
        engine.assign(z, trial)
    return is_null


class Refinement(NamedTuple):
    """`angle` is how closely a null vector is wanted. ||Az|| <= `rcond` ||A|| counts as null too."""

    context: SolveContext
    runner: Runner
    angle: float
    rcond: float
    budget: Callable[[int, float], bool] | None = None  # See `Goal.is_too_slow`.
    splits: bool = False  # A null vector is to be split into one for each connected component.

    def _bound(self, magnitude: float) -> float:
        """The largest ||Az|| of a unit null vector whose product has terms of this magnitude."""
        context = self.context
        return max(NULL_ROUNDINGS * context.matrix.null_eps * magnitude, self.rcond * context.spectrum.a_norm)

    def test(self, z: Vector) -> tuple[bool, float, float]:
        return null_test(self.context, z, self.rcond)

    def refine(self, *candidates: Vector) -> Deflation | None:
        """Return the deflation with the null vector to which the most promising candidate leads, if any."""
        known = self.context.deflation
        with self.context.engine.scope():
            if (found := self._refined(*candidates)) is None:
                return None
            may_split = self.splits and known.by_components and self.context.bodies > 1
            return (may_split and self._split(found[0])) or known.plus(*found, is_found=True)

    def _split(self, z: Vector) -> Deflation | None:
        """Return the deflation with z's part on each connected component that is null by itself."""
        context = self.context
        engine = self.context.engine
        known = self.context.deflation
        parts = self.context.components
        assert parts is not None

        def unit_parts(z: Vector) -> tuple[Array, Array]:
            sizes = parts.dots(entries := engine.array(z), entries) ** 0.5
            return entries * parts.spread((sizes > 0) / (sizes + (sizes == 0))), sizes

        # A part that was small has as much larger a relative error, so the parts are
        # balanced and refined again.
        unit, _ = unit_parts(z)
        weights = parts.rows**0.5 * (null_parts(context, unit, parts.dots)[1] < context.matrix.null_eps**0.25)
        if (found := self._refined(engine.wrap(unit * parts.spread(weights)))) is None:
            return None
        unit, sizes = unit_parts(found[0])
        if not parts.how_many(
            is_null := null_parts(context, unit, parts.dots)[0] & (weights > 0) & (sizes > 0)
        ):
            return None
        blocks = (*known.blocks, parts.columns(unit, is_null))
        return replace(known, blocks=blocks, defect=max(known.defect, found[1]), found=known.found + 1)

    def _refined(self, *candidates: Vector) -> tuple[Vector, float] | None:
        """Return a unit null vector and its `Deflation.defect`, or None if the candidate tends to none."""
        context, engine = self.context, self.context.engine
        with engine.scope() as scope:
            units = [z for z in map(engine.copy, dict.fromkeys(candidates)) if self._is_new(z)]
            if not units:
                return None
            z = min(units, key=engine.product_norm) if units[1:] else units[0]
            last, retry, step = math.inf, False, _NewtonStep(z, math.inf, math.inf)
            for _ in range(MAX_STEPS):
                scope.drop_all_but(z)
                is_null, defect, magnitude = self.test(z)
                if defect > context.matrix.null_eps**0.5 * magnitude and sparsify(context, z, self.rcond):
                    (is_null, defect, magnitude), step = self.test(z), _NewtonStep(z, 0.0, 0.0)
                if is_null and step.length <= SHORT_STEP:
                    scope.keep(z)
                    return z, max(step.defect, self._rounding_per_mode(magnitude))
                # In M's norm a step may look done while the Euclidean one has hardly begun to fall.
                levelled = not is_null and not defect <= PROGRESS * last
                if (levelled and (retry or engine.M is None)) or (self.runner.observer.stop and not is_null):
                    break
                retry |= levelled
                last, step = defect, self._step(z, magnitude, is_null, retry)
                if not self._is_new(z := step.z):
                    break
        return None

    def _is_new(self, z: Vector) -> bool:
        """Make z a unit vector outside the known null space, and tell whether enough of it was left."""
        engine, nullspace = self.context.engine, self.context.deflation
        return (
            0 < engine.normalise(z) < math.inf and nullspace.orthonormalise_against(z) > engine.space.eps**0.5
        )

    def _rounding_per_mode(self, magnitude: float) -> float:
        """The share of a product's rounding errors that falls on any one eigenvector."""
        return self.context.space.eps * magnitude / self.context.space.total**0.5

    def _step(self, z: Vector, magnitude: float, is_null: bool, deep: bool) -> _NewtonStep:
        context, observer, eps = self.context, self.runner.observer, self.context.space.eps
        span, smallest = Deflation(context.engine).plus(z), context.spectrum.smallest
        engine = DeflatedEngine(context.deflated(), span)
        engine.multiply(image := engine.empty(), z, -1.0)
        context.deflation.remove_from(image)
        defect = span.orthonormalise_against(image)
        residual = unit_residual(engine, image, defect)
        if not 0 < residual.size < math.inf or observer.stop:
            return _NewtonStep(z, 0.0, defect)
        # Rounding hides from ||Az|| an error along the slowest eigenvectors, which the estimates still see.
        error = residual.size * engine.norm(residual.z) / smallest
        for_angle = max(self.angle / error if error else 1.0, self._rounding_per_mode(magnitude) / defect)
        rtol = max(min(for_angle, 1.0 if is_null else RESTART_AIM * self._bound(magnitude) / defect), eps)
        rtol = min(rtol, eps ** (2 / 3)) if deep and not is_null else rtol
        if rtol >= 1:
            return _NewtonStep(z, 0.0, defect)
        # Among many null vectors, the noise in A z is inconsistent, and only ||Ar|| can fall.
        least = RUN_SHARE * context.least_rcond * eps / context.matrix.null_eps
        goal = Goal(
            rtol, rtol * smallest if smallest < math.inf else -1.0, rtol, least, 0.0, least, self.budget
        )
        result = context.run(self.runner, engine, z, residual, goal)
        length = max(engine.dot(result.x, result.x) - 1, 0.0) ** 0.5
        return _NewtonStep(
            result.x,
            length,
            defect * (result.estimate / residual.size if observer.stop or result.promise else rtol),
        )
