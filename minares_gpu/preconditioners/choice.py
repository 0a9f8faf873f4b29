"""The preconditioner in use, how it came to be chosen, and how the next one is set up."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from ..core.deadline import OutOfTime
from ..core.libraries import Array
from ..core.options import Settings
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator, diagonal_of
from ..result import Attempt
from .auto import Candidate, End, Facts, Trial, plan
from .protocol import Preconditioner, SetUp, Unsuitable
from .user import UserPreconditioner

# A cycle is kept while no diagonal entry has moved by more than this share. It then stays spectrally
# equivalent to the new matrix within a factor of 1.5, which costs a fifth more iterations at worst.
DRIFT = 0.2

logger = logging.getLogger("minares_gpu")


class Choice(NamedTuple):
    preconditioner: Preconditioner
    candidate: Candidate
    trials: tuple[Trial, ...] = ()  # These came before it, and `plan` reads them.
    attempts: tuple[Attempt, ...] = ()  # These are the same in words, unless a result has reported them.
    seconds: float = 0.0  # This is the time of its set-up, unless a result has reported it.
    out_of_time: bool = False  # The time limit cut a set-up short.
    is_reused: bool = False  # Some of its parts were made for other values of A.
    usual_steps: int = 0  # This is the length of the longest run while no part was reused.
    diagonal: Array = None  # A cycle was made for a matrix with this diagonal.

    def ended(self, trial: Trial, iterations: int, seconds: float, outcome: str) -> Choice:
        """Return the same choice, with one more attempt in its history."""
        name = trial.candidate.kind.name
        logger.info("%s, %d iterations: %s", name or "no preconditioner", iterations, outcome)
        attempt = Attempt(name, iterations, seconds, outcome)
        return self._replace(trials=(*self.trials, trial), attempts=(*self.attempts, attempt))


def _built(preconditioner: Preconditioner, setup: SetUp) -> Preconditioner:
    preconditioner.set_up(setup)
    return preconditioner


def next_choice(setup: SetUp, facts: Facts, last: Choice) -> Choice | None:
    """Set up the candidates that `plan` names until one suits the matrix. Return None if none is left."""
    while candidate := plan(facts, last.trials):
        started, preconditioner = time.perf_counter(), last.preconditioner
        try:
            if candidate.kind is not type(preconditioner) or last.is_reused:
                own = setup._replace(is_automatic=not candidate.is_required)
                preconditioner = _built(candidate.kind(), own)
        except OutOfTime:
            return last._replace(out_of_time=True)
        except (Unsuitable, MemoryError) as error:
            # Ranks agree on what is unsuitable, but not on running out of memory.
            is_local = isinstance(error, MemoryError) and setup.matrix.space.comm.distributed
            if candidate.is_required or is_local:
                raise
            reason = str(error).partition(" Use M=")[0] or "It ran out of memory."
            trial, seconds = Trial(candidate, End.REFUSED), time.perf_counter() - started
            last = last.ended(trial, 0, seconds, f"Passed over. {reason}")
        else:
            seconds = time.perf_counter() - started
            return Choice(preconditioner, candidate, last.trials, last.attempts, seconds)
    return None


def _scaled_diagonal(matrix: SystemMatrix) -> tuple[int, Array]:
    return matrix.exponent, diagonal_of(matrix.given, matrix.space) - matrix.given.shift


def for_new_values(choice: Choice, matrix: SystemMatrix) -> Choice:
    """Return what is to be kept of a choice, in case A gets new values on the same pattern."""
    is_unmeasured = choice.diagonal is None and choice.preconditioner.traits.tolerates_drift
    return choice._replace(diagonal=_scaled_diagonal(matrix)) if is_unmeasured else choice


def _updated(setup: SetUp, earlier: Choice) -> Choice | None:
    """Return the earlier choice for new values of A, or None if it no longer suits them."""
    space, started = setup.matrix.space, time.perf_counter()
    choice = earlier._replace(attempts=(), seconds=0.0, is_reused=True)
    if earlier.diagonal is not None:
        (old_exponent, old), (exponent, new) = earlier.diagonal, _scaled_diagonal(setup.matrix)
        is_near = exponent == old_exponent and bool(space.xp.all(abs(new - old) <= DRIFT * abs(new)))
        if all(space.comm.allgather(is_near)):
            return choice
    try:
        own = setup._replace(is_automatic=not earlier.candidate.is_required)
        preconditioner = _built(type(earlier.preconditioner)(), own)
    except Unsuitable:
        return None
    return choice._replace(
        preconditioner=preconditioner, diagonal=None, seconds=time.perf_counter() - started
    )


def first_choice(
    setup: SetUp, facts: Facts, settings: Settings, projected: Callable[[Operator], Operator]
) -> Choice:
    """Set up the option M. `projected` puts an operator between projections that remove the null space."""
    identity, started = Choice(Preconditioner(), Candidate(Preconditioner, is_last=True)), time.perf_counter()
    if (M := settings.M if setup.matrix.space.total else None) is None:
        return identity
    if not isinstance(M, str):
        own = _built(UserPreconditioner(M, settings.check, projected), setup)
        return Choice(own, Candidate(UserPreconditioner, is_last=True), seconds=time.perf_counter() - started)
    if (earlier := setup.kept.get("choice")) and (updated := _updated(setup, earlier)):
        return updated
    setup.kept.clear()
    return next_choice(setup, facts, identity) or identity
