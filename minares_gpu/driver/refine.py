"""Run a method, check its answer, and restart on the true residual until a promise holds or nothing gains."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..engines.base import Update, Vector
from ..methods.run import Breakdown, Method, Run
from ..options import Settings
from ..result import Status
from ..space import Array
from .system import FLOOR, Iterate, System
from .watch import Watch

PATIENCE = 3  # restarts in a row that may fail to gain; the first may be on its way to mend a drifted run
MAX_LIFTS = 4  # minimum-norm corrections that may fail their check


@dataclass
class _Leg:
    """A run, in the units of the system: it adds `size` times its x to `base`."""

    base: Vector
    r: Vector
    z: Vector
    size: float
    r_goal: float  # relative to `size`, like the estimates
    ar_goal: float
    r_floor: float  # no goal may be set below this
    # What the run does not see of the residual; added to its estimates for the observers.
    r_offset: float = 0.0
    ar_offset: float = 0.0
    can_peek: bool = False


class Driver:
    """One solve."""

    def __init__(self, system: System, method: Method, watch: Watch, block: int, settings: Settings) -> None:
        self._system, self._engine, self._method = system, system.engine, method
        self._watch, self._block, self._min_norm = watch, block, settings.min_norm
        self._backward_stable = settings.backward_stable
        self._breakdown: Status | None = None
        self.lifted = False  # whether the current x has had its null component removed

    def solve(self, first: Iterate) -> tuple[Status, Iterate]:
        system, best, current = self._system, first, first
        strikes = lifts = 0
        while True:
            status = system.verdict(current)
            null_residual = status in (Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES) and (
                current.outside > system.tolerance
            )
            if null_residual and self._min_norm and not self.lifted:
                if lifts == MAX_LIFTS:
                    return self._end(Status.STAGNATED, current, current, best)
                self._discard(best, current)
                best = current = self._lift(current)
                self.lifted, lifts, strikes = True, lifts + 1, 0
                continue
            if not status and self._backward_stable and current.outside <= FLOOR * current.noise:
                status = Status.STAGNATED
            if status := status or self._obstacle(current):
                return self._end(status, current, current, best)
            if strikes == PATIENCE:
                return self._end(Status.STAGNATED, best, current, best)

            new = self._run(self._restart(current, is_first=current is first))
            self.lifted = False
            if not math.isfinite(new.x_norm):
                return self._end(Status.NOT_FINITE, current, new, best)
            self._discard(current, best)
            strikes = 0 if self._gains(new, best, 0.9) else strikes + 1
            if not strikes or (self._gains(new, best, 1.0) and new.noise <= 2 * best.noise):
                self._discard(best, new)
                best = new
            current = new

    def _end(self, status: Status, answer: Iterate, last: Iterate, best: Iterate) -> tuple[Status, Iterate]:
        """Hand back every vector but the answer. Only the last iterate still owns its residual."""
        self._engine.release(last.r, last.z, *(it.x for it in (last, best) if it is not answer))
        return status, answer

    def _discard(self, iterate: Iterate, unless: Iterate) -> None:
        if iterate is not unless:
            self._engine.release(iterate.x)

    def _obstacle(self, iterate: Iterate) -> Status | None:
        """The reason, if any, not to start another run."""
        if not math.isfinite(iterate.x_norm + iterate.r_norm + iterate.weighted + iterate.weighted_ar):
            return Status.NOT_FINITE
        return Status.BAD_PRECONDITIONER if not iterate.weighted else self._breakdown or self._watch.stop

    def _gains(self, new: Iterate, old: Iterate, factor: float) -> bool:
        """On an inconsistent system ||r|| levels off, and only ||Ar|| shows progress."""
        level = new.weighted <= 1.01 * old.weighted + self._system.weighted_noise(old)
        return new.weighted < factor * old.weighted or (level and new.weighted_ar < 0.5 * old.weighted_ar)

    def _restart(self, start: Iterate, is_first: bool) -> _Leg:
        system = self._system
        # A restart aims a little lower, or rounding could leave it just short once more.
        margin = 1.0 if is_first else 0.5
        # One run cannot gain more than eps, and near the rounding floor it is asked for just one digit.
        floor = max(system.space.eps, 0.1 * min(1.0, start.noise / start.outside))
        r_goal = max(margin * system.tolerance / start.outside, floor)
        ar_goal = -1.0
        if system.ar_tolerance >= 0 and start.ar_norm:
            ar_goal = margin * system.ar_tolerance / start.ar_norm * start.weighted_ar / start.weighted
        preconditioned = self._engine.M is not None
        known_null = 0.0 if preconditioned else max(start.r_norm**2 - start.outside**2, 0.0) ** 0.5
        return _Leg(
            start.x, start.r, start.z, start.weighted, r_goal, ar_goal, floor, known_null, 0.0, preconditioned
        )

    def _lift(self, start: Iterate) -> Iterate:
        """Remove from x (or from x - x0) its component along the residual, which is a null vector.

        Every Krylov iterate holds a multiple of b's null component, and only that. But the residual is null
        only to within rcond, so this step adds a multiple of A r to it, and a short run must take that out.
        """
        system, engine, x, r, z = self._system, self._engine, start.x, start.r, start.z
        excess = engine.dot(x, r)
        if system.x0 is not None:
            x0 = system.scaled_x0()
            excess -= engine.dot(x0, r)
            engine.release(x0)
        if abs(excess) * engine.norm(z) <= start.x_norm * start.noise / start.outside:
            return start  # less than the noise in r lets us tell from zero
        change = engine.empty()
        (along_r,) = engine.read([engine.multiply(change, z, excess)])
        engine.combine([Update(x, -excess, z), Update(change, -along_r, r)])
        engine.release(r, z)

        size = system.normalise(change)
        image, weight = system.weigh(change)
        size *= weight
        if size > 0 and self._watch.stop is None:
            # The main run used up half of the allowance on ||Ar||.
            allowance = 0.2 * system.rcond * system.split_norm * start.weighted + 0.02 * system.ar_floor(
                start
            )
            eps = system.space.eps
            leg = _Leg(x, change, image, size, eps, allowance / size, eps, start.weighted, start.weighted_ar)
            lifted = self._run(leg)
            engine.release(x)
        else:
            engine.release(change, image)
            lifted = system.measure(x)
        lifted.singular = start.singular and abs(lifted.weighted - start.weighted) <= 0.1 * start.weighted
        return lifted

    def _run(self, leg: _Leg) -> Iterate:
        """Iterate until the estimates, the method or a limit says stop, and measure the new x."""
        system, engine, watch = self._system, self._engine, self._watch
        # Half of rcond leaves a margin for the minimum-norm correction.
        run = Run(
            engine, leg.r, leg.z, engine.zeros(), system.split_norm, system.rcond / 2, system.eps, self._block
        )
        r_norm, started = 1.0, False

        def current_x() -> Array:
            return system.unscale(self._candidate(leg, run))

        try:
            for r_norm, ar_norm in self._method(run):
                if started:
                    if watch.observed:
                        watch.show(
                            math.hypot(leg.size * r_norm, leg.r_offset),
                            math.hypot(leg.size * ar_norm, leg.ar_offset),
                            current_x,
                        )
                    watch.count()
                started = True
                if r_norm > leg.r_goal and ar_norm <= run.rcond * run.a_norm * r_norm:
                    run.singular = True
                    break
                if watch.stop is not None:
                    break
                if (r_norm <= leg.r_goal or ar_norm <= leg.ar_goal) and not (
                    leg.can_peek and self._extend(leg, run, r_norm, ar_norm)
                ):
                    break
        except Breakdown as breakdown:
            self._breakdown = breakdown.status

        run.settle()
        engine.release(*run.borrowed, leg.r, leg.z)
        system.learn(run.a_norm)
        engine.combine([Update(run.x, 1.0, leg.base, leg.size)])
        new = system.measure(run.x)
        new.singular = run.singular and abs(new.weighted - leg.size * r_norm) <= 0.1 * new.weighted
        return new

    def _candidate(self, leg: _Leg, run: Run) -> Vector:
        run.settle()
        x = self._engine.copy(run.x, leg.size)
        self._engine.combine([Update(x, 1.0, leg.base)])
        return x

    def _extend(self, leg: _Leg, run: Run, r_norm: float, ar_norm: float) -> bool:
        """Lower the goals of a preconditioned run that met them in M's norm but not in the Euclidean one.

        Unlike a restart, that keeps the Krylov space. It is sound for as long as the estimates are.
        """
        system = self._system
        if r_norm <= leg.r_floor:
            return False
        peek = system.measure(self._candidate(leg, run))
        self._engine.release(peek.x, peek.r, peek.z)
        if system.verdict(peek) is not None or not 0 < peek.weighted <= 2 * leg.size * r_norm:
            return False
        if ar_norm <= leg.ar_goal:
            if not peek.weighted_ar <= 2 * leg.size * ar_norm:
                return False
            leg.ar_goal = 0.8 * ar_norm * system.ar_tolerance / peek.ar_norm
        leg.r_goal = max(0.8 * r_norm * system.tolerance / peek.outside, leg.r_floor)
        return True
