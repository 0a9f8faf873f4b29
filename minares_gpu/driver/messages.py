"""The message of a result: what happened, and what to do about it."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from ..core.options import Settings
from ..core.thresholds import DOUBTFUL
from ..preconditioners.auto import End
from ..result import CONVERGED, AccuracyWarning, ConvergenceWarning, Result, Status
from .column import Outcome
from .status import BEST_TO_WORST

_MESSAGES = {
    Status.SOLVED: "Solved: {residual} meets the tolerance.",
    Status.LEAST_SQUARES: (
        "A is singular and b is outside its range, so x is a least-squares solution, with {residual}."
    ),
    Status.WEIGHTED_LEAST_SQUARES: (
        "A is singular and b is outside its range, so x minimises the residual in M's norm, with {residual}. "
        'For the ordinary least-squares solution, pass nullspace="auto".'
    ),
    Status.A_RESIDUAL: (
        "||Ar|| meets its tolerance, with {residual}. For the minimum-norm solution, leave ar_rtol and "
        "ar_atol at 0."
    ),
    Status.MAX_ITERATIONS: (
        "Not converged: the iteration limit was reached at {residual}. Raise maxiter, loosen rtol, or pass "
        "{preconditioner}."
    ),
    Status.TIME_LIMIT: (
        "Not converged: the time limit was reached at {residual}. Raise time_limit, or go on with "
        "x0=result.x."
    ),
    Status.STOPPED: "Stopped by the monitor at {residual}. To go on, pass x0=result.x.",
    Status.STAGNATED: (
        "Not converged: restarts no longer lower the residual from {residual}. Loosen rtol, use a wider "
        "dtype, or pass {preconditioner}."
    ),
    Status.NOT_DEFINITE: (
        "Not converged at {residual}: A shows curvature of both signs, or none, and this method needs a "
        "definite matrix. Use minares; or, if A is definite but badly scaled, pass {preconditioner}."
    ),
    Status.BAD_PRECONDITIONER: (
        "Not converged at {residual}: M is not positive definite. Pass one that is, even if A is "
        'indefinite; M="jacobi" always is.'
    ),
    Status.NOT_FINITE: (
        "Not converged: a product returned NaN or infinity, or x overflows its dtype. Check the operators A "
        "and M, or rescale the system."
    ),
}
_WRAPPERS = ("minares_gpu.", "torch._dynamo.", "scipy.sparse.linalg._interface")
NAMED = 20  # columns in one message
_STUCK = (Status.STAGNATED, Status.MAX_ITERATIONS, Status.BAD_PRECONDITIONER, Status.NOT_DEFINITE)


class Findings(NamedTuple):
    """What a message tells of a solve, besides its status."""

    residual: float  # This is ||r|| / ||b||.
    error: float | None
    hints: tuple[str, ...]  # These are likely causes of a failure.
    by_rcond: bool  # The residual was taken for a null vector by the paper's rule.
    unfinished: bool  # The search for null vectors did not reach its end.
    at_floor: bool  # The residual is rounding alone, and above the default tolerance.


def describe(outcome: Outcome) -> str:
    """Return the outcome of an attempt in words."""
    if outcome.end is End.OVER_BUDGET:
        steps, needed = outcome.promise or (0, math.inf)
        further = f"about {needed:,.0f} more" if needed < math.inf else "no end"
        return f"Left for a cheaper choice: after {steps} steps, its rate of convergence promised {further}."
    assert outcome.status is not None
    return f"{'Converged' if outcome.end is End.CONVERGED else 'Not converged'}: {outcome.status.name}."


def explain(status: Status, method: str, settings: Settings, findings: Findings) -> str:
    residual, error, hints, by_rcond, unfinished, at_floor = findings
    preconditioner = (
        "a better preconditioner M" if settings.M is not None else 'a preconditioner, such as M="auto"'
    )
    parts = [
        _MESSAGES[status].format(residual=f"||r||/||b|| = {residual:.2e}", preconditioner=preconditioner)
    ]
    if at_floor:
        parts = [f"Solved: ||r||/||b|| = {residual:.2e} is down to its own rounding errors."]
    if status not in CONVERGED and settings.xtol is not None:
        if error is None:
            parts.append('xtol is not met, since the error cannot be estimated. Pass nullspace="auto".')
        elif error > settings.xtol:
            parts.append(f"The estimated error, {error:.1e}, is above xtol.")
    if settings.rcond is not None and (by_rcond or status is Status.WEIGHTED_LEAST_SQUARES):
        parts.append("Singular here means to within rcond: if A is only ill-conditioned, leave rcond out.")
    if (
        status in _STUCK
        and settings.M is not None
        and settings.nullspace is None
        and not settings.finds_nullspace
    ):
        parts.append('If A is singular, M may be unsound on its null space: pass nullspace="auto".')
    if status in (Status.STAGNATED, Status.MAX_ITERATIONS) and method != "minares":
        parts.append("If the system may be inconsistent, use minares.")
    if status not in CONVERGED and status is not Status.STOPPED:
        parts += hints
    if unfinished:
        parts.append("The search for null vectors did not finish, so x may not be of least norm.")
    if error is not None and error > DOUBTFUL:
        parts.append(f"The relative error of x may be as large as {error:.1e}.")
        if status in CONVERGED:
            remedy = "Lower rtol, use" if settings.has_residual_tolerance else "Rescale A, use"
            parts.append(f"{remedy} a wider dtype, or pass {preconditioner}.")
    return " ".join(parts)


def _callers_level() -> int:
    """The stack level of the first frame outside this package and the libraries that wrap it."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_WRAPPERS):
        frame, level = frame.f_back, level + 1
    return level


def warn_of(result: Result, settings: Settings) -> None:
    """Of a failure; or of a doubtful success, if the accuracy was left to the solver."""
    if not result.converged:
        if result.status is not Status.STOPPED:
            warnings.warn(result.message, ConvergenceWarning, _callers_level())
    elif settings.owns_accuracy and any((one.error or 0.0) > DOUBTFUL for one in result.columns or [result]):
        warnings.warn(result.message, AccuracyWarning, _callers_level())


def _named(columns: list[int]) -> str:
    shown = ", ".join(map(str, columns[:NAMED])) + (
        f" and {len(columns) - NAMED} more" if columns[NAMED:] else ""
    )
    return f"Column{'s' * (len(columns) > 1)} {shown}"


def explain_columns(columns: Sequence[Result]) -> str:
    """For each status, from the worst on: its columns, and the message of the one that is least accurate."""
    parts = []
    for status in sorted({column.status for column in columns}, key=BEST_TO_WORST.index, reverse=True):
        places = [j for j, column in enumerate(columns) if column.status is status]
        worst = max(places, key=lambda j: columns[j].error or 0.0)
        example = f" (the figures are column {worst}'s)" if places[1:] else ""
        parts.append(f"{_named(places)} of {len(columns)}{example}: {columns[worst].message}")
    return " ".join(parts) or "Solved: b has no columns."
