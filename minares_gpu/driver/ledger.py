"""The account of a call's attempts: the current one's work in the cost model, and its time."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from ..nullspace.context import SolveContext
from ..preconditioners.auto import End, Trial, is_over_budget
from ..preconditioners.choice import Choice
from ..preconditioners.facts import MeasuredFacts
from ..result import Attempt
from .column import Budget, Column
from .search import needs_probe

# Parts that were made for other values of A are renewed once a run promises this many times the steps of a
# fresh set-up, plus the steps that a run takes before its rate is known.
SLOWER, SPARE = 1.6, 8
SOLVES_PER_NULL_VECTOR = 3  # One solve leads to it, and refining it takes about two more.


class Ledger:
    """It is opened when a preconditioner has been set up, and serves until that one is left."""

    def __init__(
        self, context: SolveContext, choice: Choice, facts: MeasuredFacts, columns: Sequence[Column]
    ) -> None:
        self._engine, self.choice, self._facts = context.engine, choice, facts
        self._candidate, self._began = type(choice.preconditioner), time.perf_counter() - choice.seconds
        self._earlier_iterations, self.has_rivals = 0, len(facts.candidates) > 1
        self._columns: Sequence[Column] = ()
        self.begin(columns)

    def begin(self, columns: Sequence[Column]) -> None:
        """Turn to the next batch of columns."""
        self._earlier_iterations = self._iterations() if self._columns else 0
        self._columns, self._products = columns, self._engine.A.products
        self._first_iteration = max((column.monitor.iterations for column in columns), default=0)

    def _iterations(self) -> int:
        latest = max((column.monitor.iterations for column in self._columns), default=0)
        return max(self._earlier_iterations, latest - self._first_iteration)

    def attempt(self, outcome: str) -> Attempt:
        return self.choice.attempt(self._iterations(), time.perf_counter() - self._began, outcome)

    def note_run(self, steps: int) -> None:
        if not self.choice.is_reused and steps > self.choice.usual_steps:
            self.choice = self.choice._replace(usual_steps=steps)

    def trial(self, end: End, steps: float = 0.0, nullity: float = 0.0) -> Trial:
        """Return the attempt so far, if it needs so many further steps for each column."""
        facts, traits = self._facts, self._candidate.traits
        step, sharers = facts.size.iteration(traits.weight), facts.demand.sharers
        iterating = (self._engine.A.products - self._products) * step / max(len(self._columns), 1)
        set_up, promised = traits.usual_steps * step / 4 if traits.tolerates_drift else 0.0, steps * step
        if traits.factorises and (costs := facts.factors(math.inf)):
            set_up = costs.factorisation
        # A run that has always promised to be nearly done is not believed for ever.
        promised = max(promised, iterating / 4) + (iterating if sharers > 1 else 0.0)
        return Trial(self._candidate, end, set_up / sharers + iterating, promised, nullity)

    def trial_by_factors(self, solves: float = 0.0, nullity: float = 0.0) -> Trial:
        """Return the attempt so far, if it needs so many solves for each column, or so large a basis."""
        facts, costs = self._facts, self._facts.factors(math.inf)
        assert costs is not None
        # A basis takes a few solves for each vector, and some twenty flops for each of n k^2 triples.
        basis = SOLVES_PER_NULL_VECTOR * nullity * costs.solve + 1e-9 * facts.size.rows * nullity**2
        promised, sharers = solves * costs.solve + basis / facts.demand.sharers, facts.demand.sharers
        return Trial(
            self._candidate, End.OVER_BUDGET, costs.factorisation / sharers, promised, max(nullity, 1.0)
        )

    def is_over(self, trial: Trial) -> bool:
        return self.has_rivals and is_over_budget(self._facts, self.choice.trials, trial)

    def remaining_steps(self, context: SolveContext, column: Column, steps: int, needed: float) -> float:
        """Return the steps that a run promises, and those of the probe if that is still to come."""
        is_probe_due = needs_probe(context, column) and not column.asked.backward_stable
        return needed + is_probe_due * (steps + needed) / self._facts.demand.sharers

    def budget(self, context: SolveContext, column: Column) -> Budget:
        choice = self.choice
        is_stale = choice.is_reused and choice.preconditioner.traits.tolerates_drift

        def is_exceeded(steps: int, needed: float) -> bool:
            if (
                is_stale
                and 0 < choice.usual_steps <= 2 * steps
                and steps + needed > SLOWER * choice.usual_steps + SPARE
            ):
                return True
            if context.spectrum.is_plainly_indefinite:
                self._facts.rule_out_definite()
            further = self.remaining_steps(context, column, steps, needed)
            return self.has_rivals and self.is_over(self.trial(End.OVER_BUDGET, further))

        return is_exceeded if is_stale or self.has_rivals else None
