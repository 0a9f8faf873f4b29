"""M="auto": the choices for a matrix, in the order in which they are tried.

No test of a matrix tells how fast a preconditioner will converge. So an iterative choice goes first, and is
left as soon as its first steps promise to take longer than a factorisation would; see `costs`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

from ..core.options import Settings
from ..core.thresholds import UNEVEN
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator, diagonal_of
from ..operators.rows import has_rows
from ..sparse.algebra import row_peaks
from .amg.multigrid import Multigrid
from .amg.nodes import find_nodes
from .chain import Candidate, FallbackChain, built
from .costs import MOST_ITERATIONS
from .diagonal import Equilibration, Jacobi
from .direct import Direct
from .factorisation import FactorCosts, library_failure
from .ldl import DefiniteLdl
from .protocol import Preconditioner, SetUp
from .saddle import Saddle, has_constraints
from .table import PRECONDITIONERS
from .user import UserPreconditioner

SMALL = 2000  # rows up to which a factorisation beats multigrid
EVEN = 32  # the ratio of row sizes that is not worth scaling away
BRIEF, MULTIGRID, LONG = 300, 1000, 5000  # iteration budgets
SADDLE_STEPS = 250  # that its set-up, a solve and the search for null vectors usually amount to


def _spread(matrix: SystemMatrix) -> float:
    """The ratio of the highest to the lowest peak of the rows that are not empty."""
    rows = matrix.rows("auto")
    A = rows.shifted() if rows.shift else rows.entries
    peaks = row_peaks(A)
    own = (float(peaks.min()), float(peaks.max())) if (peaks := peaks[peaks > 0]).size else (math.inf, 0.0)
    lows, highs = zip(*matrix.space.comm.allgather(own), strict=True)
    return max(highs) / min(lows)


def _floats_in_space(setup: SetUp) -> bool:
    """Under multigrid, each rotation of a free body in 3-D costs two solves to find. With no M, none does."""
    if setup.modes is not None or not setup.may_float:
        return False
    rows = setup.matrix.rows("auto")
    is_real = rows.entries.blocks.dtype.kind == "f"
    return is_real and find_nodes(rows.sample(), rows.ghosts).size == 3 and _spread(setup.matrix) <= EVEN


def _saddle_may_win(costs: FactorCosts) -> bool:
    seconds = 0.02 + SADDLE_STEPS * costs.size.iteration(Saddle.traits.weight)
    if not costs.is_possible or library_failure() or seconds < costs.size.factorisation():
        return True
    return costs.guessed is None or seconds < costs.size.factorisation(costs.guessed)


def _after_direct(is_even: bool) -> Iterator[Candidate]:
    """A large null space is no obstacle to plain iteration, nor to the definite factorisation."""
    yield Candidate(Preconditioner, BRIEF if is_even else BRIEF / 2)
    yield Candidate(DefiniteLdl, LONG)


def _automatic(chain: FallbackChain, may_be_direct: bool) -> Iterator[Candidate]:
    matrix, costs = chain.setup.matrix, chain.setup.costs
    A, space = matrix.given, matrix.space
    if has_rows(A, space):
        is_large = all(space.comm.allgather(A.csr is not None)) and space.total > SMALL
        if is_large and _floats_in_space(chain.setup):
            yield Candidate(Preconditioner, 2 * MULTIGRID, until_factors=True)
        if is_large and not chain.wants_factors:
            yield Candidate(Multigrid, MULTIGRID, until_factors=True)
        has_diagonal = all(space.comm.allgather(bool(space.xp.all(diagonal_of(A, space) != A.shift))))
        if is_large and not chain.wants_factors and has_constraints(matrix) and _saddle_may_win(costs):
            yield Candidate(Saddle, MULTIGRID, until_factors=True)
        # Where scaling has nothing to mend, no M is better: it spares the search for null vectors in x.
        is_even = (spread := _spread(matrix)) <= EVEN
        diagonal = Preconditioner if is_even else Jacobi if has_diagonal else Equilibration
        # Under a mere scaling, the rows of large scale could meet the tolerance long before x is right.
        is_cheap = costs.is_possible and spread * UNEVEN > 1 and (not is_large or costs.is_quick)
        if not (chain.wants_factors or is_cheap):
            # For a small matrix, factors cost less than the search for null vectors that scaling entails.
            is_scaled = is_large or not costs.is_possible
            yield Candidate(diagonal if is_scaled else Preconditioner, MOST_ITERATIONS, until_factors=True)
        if may_be_direct:
            yield Candidate(Direct)
        if chain.current.traits.is_direct:
            yield from _after_direct(is_even)
        elif not may_be_direct:
            yield Candidate(DefiniteLdl, LONG)
        if is_large:
            yield from (Candidate(kind, MOST_ITERATIONS) for kind in (Multigrid, Saddle))
        yield Candidate(diagonal, MOST_ITERATIONS)
        yield Candidate(Equilibration)
    yield Candidate(Preconditioner, is_last=True)


def _named(chain: FallbackChain, kind: type[Preconditioner], may_be_direct: bool) -> Iterator[Candidate]:
    if kind.traits.is_direct and not may_be_direct:
        kind = DefiniteLdl
    yield Candidate(kind, is_required=True, is_last=not kind.traits.is_direct)
    yield from _after_direct(_spread(chain.setup.matrix) <= EVEN)
    yield Candidate(Preconditioner, is_last=True)


def chain_for(
    setup: SetUp, settings: Settings, projected: Callable[[Operator], Operator], earlier: FallbackChain | None
) -> FallbackChain:
    """For the option M, with its first preconditioner set up. An `earlier` chain had the same pattern."""
    if (M := settings.M if setup.matrix.space.total else None) is None:
        return FallbackChain(setup)
    if not isinstance(M, str):
        chain = FallbackChain(setup)
        chain.current = built(UserPreconditioner(M, settings.check, projected), setup)
        return chain
    if has_rows(setup.matrix.given, setup.matrix.space) or M != "auto":
        setup = setup._replace(costs=FactorCosts(setup.matrix))
    if earlier and (updated := earlier.updated(setup)):
        return updated
    # Pivoted factors know no other null vectors than those of rounding.
    may_be_direct = settings.rcond is None and not settings.needs_definite_m
    candidates = _automatic if M == "auto" else partial(_named, kind=PRECONDITIONERS[M])
    chain = FallbackChain(setup, partial(candidates, may_be_direct=may_be_direct))
    chain.advance(setup.deadline)
    return chain
