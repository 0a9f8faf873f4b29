"""The fallback chain: the preconditioner in use, and the candidates that are left to try."""

from __future__ import annotations

import copy
import logging
import math
import weakref
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..core.deadline import Deadline, OutOfTime
from ..core.libraries import Array
from ..operators.matrix import SystemMatrix
from ..operators.operator import diagonal_of
from .costs import EARLIEST, Demand, Progress, pays_to_count, prefers_factors
from .factorisation import library_failure
from .protocol import Preconditioner, SetUp, Unsuitable

DRIFT = 1.25  # by which a diagonal entry may change before a preconditioner that tolerates drift is updated
# Kept parts are renewed beyond so many times the steps of a fresh set-up, plus so many further ones.
SLOWER, SPARE = 1.6, 8

logger = logging.getLogger("minares_gpu")


class Candidate(NamedTuple):
    kind: type[Preconditioner]
    iterations: float = math.inf  # its iteration budget: it is left once it is predicted to need more
    until_factors: bool = False  # whether it is also left once a factorisation is predicted to be faster
    is_required: bool = False  # the user has named it, so it is an error if it does not suit
    is_last: bool = False


def built(preconditioner: Preconditioner, setup: SetUp) -> Preconditioner:
    preconditioner.require_suitable(setup)
    preconditioner.analyse(setup)
    preconditioner.update(setup)
    return preconditioner


class FallbackChain:
    """`candidates(chain)` lists them, and may look at what has happened to the earlier ones."""

    def __init__(
        self, setup: SetUp, candidates: Callable[[FallbackChain], Iterable[Candidate]] = lambda _: ()
    ) -> None:
        # A reference from the list to the chain would be a cycle, and would keep a dead hierarchy in memory.
        self.setup, self._list, self._candidates = setup, candidates, iter(candidates(weakref.proxy(self)))
        self.current, self.candidate = Preconditioner(), Candidate(Preconditioner, is_last=True)
        self.demand, self.wants_factors = Demand(), False
        self.out_of_time = False  # whether the time limit has cut a set-up short
        self._refused = set[type[Preconditioner]]()
        self._is_renewed = True  # otherwise `current` has parts that were made for other values of A
        self._usual_steps = 0  # the longest run with a fresh set-up
        self._diagonal: Array = None  # of the A for which `current` was last updated

    @property
    def has_more(self) -> bool:
        return not (self.candidate.is_last and self._is_renewed)

    def advance(self, deadline: Deadline) -> None:
        """Move to the next candidate that suits the matrix; or renew all, if parts were kept."""
        if not self._is_renewed:
            self._candidates, self._is_renewed = iter(self._list(weakref.proxy(self))), True
            self.current, self.wants_factors = Preconditioner(), False
        for candidate in self._candidates:
            kind, name = candidate.kind, candidate.kind.name or "no preconditioner"
            if kind in self._refused:
                continue
            try:
                if kind is not type(self.current):
                    setup = self.setup._replace(deadline=deadline, is_automatic=not candidate.is_required)
                    self.current, self._diagonal = built(kind(), setup), None
            except OutOfTime:
                self.out_of_time = True
                return
            except (Unsuitable, MemoryError) as error:
                # Ranks agree on what is unsuitable, but not on running out of memory.
                if candidate.is_required or (
                    isinstance(error, MemoryError) and self.setup.matrix.space.comm.distributed
                ):
                    raise
                logger.info("Passed over %s: %s", name, str(error) or "out of memory")
                self._refused.add(kind)
                continue
            logger.info("Trying %s.", name)
            self.candidate, self._usual_steps, self.wants_factors = candidate, 0, False
            return

    def note_run(self, steps: int) -> None:
        if self._is_renewed:
            self._usual_steps = max(self._usual_steps, steps)

    def _prefers_factors(self, run: Progress) -> bool:
        costs = self.setup.costs
        if not (costs.is_possible and prefers_factors(costs.size, None, self.demand, run)):
            return False
        if any(kind.traits.is_direct for kind in self._refused) or library_failure():
            return False
        if (fill := costs.guessed) is None and pays_to_count(costs.size, self.demand, run):
            fill = costs.counted if costs.has_room_to_count else None
        return fill is not None and prefers_factors(costs.size, fill, self.demand, run)

    def is_too_slow(self, steps: int, needed: float, will_search: bool = False) -> bool:
        """Whether to leave a run whose rate of convergence promises so many further steps."""
        budget, traits = self.candidate.iterations, self.current.traits
        is_stale = not self._is_renewed and traits.tolerates_drift and 0 < self._usual_steps <= 2 * steps
        if is_stale and steps + needed > SLOWER * self._usual_steps + SPARE:
            logger.info("Renewing %s, whose kept parts no longer suit A's values.", self.current.name)
            return True
        # Under a cycle, the search for null vectors is one more run like this one, for all the columns.
        search = (steps + needed) / max(self.demand) if will_search and traits.tolerates_drift else 0.0
        run = Progress(steps, needed + search, traits.weight, is_local=not traits.tolerates_drift)
        self.wants_factors = self.candidate.until_factors and self._prefers_factors(run)
        if not (self.wants_factors or (steps >= EARLIEST * budget and needed > budget)):
            return False
        reason = "a factorisation should be faster" if self.wants_factors else f"its budget is {budget:.0f}"
        name = self.current.name or "no preconditioner"
        logger.info("Leaving %s after %d steps: it promises %.0f more, and %s.", name, steps, needed, reason)
        return True

    def remember_values(self) -> None:
        """For a solver that may be given new ones."""
        if self._diagonal is None and self.current.traits.tolerates_drift:
            self._diagonal = _scaled_diagonal(self.setup.matrix)

    def updated(self, setup: SetUp) -> FallbackChain | None:
        """The chain for new values on the same pattern; None if the choice no longer suits them."""
        chain, old = FallbackChain(setup, self._list), self.setup.matrix
        chain.current, chain.candidate, chain.demand = copy.copy(self.current), self.candidate, self.demand
        chain._is_renewed, chain._usual_steps = False, self._usual_steps
        if self._diagonal is not None and old.exponent == setup.matrix.exponent:
            new, xp = _scaled_diagonal(setup.matrix), old.space.xp
            if all(
                old.space.comm.allgather(
                    bool(xp.all(abs(new - self._diagonal) <= (1 - 1 / DRIFT) * abs(new)))
                )
            ):
                chain._diagonal = self._diagonal
                return chain
        try:
            chain.current.update(setup._replace(is_automatic=not self.candidate.is_required))
        except Unsuitable:
            return None
        return chain


def _scaled_diagonal(matrix: SystemMatrix) -> Array:
    return (diagonal_of(matrix.given, matrix.space) - matrix.given.shift) * matrix.scaled.scale
