"""Many right-hand sides: each is a solve of its own, and a batch of them advances in step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..core.thresholds import MAX_DEFLATED
from ..engines.batch import ColumnBatch
from ..nullspace.context import SolveContext
from ..result import ColumnStep, Result, Status, Step
from .messages import explain_columns
from .solve import solve_column

# From the best to the worst.
_RANKS = (
    Status.SOLVED, Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES, Status.A_RESIDUAL, Status.STOPPED,
    Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STAGNATED, Status.NOT_DEFINITE,
    Status.BAD_PRECONDITIONER, Status.NOT_FINITE,
)  # fmt: skip


class _Solutions:
    """The columns of x, which are written in place where the library allows."""

    def __init__(self, space: Space, count: int, x0: Array) -> None:
        self._xp, self._in_place = space.xp, space.library in ("numpy", "cupy", "torch") or not count
        if not self._in_place:
            self.rows: Any = [space.zeros() if x0 is None else space.cast(x0[:, j]) for j in range(count)]
            return
        self.rows = space.xp.zeros((count, space.size), dtype=space.native_dtype, device=space.device)
        if x0 is not None and count:
            self.rows[...] = x0.T

    def whole(self, *, copy: bool) -> Array:
        if not self._in_place:
            return self._xp.stack(self.rows, axis=1)
        return (self._xp.asarray(self.rows, copy=True) if copy else self.rows).T


def _batches(count: int, width: int) -> Iterator[range]:
    """Of about equal widths, so that no column is left to go alone."""
    batches = max(-(-count // width), 1)
    return (range(*ends) for ends in itertools.pairwise(count * k // batches for k in range(batches + 1)))


class ManyColumns:
    """All columns share one context, so that what one learns of A serves the others."""

    def __init__(self, context: SolveContext, method: str, settings: Settings, started: float) -> None:
        self._batch = ColumnBatch(context.engine)
        self.context = context.fork(self._batch)
        self._method, self._settings, self._started, self._stopped = method, settings, started, False
        self._shows_x = any(context.space.comm.allgather(settings.callback is not None))

    def _monitor(self, column: int, step: Step) -> bool:
        assert self._settings.monitor is not None
        self._stopped = self._stopped or bool(self._settings.monitor(ColumnStep.of(step, column)))
        return self._stopped

    def _callback(self, solutions: _Solutions, column: int, x: Array) -> None:
        solutions.rows[column], callback = x, self._settings.callback
        self._batch.barrier(lambda: callback and callback(solutions.whole(copy=True)))

    def _solve(self, solutions: _Solutions, b: Array, x0: Array, column: int, draws: bool) -> Result:
        context, settings = self.context, self._settings
        own = replace(
            settings,
            callback=partial(self._callback, solutions, column) if self._shows_x else None,
            monitor=settings.monitor and partial(self._monitor, column),
            progress=settings.progress and draws,
            b_norms=settings.b_norms[column : column + 1],
        )
        vectors = [context.space.cast(array[:, column]) for array in (b, x0) if array is not None]
        result = solve_column(context, self._method, own, self._started, *vectors)
        solutions.rows[column] = result.x
        return replace(result, x=None)

    def solve(self, b: Array, x0: Array = None) -> Result:
        context, count = self.context, b.shape[1]
        solutions, results = _Solutions(context.space, count, x0), list[Result]()
        for batch in _batches(count, min(context.space.comm.allgather(self._batch.inner.width()))):
            solves = [partial(self._solve, solutions, b, x0, j, j == batch.start) for j in batch]
            results += [replace(result, matvecs=spent) for result, spent in self._batch.run(solves)]
            # A large null space gives each column a vector of its own, which would pile up.
            if not context.complete and context.found > MAX_DEFLATED:
                context.nullspace = context.initial_nullspace
        x = solutions.whole(copy=False)
        columns = tuple(replace(result, x=x[:, j]) for j, result in enumerate(results))

        whole = Result(
            x=x, status=Status.SOLVED, message="", iterations=0, matvecs=0, r_norm=0.0, ar_norm=0.0,
            a_norm=0.0, min_norm=True, method=self._method, engine=context.engine.name, history=None,
            preconditioner=context.chain.current.name,
        )  # fmt: skip
        return combined(whole, columns)


def combined(whole: Result, columns: tuple[Result, ...]) -> Result:
    """`whole`, with all the fields that sum up its columns."""

    def largest(name: str) -> Any:
        return max(filter(None, (getattr(column, name) for column in columns)), default=0)

    return replace(
        whole,
        status=max((column.status for column in columns), key=_RANKS.index, default=Status.SOLVED),
        message=explain_columns(columns, _RANKS.index),
        iterations=largest("iterations"),
        r_norm=math.hypot(*(column.r_norm for column in columns)),
        ar_norm=math.hypot(*(column.ar_norm for column in columns)),
        a_norm=float(largest("a_norm")),
        min_norm=all(column.min_norm for column in columns),
        error=None if any(column.error is None for column in columns) else float(largest("error")),
        cond=largest("cond") or None,
        columns=columns,
    )
