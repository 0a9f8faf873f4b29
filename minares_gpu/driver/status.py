"""The status of a result. It is decided here and nowhere else, by pure functions of what was measured."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from ..core.thresholds import DOUBTFUL, FLOOR
from ..result import CONVERGED, Status
from .stopping import Measurement, ResidualNorms, RestartState, Tolerances, tolerance_met

_LIMITS = (Status.STAGNATED, Status.MAX_ITERATIONS, Status.TIME_LIMIT)
BEST_TO_WORST = (
    Status.SOLVED, Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES, Status.A_RESIDUAL, Status.STOPPED,
    Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STAGNATED, Status.NOT_DEFINITE,
    Status.SINGULAR,    Status.BAD_PRECONDITIONER, Status.NOT_FINITE,
)  # fmt: skip


def is_by_floor(ended: Status, norms: ResidualNorms, asked: Tolerances) -> bool:
    """Tell whether a residual that is rounding alone may stand in for a tolerance that nobody asked for."""
    return ended in _LIMITS and norms.at_floor and asked.accepts_floor


def is_by_rcond(ended: Status, now: Measurement, state: RestartState, asked: Tolerances) -> bool:
    """Tell whether the whole residual was taken for a null vector, by the paper's rule."""
    return ended is Status.LEAST_SQUARES and not asked.deflate and not tolerance_met(now.norms, state, asked)


class Evidence(NamedTuple):
    """What the solves aside and the null-vector tests of a call have shown, for all its columns."""

    search_finished: bool = True  # No solve in the search for null vectors has failed.
    check_finished: bool = True  # The probe has not failed, where it was only to check the estimate.
    is_singular: bool = False  # A null vector has been verified.


def final_status(
    ended: Status, norms: ResidualNorms, asked: Tolerances, error: float | None, limit: Status | None,
    evidence: Evidence, refuted: Status | None = None,
) -> Status:  # fmt: skip
    """Return a column's status, from how its last stage `ended` and the `limit` that it may have reached.

    `refuted` tells that what the user said of A has proved false.
    """
    if refuted or (limit and not evidence.search_finished):
        return refuted or limit or ended
    is_accurate = error is not None and error <= (asked.error if asked.requires_error else DOUBTFUL)
    if asked.requires_error and norms.x and not (evidence.search_finished and evidence.check_finished):
        is_accurate = False
    if is_accurate and is_by_floor(ended, norms, asked):
        is_inconsistent = norms.null_part > max(asked.r, FLOOR * norms.noise)
        return Status.LEAST_SQUARES if is_inconsistent else Status.SOLVED
    if asked.requires_error and ended in CONVERGED and not is_accurate:
        return limit or Status.STAGNATED
    return ended


def restated_status(inner: Status, is_stationary: bool) -> Status:
    """Return the status of a system with fixed values, given that of its other rows.

    A least-squares solution of those rows is one of the whole system only if its own A^H r vanishes too.
    """
    return Status.STAGNATED if inner is Status.LEAST_SQUARES and not is_stationary else inner


def worst(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=BEST_TO_WORST.index, default=Status.SOLVED)
