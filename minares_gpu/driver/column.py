"""One right-hand side on its way through the stages, and what a stage returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..core.thresholds import GAIN, LEAST_COMPONENT, LIKELY_COMPONENT
from ..engines.store import Scope, Vector
from ..methods.runner import Runner
from ..nullspace.context import SolveContext
from ..preconditioners.auto import End
from ..result import CONVERGED, Status
from .monitor import Monitor
from .residuals import Iterate, System
from .stopping import RestartState, Tolerances, gains, is_better

# A budget is told the steps of a run and the further ones that its rate promises, and says whether to leave.
Budget: TypeAlias = Callable[[int, float], bool] | None


class Outcome(NamedTuple):
    end: End
    status: Status | None = None  # This is the tolerance that was met, or the reason for a failure.
    steps: int = 0  # This is the length of the stage's longest run.
    promise: tuple[int, float] | None = None  # These are the arguments with which the budget was exceeded.

    @classmethod
    def of(cls, status: Status, steps: int = 0) -> Outcome:
        return cls(End.CONVERGED if status in CONVERGED else End.FAILED, status, steps)


class Estimate(NamedTuple):
    error: float | None = None
    cond: float | None = None


class Column:
    """`current` is the latest iterate, `best` the one with the least residual, and `first` the start.

    No other column reads any of this, so a stage may change it.
    """

    def __init__(
        self, system: System, asked: Tolerances, monitor: Monitor, runner: Runner, *, falls_back: bool = False
    ) -> None:
        self.system, self.asked, self.monitor, self.runner = system, asked, monitor, runner
        self._falls_back = falls_back  # A failure that is worse than the start returns the start.
        self.scope = Scope(system.engine.store, outlives=True)
        self.outcome: Outcome | None = None  # It is None while the column needs another stage.
        self.estimate: Estimate | None = None
        self.in_range = system.x0 is None  # Neither x0 nor an M can have put a null vector into x.
        self.is_probe = False  # Its b is random.
        self.searched = False  # The null vectors in the current x have been looked for.
        self.improvements = self.matvecs = 0
        # This x, with this ||r||, made way for a fresh start.
        self._set_aside: tuple[Vector, float] | None = None

    def begin(self, context: SolveContext) -> None:
        self.best = self.current = self.system.start(context)
        self.first = self.current.measured
        self.state = RestartState(obstacle=self.monitor.begin(context, self.first, self.asked))

    def advance(self, new: Iterate, *, is_comparable: bool = True) -> None:
        """Take a new iterate. After a change of M or of the deflation, older residuals do not compare."""
        self.current = new
        if not is_comparable or is_better(new.measured, self.best.measured):
            self.best = new
        self.scope.drop_all_but(self.best.x, new.x, *new.residual[:2], *(self._set_aside or ())[:1])

    def note_run(self, context: SolveContext, x: Vector) -> Iterate | None:
        """Measure the x that a run has made, and count the run. Return None if x is not finite."""
        new, state = self.system.measure(context, x), self.state
        if not math.isfinite(new.measured.norms.x):
            state.obstacle, state.candidate.suspected, state.candidate.tested = Status.NOT_FINITE, False, True
            return None
        self.in_range &= context.engine.M is None and not context.is_direct
        state.stagnant = (
            0 if gains(new.measured.weighted, self.best.measured.weighted) else state.stagnant + 1
        )
        state.runs, state.corrected, state.obstacle = state.runs + 1, False, self.monitor.stop
        self.advance(new)
        return new

    def remeasure(self, context: SolveContext, x: Vector | None = None) -> None:
        self.advance(self.system.measure(context, x or self.current.x), is_comparable=False)

    def resume(self, context: SolveContext, x: Vector | None = None) -> None:
        """Start the restart loop afresh from x, after the deflation has grown or M has changed."""
        self.monitor.renew_limit()
        self.monitor.m_exponent = context.preconditioner.exponent
        self.remeasure(context, x)
        norms, _, known = self.current.measured
        if known.nullity > self.first.known.nullity and not norms.deflated < self.first.norms.deflated:
            # The useful part of x was lost in the growth of its null component.
            self.advance(self.system.start(context), is_comparable=False)
        self.state = RestartState(runs=self.state.runs, obstacle=self.monitor.stop)
        self.outcome = self.estimate = None

    def take_up(self, context: SolveContext, *, has_failed: bool) -> None:
        """Go on under another preconditioner.

        With no M, the iterates stay in the range if they start there. That is cheaper
        than cleaning the old x.
        """
        iterate, self.state.runs, self.improvements = self.best if has_failed else self.current, 0, 0
        x, self.searched = iterate.x, False
        is_plain = context.engine.M is None and not context.is_direct
        if (
            is_plain
            and self.asked.search
            and self.system.x0 is None
            and not (self.in_range or context.deflation.complete)
        ):
            if not self._set_aside or iterate.measured.norms.r < self._set_aside[1]:
                self._set_aside = x, iterate.measured.norms.r
            x, self.in_range = context.engine.zeros(), True
        self.resume(context, x)

    def follow(self, monitor: Monitor) -> None:
        """Have another column's monitor count and limit the steps from now on."""
        self.monitor, self.runner = monitor, self.runner._replace(observer=monitor)
        if self.state.obstacle is Status.MAX_ITERATIONS:
            self.state.obstacle = monitor.stop

    def give_up(self, *, out_of_time: bool) -> None:
        """End with what there is, since no other preconditioner could be set up."""
        if out_of_time:
            self.monitor.give_up()
        if self.outcome is None or self.outcome.status is None:
            self.outcome = Outcome.of(self.monitor.stop or Status.STAGNATED)

    def finish(self, context: SolveContext, status: Status, steps: int) -> Outcome:
        if status is Status.STAGNATED and self.best is not self.current:
            self.remeasure(context, self.best.x)
        if status not in CONVERGED and self._falls_back:
            if self._set_aside and self._set_aside[1] < GAIN * self.current.measured.norms.r:
                self.current, self.in_range = self.system.measure(context, self._set_aside[0]), False
            if self.current.measured.norms.r > self.first.norms.r:
                self.current = self.system.start(context)
        return Outcome.of(status, steps)

    @property
    def needs_factors(self) -> bool:
        """Whether the factors will be applied to this column, or have to vouch for its x0."""
        norms = self.current.measured.norms
        return bool(norms.x or (norms.r > self.asked.r and not self.state.obstacle))

    @property
    def has_met_every_mode(self) -> bool:
        """Whether a solve aside has shown enough.

        Rounding may stop it early, which raises its chance of a miss.
        """
        norms = self.current.measured.norms
        is_near = norms.at_floor and norms.deflated <= LIKELY_COMPONENT / LEAST_COMPONENT * self.asked.r
        return bool(
            self.outcome
            and (norms.deflated <= self.asked.r or is_near or (norms.at_floor and not self.is_probe))
        )

    def may_gain_from_another(self, failure: Outcome) -> bool:
        """Tell whether another preconditioner could succeed. None can beat rounding, or the user's limits."""
        if failure.status is Status.MAX_ITERATIONS:
            return self.monitor.settings.maxiter is None
        is_inaccurate = failure is not self.outcome  # The failure is that of the accuracy stage.
        is_rounding = self.current.measured.norms.at_floor and not (
            is_inaccurate and self.asked.requires_error
        )
        return failure.status in (Status.STAGNATED, Status.BAD_PRECONDITIONER) and not (
            is_rounding or self.monitor.stop
        )
