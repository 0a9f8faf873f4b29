"""From a prepared problem and one right-hand side to a result."""

from __future__ import annotations

from ..libraries import Array
from ..methods import METHODS
from ..options import Settings
from ..problem import Problem
from ..result import Result, Status, explain
from .judge import Tolerances
from .outline import Driver
from .runner import Runner
from .system import System
from .units import Units
from .watch import Watch


def _tolerances(system: System, settings: Settings) -> Tolerances:
    eps, (atol, ar_atol) = system.space.eps, system.units.norms_in(settings.atol, settings.ar_atol)
    ar = -1.0
    if settings.ar_atol or settings.ar_rtol:
        ar = max(ar_atol, settings.ar_rtol and settings.ar_rtol * system.ab_norm())
    return Tolerances(
        r=max((eps**0.5 if settings.rtol is None else settings.rtol) * system.b_norm, atol),
        ar=ar,
        rcond=eps ** (2 / 3) if settings.rcond is None else settings.rcond,
        min_norm=settings.min_norm,
        backward_stable=settings.backward_stable,
    )


def answer(
    problem: Problem,
    method: str,
    settings: Settings,
    started: float,
    products: int,
    b: Array,
    x0: Array = None,
) -> Result:
    """`started` and `products` are the clock and the count of A's products as the call began."""
    engine, space, units = problem.engine, problem.space, Units(problem, b)
    system, watch = System(problem, units, b, x0), Watch(space, units, settings, started)
    asked = _tolerances(system, settings)
    every_x = any(space.team.gather(settings.callback is not None))
    runner = Runner(system, METHODS[method], watch, settings.block or (1 if every_x else engine.block))
    status = None
    try:
        status, (x, _, seen), course = Driver(system, asked, runner, watch).solve()
    finally:
        watch.close(status)

    in_range = engine.M is None and system.x0 is None  # x is then built from b and its products by A
    if status in (Status.SOLVED, Status.LEAST_SQUARES) and seen.outside <= asked.r:
        min_norm = in_range or problem.nullspace is not None or not system.b_norm
    else:
        min_norm = status is Status.LEAST_SQUARES and in_range and course.lifted
    r_norm, ar_norm, a_norm = units.norms_out(seen.r_norm, seen.ar_norm, system.a_norm)
    return Result(
        x=units.x_out(x),
        status=status,
        message=explain(status, method, float(seen.r_norm / (system.b_norm or 1.0))),
        iterations=watch.iterations,
        matvecs=engine.A.products - products,
        r_norm=r_norm,
        ar_norm=ar_norm,
        a_norm=a_norm,
        min_norm=min_norm,
        method=method,
        engine=engine.name,
        history=watch.history(),
    )
