"""The accuracy stage: once the residual is settled, estimate the error, and run on until it is small."""

from __future__ import annotations

import math

from ..core.thresholds import DOUBTFUL, ERROR_AIM, GAIN, MAX_IMPROVEMENTS, ONE_DIGIT
from ..engines.base import Update
from ..nullspace.context import SolveContext
from ..preconditioners.auto import End
from ..result import Status
from .column import Budget, Column, Estimate, Outcome
from .error_estimate import bounded_error, by_the_papers_rule, left_open, measured_error
from .search import is_in_doubt, suspected_eigenvalue
from .status import is_by_floor, is_by_rcond
from .stopping import improvement_goal


def _estimate(context: SolveContext, column: Column, ended: Status) -> Estimate:
    """Return the relative error by its bound. Factors measure it, unless the bound is good enough."""
    spectrum, asked, norms = context.spectrum, column.asked, column.current.measured.norms
    if not norms.x and norms.deflated <= context.space.eps * column.system.b_norm:
        return Estimate(0.0, None)
    if not (0 < norms.x < math.inf and math.isfinite(norms.r)):
        return Estimate()
    if context.is_direct:
        if not context.deflation.complete:
            return Estimate()
        distance = bounded_error(context, column, 1.0) if asked.is_repeated else math.inf
        if not distance <= (asked.error or context.space.eps**0.25) * norms.x:
            distance = measured_error(context, column, 0.0)
        return Estimate(float(max(distance, left_open(context, column)) / norms.x), 1.0)
    if not 0 < (smallest := spectrum.smallest) < math.inf:
        return Estimate()
    largest = max(spectrum.largest, spectrum.split_norm, smallest)
    by_rcond = is_by_rcond(ended, column.current.measured, column.state, asked)
    if ended is Status.WEIGHTED_LEAST_SQUARES or (by_rcond and not column.state.corrected):
        return Estimate(None, float(largest / smallest))  # This x is not meant to be A^+ b.
    if by_rcond:
        return Estimate(float(by_the_papers_rule(context, column) / norms.x), float(largest / smallest))
    if not (spectrum.probed or spectrum.preconditioned):
        smallest = min(smallest, suspected_eigenvalue(context, column))
    distance = max(bounded_error(context, column, smallest), left_open(context, column))
    return Estimate(float(distance / norms.x), float(largest / smallest))


def _improve(context: SolveContext, column: Column, reduction: float, budget: Budget) -> Outcome | bool:
    """Make one run to reduce the residual by this factor. Tell whether it gained, or that it was too slow."""
    system, asked, engine, (x, residual, start) = column.system, column.asked, context.engine, column.current
    column.monitor.renew_limit()
    if column.monitor.stop or not 0 < residual.size < math.inf:
        return False
    promise = None
    if context.is_direct:
        (x,) = context.invert([residual.r])
        engine.combine([Update(x, 1.0, column.current.x, residual.size)])
        column.monitor.step(start.norms.r, start.norms.ar, lambda y: engine.assign(y, x))
    else:
        goal = improvement_goal(start, asked, reduction)._replace(is_too_slow=budget)
        # A run overwrites its residual, and the column's own may yet be needed.
        result = context.run(column.runner, context.deflated(), x, system.measure(context, x).residual, goal)
        x, promise = result.x, result.promise
    norms, weighted, _ = (new := system.measure(context, x)).measured
    is_as_good = norms.deflated <= max(asked.r, start.norms.deflated) or (
        norms.at_floor and start.norms.deflated > asked.r
    )
    # With factors, a step gains until the error is rounding too, which may be long after the residual is.
    if gained := is_as_good and (context.is_direct or weighted.r < GAIN * start.weighted.r):
        column.in_range &= engine.M is None and not context.is_direct
        column.searched = False
    column.advance(new if gained else column.current, is_comparable=False)
    return Outcome(End.OVER_BUDGET, promise=promise) if promise else gained


def accuracy_stage(context: SolveContext, column: Column, budget: Budget) -> Outcome | None:
    """Set the column's estimate. Return an outcome only if another preconditioner should be tried.

    If x has changed and must be searched for null vectors again, the estimate is left unset.
    """
    assert column.outcome and column.outcome.status
    asked, ended, norms = column.asked, column.outcome.status, column.current.measured.norms
    may_succeed = column.outcome.end is End.CONVERGED or is_by_floor(ended, norms, asked)
    error, cond = _estimate(context, column, ended)
    if norms.x and not may_succeed and not (context.is_direct or context.spectrum.probed or norms.at_floor):
        # An iteration that has not converged says little about the modes that it has yet to meet.
        error = None
    if error and norms.x and is_in_doubt(context, column):
        error, may_succeed = max(error, 1.0), False  # Null vectors may make up most of x.
    while (
        may_succeed
        and error
        and asked.error
        and error > asked.error
        and column.improvements < MAX_IMPROVEMENTS
    ):
        column.improvements += 1
        reduction = max(min(ERROR_AIM * asked.error / error, ONE_DIGIT), context.space.eps**0.5)
        if isinstance(gained := _improve(context, column, reduction, budget), Outcome):
            return gained
        if is_in_doubt(context, column):
            return None
        before, (error, cond) = error, _estimate(context, column, ended)
        if not gained or (context.is_direct and not (error or 0.0) < before / 2):
            break

    enough, x = asked.error if asked.requires_error else DOUBTFUL, column.current.x
    is_measurable = context.spectrum.probed and not is_by_rcond(
        ended, column.current.measured, column.state, asked
    )
    if may_succeed and error and error > enough and is_measurable and not context.is_direct:
        with column.monitor.auxiliary(x, counted=False):
            size = column.current.measured.norms.x
            distance = measured_error(context, column, ERROR_AIM * enough * size)
        error = min(error, float(max(distance, left_open(context, column)) / size))
    column.estimate = Estimate(error, cond)
    has_failed = may_succeed and asked.requires_error and not (error is not None and error <= enough)
    return Outcome(End.FAILED, Status.STAGNATED) if has_failed and not context.is_direct else None
