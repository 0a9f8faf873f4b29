"""The driver: the one loop that runs stages on some columns, and reacts to their outcomes.

A stage advances a column under a fixed preconditioner and a fixed deflation, and changes nothing that
is shared. Between stages, the driver alone deflates a null vector or moves on to another
preconditioner. `Driver.solve` shows the order: meet the tolerance, make the further solves that
`search.py` asks for, and check the error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..core.libraries import Array
from ..core.options import Settings
from ..core.thresholds import FLOOR, LEAST_COMPONENT, MAX_DEFLATED, NULL_ROUNDINGS
from ..engines.base import Engine
from ..engines.batch import ColumnBatch
from ..engines.store import Vector
from ..methods import METHODS
from ..methods.runner import Runner
from ..nullspace.by_factors import basis_by_factors, contracts, projector_by_factors
from ..nullspace.context import SolveContext, first_estimates
from ..nullspace.deflation import Deflation
from ..nullspace.modes import with_null_modes
from ..nullspace.refinement import Refinement
from ..preconditioners.auto import Candidate, End, Trial
from ..preconditioners.choice import next_choice
from ..preconditioners.protocol import Preconditioner
from ..result import Attempt, Result, Status
from .accuracy import accuracy_stage
from .column import Column, Outcome
from .direct import direct_stage
from .krylov import krylov_stage
from .ledger import SOLVES_PER_NULL_VECTOR, Ledger
from .messages import NO_GAP, UNCLEAR_RANK, describe, too_many_null_vectors
from .monitor import Monitor
from .residuals import System
from .results import result_of
from .search import Aside, needs_probe, next_aside, short_limit
from .set_up import Prepared
from .tolerances import aside_tolerances, tolerances_for


class Stuck(NamedTuple):
    """A stage asks for another preconditioner, with this account of the attempt and this reason in words."""

    trial: Trial
    reason: str


class Driver:
    """It serves one call. Only this class writes `context`, `ledger` and `evidence`."""

    def __init__(self, prepared: Prepared, engine: Engine, settings: Settings, started: float) -> None:
        self.context, self.evidence = prepared.context.for_call(engine), prepared.evidence
        self.ledger = Ledger(self.context, prepared.choice, prepared.facts, ())
        self._setup, self._facts, self._exact = prepared.setup, prepared.facts, prepared.exact.on(engine)
        self._settings, self._started = settings, started
        shows_x = any(engine.space.comm.allgather(settings.callback is not None))
        self._block = settings.block or (1 if shows_x else engine.block)
        self._may_share = isinstance(engine, ColumnBatch) and not shows_x
        self._built: dict[Candidate, Preconditioner] = {}  # These were left, and may be taken up again.
        self._beside: Column | None = None  # This probe has begun beside the first columns.
        self.witness: Array = None  # This is the solution of the probe, which is rich in the slowest modes.

    def column(
        self, method: str, settings: Settings, b: Array, x0: Array = None, *, is_ours: bool = False
    ) -> Column:
        """An x0 keeps its null component unless the options say otherwise, or it `is_ours`."""
        keeps_x0 = settings.nullspace is None and not (settings.finds_nullspace or is_ours)
        system = System(self.context, b, x0, anchored=keeps_x0)
        monitor = Monitor(system, settings, self._started)
        asked = tolerances_for(system, settings)._replace(
            is_repeated=self._facts.demand.sharers > 1 or self._facts.demand.served > 0
        )
        system.tolerance, system.needs_ar = asked.range_share * asked.r, settings.history or asked.ar >= 0
        if self.ledger.choice.out_of_time:
            monitor.give_up()
        column = Column(
            system, asked, monitor, Runner(METHODS[method], self._block, monitor), falls_back=method != "cg"
        )
        column.in_range |= is_ours and self.context.deflation.complete
        return column

    def solve(self, method: str, columns: Sequence[Column]) -> list[Result]:
        """Solve for some columns in step."""
        results: list[Result] = []
        try:
            self._begin(columns)
            while unchecked := [column for column in columns if column.estimate is None]:
                if pending := [column for column in columns if column.outcome is None]:
                    stuck = self._settle(pending)
                elif wanted := self._next_aside(unchecked):
                    stuck = self._solve_aside(*wanted)
                else:
                    stuck = self._check(unchecked)
                if stuck:
                    self._switch(stuck)
            results = self._each(columns, partial(result_of, method=method, evidence=self.evidence))
        finally:
            for j, column in enumerate(columns):
                column.monitor.close(results[j].status if results else None)
                column.scope.release()
            self._drop_probe()
        if not self.context.deflation.complete and self.context.deflation.found > MAX_DEFLATED:
            self._deflate(self._exact)  # A large null space gives each column a vector, which would pile up.
        return [replace(one, matvecs=column.matvecs) for one, column in zip(results, columns, strict=True)]

    def find_all(self, leader: Column, limit: int, draw: Callable[[], Array]) -> None:
        """Find all null vectors, or more than `limit`, from the random vectors that `draw` returns."""
        self._may_share = False
        self._begin([leader])
        while (
            self.evidence.search_finished
            and not (known := self.context.deflation).complete
            and len(known) <= limit
        ):
            is_direct = self.context.is_direct
            if (
                stuck := self._find_by_factors()
                if is_direct
                else self._solve_aside(Aside.SEARCH, leader, draw())
            ):
                self._switch(stuck)

    def attempts(self, status: Status) -> tuple[Attempt, ...]:
        """Return all attempts of this call, given the status with which the last has ended."""
        return (*self.ledger.choice.attempts, self.ledger.attempt(describe(Outcome.of(status))))

    # Running stages.

    def _begin(self, columns: Sequence[Column]) -> None:
        self._columns, self.evidence = columns, self.evidence._replace(search_finished=True)
        self.ledger.begin(columns)
        leader = columns[0]
        if self._may_share and leader.system.b_norm and needs_probe(self.context, leader):
            self._beside = self._aside(leader, None, leader.monitor.silent_twin)
        self._each([*columns, *filter(None, [self._beside])], lambda context, column: column.begin(context))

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

    def _krylov(self, context: SolveContext, column: Column) -> Outcome:
        return krylov_stage(context, column, self.ledger.budget(context, column))

    def _settle(self, columns: Sequence[Column]) -> Stuck | None:
        """Run one stage on these columns, and test the null candidates that it returns."""
        if self.context.is_direct:
            if not self.context.deflation.complete and any(column.needs_factors for column in columns):
                return self._find_by_factors()
            outcomes = direct_stage(self.context, columns)
        else:
            beside = [self._beside] if self._beside and not self._beside.state.runs else []
            outcomes = self._each([*columns, *beside], self._krylov)[: len(columns)]
        self.ledger.note_run(max(outcome.steps for outcome in outcomes))
        known = self.context.deflation
        for column, outcome in zip(columns, outcomes, strict=True):
            column.outcome = None if outcome.end is End.NULL_CANDIDATE else outcome
            if column.outcome is None and self.context.deflation is known:
                if stuck := self._weigh_search(column, outcome):
                    return stuck
                self._test_residual(column)
        if self.context.deflation is not known:
            self._each(columns, lambda context, column: column.resume(context))
            return None
        return next(filter(None, map(self._stuck, columns, outcomes)), None)

    def _check(self, columns: Sequence[Column]) -> Stuck | None:
        self._remeasure(columns)
        if any(column.outcome is None for column in columns):
            return None
        outcomes = self._each(columns, lambda on, one: accuracy_stage(on, one, self.ledger.budget(on, one)))
        return next(filter(None, map(self._stuck, columns, outcomes)), None)

    def _remeasure(self, columns: Sequence[Column]) -> None:
        """Measure and judge each column again whose deflation has grown since it was measured."""
        stale = [one for one in columns if one.current.measured.known.nullity != len(self.context.deflation)]
        self._each(stale, lambda context, column: column.remeasure(context))
        for column in stale:
            if column.outcome and column.outcome.end is End.CONVERGED:
                column.state.obstacle, column.outcome = column.monitor.stop, None

    # Moving on to another preconditioner.

    def _stuck(self, column: Column, outcome: Outcome | None) -> Stuck | None:
        """Tell whether another preconditioner should be tried after this outcome."""
        if outcome and outcome.promise:
            steps = self.ledger.remaining_steps(self.context, column, *outcome.promise)
            return Stuck(self.ledger.trial(End.OVER_BUDGET, steps), describe(outcome))
        has_rivals = self.ledger.has_rivals or self.ledger.choice.is_reused
        if outcome and outcome.end is End.FAILED and column.may_gain_from_another(outcome) and has_rivals:
            return Stuck(self.ledger.trial(End.FAILED), describe(outcome))
        return None

    def _switch(self, stuck: Stuck) -> None:
        """End the current attempt, set up the next candidate, and resume the columns under it."""
        context, columns = self.context, self._columns
        last = self.ledger.choice.ended(stuck.trial, self.ledger.attempt(stuck.reason))
        if last.is_reused:  # It may be the kept parts that failed, so the plan begins anew without them.
            self._setup.kept.clear()
            last = last._replace(trials=())
        elif stuck.trial.end is End.OVER_BUDGET:
            self._built[stuck.trial.candidate] = context.preconditioner
        choice = next_choice(
            self._setup._replace(deadline=columns[0].monitor.deadline), self._facts, last, self._built
        )
        if choice is None or choice.out_of_time:
            self.ledger.choice = self.ledger.choice._replace(
                trials=last.trials, is_reused=False, out_of_time=choice is not None
            )
            self.ledger.has_rivals = False
            self.evidence = self.evidence._replace(search_finished=False, check_finished=False)
            for column in columns:
                column.give_up(out_of_time=choice is not None)
            return
        self._drop_probe()
        preconditioner, known = choice.preconditioner, context.deflation
        context.engine.use(preconditioner.M)
        # Factors find null vectors more exactly than iterations do, and a projector
        # serves only its own factors.
        known = self._exact if preconditioner.traits.is_direct or known.projector else known
        spectrum = first_estimates(preconditioner, context.spectrum.a_norm)
        self.context = replace(context, preconditioner=preconditioner, deflation=known, spectrum=spectrum)
        self._deflate(with_null_modes(self.context))
        self.ledger = Ledger(self.context, choice, self._facts, columns)
        self.evidence = self.evidence._replace(search_finished=True, check_finished=True)
        self._each(columns, lambda on, one: one.take_up(on, has_failed=stuck.trial.end is End.FAILED))

    # Null vectors.

    def _deflate(self, deflation: Deflation) -> None:
        self.context = replace(self.context, deflation=deflation)

    def _refined(self, column: Column, *candidates: Vector) -> Deflation | None:
        """Return the deflation with more null vectors, if one of the candidates refines to one."""
        runner, asked = Runner(METHODS["minares"], self._block, column.monitor), column.asked

        def refine(context: SolveContext, column: Column) -> Deflation | None:
            budget, rcond = self.ledger.budget(context, column), self._settings.rcond or 0.0
            splits = asked.splits or (asked.search and context.engine.M is not None)
            return Refinement(context, runner, asked.angle, rcond, budget, splits).refine(*candidates)

        if (larger := self._each([column], refine)[0]) is not None:
            self.evidence = self.evidence._replace(is_singular=True)
        return larger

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

    def _weigh_search(self, column: Column, outcome: Outcome) -> Stuck | None:
        """Tell whether finding all the missing null vectors under a general M will cost too much.

        A probe's z = M r is a null vector, and the square of b's component along it is about their number.
        That component is r^H M r / ||M r||. Otherwise as many are expected as were found.
        """
        context, nullity = self.context, float(self.context.deflation.found)
        if context.engine.M is None or not self.ledger.has_rivals or not (column.asked.splits or nullity):
            return None
        if column.asked.splits:
            weighted = column.current.measured.weighted
            share = (weighted.r * (weighted.r / (weighted.mr or 1.0)) / column.system.b_norm) ** 2
            nullity = max(share * context.space.total / context.bodies, nullity, 1.0)
        steps = SOLVES_PER_NULL_VECTOR * nullity * outcome.steps / self._facts.demand.sharers
        trial = self.ledger.trial(End.OVER_BUDGET, steps, nullity)
        return Stuck(trial, too_many_null_vectors(nullity)) if self.ledger.is_over(trial) else None

    def _find_by_factors(self) -> Stuck | None:
        """Complete the deflation with the factors, unless that fails or another choice is cheaper."""
        context, ledger, commutes = self.context, self.ledger, self.context.preconditioner.traits.commutes

        def trial(count: float) -> Trial:
            return (
                ledger.trial_by_factors(solves=count) if commutes else ledger.trial_by_factors(nullity=count)
            )

        found: Deflation | float
        if self._settings.assume:
            self.evidence = self.evidence._replace(is_singular=not contracts(context))
            found = replace(context.deflation, complete=True)
        else:
            finder = projector_by_factors if commutes else basis_by_factors
            deadline = self._columns[0].monitor.deadline
            found = finder(context, lambda count: deadline.remaining() <= 0 or ledger.is_over(trial(count)))
        if not isinstance(found, Deflation):
            if found:
                return Stuck(trial(found), NO_GAP if commutes else too_many_null_vectors(found))
            return Stuck(
                Trial(type(context.preconditioner), End.FAILED, 1.0, nullity=1.0),
                NO_GAP if commutes else UNCLEAR_RANK,
            )
        is_larger = found.projector is not None or len(found) > len(context.deflation)
        self._deflate(found)
        if is_larger:
            self._each(self._columns, lambda context, column: column.resume(context))
        return None

    # Solves that are made for what they show of A.

    def _next_aside(self, columns: Sequence[Column]) -> tuple[Aside, Column] | None:
        may_search, may_check = self.evidence.search_finished, self.evidence.check_finished
        wanted = ((next_aside(self.context, column, may_search, may_check), column) for column in columns)
        return next(((aside, column) for aside, column in wanted if aside), None)

    def _aside(self, leader: Column, b: Array, monitor_for: Callable[[System], Monitor]) -> Column:
        """Make a column for another b, by default the probe's."""
        space, exponent = self.context.space, self.context.matrix.exponent
        if b is None:
            b = self.context.products.random().data
            if -exponent > space.safe_exponent:  # A is so tiny that the solution would overflow.
                b = space.scaled(b, exponent // 2)
        system = System(self.context, b)
        rtol = LEAST_COMPONENT / space.total**0.5
        monitor = monitor_for(system)
        return Column(
            system,
            aside_tolerances(leader.asked, rtol * system.b_norm),
            monitor,
            Runner(METHODS["minares"], self._block, monitor),
        )

    def _drop_probe(self) -> None:
        if self._beside:
            self._beside.scope.release()
        self._beside = None

    def _solve_aside(self, kind: Aside, leader: Column, b: Array = None) -> Stuck | None:
        """The leader's monitor counts the iterations if they may change x, and its observers see that x."""
        before, x, is_search = self.context.deflation, leader.current.x, kind in (Aside.SEARCH, Aside.OF_X)
        limit = short_limit(self.context, leader) if kind is Aside.SHORT_CHECK else None
        seen = replace(self.context.spectrum)
        with leader.monitor.auxiliary(x, counted=is_search, limit=limit):
            aside = self._taken_over(kind, leader, self.context.engine.array(x) if kind is Aside.OF_X else b)
            stuck = None
            while aside.outcome is None and not stuck:
                if not (stuck := self._settle([aside])):
                    self._look_behind_floor(aside)
        leader.matvecs += aside.matvecs
        is_finished = not stuck and aside.has_met_every_mode
        is_clean = is_finished and kind is not Aside.OF_X and len(self.context.deflation) == len(before)
        if is_clean and self._settings.keeps_witness:
            self.witness = 1.0 * self.context.engine.array(aside.current.x)
        aside.scope.release()

        if is_finished and kind is not Aside.OF_X:
            spectrum = replace(
                self.context.spectrum, probed=True, inverse_norm=aside.current.measured.norms.x
            )
            spectrum.is_singular |= not is_clean
            self.context = replace(self.context, spectrum=spectrum)
        elif limit and before and not seen.preconditioned:
            # A is singular, so the Ritz value of a check that was cut short may be on its way to zero.
            self.context = replace(self.context, spectrum=seen)
        leader.searched |= is_finished and kind is Aside.OF_X
        if is_clean or not is_search:
            # The null vectors of a mere check are too inexact to serve the columns.
            self._deflate(
                replace(
                    before,
                    complete=before.complete
                    or (is_clean and self._settings.rcond is None)
                    or (is_clean and is_search),
                )
            )
        if not (is_finished or stuck):
            self.evidence = self.evidence._replace(
                **{"search_finished" if is_search else "check_finished": False}
            )
        if not stuck and (self.context.deflation.complete or kind is Aside.OF_X):
            self._remeasure(self._columns)
        return stuck

    def _taken_over(self, kind: Aside, leader: Column, b: Array) -> Column:
        """Return the column of a solve aside. The probe that began beside b goes on from where it was."""
        if self._beside and b is None:
            aside, self._beside = self._beside, None
            aside.follow(leader.monitor)
            if aside.current.measured.known.nullity != len(self.context.deflation):
                self._each([aside], lambda context, column: column.resume(context))
        else:
            aside = self._aside(leader, b, lambda _: leader.monitor)
            self._each([aside], lambda context, column: column.begin(context))
        is_search, aside.is_probe = kind in (Aside.SEARCH, Aside.OF_X), kind is not Aside.OF_X
        r = leader.asked.angle * aside.system.b_norm if kind is Aside.OF_X else aside.asked.r
        angle = leader.asked.angle if is_search else r / aside.system.b_norm
        aside.asked = aside.asked._replace(r=r, angle=angle, splits=kind is Aside.SEARCH)
        return aside

    def _look_behind_floor(self, aside: Column) -> None:
        """The rounding floor may be high only because x has grown along a null vector that no run noticed."""
        x, _, (norms, _, _) = aside.current
        has_stopped_at_floor = aside.outcome and aside.outcome.end is End.FAILED and norms.at_floor
        is_suspect = has_stopped_at_floor and FLOOR * NULL_ROUNDINGS * norms.noise > aside.system.b_norm
        if (
            is_suspect
            and (larger := self._refined(aside, x)) is not None
            and len(larger) > len(self.context.deflation)
        ):
            self._deflate(larger)
            self._each([aside], lambda context, column: column.resume(context, context.engine.zeros()))
