"""The driver: the one loop that runs stages on some columns, and reacts to their outcomes.

A stage advances a column under a fixed preconditioner and a fixed deflation, and changes nothing that is
shared. Between stages, the driver alone deflates a null vector or moves on to another preconditioner.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.libraries import Array
from ..core.options import Settings
from ..core.thresholds import FLOOR, LEAST_COMPONENT, MAX_DEFLATED, MAX_LISTED, NULL_ROUNDINGS
from ..engines.base import Engine
from ..engines.batch import ColumnBatch
from ..engines.store import Vector
from ..methods import METHODS
from ..methods.runner import Runner
from ..nullspace.by_factors import find_by_factors
from ..nullspace.context import SolveContext, first_estimates
from ..nullspace.deflation import Deflation
from ..nullspace.modes import with_null_modes
from ..nullspace.refinement import Refinement
from ..preconditioners.auto import End, Trial, is_over_budget
from ..preconditioners.choice import next_choice
from ..preconditioners.costs import Progress
from ..result import Attempt, Result, Status
from .accuracy import accuracy_stage
from .column import Budget, Column, Outcome
from .direct import direct_stage
from .krylov import krylov_stage
from .messages import describe
from .monitor import Monitor
from .residuals import System
from .results import result_of
from .set_up import Prepared
from .status import is_by_floor
from .tolerances import tolerances_for

# Parts that were made for other values of A are renewed once a run promises this many times the steps of a
# fresh set-up, plus the steps that a run takes before its rate is known.
SLOWER, SPARE = 1.6, 8


class Driver:
    """It serves one call. Only this class writes `context` and `choice`."""

    def __init__(self, prepared: Prepared, engine: Engine, settings: Settings, started: float) -> None:
        self.context, self.choice = prepared.context.for_call(engine), prepared.choice
        self._setup, self._facts = prepared.setup, prepared.facts
        self._settings, self._started, self._given = settings, started, self.context.deflation
        shows_x = any(engine.space.comm.allgather(settings.callback is not None))
        self._block = settings.block or (1 if shows_x else engine.block)
        self._attempt_began, self._iterations = time.perf_counter() - self.choice.seconds, 0
        self.search_finished = True  # Every solve in the search for null vectors has reached its end.

    def column(self, method: str, settings: Settings, b: Array, x0: Array = None) -> Column:
        keeps_x0 = settings.nullspace is None and not settings.finds_nullspace
        system = System(self.context, b, x0, anchored=keeps_x0)
        monitor, asked = Monitor(system, settings, self._started), tolerances_for(system, settings)
        system.tolerance, system.needs_ar = asked.range_share * asked.r, settings.history or asked.ar >= 0
        if self.choice.out_of_time:
            monitor.give_up()
        runner = Runner(METHODS[method], self._block, monitor)
        return Column(system, asked, monitor, runner, falls_back=method != "cg")

    def solve(self, method: str, columns: Sequence[Column]) -> list[Result]:
        """Solve for some columns in step."""
        self._columns, self._counted, self.search_finished = columns, 0, True
        results: list[Result] = []
        try:
            self._each(columns, lambda context, column: column.begin(context))
            while unchecked := [column for column in columns if column.estimate is None]:
                self._settle(columns)
                if not self._search(unchecked):
                    self._check(unchecked)
            self._count_iterations()
            finish = partial(result_of, method=method, search_finished=self.search_finished)
            results = self._each(columns, finish)
        finally:
            for j, column in enumerate(columns):
                column.monitor.close(results[j].status if results else None)
                column.scope.release()
        if not self.context.deflation.complete and self.context.deflation.found > MAX_DEFLATED:
            self._deflate(self._given)  # A large null space gives each column a vector, which would pile up.
        return [replace(one, matvecs=column.matvecs) for one, column in zip(results, columns, strict=True)]

    def attempts(self, status: Status) -> tuple[Attempt, ...]:
        """Return all attempts of this call, given the status with which the last has ended."""
        preconditioner, seconds = self.choice.preconditioner, time.perf_counter() - self._attempt_began
        last = Attempt(preconditioner.name, self._iterations, seconds, describe(Outcome.of(status)))
        return (*self.choice.attempts, last)

    def _each(self, columns: Sequence[Column], stage: Callable[[SolveContext, Column], Any]) -> list[Any]:
        """Run a stage on each column, with shared passes over A and M, and collect what it saw of A."""
        engine, contexts = self.context.engine, [self.context.private() for _ in columns]

        def run(context: SolveContext, column: Column) -> Any:
            with column.scope:
                return stage(context, column)

        jobs = [partial(run, *pair) for pair in zip(contexts, columns, strict=True)]
        if isinstance(engine, ColumnBatch):
            returned = engine.run(jobs)
        else:
            before = engine.A.products
            returned = [(job(), engine.A.products - before) for job in jobs]
        for context, column, (_, products) in zip(contexts, columns, returned, strict=True):
            self.context.spectrum.merge(context.spectrum)
            column.matvecs += products
        return [value for value, _ in returned]

    # The loop over stages.

    def _settle(self, columns: Sequence[Column]) -> None:
        """Run stages until each column has met its tolerance, or has failed with no candidate left to try."""
        while pending := [column for column in columns if column.outcome is None]:
            if (
                self.context.is_direct
                and not self.context.deflation.complete
                and self._needs_factors(pending)
            ):
                self._find_by_factors(columns)
                continue
            if self.context.is_direct:
                outcomes = direct_stage(self.context, pending)
            else:
                outcomes = self._each(
                    pending, lambda on, column: krylov_stage(on, column, self._budget(column))
                )
            if not self.choice.is_reused:
                longest = max(self.choice.usual_steps, *(outcome.steps for outcome in outcomes))
                self.choice = self.choice._replace(usual_steps=longest)
            known = self.context.deflation
            for column, outcome in zip(pending, outcomes, strict=True):
                column.outcome = None if outcome.end is End.NULL_CANDIDATE else outcome
                if column.outcome is None and self.context.deflation is known:
                    self._test_residual(column)
            if self.context.deflation is not known:
                self._each(columns, lambda context, column: column.resume(context))
            elif stuck := next((one for one in pending if self._is_stuck(one)), None):
                self._switch(stuck.outcome, columns)

    def _is_stuck(self, column: Column) -> bool:
        """Tell whether another preconditioner could help where this one has not."""
        outcome = column.outcome
        if outcome is None or (self.choice.candidate.is_last and not self.choice.is_reused):
            return False
        has_failed = outcome.status in (Status.STAGNATED, Status.BAD_PRECONDITIONER)
        return outcome.end is End.OVER_BUDGET or (has_failed and not column.current.measured.norms.at_floor)

    def _progress(self, steps: int, needed: float) -> Progress:
        context, traits = self.context, self.context.preconditioner.traits
        will_search = self._settings.finds_nullspace and self._searches and not context.deflation.complete
        # Under a cycle, the search for null vectors is one more run like this one, for all the columns.
        search = (steps + needed) / max(self._facts.demand) if will_search and traits.tolerates_drift else 0.0
        return Progress(steps, needed + search, traits.weight, is_local=not traits.tolerates_drift)

    def _budget(self, column: Column) -> Budget:
        choice, self._searches = self.choice, column.asked.search and not column.searched

        def is_exceeded(steps: int, needed: float) -> bool:
            if choice.is_reused and choice.preconditioner.traits.tolerates_drift:
                usual = choice.usual_steps
                if 0 < usual <= 2 * steps and steps + needed > SLOWER * usual + SPARE:
                    return True
            return is_over_budget(self._facts, choice.trials, choice.candidate, self._progress(steps, needed))

        return None if choice.candidate.is_last and not choice.is_reused else is_exceeded

    def _count_iterations(self) -> None:
        total = max(column.monitor.iterations for column in self._columns)
        self._iterations, self._counted = self._iterations + total - self._counted, total

    def _switch(self, outcome: Outcome | None, columns: Sequence[Column], reason: str = "") -> None:
        """End the current attempt, set up the next candidate, and resume the columns under it."""
        assert outcome is not None
        self._count_iterations()
        trial = Trial(
            self.choice.candidate, outcome.end, outcome.promise and self._progress(*outcome.promise)
        )
        seconds = time.perf_counter() - self._attempt_began
        last = self.choice.ended(trial, self._iterations, seconds, reason or describe(outcome))
        if last.is_reused:
            self._setup.kept.clear()
            last = last._replace(trials=())
        setup = self._setup._replace(deadline=columns[0].monitor.deadline)
        self.choice = next_choice(setup, self._facts, last) or last
        self._attempt_began, self._iterations = time.perf_counter() - self.choice.seconds, 0
        context, preconditioner = self.context, self.choice.preconditioner
        context.engine.use(preconditioner.M)
        spectrum = first_estimates(preconditioner, context.spectrum.a_norm)
        self.context = replace(context, preconditioner=preconditioner, spectrum=spectrum)
        self._deflate(with_null_modes(self.context))
        for column in columns:
            column.state.runs = 0
            if self.choice.out_of_time:
                column.monitor.give_up()
        keeps_latest = outcome.end is End.OVER_BUDGET
        self._each(columns, lambda on, one: one.resume(on, (one.current if keeps_latest else one.best).x))

    # Null vectors.

    def _deflate(self, deflation: Deflation) -> None:
        self.context = replace(self.context, deflation=deflation)

    def _refined(self, column: Column, *candidates: Vector) -> Deflation | None:
        """Return the deflation with one more null vector, if one of the candidates refines to it."""
        runner, rcond = Runner(METHODS["minares"], self._block, column.monitor), self._settings.rcond or 0.0

        def refine(context: SolveContext, column: Column) -> Deflation | None:
            return Refinement(context, runner, column.asked.angle, rcond).refine(*candidates)

        return self._each([column], refine)[0]

    def _test_residual(self, column: Column) -> None:
        (x, residual, _), state = column.current, column.state
        state.candidate.tested, state.candidate.suspected = True, False
        with column.monitor.auxiliary(x, counted=column.asked.deflate):
            larger = self._refined(column, residual.z, residual.r)
        if larger is None:
            state.candidate.rejections += 1
            state.obstacle = state.obstacle or column.monitor.stop
        elif column.asked.deflate:
            self._deflate(larger)
        else:
            state.candidate.verified = True

    @staticmethod
    def _needs_factors(columns: Sequence[Column]) -> bool:
        norms = [(one, one.current.measured.norms) for one in columns]
        return any(now.x or (now.r > one.asked.r and not one.state.obstacle) for one, now in norms)

    def _find_by_factors(self, columns: Sequence[Column]) -> None:
        if (complete := find_by_factors(self.context)) is not None:
            self._deflate(complete)
            self._each(columns, lambda context, column: column.resume(context))
        else:
            reason = "Left, since the null space is too large to list, or not distinct from the rest."
            self._switch(Outcome(End.FAILED), columns, reason)

    def _solve_aside(self, leader: Column, b: Array, rtol: float) -> None:
        """Solve for another b, only to deflate the null vectors in it. `leader` counts the iterations."""
        while True:
            system = System(self.context, b)
            asked = leader.asked._replace(
                r=rtol * system.b_norm, ar=-1.0, range_share=1.0, search=False, backward_stable=True
            )
            aside = Column(system, asked, leader.monitor, leader.runner._replace(method=METHODS["minares"]))
            leader.monitor.renew_limit()
            self._each([aside], lambda context, column: column.begin(context))
            self._settle([aside])
            x, _, (norms, _, _) = aside.current
            is_solved = aside.outcome and aside.outcome.status in (Status.SOLVED, Status.LEAST_SQUARES)
            self.search_finished &= is_solved or norms.at_floor
            # The floor may be high only because x has grown along a null vector that no run noticed.
            is_suspect = norms.at_floor and FLOOR * NULL_ROUNDINGS * norms.noise > system.b_norm
            larger = not is_solved and is_suspect and self._refined(aside, x)
            aside.scope.release()
            leader.matvecs += aside.matvecs
            if not larger:
                return
            self._deflate(larger)

    def _probe(self, leader: Column, random: Array) -> bool:
        """Solve for a random b, which has a part along every eigenvector. Tell if it led to a null vector."""
        before, self.context.spectrum.probed = len(self.context.deflation), True
        self._solve_aside(leader, random, LEAST_COMPONENT / self.context.space.total**0.5)
        return len(self.context.deflation) > before

    def find_all(self, leader: Column, limit: int, draw: Callable[[], Array]) -> None:
        """Find all null vectors, or more than `limit`, from the random vectors that `draw` returns."""
        self._columns = getattr(self, "_columns", [leader])
        self._counted = getattr(self, "_counted", 0)
        while self.search_finished and not (known := self.context.deflation).complete and len(known) <= limit:
            if not self._probe(leader, draw()) and self.search_finished:
                self._deflate(replace(self.context.deflation, complete=True))

    def _search(self, columns: Sequence[Column]) -> bool:
        """Find the null vectors that M or x0 may have put into x. Tell whether any column needed that."""
        searched = False
        for column in columns:
            (x, _, (norms, _, _)), asked, before = column.current, column.asked, self.context
            assert column.outcome and column.outcome.status
            status = column.outcome.status
            is_done = status in (Status.SOLVED, Status.LEAST_SQUARES) or is_by_floor(status, norms, asked)
            if column.searched or not (is_done and norms.x):
                continue
            is_in_doubt = asked.search and not (column.in_range or before.deflation.complete)
            # If x0 needed no iteration, then nothing is known of the spectrum.
            is_blind = asked.requires_error and before.spectrum.smallest == math.inf and not before.is_direct
            if not (is_in_doubt or is_blind):
                continue
            with column.monitor.auxiliary(x, counted=True):
                if not is_in_doubt:
                    self._probe(column, before.products.random().data)
                elif before.engine.M is not None:
                    limit = len(before.deflation) - before.deflation.found + MAX_LISTED
                    self.find_all(column, limit, lambda: self.context.products.random().data)
                # The solution x is of least norm once A y = x is consistent.
                if is_in_doubt and self.search_finished and not self.context.deflation.complete:
                    self._solve_aside(column, before.engine.array(x), asked.angle)
            searched = column.searched = True
            if column.outcome.end is End.CONVERGED:
                column.state.obstacle, column.outcome = column.monitor.stop, None
            if len(self.context.deflation) != len(before.deflation) or (
                self.context.preconditioner is not before.preconditioner
            ):
                self._each(self._columns, lambda context, column: column.remeasure(context))
        return searched

    # Accuracy.

    def _check(self, columns: Sequence[Column]) -> None:
        for column in () if self.search_finished else columns:
            column.asked = column.asked._replace(
                error=column.asked.error if column.asked.requires_error else 0.0
            )
        outcomes = self._each(columns, lambda on, column: accuracy_stage(on, column, self._budget(column)))
        if over_budget := next(filter(None, outcomes), None):
            self._switch(over_budget, self._columns)
