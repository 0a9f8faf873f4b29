"""Many right-hand sides: each is a solve of its own, and a batch of them advances in step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..engines.base import MAX_WIDTH
from ..engines.batch import ColumnBatch
from ..result import ColumnStep, Result, Status, Step
from .results import combined
from .solve import Driver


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


def solve_columns(
    driver: Driver, method: str, settings: Settings, b: Array, x0: Array = None, *, is_ours: bool = False
) -> Result:
    """All columns share one driver, so that what one of them shows of A serves the others."""
    engine, space, count = driver.context.engine, driver.context.space, b.shape[1]
    assert isinstance(engine, ColumnBatch)
    solutions, results, stopped = _Solutions(space, count, x0), list[Result](), False
    shows_x = any(space.comm.allgather(settings.callback is not None))

    def monitor(column: int, step: Step) -> bool:
        nonlocal stopped
        stopped = stopped or bool(settings.monitor and settings.monitor(ColumnStep.of(step, column)))
        return stopped

    def callback(column: int, x: Array) -> None:
        solutions.rows[column] = x
        engine.barrier(lambda: settings.callback and settings.callback(solutions.whole(copy=True)))

    width = MAX_WIDTH if driver.context.is_direct else min(space.comm.allgather(engine.inner.width()))
    for batch in filter(None, _batches(count, width)):
        columns = []
        for j in batch:
            own = replace(
                settings,
                callback=partial(callback, j) if shows_x else None,
                monitor=settings.monitor and partial(monitor, j),
                progress=settings.progress and j == batch.start,
                b_norms=settings.b_norms[j : j + 1],
            )
            vectors = [space.cast(array[:, j]) for array in (b, x0) if array is not None]
            columns.append(driver.column(method, own, *vectors, is_ours=is_ours))
        for j, result in zip(batch, driver.solve(method, columns), strict=True):
            solutions.rows[j] = result.x
            results.append(replace(result, x=None))
    x = solutions.whole(copy=False)
    whole = Result(
        x=x, status=Status.SOLVED, message="", iterations=0, matvecs=0, r_norm=0.0, ar_norm=0.0, a_norm=0.0,
        min_norm=True, method=method, engine=engine.name, history=None,
        preconditioner=driver.context.preconditioner.name,
    )  # fmt: skip
    return combined(whole, tuple(replace(result, x=x[:, j]) for j, result in enumerate(results)))
