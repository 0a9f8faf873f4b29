"""The message of a result: what happened, and what to do about it."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from ..core.options import Settings
from ..core.thresholds import DOUBTFUL
from ..operators.probe import Asymmetry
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
    Status.MAX_ITERATIONS: "Not converged: the iteration limit was reached at {residual}.",
    Status.TIME_LIMIT: (
        "Not converged: the time limit was reached at {residual}. Raise time_limit, or go on with "
        "x0=result.x."
    ),
    Status.STOPPED: "Stopped by the monitor at {residual}. To go on, pass x0=result.x.",
    Status.STAGNATED: "Not converged: restarts no longer lower the residual from {residual}.",
    Status.NOT_DEFINITE: (
        "Not converged at {residual}: A shows curvature of both signs, or none, and this method needs a "
        "definite matrix. Use minares; or, if A is definite but badly scaled, pass {preconditioner}."
    ),
    Status.BAD_PRECONDITIONER: (
        "Not converged at {residual}: M is not positive definite. Pass one that is, even if A is indefinite."
    ),
    Status.NOT_FINITE: (
        "Not converged: a product returned NaN or infinity, or x overflows its dtype. Check the operators A "
        "and M, or rescale the system."
    ),
    Status.SINGULAR: (
        'A is singular to working precision, so assume="{assume}" is false. Leave it out. Here {residual}.'
    ),
}
_INDEFINITE = 'A has eigenvalues of both signs, so assume="definite" is false. Leave it out. Here {residual}.'
NO_GAP = "Left, since the least nonzero eigenvalue is too near the shift."
UNCLEAR_RANK = "Left, since some eigenvalue is neither null nor distinct from the rounding errors."
_WRAPPERS = ("minares_gpu.", "torch._dynamo.", "scipy.sparse.linalg._interface")
NAMED = 20  # A message names at most this many columns.
_STUCK = (Status.STAGNATED, Status.MAX_ITERATIONS, Status.BAD_PRECONDITIONER, Status.NOT_DEFINITE)


class Findings(NamedTuple):
    """What a message tells of a solve, besides its status."""

    residual: float  # This is ||r|| / ||b||.
    error: float | None
    asymmetries: tuple[Asymmetry, ...]
    nearly_null: int  # So many of the user's modes are nearly null vectors, but not to within rounding.
    by_rcond: bool  # The residual was taken for a null vector by the paper's rule.
    unfinished: bool  # The search for null vectors did not reach its end.
    unchecked: bool  # The probe that checks the estimate did not reach its end.
    nullity: int | None
    is_singular: bool
    has_entries: bool  # A is a matrix, so a named preconditioner can be made from it.
    at_floor: bool  # The residual is rounding alone.
    meets_tolerance: bool
    is_wide: bool  # The dtype is double precision at least.


def too_many_null_vectors(nullity: float) -> str:
    return f"Left for a cheaper choice: it would have to find about {nullity:,.0f} null vectors."


def describe(outcome: Outcome) -> str:
    """Return the outcome of an attempt in words."""
    if outcome.promise:
        steps, needed = outcome.promise
        further = f"about {needed:,.0f} more" if needed < math.inf else "no end"
        return f"Left for a cheaper choice: after {steps} steps, its rate of convergence promised {further}."
    assert outcome.status is not None
    return f"{'Converged' if outcome.end is End.CONVERGED else 'Not converged'}: {outcome.status.name}."


def _preconditioner(settings: Settings, found: Findings) -> str | None:
    """Name the preconditioner that could help, if there is one that was not tried."""
    if not found.has_entries:
        return (
            "a preconditioner of your own as M="
            if isinstance(settings.M, str | None)
            else "a better preconditioner M"
        )
    if isinstance(settings.M, str) and settings.M == "auto":
        return None
    return (
        'a preconditioner, such as M="auto"'
        if settings.M is None
        else 'another preconditioner, such as M="auto"'
    )


def _remedies(status: Status, settings: Settings, found: Findings) -> str:
    """List what could help a solve that is stuck or inaccurate, and nothing that could not."""
    preconditioner, is_limited = _preconditioner(settings, found), status is Status.MAX_ITERATIONS
    is_inaccurate = status in CONVERGED or (found.meets_tolerance and not is_limited)
    remedies = {
        "raise maxiter": is_limited,
        "lower rtol": status in CONVERGED and settings.has_residual_tolerance and not found.at_floor,
        "loosen rtol": status not in CONVERGED and not found.meets_tolerance and settings.xtol is None,
        "loosen xtol": status not in CONVERGED and settings.xtol is not None,
        "use a wider dtype": not (is_limited or found.is_wide),
        f"pass {preconditioner}": preconditioner and (is_inaccurate or not found.at_floor),
    }
    *others, last = [remedy for remedy, helps in remedies.items() if helps] or [""]
    text = f"{', '.join(others)}{',' * (len(others) > 1)} or {last}." if others else f"{last}."
    return (
        text[0].upper() + text[1:] if last else "A is too ill-conditioned for this precision to allow more."
    )


def _opening(status: Status, settings: Settings, found: Findings) -> str:
    text = _MESSAGES[status]
    if status is Status.SOLVED and not found.meets_tolerance:
        text = "Solved: {residual} is down to its own rounding errors."
    elif status is Status.NOT_DEFINITE and settings.assume == "definite":
        text = _INDEFINITE
    elif status is Status.STAGNATED and found.meets_tolerance:
        text = "Not converged, although {residual}."
    preconditioner = _preconditioner(settings, found) or "a wider dtype"
    return text.format(
        residual=f"||r||/||b|| = {found.residual:.2e}", preconditioner=preconditioner, assume=settings.assume
    )


def explain(status: Status, method: str, settings: Settings, found: Findings) -> str:
    error = found.error
    has_failed = status not in CONVERGED
    is_stuck = status in (Status.STAGNATED, Status.MAX_ITERATIONS)
    is_doubtful, xtol = error is not None and error > DOUBTFUL, settings.xtol
    may_be_unsound = (
        settings.M is not None
        and settings.nullspace is None
        and not (settings.finds_nullspace or settings.assume)
    )
    sentences = {
        _opening(status, settings, found): True,
        f"The answer takes A to have nullity {found.nullity}.": found.nullity and not has_failed,
        "The answer takes A to be singular, with a nullity that was not counted.": (
            status is Status.SOLVED and found.is_singular and found.nullity is None
        ),
        "The search for null vectors did not finish, so x may not be of least norm.": found.unfinished,
        "The check of the error estimate did not finish, so the error may be larger.": found.unchecked,
        "xtol is not met, since the error cannot be estimated.": has_failed and xtol and error is None,
        f"The estimated error, {error or 0:.1e}, is above xtol.": has_failed
        and xtol
        and error
        and error > xtol,
        f"The relative error of x may be as large as {error or 0:.1e}.": is_doubtful,
        _remedies(status, settings, found): is_stuck or (is_doubtful and not has_failed),
        "Singular here means to within rcond: if A is only ill-conditioned, leave rcond out.": (
            settings.rcond is not None and (found.by_rcond or status is Status.WEIGHTED_LEAST_SQUARES)
        ),
        'If A is singular, M may be unsound on its null space: pass nullspace="auto".': (
            status in _STUCK and may_be_unsound
        ),
        "If the system may be inconsistent, use minares.": is_stuck and method != "minares",
        f"{found.nearly_null} of the modes in near_nullspace are nearly null vectors, as if A had been "
        "rounded. If A is meant to be singular along them, pass them as nullspace= instead.": (
            found.nearly_null
        ),
        # A slight asymmetry can keep a residual from falling far, but does not slow its first digits down.
        **{
            f"The likely cause is that {one.words}.": status in _STUCK
            and (status is not Status.MAX_ITERATIONS or found.residual < one.defect**0.25)
            for one in found.asymmetries
        },
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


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
