"""The accuracy stage: once the residual is settled, run on until the estimated error is small as well."""

from __future__ import annotations

import math

from ..core.thresholds import DOUBTFUL, ERROR_AIM, GAIN, MAX_IMPROVEMENTS, ONE_DIGIT
from ..engines.base import Update
from ..nullspace.context import SolveContext
from ..preconditioners.auto import End
from ..result import Status
from .column import Budget, Column, Estimate, Outcome
from .error_estimate import ErrorEstimate
from .status import is_by_floor, is_by_rcond
from .stopping import improvement_goal


def _improve(context: SolveContext, column: Column, reduction: float, budget: Budget) -> Outcome | bool:
    """Make one run to reduce the residual by this factor. Tell whether it gained, or that it was too slow."""
    system, asked, engine, (x, _, start) = column.system, column.asked, context.engine, column.current
    column.monitor.renew_limit()
    residual, promise = system.measure(context, x).residual, None
    if column.monitor.stop or not 0 < residual.size < math.inf:
        return False
    if context.is_direct:
        (x,) = context.invert([residual.r])
        engine.combine([Update(x, 1.0, column.current.x, residual.size)])
        column.monitor.step(start.norms.r, start.norms.ar, lambda y: engine.assign(y, x))
    else:
        goal = improvement_goal(start, asked, reduction)._replace(is_too_slow=budget)
        result = context.run(column.runner, context.deflated(), x, residual, goal)
        x, promise = result.x, result.promise
    norms, weighted, _ = (new := system.measure(context, x)).measured
    is_as_good = norms.deflated <= max(asked.r, start.norms.deflated) or (
        norms.at_floor and start.norms.deflated > asked.r
    )
    if gained := is_as_good and weighted.r < GAIN * start.weighted.r:
        column.advance(new, is_comparable=False)
        column.searched = False
    return Outcome(End.OVER_BUDGET, promise=promise) if promise and not gained else gained


def accuracy_stage(context: SolveContext, column: Column, budget: Budget) -> Outcome | None:
    """Set the column's estimate. Return an outcome if its budget ran out first.

    If x has changed and must be searched for null vectors again, the estimate is left unset.
    """
    assert column.outcome and column.outcome.status
    asked, status, was_searched = column.asked, column.outcome.status, column.searched
    by_floor = is_by_floor(status, column.current.measured.norms, asked)
    estimator = ErrorEstimate(
        context, column, is_by_rcond(status, column.current.measured, column.state, asked)
    )
    judged = Status.SOLVED if by_floor else status
    estimate = Estimate(*estimator(judged))
    while asked.error and (by_floor or column.outcome.end is End.CONVERGED):
        error, smallest = estimate.error, context.spectrum.smallest
        if error is None or error <= asked.error or column.improvements >= MAX_IMPROVEMENTS:
            break
        column.improvements += 1
        reduction = max(min(ERROR_AIM * asked.error / error, ONE_DIGIT), context.space.eps**0.5)
        if isinstance(gained := _improve(context, column, reduction, budget), Outcome):
            return gained
        if gained and was_searched and not context.deflation.complete:
            return None
        # A run that has not gained may have met a slow mode, which matters unless x is doubtful already.
        if gained or (context.spectrum.smallest < smallest and error <= DOUBTFUL):
            estimate = Estimate(*estimator(judged))
        if not gained:
            break
    column.estimate = estimate
    return None
