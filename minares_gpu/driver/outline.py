"""A solve: run, measure, judge, and then restart, correct or stop."""

from __future__ import annotations

import math

from ..engines.base import Update
from ..result import Status
from .judge import Course, Next, Tolerances, agrees, gains, is_better, judge, lift_goal, run_goal
from .runner import Runner
from .system import Iterate, System
from .watch import Watch


class Driver:
    def __init__(self, system: System, asked: Tolerances, runner: Runner, watch: Watch) -> None:
        self._system, self._engine, self._asked = system, system.engine, asked
        self._runner, self._watch = runner, watch

    def solve(self) -> tuple[Status, Iterate, Course]:
        with self._engine.scope() as scope:
            best = current = first = self._system.start()
            course = Course(obstacle=self._watch.begin(first.seen, self._asked))
            while isinstance(verdict := judge(current.seen, course, self._asked), Next):
                if verdict is Next.LIFT:
                    current, course = self._lift(current, course)
                    best = current
                else:
                    current, course = self._run(current, best, course, is_first=current is first)
                    best = current if is_better(current.seen, best.seen) else best
                scope.drop_all_but(best.x, current.x, current.residual.r, current.residual.z)
            answer = best if verdict is Status.STAGNATED else current
            scope.keep(answer.x)
        return verdict, answer, course

    def _run(self, start: Iterate, best: Iterate, course: Course, is_first: bool) -> tuple[Iterate, Course]:
        seen = start.seen
        goal = run_goal(seen, self._asked, self._system.space.eps, is_first)
        known_null = 0.0 if seen.preconditioned else max(seen.r_norm**2 - seen.outside**2, 0.0) ** 0.5
        ending = self._runner.run(start.x, start.residual, goal, (known_null, 0.0), self._asked)
        new = self._system.measure(ending.x)
        if not math.isfinite(new.seen.x_norm):
            return start, course._replace(obstacle=Status.NOT_FINITE)
        return new, Course(
            singular=ending.singular and agrees(ending.estimate, new.seen),
            obstacle=ending.breakdown or self._watch.stop,
            strikes=0 if gains(new.seen, best.seen) else course.strikes + 1,
            lifts=course.lifts,
        )

    def _lift(self, start: Iterate, course: Course) -> tuple[Iterate, Course]:
        """Remove from x (or from x - x0) its component along the residual, which is a null vector.

        Every Krylov iterate holds a multiple of b's null component, and only that. But the residual is null
        only to within rcond, so this step adds a multiple of A r to it, and a short run must take that out.
        """
        system, engine, (x, (r, z, _), seen) = self._system, self._engine, start
        course = course._replace(lifted=True, strikes=0, lifts=course.lifts + 1)
        with engine.scope():
            excess = engine.dot(x, r) - (
                0.0 if system.x0 is None else engine.dot(system.units.x_in(system.x0), r)
            )
        if abs(excess) * engine.norm(z) <= seen.x_norm * seen.noise / seen.outside:
            return start, course  # less than the noise in r lets us tell from zero
        with engine.scope():
            (along_r,) = engine.read([engine.multiply(image := engine.empty(), z, excess)])
            engine.combine([Update(x, -excess, z), Update(r, 1.0, image, -along_r)])
        change = system.weigh(r, engine.normalise(r))
        if change.size > 0 and self._watch.stop is None:
            goal = lift_goal(seen, self._asked, system.space.eps, change.size)
            ending = self._runner.run(x, change, goal, (seen.weighted, seen.weighted_ar))
            x, course = ending.x, course._replace(obstacle=ending.breakdown or self._watch.stop)
        lifted = system.measure(x)
        return lifted, course._replace(singular=course.singular and agrees(lifted.seen.weighted, seen))
