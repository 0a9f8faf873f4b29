"""From a finished column to its `Result`, and from the results of several columns to one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from ..nullspace.context import SolveContext
from ..result import CONVERGED, Result, Status
from .column import Column
from .messages import Findings, explain, explain_columns
from .search import is_in_doubt
from .status import Evidence, final_status, is_by_rcond, worst


def _refuted(context: SolveContext, assume: str | None, evidence: Evidence) -> Status | None:
    """Return the status that tells how the user's assumption has proved false, if it has."""
    if not assume:
        return None
    if evidence.is_singular or context.deflation:
        return Status.SINGULAR
    factors = context.preconditioner.factors
    is_indefinite = assume == "definite" and (
        not factors.is_definite if factors else context.spectrum.is_indefinite
    )
    return Status.NOT_DEFINITE if is_indefinite else None


def result_of(context: SolveContext, column: Column, method: str, evidence: Evidence) -> Result:
    """The caller fills in the products and the attempts."""
    assert column.outcome and column.outcome.status and column.estimate
    system, monitor, asked, known = column.system, column.monitor, column.asked, context.deflation
    settings, ended, (error, cond) = monitor.settings, column.outcome.status, column.estimate
    by_rcond = is_by_rcond(ended, column.current.measured, column.state, asked)
    refuted = _refuted(context, settings.assume, evidence)
    status = final_status(ended, column.current.measured.norms, asked, error, monitor.stop, evidence, refuted)
    x, _, (norms, _, _) = column.current
    error = None if refuted is Status.SINGULAR else error
    if not norms.x and norms.ar == math.inf:
        norms = norms._replace(ar=system.ab_norm())
    column.scope.keep(x)

    if by_rcond:
        min_norm = column.in_range and column.state.corrected
    else:
        is_searched = (settings.finds_nullspace or not known) and (known.complete or column.searched)
        is_clean = (
            column.in_range or settings.gives_nullspace or settings.assume or is_searched or not norms.x
        )
        min_norm = status in (Status.SOLVED, Status.LEAST_SQUARES) and bool(is_clean)
    is_counted = (
        (known.complete and not known.projector)
        or settings.gives_nullspace
        or (settings.assume and not refuted)
    )
    nullity = len(known) if is_counted and refuted is not Status.SINGULAR else None
    r_norm, ar_norm, a_norm = system.units.norms_out(norms.r, norms.ar, context.spectrum.a_norm)
    relative = r_norm / (settings.b_norms[0] or 1.0) if settings.b_norms else norms.r / (system.b_norm or 1.0)
    findings = Findings(
        residual=float(relative),
        error=error,
        asymmetries=context.matrix.asymmetries + context.preconditioner.asymmetries,
        nearly_null=context.matrix.measured.get("nearly null", 0),
        by_rcond=by_rcond,
        unfinished=bool(norms.x) and not evidence.search_finished and is_in_doubt(context, column),
        unchecked=asked.check and not (evidence.check_finished or context.is_direct),
        nullity=nullity,
        is_singular=bool(known),
        has_entries=context.matrix.given.matrix is not None,
        at_floor=norms.at_floor,
        meets_tolerance=norms.r <= asked.r or (ended in CONVERGED and status not in CONVERGED),
        is_wide=context.space.eps < 1e-10,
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
        nullity=nullity,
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
