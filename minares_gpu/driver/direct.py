"""The direct stage: iterative refinement (Wilkinson) on the true residual, with the factors of A."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from ..engines.base import Update
from ..nullspace.context import SolveContext
from ..result import Status
from .column import Column, Outcome
from .stopping import Action, decide


def refine(context: SolveContext, columns: Sequence[Column]) -> None:
    """Take one step of refinement in each column. The columns share one pass over the factors."""
    engine = context.engine
    with engine.scope():
        steps = context.invert([column.current.residual.r for column in columns])
        for column, step in zip(columns, steps, strict=True):
            with column.scope:
                x, before = engine.copy(column.current.x), engine.A.products
                engine.combine([Update(x, column.current.residual.size, step)])
                if new := column.note_run(context, x):
                    norms = new.measured.norms
                    column.monitor.step(norms.r, norms.ar, partial(engine.assign, x=x))
                    column.state.obstacle = column.monitor.stop
                column.matvecs += engine.A.products - before


def direct_stage(context: SolveContext, columns: Sequence[Column]) -> list[Outcome]:
    """The deflation must be complete, because the factors give no meaning to a null vector."""

    def decision(column: Column) -> Status | Action:
        now = column.current.measured
        return decide(now._replace(known=now.known._replace(complete=True)), column.state, column.asked)

    while active := [column for column in columns if decision(column) is Action.RUN]:
        refine(context, active)
    outcomes = []
    for column in columns:
        with column.scope:
            status = decision(column)
            outcomes.append(
                column.finish(context, status if isinstance(status, Status) else Status.STAGNATED, 0)
            )
    return outcomes
