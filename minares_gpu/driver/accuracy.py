"""Once the residual is settled: further runs until the estimated error is small, and the final status."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..core.options import Settings
from ..core.thresholds import DOUBTFUL, ERROR_AIM, FLOOR, MAX_IMPROVEMENTS, ONE_DIGIT
from ..nullspace.search import NullSpaceSearch
from ..result import CONVERGED, Status
from .monitor import Monitor
from .restarts import RestartLoop

_LIMITS = (Status.STAGNATED, Status.MAX_ITERATIONS, Status.TIME_LIMIT)


def reach_accuracy(
    loop: RestartLoop, status: Status, estimate: Callable[..., tuple[float | None, float | None]],
    search: NullSpaceSearch, settings: Settings, monitor: Monitor,
) -> tuple[Status, float | None, float | None]:  # fmt: skip
    """The status, and the estimates of the error and the condition number. `loop.current` is the answer."""
    context, xtol, norms = loop.context, settings.xtol, loop.current.measured.norms
    if xtol is None and not settings.owns_accuracy:
        return status, *estimate(loop.current, loop.state, status)
    # Where no tolerance for the residual was given, one that is rounding alone will do.
    by_floor = status in _LIMITS and norms.at_floor and not settings.has_residual_tolerance
    if by_floor and loop.asked.search and not (context.complete or loop.current.measured.known.x_in_range):
        loop.search_nullspace()
    may_succeed = by_floor or status in CONVERGED
    if (
        xtol is not None
        and may_succeed
        and context.spectrum.smallest == math.inf
        and norms.x
        and not context.is_direct
    ):
        loop.probe_spectrum()  # x0 needed no iteration, so nothing is known of the spectrum

    aim, judged = xtol or context.space.eps**0.25, Status.SOLVED if by_floor else status
    error, cond = estimate(loop.current, loop.state, judged)
    for _ in range(MAX_IMPROVEMENTS if may_succeed and search.finished else 0):
        if error is None or error <= aim:
            break
        smallest = context.spectrum.smallest
        gained = loop.improve(max(min(ERROR_AIM * aim / error, ONE_DIGIT), context.space.eps**0.5))
        # A run that has not gained may have met a slow mode, which matters unless x is doubtful already.
        if gained or (context.spectrum.smallest < smallest and error <= DOUBTFUL):
            error, cond = estimate(loop.current, loop.state, judged)
        if not gained:
            break

    norms, accurate = loop.current.measured.norms, error is not None and error <= (xtol or DOUBTFUL)
    if by_floor and accurate:
        inconsistent = norms.null_part > max(loop.asked.r, FLOOR * norms.noise)
        status = Status.LEAST_SQUARES if inconsistent else Status.SOLVED
    elif xtol is not None and status in CONVERGED and not accurate:
        status = monitor.stop or Status.STAGNATED
    return status, error, cond
