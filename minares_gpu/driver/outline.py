"""A solve: run, measure, judge, and then restart, deflate or stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, TypeAlias

from ..engines.base import Update, Vector
from ..margins import OVERSHOT
from ..result import Status
from . import judge as rules
from .judge import Course, Goal, Next, Reading, Tolerances
from .polish import Polisher
from .runner import Runner
from .system import Iterate, System, weigh

State: TypeAlias = tuple[Iterate, Course]


class Outcome(NamedTuple):
    status: Status
    iterate: Iterate
    course: Course
    first: Reading


class Driver(NamedTuple):
    system: System
    asked: Tolerances
    runner: Runner
    polisher: Polisher
    survey: Callable[[Vector], None] | None = None  # looks for the null vectors that an x holds

    def solve(self) -> Outcome:
        """The vectors of the outcome belong to the caller's scope."""
        system, watch, known = self.system, self.runner.watch, self.system.known
        with system.engine.scope() as scope:
            best = current = first = system.start()
            course, edition = Course(obstacle=watch.begin(first.seen, self.asked)), known.edition
            while isinstance(verdict := rules.judge(current.seen, course, self.asked), Next):
                before = edition
                with system.engine.alone() if rules.teaches(verdict, self.asked) else nullcontext():
                    if edition == known.edition:
                        current, course = self._take(verdict, current, best, course, first.seen)
                        edition = known.edition
                if edition != known.edition:  # another column has learnt something meanwhile
                    current, course = self._afresh(current.x, course, first.seen)
                    edition = known.edition
                # A change of M, of the null space, or of x along it, begins the comparison anew.
                renewed = edition != before or verdict is Next.LIFT
                if renewed or rules.is_better(current.seen, best.seen):
                    best = current
                scope.drop_all_but(best.x, current.x, current.residual.r, current.residual.z)
            if verdict is Status.STAGNATED and best is not current:
                current = system.measure(best.x)
            scope.keep(current.x, current.residual.r)
        return Outcome(verdict, current, course, first.seen)

    def _take(self, step: Next, current: Iterate, best: Iterate, course: Course, first: Reading) -> State:
        match step:
            case Next.RUN:
                return self._run(current, course, best.seen)
            case Next.EXAMINE:
                return self._examine(current, course, first)
            case Next.LAST_RESORT:
                return self._examine(self.system.measure(best.x), course._replace(last_resort=True), first)
            case Next.LIFT:
                return self._lift(current, course)
            case Next.SWITCH:
                self.system.known.switch(self.runner.watch.pace)
                return self._afresh((current if course.stalled else best).x, course._replace(runs=0), first)
            case Next.SURVEY:
                return self._survey(current, course)

    def _afresh(self, x: Vector, course: Course, first: Reading) -> State:
        """Go on from x with a larger null space, or another M."""
        system, watch = self.system, self.runner.watch
        if system.known.ladder.overdue:
            watch.give_up()
        watch.renew()
        iterate = system.measure(x)
        if iterate.seen.nullity > first.nullity and not iterate.seen.outside < first.outside:
            iterate = system.start()  # x was lost in the growth of its null component
        return iterate, Course(runs=course.runs, surveyed=course.surveyed, obstacle=watch.stop)

    def _run(self, start: Iterate, course: Course, best: Reading) -> State:
        system, watch, seen = self.system, self.runner.watch, start.seen
        glances = [seen]

        def extend(candidate: Callable[[Vector], Vector], goal: Goal, r: float, ar: float) -> Goal | None:
            if not seen.preconditioned or r <= max(goal.floor, OVERSHOT * goal.r):
                return None
            with system.engine.scope():
                glances.append(system.glance(candidate(system.engine.empty()), goal.ar >= 0))
            return rules.extended(goal, r, ar, glances[-1], glances[-2], self.asked)

        watch.unseen = 0.0 if seen.preconditioned else seen.inside, 0.0
        goal = rules.run_goal(seen, course, self.asked, system.space.eps)
        ending = self.runner.run(system.known.guarded(), start.x, start.residual, goal, extend)
        new = system.measure(ending.x)
        if not math.isfinite(new.seen.x_norm):
            return start, course._replace(obstacle=Status.NOT_FINITE, suspect=False, examined=True)
        excused = ending.breakdown is Status.NOT_DEFINITE and rules.reached_noise(
            ending.least, seen, new.seen
        )
        return new, course._replace(
            runs=course.runs + 1,
            suspect=ending.singular,
            witnessed=ending.singular and rules.agrees(ending.estimate, new.seen),
            rcond=ending.rcond,
            stalled=ending.stalled,
            examined=False,
            lifted=False,
            obstacle=watch.stop if excused else ending.breakdown or watch.stop,
            strikes=0 if rules.gains(new.seen, best) else course.strikes + 1,
        )

    def _examine(self, start: Iterate, course: Course, first: Reading) -> State:
        """See whether the residual, or M times it, polishes to a null vector, and if so deflate that."""
        watch, known = self.runner.watch, self.system.known
        course = course._replace(examined=True, suspect=False)
        with watch.aside(start.x, counted=self.asked.deflate):
            found = self.polisher.polish(start.residual.z, start.residual.r)
        if found is None:
            return start, course._replace(
                acquittals=course.acquittals + 1, obstacle=course.obstacle or watch.stop
            )
        if not self.asked.deflate:
            return start, course._replace(verified=True)
        known.nullspace = known.nullspace.plus(*found)
        return self._afresh(start.x, course, first)

    def _survey(self, start: Iterate, course: Course) -> State:
        assert self.survey is not None
        system, watch, edition = self.system, self.runner.watch, self.system.known.edition
        with watch.aside(start.x, counted=True):
            self.survey(start.x)
        if system.known.edition != edition:
            start = system.measure(start.x)
        return start, course._replace(surveyed=True, obstacle=watch.stop)

    def _lift(self, start: Iterate, course: Course) -> State:
        """Remove from x (or from x - x0) its component along the residual, which is a null vector.

        Every Krylov iterate holds a multiple of b's null component, and only that. But the residual is null
        only to within rcond, so this step adds a multiple of A r to it, and a short run must take that out.
        """
        system, watch, (x, (r, z, _), seen) = self.system, self.runner.watch, start
        engine = system.known.guarded()
        course = course._replace(lifted=True, strikes=0, lifts=course.lifts + 1)
        with engine.scope():
            excess = engine.dot(x, r) - (
                0.0 if system.x0 is None else engine.dot(system.units.x_in(system.x0), r)
            )
            if abs(excess) * engine.norm(z) <= seen.x_norm * seen.noise / seen.outside:
                return start, course  # less than the noise in r lets us tell from zero
            (along_r,) = engine.read([engine.multiply(image := engine.empty(), z, excess)])
            engine.combine([Update(x, -excess, z), Update(r, 1.0, image, -along_r)])
        change = weigh(engine, r, engine.normalise(r))
        if change.size > 0 and watch.stop is None:
            watch.unseen = seen.weighted, seen.weighted_ar
            ending = self.runner.run(
                engine, x, change, rules.lift_goal(seen, course, system.space.eps, change.size)
            )
            x, course = ending.x, course._replace(obstacle=ending.breakdown or watch.stop)
        lifted = system.measure(x)
        return lifted, course._replace(
            witnessed=course.witnessed and rules.agrees(lifted.seen.weighted, seen)
        )
