"""The fallback chain: the preconditioner in use, and the candidates that are left to try."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..core.deadline import Deadline, OutOfTime
from ..operators.matrix import SystemMatrix
from ..sparse.fill import Cost
from .protocol import Preconditioner, SetUp, Unsuitable


class Candidate(NamedTuple):
    kind: type[Preconditioner]
    iterations: float = math.inf  # its iteration budget: it is left once it is predicted to need more
    cost: Cost | None = None  # the most that its set-up may take
    is_last: bool = False


class FallbackChain:
    """A choice of the user's is a chain of one."""

    def __init__(self, matrix: SystemMatrix, candidates: Iterable[Candidate] = ()) -> None:
        self._matrix, self._candidates, self._spent = matrix, iter(candidates), set[type]()
        self.current, self.budget, self.has_more = Preconditioner(), math.inf, False
        self.out_of_time = False  # whether the time limit has cut a set-up short

    def advance(self, deadline: Deadline) -> None:
        """Move to the next candidate that suits the matrix."""
        for kind, iterations, cost, is_last in self._candidates:
            if kind in self._spent:
                continue
            try:
                if kind is not type(self.current):
                    self.current = built(kind(), SetUp(self._matrix, deadline, cost))
            except OutOfTime:
                self.out_of_time = True
                return
            except Unsuitable:
                if is_last:
                    raise
                continue
            self.budget, self.has_more = iterations, not is_last
            self._spent |= {kind} if cost else set()  # a costly set-up is not made twice
            return


def built(preconditioner: Preconditioner, setup: SetUp) -> Preconditioner:
    preconditioner.require_suitable(setup)
    preconditioner.analyse(setup)
    preconditioner.update(setup)
    return preconditioner
