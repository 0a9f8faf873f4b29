"""From a prepared problem and one right-hand side to a result."""

from __future__ import annotations

import math

from ..libraries import Array
from ..margins import RANGE_SHARE
from ..methods import METHODS
from ..options import Settings
from ..result import CONVERGED, Result, Status
from .estimates import estimate
from .judge import Tolerances, promise
from .knowledge import Knowledge
from .messages import explain
from .outline import Driver
from .polish import Polisher
from .runner import Runner
from .survey import Survey
from .system import System
from .units import Units
from .watch import Watch


def _tolerances(known: Knowledge, settings: Settings, r: float = 0.0, ar: float = -1.0) -> Tolerances:
    return Tolerances(
        r=r,
        ar=ar,
        rcond=known.space.eps ** (2 / 3) if settings.rcond is None else settings.rcond,
        explicit_rcond=settings.rcond is not None,
        deflate=settings.deflates,
        min_norm=settings.min_norm,
        backward_stable=settings.backward_stable,
    )


def _asked(system: System, settings: Settings) -> Tolerances:
    atol, ar_atol = system.units.norms_in(settings.atol, settings.ar_atol)
    rtol, ar = system.space.eps**0.5 if settings.rtol is None else settings.rtol, -1.0
    if settings.ar_atol or settings.ar_rtol:
        ar = max(ar_atol, settings.ar_rtol and settings.ar_rtol * system.ab_norm())
    asked = _tolerances(system.known, settings, max(system.b_norm and rtol * system.b_norm, atol), ar)
    share = RANGE_SHARE if settings.rtol is None and not settings.atol else 1.0
    return asked._replace(range_share=share, survey=settings.finds_nullspace and settings.min_norm)


def _survey(known: Knowledge, settings: Settings, watch: Watch, asked: Tolerances, rtol: float) -> Survey:
    every_x = any(known.space.team.gather(settings.callback is not None))
    runner = Runner(
        known, METHODS["minares"], watch, settings.block or (1 if every_x else known.engine.block)
    )
    angle = asked.range_share * min(rtol, known.space.eps**0.5)
    return Survey(Polisher(runner, angle, settings.rcond or 0.0), asked)


def surveyor(known: Knowledge, settings: Settings, started: float) -> Survey:
    """For null vectors that are wanted for their own sake, and so as exactly as they can be had."""
    watch = Watch(known.engine, Units(known.problem, known.space.zeros()), settings, started)
    return _survey(known, settings, watch, _tolerances(known, settings), known.space.eps)


def answer(
    known: Knowledge,
    method: str,
    settings: Settings,
    started: float,
    products: int,
    b: Array,
    x0: Array = None,
) -> Result:
    """`started` and `products` are the clock and the count of A's products as the call began."""
    engine = known.engine
    system = System(known, b, x0, anchored=settings.nullspace is None and not settings.finds_nullspace)
    watch, asked = Watch(engine, system.units, settings, started), _asked(system, settings)
    survey, status = _survey(known, settings, watch, asked, asked.r / (system.b_norm or 1.0)), None
    system.enough, system.follows_ar = asked.range_share * asked.r, settings.history or asked.ar >= 0
    if known.ladder.overdue:
        watch.give_up()
    runner = survey.polisher.runner._replace(method=METHODS[method])
    with engine.scope() as scope:
        try:
            outcome = Driver(system, asked, runner, survey.polisher, survey).solve()
            status = watch.stop if watch.stop and not survey.settled else outcome.status
        finally:
            watch.close(status)
        if status not in CONVERGED and method != "cg" and outcome.iterate.seen.r_norm > outcome.first.r_norm:
            outcome = outcome._replace(iterate=system.start())
        (x, _, seen), course = outcome.iterate, outcome.course
        if not seen.x_norm and seen.ar_norm == math.inf:
            seen = seen._replace(ar_norm=system.ab_norm())
        by_rcond = status is Status.LEAST_SQUARES and not promise(seen, course, asked)
        error, cond = estimate(known, outcome, system.b_norm, by_rcond)
        scope.keep(x)

    if by_rcond:
        min_norm = seen.in_range and course.lifted
    else:
        surveyed = settings.finds_nullspace and (known.complete or (course.surveyed and survey.settled))
        vouched = settings.gives_nullspace or surveyed or not seen.x_norm
        min_norm = status in (Status.SOLVED, Status.LEAST_SQUARES) and (seen.in_range or vouched)
    r_norm, ar_norm, a_norm = system.units.norms_out(seen.r_norm, seen.ar_norm, known.a_norm)
    unsettled = not (survey.settled or known.complete)
    relative = float(seen.r_norm / (system.b_norm or 1.0))
    return Result(
        x=system.units.x_out(x),
        status=status,
        message=explain(status, method, settings, known.problem.doubts, relative, error, by_rcond, unsettled),
        iterations=watch.iterations,
        matvecs=engine.A.products - products,
        r_norm=r_norm,
        ar_norm=ar_norm,
        a_norm=a_norm,
        min_norm=bool(min_norm),
        method=method,
        engine=engine.name,
        history=watch.history(),
        error=error,
        cond=cond,
        preconditioner=known.ladder.current.name,
    )
