"""One run of a method: from a residual to a correction of x, until its estimates meet a goal."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from ..engines.base import Engine, Update
from ..engines.store import Vector
from ..result import Status
from .run import Breakdown, Method, Run
from .spectrum import SpectralEstimates

RENUMBERING = 40  # This many further steps repay `Engine.renumber`.


class Goal(NamedTuple):
    """Where a run may stop, relative to the residual that it starts from, in M's norm."""

    r: float
    ar: float = -1.0
    floor: float = 0.0  # No goal for r may be set below this.
    rcond: float = 0.0  # A looks singular once ||Ar|| / (||A|| ||r||) is below this.
    range_part: float = 0.0  # The run then goes on until the part of r in the range seems to be below this.
    least_rcond: float = 0.0  # It ends in any case once ||Ar|| / (||A|| ||r||) is below this.
    # This is told the steps so far and the further ones that their rate promises, and says whether to stop.
    is_too_slow: Callable[[int, float], bool] | None = None


class Residual(NamedTuple):
    """A right-hand side as a run takes it over: scaled from `size` to 1 in M's norm, and with z = M r."""

    r: Vector
    z: Vector
    size: float


class RunResult(NamedTuple):
    x: Vector
    estimate: float  # This estimates ||r||, in M's norm.
    least: float  # This is the least value that the estimate has had.
    singular: bool  # The run ended because A looked singular.
    rcond: float  # This is the threshold at which it did.
    breakdown: Status | None
    promise: tuple[int, float] | None  # If the run was too slow, these are its steps and those still needed.
    steps: int


class Observer(Protocol):
    stop: Status | None  # This is the limit that has been reached, if any.

    def step(self, r_norm: float, ar_norm: float, form_x: Callable[[Vector], Vector]) -> None: ...

    def expect(self, steps: int, needed: float) -> float: ...


# This takes a way to form x in a vector, the goal, and the estimates that have met it. It returns a lower
# goal, or None.
Extend: TypeAlias = Callable[[Callable[[Vector], Vector], Goal, float, float], Goal | None]


def unit_residual(engine: Engine, r: Vector, norm: float) -> Residual:
    """Normalise r in M's norm, given that it has Euclidean norm 1 and had `norm`.

    The size is 0 if M is not positive on r.
    """
    if engine.M is None or not 0 < norm < math.inf:
        return Residual(r, r, norm)
    z = engine.empty()
    (square,) = engine.read([engine.precondition(z, r)])
    if not 0 < square < math.inf:
        return Residual(r, z, 0.0 if square <= 0 else math.nan)
    engine.combine([Update(r, square**-0.5, r, 0.0), Update(z, square**-0.5, z, 0.0)])
    return Residual(r, z, norm * square**0.5)


def steps_needed(goal: Goal, step: int, before: tuple[float, float], now: tuple[float, float]) -> float:
    """Extrapolate the estimates of ||r|| and ||Ar||, from half as many steps and now, to the goal.

    On an inconsistent system ||r|| levels off, and the run ends when ||Ar|| is down to rounding.
    """
    ends = goal.r, max(goal.least_rcond * now[0], goal.ar)
    needed = [
        step / 2 * math.log(end / new) / math.log(new / old) if 0 < new < old and end > 0 else math.inf
        for old, new, end in zip(before, now, ends, strict=True)
    ]
    return min(needed)


class Runner(NamedTuple):
    method: Method
    block: int
    observer: Observer

    def run(
        self, engine: Engine, spectrum: SpectralEstimates, eps: float, base: Vector, residual: Residual,
        goal: Goal, extend: Extend | None = None,
    ) -> RunResult:  # fmt: skip
        """Return `base` plus the correction, and update `spectrum`. `eps` is a product's rounding error."""
        observer, (r, z, size) = self.observer, residual
        x, rcond, r_norm, least, breakdown = engine.zeros(), goal.rcond, 1.0, 1.0, None
        step, checkpoint, before, promise = 0, 8, (1.0, 1.0), None
        run = Run(engine, r, z, x, spectrum.split_norm, rcond, eps, self.block)

        def form_x(y: Vector) -> Vector:
            run.form_x()
            if scope.is_renumbered:
                engine.restore_order(engine.assign(y, x))
            engine.combine([Update(y, size, y if scope.is_renumbered else x, 0.0), Update(y, 1.0, base)])
            return y

        with engine.scope() as scope:
            try:
                for step, (r_norm, ar_norm) in enumerate(self.method(run)):
                    if step:
                        observer.step(size * r_norm, size * ar_norm, form_x)
                    if r_norm < least:
                        least = r_norm
                    if r_norm > goal.r and ar_norm <= rcond * run.a_norm * r_norm:
                        rcond = min(rcond, _rcond_for_range_part(run, goal, r_norm))
                        run.singular = ar_norm <= rcond * run.a_norm * r_norm
                        if run.singular:
                            break
                    if observer.stop is not None:
                        break
                    if r_norm <= goal.r or ar_norm <= goal.ar:
                        if not (lower := extend and extend(form_x, goal, r_norm, ar_norm)):
                            break
                        goal = lower
                    if step == checkpoint:
                        needed = steps_needed(goal, step, before, (r_norm, ar_norm))
                        expected = observer.expect(step, needed)
                        if goal.is_too_slow and not spectrum.is_plainly_indefinite:
                            spectrum.is_plainly_indefinite = run.t.has_both_signs(eps**0.5 * run.a_norm)
                        if goal.is_too_slow and goal.is_too_slow(step, needed):
                            promise = step, needed
                            break
                        if max(expected, step / 2) >= RENUMBERING and not scope.is_renumbered:
                            engine.renumber(x, r, z)
                        checkpoint, before = 2 * checkpoint, (r_norm, ar_norm)
            except Breakdown as error:
                breakdown = error.status
            run.form_x()
            # It refers back to the run, and would keep x alive until the garbage collector came.
            del run.form_x
        if scope.is_renumbered:
            engine.restore_order(x)
        engine.combine([Update(x, 1.0, base, size)])

        spectrum.include(run.a_norm)
        if breakdown in (None, Status.NOT_DEFINITE):
            spectrum.largest = max(spectrum.largest, run.t.largest(run.a_norm) if run.t.alphas else 0.0)
            spectrum.include(smallest=_smallest(run, goal) if run.singular or breakdown else run.t.smallest())
            spectrum.is_indefinite |= run.t.is_indefinite
        return RunResult(x, size * r_norm, size * least, run.singular, rcond, breakdown, promise, step)


def _smallest(run: Run, goal: Goal) -> float:
    return run.t.smallest_above(2 * goal.least_rcond * run.a_norm)


def _rcond_for_range_part(run: Run, goal: Goal, r_norm: float) -> float:
    """The rcond at which ||Ar|| / (least eigenvalue), a bound of r's part in the range, meets the goal."""
    if not goal.range_part or goal.least_rcond == goal.rcond:
        return goal.least_rcond
    return max(goal.least_rcond, goal.range_part * _smallest(run, goal) / (run.a_norm * r_norm or 1.0))
