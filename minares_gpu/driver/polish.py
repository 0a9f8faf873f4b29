"""Whether a vector is near a null vector of A, and if so, that null vector to working precision."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines.base import Vector
from ..engines.nullspace import Deflated, NullSpace
from ..inputs.structure import is_rounding
from ..margins import MAX_STEPS, NULL, PROGRESS, RESTART_AIM, RUN_SHARE, SHORT_STEP
from .judge import Goal
from .runner import Runner
from .system import weigh


class _Step(NamedTuple):
    z: Vector
    length: float
    left: float  # the estimate of what is left of ||Az||, at right angles to z


class NullVector(NamedTuple):
    z: Vector
    defect: float  # see `NullSpace.defect`


class Polisher(NamedTuple):
    """`angle` is how closely a null vector is wanted. ||Az|| <= `rcond` ||A|| counts as null too."""

    runner: Runner
    angle: float
    rcond: float

    def _bound(self, magnitude: float) -> float:
        """The largest ||Az|| of a unit null vector whose product has terms of this magnitude."""
        known = self.runner.known
        return max(NULL * known.problem.null_eps * magnitude, self.rcond * known.a_norm)

    def _test(self, z: Vector) -> tuple[bool, float, float]:
        """Whether the unit vector z is null; ||Az||; and the magnitude of that product's terms."""
        known, engine = self.runner.known, self.runner.known.engine
        with engine.scope():
            (rayleigh,) = engine.read([engine.multiply(image := engine.empty(), z)])
            defect = engine.norm(image)
        magnitude = known.magnitude(z)
        if known.problem.null_eps * magnitude < defect <= NULL * known.problem.null_eps * known.a_norm:
            magnitude *= known.coherence()
        exact = is_rounding(defect, rayleigh, known.problem.null_eps * magnitude, known.space)
        return exact or defect <= self.rcond * known.a_norm, defect, magnitude

    def polish(self, *candidates: Vector) -> NullVector | None:
        """Starts from the most promising candidate, and takes Newton steps z <- z - A^+ A z.

        Each step is solved for at right angles to z, as Jacobi and Davidson do. So z tends to an eigenvector,
        rather than to zero if there is no null vector.
        """
        known, engine = self.runner.known, self.runner.known.engine
        with engine.scope() as scope:
            units = [z for z in map(engine.copy, dict.fromkeys(candidates)) if self._is_new(z)]
            if not units:
                return None
            z = min(units, key=known.gain) if units[1:] else units[0]
            last, retry, step = math.inf, False, _Step(z, math.inf, math.inf)
            for _ in range(MAX_STEPS):
                scope.drop_all_but(z)
                is_null, defect, magnitude = self._test(z)
                if defect > known.problem.null_eps**0.5 * magnitude and self._sparsify(z):
                    (is_null, defect, magnitude), step = self._test(z), _Step(z, 0.0, 0.0)
                if is_null and step.length <= SHORT_STEP:
                    scope.keep(z)
                    return NullVector(z, max(step.left, self._slow_noise(magnitude)))
                # In M's norm a step may look done while the Euclidean one has hardly begun to fall.
                levelled = not is_null and not defect <= PROGRESS * last
                if (levelled and (retry or engine.M is None)) or (self.runner.watch.stop and not is_null):
                    break
                retry |= levelled
                last, step = defect, self._step(z, magnitude, is_null, retry)
                if not self._is_new(z := step.z):
                    break
        return None

    def _is_new(self, z: Vector) -> bool:
        """Make z a unit vector outside the known null space, and tell whether enough of it was left."""
        known = self.runner.known
        return 0 < known.engine.normalise(z) < math.inf and known.nullspace.purify(z) > known.space.eps**0.5

    def _slow_noise(self, magnitude: float) -> float:
        """The share of a product's rounding errors that falls on any one eigenvector."""
        space = self.runner.known.space
        return space.eps * magnitude / space.total**0.5

    def _sparsify(self, z: Vector) -> bool:
        """Drop z's faint entries, if that makes it a null vector.

        Where the null vector meets only zeros of A, as with an empty row, all of A z comes from the error of
        z, and so does its rounding. No number of steps would change their ratio.
        """
        known = self.runner.known
        engine, space, entries = known.engine, known.space, known.engine.array(z)
        clear = space.xp.abs(entries) > space.eps**0.5 * space.peak(entries)
        trial = engine.wrap(space.xp.where(clear, entries, space.zeros()))
        if not self._test(trial)[0]:
            return False
        engine.assign(z, trial)
        return True

    def _step(self, z: Vector, magnitude: float, is_null: bool, deep: bool) -> _Step:
        known = self.runner.known
        itself = NullSpace(known.engine).plus(z)
        engine = Deflated(known.guarded(), itself)
        engine.multiply(image := engine.empty(), z, -1.0)
        known.nullspace.remove_from(image)
        defect = itself.purify(image)
        residual = weigh(engine, image, defect)
        if not 0 < residual.size < math.inf or self.runner.watch.stop:
            return _Step(z, 0.0, defect)
        # Rounding hides from ||Az|| a tilt towards the slowest eigenvectors, which the estimates still see.
        tilt = residual.size * engine.norm(residual.z) / known.smallest
        for_angle = max(self.angle / tilt if tilt else 1.0, self._slow_noise(magnitude) / defect)
        share = max(
            min(for_angle, 1.0 if is_null else RESTART_AIM * self._bound(magnitude) / defect), known.space.eps
        )
        share = min(share, known.space.eps ** (2 / 3)) if deep and not is_null else share
        if share >= 1:
            return _Step(z, 0.0, defect)
        # Among many null vectors, the noise in A z is inconsistent, and only ||Ar|| can fall.
        least = RUN_SHARE * known.least_rcond * known.space.eps / known.problem.null_eps
        ar = share * known.smallest if known.smallest < math.inf else -1.0
        ending = self.runner.run(engine, z, residual, Goal(share, ar, share, least, 0.0, least))
        length = max(engine.dot(ending.x, ending.x) - 1, 0.0) ** 0.5
        return _Step(
            ending.x, length, defect * (ending.estimate / residual.size if self.runner.watch.stop else share)
        )
