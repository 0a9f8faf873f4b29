"""Which preconditioner to try next: a pure function of facts about A and of the attempts so far."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from ..core.options import Settings
from ..core.thresholds import UNEVEN
from ..operators.operator import diagonal_of
from ..operators.rows import has_rows
from ..sparse.algebra import row_peaks
from .amg.multigrid import Multigrid
from .amg.nodes import find_nodes
from .costs import EARLIEST, MOST_ITERATIONS, Demand, Progress, pays_to_count, prefers_factors
from .diagonal import Equilibration, Jacobi
from .direct import Direct
from .factorisation import library_failure
from .ldl import DefiniteLdl
from .protocol import Preconditioner, SetUp
from .saddle import Saddle, has_constraints
from .table import PRECONDITIONERS

SMALL = 2000  # Up to this many rows, a factorisation beats multigrid.
EVEN = 32  # Rows whose sizes are within this ratio gain nothing from scaling.
BRIEF, MULTIGRID, LONG = 300, 1000, 5000  # These are budgets of iterations.
SADDLE_STEPS = 250  # The blocks' set-up, a solve and the search for null vectors usually amount to this.


class End(Enum):
    """How an attempt, or one stage of it, has ended."""

    CONVERGED = auto()
    NULL_CANDIDATE = auto()
    OVER_BUDGET = auto()
    FAILED = auto()
    REFUSED = auto()


class Candidate(NamedTuple):
    kind: type[Preconditioner]
    iterations: float = math.inf  # It is left once it is predicted to need more.
    until_factors: bool = False  # It is also left once a factorisation is predicted to be faster.
    is_required: bool = False  # The user has named it, so it is an error if it does not suit.
    is_last: bool = False
    rank: int = 0


class Trial(NamedTuple):
    candidate: Candidate
    end: End
    run: Progress | None = None


class Facts:
    """What `plan` may ask about a solve. Each fact is measured when it is first asked for."""

    def __init__(self, setup: SetUp, settings: Settings) -> None:
        self._setup, self._matrix, self._space = setup, setup.matrix, setup.matrix.space
        self.named = PRECONDITIONERS.get(settings.M) if isinstance(settings.M, str) else None
        # Pivoted factors know no other null vectors than those of rounding.
        self.may_be_direct = settings.rcond is None and not settings.needs_definite_m
        self.demand = Demand()

    @cached_property
    def has_entries(self) -> bool:
        return has_rows(self._matrix.given, self._space)

    @cached_property
    def is_large(self) -> bool:
        return (
            all(self._space.comm.allgather(self._matrix.given.csr is not None)) and self._space.total > SMALL
        )

    @cached_property
    def spread(self) -> float:
        """The ratio of the highest to the lowest peak of the rows that are not empty."""
        rows = self._matrix.rows("auto")
        peaks = row_peaks(rows.shifted() if rows.shift else rows.entries)
        own = (
            (float(peaks.min()), float(peaks.max())) if (peaks := peaks[peaks > 0]).size else (math.inf, 0.0)
        )
        lows, highs = zip(*self._space.comm.allgather(own), strict=True)
        return max(highs) / min(lows)

    @cached_property
    def has_diagonal(self) -> bool:
        A, space = self._matrix.given, self._space
        return all(space.comm.allgather(bool(space.xp.all(diagonal_of(A, space) != A.shift))))

    @cached_property
    def floats_in_space(self) -> bool:
        """Under multigrid, each rotation of a free body in 3-D costs two solves to find."""
        if self._setup.modes is not None or not self._setup.may_float:
            return False
        rows = self._matrix.rows("auto")
        is_real = rows.entries.blocks.dtype.kind == "f"
        return is_real and find_nodes(rows.sample(), rows.ghosts).size == 3 and self.spread <= EVEN

    @cached_property
    def saddle_may_win(self) -> bool:
        costs = self._setup.costs
        if not has_constraints(self._matrix):
            return False
        seconds = 0.02 + SADDLE_STEPS * costs.size.iteration(Saddle.traits.weight)
        if not costs.is_possible or library_failure() or seconds < costs.size.factorisation():
            return True
        return costs.guessed is None or seconds < costs.size.factorisation(costs.guessed)

    @property
    def can_factorise(self) -> bool:
        return self._setup.costs.is_possible

    @property
    def factors_are_quick(self) -> bool:
        return self._setup.costs.is_quick

    def prefers_factors(self, run: Progress) -> bool:
        costs = self._setup.costs
        if (
            not (costs.is_possible and prefers_factors(costs.size, None, self.demand, run))
            or library_failure()
        ):
            return False
        if (fill := costs.guessed) is None and pays_to_count(costs.size, self.demand, run):
            fill = costs.counted if costs.has_room_to_count else None
        return fill is not None and prefers_factors(costs.size, fill, self.demand, run)


def _wants_factors(facts: Facts, trials: Sequence[Trial], candidate: Candidate, run: Progress | None) -> bool:
    is_refused = any(one.end is End.REFUSED and one.candidate.kind.traits.is_direct for one in trials)
    return bool(run and candidate.until_factors and not is_refused and facts.prefers_factors(run))


def is_over_budget(facts: Facts, trials: Sequence[Trial], candidate: Candidate, run: Progress) -> bool:
    """Tell whether to leave a run, given the further steps that its rate of convergence promises."""
    budget = candidate.iterations
    return _wants_factors(facts, trials, candidate, run) or (
        run.steps >= EARLIEST * budget and run.needed > budget
    )


def _order(facts: Facts, trials: Sequence[Trial]) -> list[Callable[[], Candidate | bool | None]]:
    """Return the candidates in order. Each is a function, which returns a false value if it does not suit."""
    ran = [one for one in trials if one.end is not End.REFUSED]
    iterates = not (ran and _wants_factors(facts, trials, ran[-1].candidate, ran[-1].run))
    was_direct = any(one.candidate.kind.traits.is_direct for one in ran)
    last = [lambda: Candidate(Preconditioner, is_last=True)]

    def scaling() -> type[Preconditioner]:
        return Preconditioner if facts.spread <= EVEN else Jacobi if facts.has_diagonal else Equilibration

    def before_factors() -> Candidate | bool:
        is_uneven = facts.can_factorise and facts.spread * UNEVEN > 1
        kind = scaling() if facts.is_large or not facts.can_factorise else Preconditioner
        is_cheap = is_uneven and (not facts.is_large or facts.factors_are_quick)
        return iterates and not is_cheap and Candidate(kind, MOST_ITERATIONS, True)

    after_direct = [
        lambda: was_direct and Candidate(Preconditioner, BRIEF if facts.spread <= EVEN else BRIEF / 2),
        lambda: (was_direct or not facts.may_be_direct) and Candidate(DefiniteLdl, LONG),
    ]
    if named := facts.named:
        kind = DefiniteLdl if named.traits.is_direct and not facts.may_be_direct else named
        return [
            lambda: Candidate(kind, is_required=True, is_last=not kind.traits.is_direct),
            *after_direct,
            *last,
        ]
    if not facts.has_entries:
        return [*last]
    return [
        lambda: facts.is_large and facts.floats_in_space and Candidate(Preconditioner, 2 * MULTIGRID, True),
        lambda: facts.is_large and iterates and Candidate(Multigrid, MULTIGRID, True),
        lambda: facts.is_large and iterates and facts.saddle_may_win and Candidate(Saddle, MULTIGRID, True),
        before_factors,
        lambda: facts.may_be_direct and Candidate(Direct),
        *after_direct,
        lambda: facts.is_large and Candidate(Multigrid, MOST_ITERATIONS),
        lambda: facts.is_large and Candidate(Saddle, MOST_ITERATIONS),
        lambda: Candidate(scaling(), MOST_ITERATIONS),
        lambda: Candidate(Equilibration),
        *last,
    ]


def plan(facts: Facts, trials: Sequence[Trial]) -> Candidate | None:
    """Return the next candidate with its budget, or None if none is left."""
    if trials and trials[-1].candidate.is_last:
        return None
    refused = {one.candidate.kind for one in trials if one.end is End.REFUSED}
    first = trials[-1].candidate.rank + 1 if trials else 0
    for rank, suitable in list(enumerate(_order(facts, trials)))[first:]:
        if isinstance(candidate := suitable(), Candidate) and candidate.kind not in refused:
            return candidate._replace(rank=rank)
    return None
