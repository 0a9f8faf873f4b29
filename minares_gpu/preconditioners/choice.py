"""The preconditioner in use, how it came to be chosen, and how the next one is set up."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ..core.deadline import OutOfTime
from ..core.libraries import Array
from ..core.options import Settings
from ..factorisations.factors import Dearer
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
    trials: tuple[Trial, ...] = ()  # These came before it, and `plan` reads them.
    attempts: tuple[Attempt, ...] = ()  # These are the same in words, unless a result has reported them.
    seconds: float = 0.0  # This is the time of its set-up, unless a result has reported it.
    out_of_time: bool = False  # The time limit cut a set-up short.
    is_reused: bool = False  # Some of its parts were made for other values of A.
    usual_steps: int = 0  # This is the length of the longest run while no part was reused.
    diagonal: Array = None  # A cycle was made for a matrix with this diagonal.

    def attempt(self, iterations: int, seconds: float, outcome: str) -> Attempt:
        own = self.preconditioner
        library, note = (own.factors.library.name, own.factors.note) if own.factors else (own.library, "")
        outcome += f" Before {library}, {note}." if note else ""
        return Attempt(own.name, iterations, seconds, outcome, library)

    def ended(self, trial: Trial, attempt: Attempt) -> Choice:
        """Return the same choice, with one more attempt in its history."""
        logger.info(
            "%s, %d iterations: %s",
            attempt.preconditioner or "no preconditioner",
            attempt.iterations,
            attempt.outcome,
        )
        return self._replace(trials=(*self.trials, trial), attempts=(*self.attempts, attempt))


def _built(preconditioner: Preconditioner, setup: SetUp) -> Preconditioner:
    preconditioner.set_up(setup)
    return preconditioner


def next_choice(
    setup: SetUp, facts: Facts, last: Choice, built: Mapping[Candidate, Preconditioner]
) -> Choice | None:
    """Set up the candidates that `plan` names until one suits the matrix. Return None if none is left.

    A candidate that is taken up again is found in `built`.
    """
    started = time.perf_counter()
    while candidate := plan(facts, last.trials):
        is_named = candidate is facts.named and not last.trials
        try:
            preconditioner = built.get(candidate) or _built(
                candidate(), setup._replace(is_automatic=not is_named)
            )
        except OutOfTime:
            return last._replace(out_of_time=True)
        except Dearer as cause:  # The facts now tell the next library's cost, so the plan may change.
            attempt = Attempt(candidate.name, 0, time.perf_counter() - started, f"Put off, since {cause}.")
            last, started = last._replace(attempts=(*last.attempts, attempt)), time.perf_counter()
        except (Unsuitable, MemoryError) as error:
            # Ranks agree on what is unsuitable, but not on running out of memory.
            if is_named or (isinstance(error, MemoryError) and setup.matrix.space.comm.distributed):
                raise
            reason, now = str(error).partition(" Use M=")[0] or "It ran out of memory.", time.perf_counter()
            attempt, started = Attempt(candidate.name, 0, now - started, f"Passed over. {reason}"), now
            last = last.ended(Trial(candidate, End.FAILED), attempt)
        else:
            return Choice(preconditioner, last.trials, last.attempts, time.perf_counter() - started)
    return None


def _scaled_diagonal(matrix: SystemMatrix) -> tuple[int, Array]:
    return matrix.exponent, diagonal_of(matrix.given, matrix.space) - matrix.given.shift


def for_new_values(choice: Choice, matrix: SystemMatrix) -> Choice:
    """Return what is to be kept of a choice, in case A gets new values on the same pattern."""
    is_unmeasured = choice.diagonal is None and choice.preconditioner.traits.tolerates_drift
    return choice._replace(diagonal=_scaled_diagonal(matrix)) if is_unmeasured else choice


def _updated(setup: SetUp, facts: Facts, earlier: Choice) -> Choice | None:
    """Return the earlier choice for new values of A, or None if it no longer suits them."""
    space, started = setup.matrix.space, time.perf_counter()
    choice = earlier._replace(attempts=(), seconds=0.0, is_reused=True)
    if earlier.diagonal is not None:
        (old_exponent, old), (exponent, new) = earlier.diagonal, _scaled_diagonal(setup.matrix)
        is_near = exponent == old_exponent and bool(space.xp.all(abs(new - old) <= DRIFT * abs(new)))
        if all(space.comm.allgather(is_near)):
            return choice
    try:
        own = setup._replace(is_automatic=type(earlier.preconditioner) is not facts.named)
        preconditioner = _built(type(earlier.preconditioner)(), own)
    except (Unsuitable, OutOfTime, Dearer):
        return None
    return choice._replace(
        preconditioner=preconditioner, diagonal=None, seconds=time.perf_counter() - started
    )


def first_choice(
    setup: SetUp, facts: Facts, settings: Settings, projected: Callable[[Operator], Operator]
) -> Choice:
    """Set up the option M. `projected` puts an operator between projections that remove the null space."""
    identity, started = Choice(Preconditioner()), time.perf_counter()
    if (M := settings.M if setup.matrix.space.total else None) is None:
        return identity
    if not isinstance(M, str):
        own = _built(UserPreconditioner(M, settings.check, projected), setup)
        return Choice(own, seconds=time.perf_counter() - started)
    if (earlier := setup.kept.get("choice")) and (updated := _updated(setup, facts, earlier)):
        return updated
    setup.kept.clear()
    return next_choice(setup, facts, identity, {}) or identity
