"""One run of a method: from a residual to a correction of x."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..engines.base import Update, Vector
from ..methods.run import Breakdown, Method, Run
from ..result import Status
from .judge import Goal, Tolerances, extended
from .system import Residual, System
from .watch import Watch


class Ending(NamedTuple):
    x: Vector
    estimate: float  # of the weighted ||r||
    singular: bool
    breakdown: Status | None


class Runner:
    def __init__(self, system: System, method: Method, watch: Watch, block: int) -> None:
        self._system, self._method, self._watch, self._block = system, method, watch, block

    def run(
        self,
        base: Vector,
        residual: Residual,
        goal: Goal,
        unseen: tuple[float, float],
        asked: Tolerances | None = None,
    ) -> Ending:
        """Iterate until the estimates, the method or a limit says stop.

        `unseen` is what the run does not see of ||r|| and ||Ar||, which observers are shown as well. If
        the goal is met in M's norm alone, it is lowered towards what was `asked`.
        """
        system, engine, watch, (r, z, size) = self._system, self._system.engine, self._watch, residual
        x, r_norm, breakdown = engine.zeros(), 1.0, None

        def candidate(y: Vector) -> Vector:
            run.settle()
            engine.combine([Update(y, size, x, 0.0), Update(y, 1.0, base)])
            return y

        with engine.scope():
            run = Run(engine, r, z, x, system.split_norm, goal.rcond, system.eps, self._block)
            try:
                for step, (r_norm, ar_norm) in enumerate(self._method(run)):
                    if step and watch.observed:
                        shown = math.hypot(size * r_norm, unseen[0]), math.hypot(size * ar_norm, unseen[1])
                        watch.show(*shown, lambda: candidate(engine.allocate()))
                    if step:
                        watch.count()
                    if r_norm > goal.r and ar_norm <= goal.rcond * run.a_norm * r_norm:
                        run.singular = True
                        break
                    if watch.stop is not None:
                        break
                    if r_norm <= goal.r or ar_norm <= goal.ar:
                        if not (lower := asked and self._peek(candidate, goal, r_norm, ar_norm, size, asked)):
                            break
                        goal = lower
            except Breakdown as error:
                breakdown = error.status
            run.settle()
        system.learn(run.a_norm)
        engine.combine([Update(x, 1.0, base, size)])
        return Ending(x, size * r_norm, run.singular, breakdown)

    def _peek(
        self,
        candidate: Callable[[Vector], Vector],
        goal: Goal,
        r: float,
        ar: float,
        size: float,
        asked: Tolerances,
    ) -> Goal | None:
        system = self._system
        if system.engine.M is None or r <= goal.floor:
            return None
        with system.engine.scope():
            return extended(goal, r, ar, size, system.measure(candidate(system.engine.empty())).seen, asked)
