"""From one right-hand side to its result."""

from __future__ import annotations

import math
from functools import partial

from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..core.thresholds import FLOOR, NULL_ROUNDINGS, RANGE_SHARE
from ..methods import METHODS
from ..methods.runner import Runner
from ..nullspace.context import SolveContext
from ..nullspace.refinement import Refinement
from ..nullspace.search import NullSpaceSearch
from ..result import CONVERGED, Result, Status
from .accuracy import reach_accuracy
from .error_estimate import ErrorEstimate
from .messages import explain
from .monitor import Monitor
from .residuals import System
from .restarts import RestartLoop
from .stopping import Tolerances, tolerance_met
from .units import Units


def _tolerances(space: Space, settings: Settings, r: float = 0.0, ar: float = -1.0) -> Tolerances:
    return Tolerances(
        r=r,
        ar=ar,
        rcond=space.eps ** (2 / 3) if settings.rcond is None else settings.rcond,
        range_share=RANGE_SHARE if r and settings.rtol is None and not settings.atol else 1.0,
        explicit_rcond=settings.rcond is not None,
        deflate=settings.deflates,
        min_norm=settings.min_norm,
        search=settings.finds_nullspace and settings.min_norm,
        backward_stable=settings.backward_stable,
    )


def _tolerances_for(system: System, settings: Settings) -> Tolerances:
    atol, ar_atol = system.units.norms_in(settings.atol, settings.ar_atol)
    rtol, ar, b_norm = system.space.eps**0.5 if settings.rtol is None else settings.rtol, -1.0, system.b_norm
    if settings.xtol is not None and not settings.has_residual_tolerance:
        rtol = max(settings.xtol / 100, min(settings.xtol, rtol))  # a first run that shows the spectrum
    if settings.b_norms:
        users = system.units.norms_in(settings.b_norms[0], 0.0)[0]
        b_norm = users if settings.has_residual_tolerance else min(users, b_norm)
    if settings.ar_atol or settings.ar_rtol:
        ar = max(ar_atol, settings.ar_rtol and settings.ar_rtol * system.ab_norm())
    return _tolerances(system.space, settings, max(b_norm and rtol * b_norm, atol), ar)


def _null_vector_tools(
    context: SolveContext, settings: Settings, monitor: Monitor, asked: Tolerances, rtol: float
) -> tuple[Refinement, NullSpaceSearch]:
    """Both solve by MINARES, whatever the caller's method is."""
    shows_x = any(context.space.comm.allgather(settings.callback is not None))
    runner = Runner(METHODS["minares"], settings.block or (1 if shows_x else context.engine.block), monitor)
    angle = asked.range_share * min(rtol, context.space.eps**0.5)
    refinement = Refinement(context, runner, angle, settings.rcond or 0.0)

    def solve(b: Array, rtol: float) -> bool:
        while True:
            with context.engine.scope():
                system = System(context, b)
                own = asked._replace(
                    r=rtol * system.b_norm, ar=-1.0, range_share=1.0, search=False, backward_stable=True
                )
                monitor.renew_limit()
                status = (loop := RestartLoop(system, own, runner, monitor, refinement)).solve()
                x, _, (norms, _, _) = loop.current
                if (is_solved := status in (Status.SOLVED, Status.LEAST_SQUARES)) or not norms.at_floor:
                    return is_solved
                # The floor may be high only because x has grown along a null vector that no run noticed.
                found = FLOOR * NULL_ROUNDINGS * norms.noise > system.b_norm and refinement.refine(x)
                if not found:
                    return True
                context.nullspace = context.nullspace.plus(*found)

    return refinement, NullSpaceSearch(refinement, solve)


def exact_search(context: SolveContext, settings: Settings, started: float) -> NullSpaceSearch:
    """For null vectors that are wanted for their own sake, and so as exactly as they can be had."""
    space = context.space
    monitor = Monitor(context.engine, Units(context, space.zeros()), settings, started)
    return _null_vector_tools(context, settings, monitor, _tolerances(space, settings), space.eps)[1]


def solve_column(
    context: SolveContext, method: str, settings: Settings, started: float, b: Array, x0: Array = None
) -> Result:
    """`started` is the clock as the call began. The caller counts the products."""
    engine = context.engine
    system = System(context, b, x0, anchored=settings.nullspace is None and not settings.finds_nullspace)
    monitor, asked = Monitor(engine, system.units, settings, started), _tolerances_for(system, settings)
    refinement, search = _null_vector_tools(
        context, settings, monitor, asked, asked.r / (system.b_norm or 1.0)
    )
    system.tolerance, system.needs_ar = asked.range_share * asked.r, settings.history or asked.ar >= 0
    if context.chain.out_of_time:
        monitor.give_up()
    runner, status = refinement.runner._replace(method=METHODS[method]), None
    loop = RestartLoop(system, asked, runner, monitor, refinement, search)
    with engine.scope() as scope:
        try:
            status = loop.solve()
            if (
                status not in CONVERGED
                and method != "cg"
                and loop.current.measured.norms.r > loop.first.norms.r
            ):
                loop.current = system.start()
            by_rcond = status is Status.LEAST_SQUARES and not tolerance_met(
                loop.current.measured.norms, loop.state, asked
            )
            estimate = partial(ErrorEstimate(system, refinement.runner, monitor), by_rcond=by_rcond)
            status, error, cond = reach_accuracy(loop, status, estimate, search, settings, monitor)
            status = monitor.stop if monitor.stop and not search.finished else status
        finally:
            monitor.close(status)
        (x, _, (norms, _, known)), state = loop.current, loop.state
        if not norms.x and norms.ar == math.inf:
            norms = norms._replace(ar=system.ab_norm())
        scope.keep(x)

    if by_rcond:
        min_norm = known.x_in_range and state.corrected
    else:
        searched = settings.finds_nullspace and (context.complete or (state.searched and search.finished))
        free_of_null_vectors = known.x_in_range or settings.gives_nullspace or searched or not norms.x
        min_norm = status in (Status.SOLVED, Status.LEAST_SQUARES) and free_of_null_vectors
    r_norm, ar_norm, a_norm = system.units.norms_out(norms.r, norms.ar, context.spectrum.a_norm)
    unfinished, relative = not (search.finished or context.complete), float(norms.r / (system.b_norm or 1.0))
    if unfinished and context.found and error is not None:
        error = max(error, 1.0)  # x may be made up of the null vectors that are left
    if settings.b_norms:
        relative = r_norm / (settings.b_norms[0] or 1.0)
    at_floor = status is Status.SOLVED and norms.r > asked.r
    hints = context.matrix.hints + context.chain.current.hints
    return Result(
        x=system.units.x_out(x),
        status=status,
        message=explain(status, method, settings, hints, relative, error, by_rcond, unfinished, at_floor),
        iterations=monitor.iterations,
        matvecs=0,
        r_norm=r_norm,
        ar_norm=ar_norm,
        a_norm=a_norm,
        min_norm=bool(min_norm),
        method=method,
        engine=engine.name,
        history=monitor.history(),
        error=error,
        cond=cond,
        preconditioner=context.chain.current.name,
    )
