"""M="auto": the choices for a matrix, in the order in which they are tried.

No test of a matrix tells how fast a preconditioner will converge. So a cheap choice goes first, and is left
once it promises to take longer than the set-up of the next would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..core.deadline import Deadline
from ..core.options import Settings
from ..core.thresholds import UNEVEN
from ..operators.host_rows import has_rows
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator, diagonal_of
from ..sparse.fill import Cost
from .amg.multigrid import Multigrid
from .chain import Candidate, FallbackChain, built
from .diagonal import Equilibration, Jacobi
from .ldl import DefiniteLdl
from .protocol import Preconditioner, SetUp
from .table import PRECONDITIONERS
from .user import UserPreconditioner

SMALL = 2000  # rows up to which a factorisation beats multigrid
QUICK = 100  # iterations that no set-up could beat
EVEN = 32  # the ratio of row sizes that is not worth scaling away
CHEAP, EXPENSIVE = (
    1000,
    50_000,
)  # iterations' worth of flops for a factorisation: at first, and as a last resort
MAX_ENTRIES = 2e8  # of L, which then takes 5 GB while it is being made


def _work(matrix: SystemMatrix) -> float:
    """Roughly, the flops of an iteration."""
    A, space = matrix.given, matrix.space
    return space.comm.sum([space.size * space.total if A.csr is None else A.csr.nnz + 10 * space.size])[0]


def _budget(matrix: SystemMatrix, iterations: int) -> Cost:
    flops = iterations * _work(matrix)
    return Cost(min(max(flops / 100, 1e5), MAX_ENTRIES), flops)


def _spread(matrix: SystemMatrix) -> float:
    """The ratio of the highest to the lowest peak of the rows that are not empty."""
    rows = matrix.host_rows("auto").shifted()
    starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    peaks = np.maximum.reduceat(abs(rows.data), starts) if starts.size else np.zeros(0)
    lows, highs = zip(
        *matrix.space.comm.allgather((peaks.min(initial=np.inf, where=peaks > 0), peaks.max(initial=0))),
        strict=True,
    )
    return float(max(highs) / min(lows))


def _candidates(matrix: SystemMatrix) -> Iterator[Candidate]:
    A, space = matrix.given, matrix.space
    if has_rows(A, space):
        if A.csr is not None and space.total > SMALL:
            yield Candidate(Multigrid, 500, _budget(matrix, 0))
        has_diagonal = all(space.comm.allgather(bool(space.xp.all(diagonal_of(A, space) != A.shift))))
        # Where scaling has nothing to mend, no M is better: it spares the search for null vectors in x.
        is_even = (spread := _spread(matrix)) <= EVEN
        diagonal = Preconditioner if is_even else Equilibration
        # Under a mere scaling, the rows of large scale could meet the tolerance long before x is right.
        if spread * UNEVEN > 1 and space.total <= SMALL:
            yield Candidate(DefiniteLdl, CHEAP, _budget(matrix, CHEAP))
        if has_diagonal:
            yield Candidate(Preconditioner if is_even else Jacobi, QUICK)
        else:  # zero pivots leave the factors some hundreds of iterations, each worth ten of these
            yield Candidate(diagonal, 5 * CHEAP if is_even else QUICK)
        yield Candidate(DefiniteLdl, CHEAP, _budget(matrix, CHEAP))
        yield Candidate(diagonal, EXPENSIVE / 2)
        yield Candidate(DefiniteLdl, 5 * CHEAP, _budget(matrix, EXPENSIVE))
        yield Candidate(Equilibration)
    yield Candidate(Preconditioner, is_last=True)


def chain_for(
    matrix: SystemMatrix, settings: Settings, projected: Callable[[Operator], Operator], deadline: Deadline
) -> FallbackChain:
    """For the option M, with its first preconditioner set up."""
    if (M := settings.M if matrix.space.total else None) is None:
        return FallbackChain(matrix)
    if isinstance(M, str):
        chain = FallbackChain(
            matrix, _candidates(matrix) if M == "auto" else [Candidate(PRECONDITIONERS[M], is_last=True)]
        )
        chain.advance(deadline)
    else:
        chain = FallbackChain(matrix)
        chain.current = built(UserPreconditioner(M, settings.check, projected), SetUp(matrix, deadline))
    return chain
