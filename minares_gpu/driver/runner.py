"""One run of a method: from a residual to a correction of x."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..engines.base import Engine, Update, Vector
from ..methods.run import Breakdown, Method, Run
from ..result import Status
from .judge import Goal, stalls
from .knowledge import Knowledge
from .system import Residual
from .watch import Watch

# Given a way to form x in a vector, the goal and the estimates that have met it: a lower goal, if any.
Extend: TypeAlias = Callable[[Callable[[Vector], Vector], Goal, float, float], Goal | None]


class Ending(NamedTuple):
    x: Vector
    estimate: float  # of the weighted ||r||
    least: float  # the least that that has been
    singular: bool
    rcond: float  # at which
    breakdown: Status | None
    stalled: bool


class Runner(NamedTuple):
    known: Knowledge
    method: Method
    watch: Watch
    block: int

    def run(
        self, engine: Engine, base: Vector, residual: Residual, goal: Goal, extend: Extend | None = None
    ) -> Ending:
        """Iterate until the estimates, the method or a limit says stop."""
        known, watch, (r, z, size) = self.known, self.watch, residual
        x, rcond, r_norm, least, breakdown = engine.zeros(), goal.rcond, 1.0, 1.0, None
        look, before, stalled = 8, (1.0, 1.0), False
        run = Run(engine, r, z, x, known.split_norm, rcond, known.product_eps(known.space.eps), self.block)

        def candidate(y: Vector) -> Vector:
            run.settle()
            engine.combine([Update(y, size, x, 0.0), Update(y, 1.0, base)])
            return y

        with engine.scope():
            try:
                for step, (r_norm, ar_norm) in enumerate(self.method(run)):
                    if step:
                        watch.step(size * r_norm, size * ar_norm, candidate)
                    if r_norm < least:
                        least = r_norm
                    if r_norm > goal.r and ar_norm <= rcond * run.a_norm * r_norm:
                        rcond = min(rcond, _run_on(run, goal, r_norm))
                        run.singular = ar_norm <= rcond * run.a_norm * r_norm
                        if run.singular:
                            break
                    if watch.stop is not None:
                        break
                    if r_norm <= goal.r or ar_norm <= goal.ar:
                        if not (lower := extend and extend(candidate, goal, r_norm, ar_norm)):
                            break
                        goal = lower
                    if step == look:
                        if stalled := stalls(goal, step, before, (r_norm, ar_norm)):
                            break
                        look, before = 2 * look, (r_norm, ar_norm)
            except Breakdown as error:
                breakdown = error.status
            run.settle()
            del run.settle  # it refers back to the run, and would keep x alive until the collector came
        engine.combine([Update(x, 1.0, base, size)])

        known.learn(run.a_norm)
        if breakdown in (None, Status.NOT_DEFINITE):
            known.largest = max(known.largest, run.t.largest(run.a_norm) if run.t.alphas else 0.0)
            known.learn(smallest=_smallest(run, goal) if run.singular or breakdown else run.t.smallest())
        return Ending(x, size * r_norm, size * least, run.singular, rcond, breakdown, stalled)


def _smallest(run: Run, goal: Goal) -> float:
    return run.t.smallest_above(2 * goal.least_rcond * run.a_norm)


def _run_on(run: Run, goal: Goal, r_norm: float) -> float:
    """The threshold at which ||Ar|| over the least eigenvalue, a bound of r's part in the range, will do."""
    if not goal.content or goal.least_rcond == goal.rcond:
        return goal.least_rcond
    return max(goal.least_rcond, goal.content * _smallest(run, goal) / (run.a_norm * r_norm or 1.0))
