"""M="auto": the choices for a matrix, in the order in which they are tried.

No test of a matrix tells how fast a preconditioner will converge. So a cheap choice goes first, and is left
once it promises to take longer than the set-up of the next would.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..inputs.operators import diagonal_of
from ..margins import UNEVEN
from .build import Builder, Preconditioner
from .fill import Cost
from .host import Unsuitable, has_rows
from .pace import OutOfTime, Pace

SMALL = 2000  # rows up to which a factorisation beats multigrid
QUICK = 100  # iterations that no set-up could beat
EVEN = 32  # the ratio of row sizes that is not worth scaling away
CHEAP, DEAR = 1000, 50_000  # iterations' worth of flops for a factorisation: at first, and as a last resort
MAX_ENTRIES = 2e8  # of L, which then takes 5 GB while it is being made


class Rung(NamedTuple):
    name: str | None
    patience: float = math.inf  # the iterations that it may promise to need
    budget: Cost | None = None
    is_last: bool = False


def _work(builder: Builder) -> float:
    """Roughly, the flops of an iteration."""
    A, space = builder.given, builder.space
    return space.team.sum([space.size * space.total if A.csr is None else A.csr.nnz + 10 * space.size])[0]


def _budget(builder: Builder, iterations: int) -> Cost:
    flops = iterations * _work(builder)
    return Cost(min(max(flops / 100, 1e5), MAX_ENTRIES), flops)


def _spread(builder: Builder) -> float:
    """The ratio of the highest to the lowest peak of the rows that are not empty."""
    rows = builder.rows("auto").shifted()
    starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    peaks = np.maximum.reduceat(abs(rows.data), starts) if starts.size else np.zeros(0)
    lows, highs = zip(
        *builder.space.team.gather((peaks.min(initial=np.inf, where=peaks > 0), peaks.max(initial=0))),
        strict=True,
    )
    return float(max(highs) / min(lows))


def rungs_for(builder: Builder) -> Iterator[Rung]:
    A, space = builder.given, builder.space
    if has_rows(A, space):
        if A.csr is not None and space.total > SMALL:
            yield Rung("amg", 500, _budget(builder, 0))
        has_diagonal = all(space.team.gather(bool(space.xp.all(diagonal_of(A, space) != A.shift))))
        # Where scaling has nothing to mend, no M is better: it spares the search for null vectors in x.
        diagonal = None if (spread := _spread(builder)) <= EVEN else "equilibrate"
        # Under a mere scaling, the heavy rows could meet the tolerance long before x is right.
        if spread * UNEVEN > 1 and space.total <= SMALL:
            yield Rung("ldl", CHEAP, _budget(builder, CHEAP))
        if has_diagonal:
            yield Rung(diagonal and "jacobi", QUICK)
        else:  # zero pivots leave the factors some hundreds of iterations, each worth ten of these
            yield Rung(diagonal, QUICK if diagonal else 5 * CHEAP)
        yield Rung("ldl", CHEAP, _budget(builder, CHEAP))
        yield Rung(diagonal, DEAR / 2)
        yield Rung("ldl", 5 * CHEAP, _budget(builder, DEAR))
        yield Rung("equilibrate")
    yield Rung(None, is_last=True)


class Ladder:
    """The preconditioner in use, and those that are left to try. A choice of the user's is a single rung."""

    def __init__(
        self,
        current: Preconditioner | None = None,
        builder: Builder | None = None,
        rungs: Iterable[Rung] = (),
    ) -> None:
        self._builder, self._rungs, self._factorised = builder, iter(rungs), False
        self.current, self.patience, self.has_more = current or Preconditioner(), math.inf, False
        self.overdue = False  # the time limit has cut a set-up short

    def climb(self, pace: Pace) -> None:
        """Move to the next choice that suits the matrix."""
        assert self._builder is not None
        for name, patience, budget, is_last in self._rungs:
            if name == "ldl" and self._factorised:
                continue
            try:
                if name != self.current.name:
                    self.current = self._builder.named(name, pace, budget)
            except OutOfTime:
                self.overdue = True
                return
            except Unsuitable:
                if is_last:
                    raise
                continue
            self.patience, self.has_more = patience, not is_last
            self._factorised |= name == "ldl"
            return
