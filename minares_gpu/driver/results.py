"""From a finished column to its `Result`, and from the results of several columns to one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..nullspace.context import SolveContext
from ..result import Result, Status
from .column import Column
from .messages import Findings, explain, explain_columns
from .status import final_status, is_by_rcond, worst


def result_of(context: SolveContext, column: Column, method: str, search_finished: bool) -> Result:
    """The caller fills in the products and the attempts."""
    assert column.outcome and column.outcome.status and column.estimate
    system, monitor, asked, known = column.system, column.monitor, column.asked, context.deflation
    settings, ended, (error, cond) = monitor.settings, column.outcome.status, column.estimate
    by_rcond = is_by_rcond(ended, column.current.measured, column.state, asked)
    status = final_status(ended, column.current.measured.norms, asked, error, monitor.stop, search_finished)
    x, _, (norms, _, _) = column.current
    if not norms.x and norms.ar == math.inf:
        norms = norms._replace(ar=system.ab_norm())
    column.scope.keep(x)

    if by_rcond:
        min_norm = column.in_range and column.state.corrected
    else:
        is_searched = settings.finds_nullspace and (known.complete or (column.searched and search_finished))
        is_clean = column.in_range or settings.gives_nullspace or is_searched or not norms.x
        min_norm = status in (Status.SOLVED, Status.LEAST_SQUARES) and is_clean
    unfinished = not (search_finished or known.complete)
    if unfinished and known.found and error is not None:
        error = max(error, 1.0)  # The null vectors that are left may make up most of x.
    r_norm, ar_norm, a_norm = system.units.norms_out(norms.r, norms.ar, context.spectrum.a_norm)
    relative = r_norm / (settings.b_norms[0] or 1.0) if settings.b_norms else norms.r / (system.b_norm or 1.0)
    findings = Findings(
        residual=float(relative),
        error=error,
        hints=context.matrix.hints + context.preconditioner.hints,
        by_rcond=by_rcond,
        unfinished=unfinished,
        at_floor=status is Status.SOLVED and norms.r > asked.r,
    )
    return Result(
        x=system.units.x_out(x),
        status=status,
        message=explain(status, method, settings, findings),
        iterations=monitor.iterations,
        matvecs=0,
        r_norm=r_norm,
        ar_norm=ar_norm,
        a_norm=a_norm,
        min_norm=bool(min_norm),
        method=method,
        engine=context.engine.name,
        history=monitor.history(),
        error=error,
        cond=cond,
        preconditioner=context.preconditioner.name,
        nullity=len(known) if known.complete or settings.gives_nullspace else None,
    )


def combined(whole: Result, columns: tuple[Result, ...]) -> Result:
    """Return `whole`, with all the fields that sum up its columns."""

    def largest(name: str) -> Any:
        return max(filter(None, (getattr(column, name) for column in columns)), default=0)

    return replace(
        whole,
        status=worst(column.status for column in columns),
        message=explain_columns(columns),
        iterations=largest("iterations"),
        r_norm=math.hypot(*(column.r_norm for column in columns)),
        ar_norm=math.hypot(*(column.ar_norm for column in columns)),
        a_norm=float(largest("a_norm")),
        min_norm=all(column.min_norm for column in columns),
        error=None if any(column.error is None for column in columns) else float(largest("error")),
        cond=largest("cond") or None,
        columns=columns,
        nullity=columns[-1].nullity if columns else None,
    )
