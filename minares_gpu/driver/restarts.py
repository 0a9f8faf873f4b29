"""The restart loop: run the method, measure the true residual, and then stop, restart or deflate."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import ClassVar

from ..core.thresholds import GAIN, OVERSHOT
from ..engines.base import Update
from ..engines.store import Vector
from ..methods.runner import Goal, Runner, unit_residual
from ..nullspace.modes import add_null_modes
from ..nullspace.refinement import Refinement
from ..nullspace.search import NullSpaceSearch, find_by_factors
from ..preconditioners.chain import logger
from ..result import Status
from .monitor import Monitor
from .residuals import System
from .stopping import (
    Action,
    RestartState,
    Tolerances,
    agrees,
    changes_context,
    correction_goal,
    decide,
    extended_goal,
    gains,
    improvement_goal,
    is_better,
    reached_noise,
    run_goal,
)


class RestartLoop:
    """`current` is the latest iterate, `best` the one with the least residual, and `first` the start."""

    def __init__(
        self, system: System, asked: Tolerances, runner: Runner, monitor: Monitor, refinement: Refinement,
        search: NullSpaceSearch | None = None,
    ) -> None:  # fmt: skip
        self.system, self.context, self.asked, self._runner = system, system.context, asked, runner
        self._monitor, self._refinement, self._search = monitor, refinement, search

    def solve(self) -> Status:
        """The x and the residual of `current` then belong to the caller's scope."""
        system, context = self.system, self.context
        with system.engine.scope() as scope:
            self.best = self.current = system.start()
            self.first, version = self.current.measured, context.version
            self.state = RestartState(obstacle=self._monitor.begin(self.first, self.asked))
            while isinstance(action := decide(self.current.measured, self.state, self.asked), Action):
                before = version
                with system.engine.exclusive() if changes_context(action, self.asked) else nullcontext():
                    if version == context.version:
                        self._ACTIONS[action](self)
                        version = context.version
                if version != context.version:  # another column has changed M or the null space meanwhile
                    self._continue_from(self.current.x)
                    version = context.version
                # After a change of M, of the null space, or of x along it, older residuals do not compare.
                renewed = version != before or action is Action.CORRECT_NORM
                if renewed or is_better(self.current.measured, self.best.measured):
                    self.best = self.current
                scope.drop_all_but(self.best.x, self.current.x, *self.current.residual[:2])
            if action is Status.STAGNATED and self.best is not self.current:
                self.current = system.measure(self.best.x)
            scope.keep(self.current.x, self.current.residual.r)
        return action

    def search_nullspace(self) -> None:
        """After `solve`. Another column may have found null vectors while this one waited for its turn."""
        with self.system.engine.exclusive():
            self._search_nullspace()
        self.current = self.system.measure(self.current.x)

    def probe_spectrum(self) -> None:
        assert self._search is not None
        with self.system.engine.exclusive(), self._monitor.auxiliary(self.current.x, counted=True):
            self._search.random_probe(self.context.products.random().data)
        self.current = self.system.measure(self.current.x)

    def improve(self, reduction: float) -> bool:
        """After `solve`: one more run, to reduce the residual by this factor. Tells whether it has gained."""
        system, context, (x, _, start) = self.system, self.context, self.current
        self._monitor.renew_limit()
        with system.engine.scope() as scope:
            residual = system.measure(x).residual
            if self._monitor.stop or not 0 < residual.size < math.inf:
                return False
            goal = self._watched(improvement_goal(start, self.asked, reduction))
            result = context.run(self._runner, context.deflated(), x, residual, goal)
            new = system.measure(result.x)
            (norms, weighted, known), tolerance = new.measured, max(self.asked.r, start.norms.deflated)
            is_as_good = norms.deflated <= tolerance or (
                norms.at_floor and start.norms.deflated > self.asked.r
            )
            if gained := is_as_good and weighted.r < GAIN * start.weighted.r:
                self.current = new
                if self.asked.search and self.state.searched and not known.complete:
                    self.search_nullspace()
            elif result.too_slow:
                with system.engine.exclusive():
                    self._switch()
                    if context.is_direct and not context.complete:
                        self._find_by_factors()
                self.current, gained = system.measure(x), not context.chain.out_of_time
            scope.keep(self.current.x, self.current.residual.r)
        return gained

    def _watched(self, goal: Goal) -> Goal:
        if not (chain := self.context.chain).has_more:
            return goal
        will_search = self.asked.search and not (self.context.complete or self.state.searched)
        return goal._replace(is_too_slow=partial(chain.is_too_slow, will_search=will_search))

    def _switch(self) -> None:
        self.context.switch(self._monitor.deadline)
        add_null_modes(self.context)

    def _find_by_factors(self) -> None:
        context = self.context
        known = context.nullspace
        context.complete = find_by_factors(self._refinement)
        if not context.complete:
            logger.info("Leaving direct: the null space is too large to list, or not distinct from the rest.")
            context.nullspace = known
            self._switch()

    def _search_by_factors(self) -> None:
        self._find_by_factors()
        self._continue_from(self.current.x)

    def _continue_from(self, x: Vector) -> None:
        """After the null space has grown, or M has changed."""
        system, monitor, first = self.system, self._monitor, self.first
        if self.context.chain.out_of_time:
            monitor.give_up()
        monitor.renew_limit()
        self.current = system.measure(x)
        norms, _, known = self.current.measured
        if known.nullity > first.known.nullity and not norms.deflated < first.norms.deflated:
            self.current = system.start()  # x was lost in the growth of its null component
        self.state = RestartState(runs=self.state.runs, searched=self.state.searched, obstacle=monitor.stop)

    def _run(self) -> None:
        system, monitor, state, (x, residual, start) = self.system, self._monitor, self.state, self.current
        checks, candidate = [start.norms], state.candidate

        def extend(form_x: Callable[[Vector], Vector], goal: Goal, r: float, ar: float) -> Goal | None:
            if not start.known.preconditioned or r <= max(goal.floor, OVERSHOT * goal.r):
                return None
            with system.engine.scope():
                checks.append(system.residual(form_x(system.engine.empty()), goal.ar >= 0)[1])
            return extended_goal(goal, r, ar, checks[-1], checks[-2], self.asked)

        monitor.offsets = 0.0 if start.known.preconditioned else start.norms.null_part, 0.0
        goal = self._watched(run_goal(start, state, self.asked, system.space.eps))
        result = self.context.run(self._runner, self.context.deflated(), x, residual, goal, extend)
        self.context.chain.note_run(result.steps)
        new = system.measure(result.x)
        if not math.isfinite(new.measured.norms.x):
            state.obstacle, candidate.suspected, candidate.tested = Status.NOT_FINITE, False, True
            return
        self.current, end, breakdown = new, new.measured.weighted, result.breakdown
        if breakdown is Status.NOT_DEFINITE and reached_noise(result.least, start.weighted, end):
            breakdown = None
        state.runs, state.obstacle, state.too_slow = (
            state.runs + 1,
            breakdown or monitor.stop,
            result.too_slow,
        )
        state.stagnant, state.corrected = (
            0 if gains(end, self.best.measured.weighted) else state.stagnant + 1,
            False,
        )
        candidate.suspected, candidate.rcond, candidate.tested = result.singular, result.rcond, False
        candidate.confirmed = result.singular and agrees(result.estimate, end)

    def _test_residual(self) -> None:
        """See whether the residual, or M times it, refines to a null vector, and if so deflate that."""
        (x, residual, _), candidate = self.current, self.state.candidate
        candidate.tested, candidate.suspected = True, False
        with self._monitor.auxiliary(x, counted=self.asked.deflate):
            found = self._refinement.refine(residual.z, residual.r)
        if found is None:
            candidate.rejections += 1
            self.state.obstacle = self.state.obstacle or self._monitor.stop
        elif not self.asked.deflate:
            candidate.verified = True
        else:
            self.context.nullspace = self.context.nullspace.plus(*found)
            self._continue_from(x)

    def _test_best_residual(self) -> None:
        self.current, self.state.candidate.last_resort = self.system.measure(self.best.x), True
        self._test_residual()

    def _switch_preconditioner(self) -> None:
        self._switch()
        self.state.runs = 0
        self._continue_from((self.current if self.state.too_slow else self.best).x)

    def _search_nullspace(self) -> None:
        assert self._search is not None
        x, version = self.current.x, self.context.version
        with self._monitor.auxiliary(x, counted=True):
            self._search.find_those_in(x)
        if self.context.version != version:
            self.current = self.system.measure(x)
        self.state.searched, self.state.obstacle = True, self._monitor.stop

    def _correct_norm(self) -> None:
        """The minimum-norm correction: remove from x (or x - x0) its component along r, a null vector.

        Every Krylov iterate holds a multiple of b's null component, and only that. But r is null only to
        within rcond, so this step adds a multiple of A r to it, and a short run must take that out.
        """
        system, monitor, state, engine = self.system, self._monitor, self.state, self.context.deflated()
        x, (r, z, _), (norms, weighted, _) = self.current
        state.corrected, state.stagnant, state.corrections = True, 0, state.corrections + 1
        with engine.scope():
            excess = engine.dot(x, r) - (
                0.0 if system.x0 is None else engine.dot(system.units.x_in(system.x0), r)
            )
            if abs(excess) * engine.norm(z) <= norms.x * norms.noise / norms.deflated:
                return  # less than the noise in r lets us tell from zero
            (along_r,) = engine.read([engine.multiply(image := engine.empty(), z, excess)])
            engine.combine([Update(x, -excess, z), Update(r, 1.0, image, -along_r)])
        change = unit_residual(engine, r, engine.normalise(r))
        if change.size > 0 and monitor.stop is None:
            monitor.offsets = weighted.r, weighted.ar
            goal = correction_goal(weighted, state.candidate.rcond, system.space.eps, change.size)
            result = self.context.run(self._runner, engine, x, change, goal)
            x, state.obstacle = result.x, result.breakdown or monitor.stop
        self.current = system.measure(x)
        state.candidate.confirmed &= agrees(self.current.measured.weighted.r, weighted)

    _ACTIONS: ClassVar[dict[Action, Callable[[RestartLoop], None]]] = {
        Action.RUN: _run,
        Action.TEST_RESIDUAL: _test_residual,
        Action.TEST_BEST_RESIDUAL: _test_best_residual,
        Action.CORRECT_NORM: _correct_norm,
        Action.SEARCH_NULLSPACE: _search_nullspace,
        Action.SEARCH_BY_FACTORS: _search_by_factors,
        Action.SWITCH_PRECONDITIONER: _switch_preconditioner,
    }
