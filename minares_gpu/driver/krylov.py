"""The Krylov stage: run the method, measure the true residual, and restart until there is an outcome."""

from __future__ import annotations

from collections.abc import Callable

from ..core.thresholds import OVERSHOT
from ..engines.base import Update
from ..engines.store import Vector
from ..methods.runner import Goal, RunResult, unit_residual
from ..nullspace.context import SolveContext
from ..preconditioners.auto import End
from ..result import Status
from .column import Budget, Column, Outcome
from .stopping import Action, agrees, correction_goal, decide, extended_goal, reached_noise, run_goal


def krylov_stage(context: SolveContext, column: Column, budget: Budget) -> Outcome:
    longest, promise = 0, None
    while isinstance(action := decide(column.current.measured, column.state, column.asked), Action):
        if action is Action.TEST_BEST_RESIDUAL:
            column.state.candidate.last_resort = True
            column.remeasure(context, column.best.x)
        if action in (Action.TEST_RESIDUAL, Action.TEST_BEST_RESIDUAL):
            return Outcome(End.NULL_CANDIDATE, steps=longest)
        if action is Action.CORRECT_NORM:
            _correct_norm(context, column)
        elif promise:
            return Outcome(End.OVER_BUDGET, steps=longest, promise=promise)
        else:
            result = _run(context, column, budget)
            longest, promise = max(longest, result.steps), result.promise
    return column.finish(context, action, longest)


def _run(context: SolveContext, column: Column, budget: Budget) -> RunResult:
    system, state, asked, (x, residual, start) = column.system, column.state, column.asked, column.current
    checks = [start.norms]

    def extend(form_x: Callable[[Vector], Vector], goal: Goal, r: float, ar: float) -> Goal | None:
        if not start.known.preconditioned or r <= max(goal.floor, OVERSHOT * goal.r):
            return None
        with system.engine.scope():
            checks.append(system.residual(context, form_x(system.engine.empty()), goal.ar >= 0)[1])
        return extended_goal(goal, r, ar, checks[-1], checks[-2], asked)

    column.monitor.offsets = 0.0 if start.known.preconditioned else start.norms.null_part, 0.0
    goal = run_goal(start, state, asked, system.space.eps)._replace(is_too_slow=budget)
    result = context.run(column.runner, context.deflated(), x, residual, goal, extend)
    if new := column.note_run(context, result.x):
        end, candidate = new.measured.weighted, state.candidate
        if not (result.breakdown is Status.NOT_DEFINITE and reached_noise(result.least, start.weighted, end)):
            state.obstacle = result.breakdown or state.obstacle
        candidate.suspected, candidate.rcond, candidate.tested = result.singular, result.rcond, False
        candidate.confirmed = result.singular and agrees(result.estimate, end)
    return result


def _correct_norm(context: SolveContext, column: Column) -> None:
    """Make the minimum-norm correction: remove from x (or x - x0) its component along r, a null vector.

    Every Krylov iterate holds a multiple of b's null component, and no other null vector. But r is null only
    to within rcond, so this step adds a multiple of A r to the residual, and a short run must take that out.
    """
    system, monitor, state, engine = column.system, column.monitor, column.state, context.deflated()
    x, (r, z, _), (norms, weighted, _) = column.current
    state.corrected, state.stagnant, state.corrections = True, 0, state.corrections + 1
    with engine.scope():
        excess = engine.dot(x, r)
        if system.x0 is not None:
            excess -= engine.dot(system.units.x_in(system.x0), r)
        if abs(excess) * engine.norm(z) <= norms.x * norms.noise / norms.deflated:
            column.best = column.current  # The rounding errors of r could account for so small an excess.
            return
        (along_r,) = engine.read([engine.multiply(image := engine.empty(), z, excess)])
        engine.combine([Update(x, -excess, z), Update(r, 1.0, image, -along_r)])
    change = unit_residual(engine, r, engine.normalise(r))
    if change.size > 0 and monitor.stop is None:
        monitor.offsets = weighted.r, weighted.ar
        goal = correction_goal(weighted, state.candidate.rcond, system.space.eps, change.size)
        result = context.run(column.runner, engine, x, change, goal)
        x, state.obstacle = result.x, result.breakdown or monitor.stop
    column.remeasure(context, x)
    state.candidate.confirmed &= agrees(column.current.measured.weighted.r, weighted)
