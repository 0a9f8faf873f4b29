"""Which further solve, if any, a converged column needs before its answer can be trusted.

An iteration cannot see a mode that b hardly touches. But a solve with a random right-hand side g, whose
entries have a variance of 1, meets every mode: its residual cannot fall below |v^H g| for a unit eigenvector
v until the Krylov space has found v's eigenvalue. So this one probe shows the least eigenvalue for the error
estimate, and leads to a null vector if there is one (Kenney and Laub's statistical condition estimate).
"""

from __future__ import annotations

import math
from enum import Enum, auto

from ..core.thresholds import LEAST_PROBE, MAX_LISTED
from ..nullspace.context import SolveContext
from ..result import Status
from .column import Column
from .status import is_by_floor, is_by_rcond

DIGIT = 10  # A sign of trouble counts only if it is off by this factor.


class Aside(Enum):
    """These are the solves that are made for what they show of A, and not for their solutions."""

    SEARCH = auto()  # This is the probe. A null vector that it finds is deflated, and may change x.
    # This is the probe for an x that holds no null vector, or is not meant to be free of them.
    CHECK = auto()
    # This is the same where nobody has asked for a check, so its iterations are limited.
    SHORT_CHECK = auto()
    OF_X = auto()  # The solution x is of least norm once A y = x is consistent.


def is_in_doubt(context: SolveContext, column: Column) -> bool:
    """Tell whether M or x0 may have put null vectors into an x that is meant to be of least norm."""
    return column.asked.search and not (column.in_range or column.searched or context.deflation.complete)


def needs_probe(context: SolveContext, column: Column) -> bool:
    """Tell whether the estimate is to be checked, and no probe has been made with this preconditioner yet.

    The multigrid of a Laplacian needs none unless xtol asks for it. Its null space is read off the matrix,
    and its aggregates are chosen by a measure that bounds the least eigenvalue of M A (Napov and Notay).
    """
    traits, asked = context.preconditioner.traits, column.asked
    is_needless = context.deflation.is_laplacian and traits.tolerates_drift and not asked.requires_error
    return asked.check and not (context.spectrum.probed or traits.is_direct or is_needless)


def suspected_eigenvalue(context: SolveContext, column: Column) -> float:
    """Return a small eigenvalue that A's entries suggest and no run has seen, or infinity if there is none.

    Unit rows in a stiffness matrix have eigenvalues of their own size, and constraints beside a large Hessian
    have those of a Schur complement. A weakly coupled component has about its indicator's Rayleigh quotient.
    """
    matrix, spectrum, norms = context.matrix, context.spectrum, column.current.measured.norms
    small, suspects = matrix.small_row_norm, [matrix.weak_couplings.least_quotient]
    if not spectrum.preconditioned:
        suspects.append(small**2 / spectrum.a_norm if spectrum.is_indefinite else small)
    elif matrix.is_uneven and column.system.b_norm > DIGIT**2 * small * norms.x:
        suspects.append(small / spectrum.a_norm)  # The rows of large scale make up all of b.
    return least if DIGIT * (least := min(suspects)) < spectrum.smallest < math.inf else math.inf


def short_limit(context: SolveContext, column: Column) -> int:
    """The plain call's probe may at most double its cost.

    Under the user's M, it has no other way to an estimate.
    """
    return max(column.monitor.iterations, LEAST_PROBE) * (DIGIT if context.spectrum.preconditioned else 1)


def next_aside(context: SolveContext, column: Column, may_search: bool, may_check: bool) -> Aside | None:
    """A search or a check that has failed once is not made again, as the last two arguments tell."""
    assert column.outcome and column.outcome.status
    ended, asked, now = column.outcome.status, column.asked, column.current.measured
    is_solved = ended in (Status.SOLVED, Status.LEAST_SQUARES) or is_by_floor(ended, now.norms, asked)
    if not (is_solved and now.norms.x and may_search) or context.is_direct:
        return None
    if is_in_doubt(context, column):
        # With no M, one null vector always makes A y = x consistent.
        lists_all = context.engine.M is not None and context.deflation.found <= MAX_LISTED
        return Aside.SEARCH if lists_all else Aside.OF_X
    if not may_check or context.spectrum.probed or is_by_rcond(ended, now, column.state, asked):
        return None
    if asked.check:
        return Aside.CHECK if needs_probe(context, column) else None
    return Aside.SHORT_CHECK if suspected_eigenvalue(context, column) < math.inf else None
