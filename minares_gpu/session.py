"""One A with its validated options: it is prepared once, and then answers right-hand sides."""

from __future__ import annotations

import threading
import time
from typing import Any

import numpy as np

from . import engines
from .driver.answer import answer
from .driver.knowledge import Knowledge
from .inputs.arrays import as_columns, conform
from .inputs.operators import is_matrix, stand_in
from .libraries import Array
from .options import Settings
from .problem import Problem, prepare, working_dtype
from .result import Result
from .space import Space, space_of
from .team import Team


def _right_hand_sides(b: Any, x0: Any) -> dict[str, Array]:
    b = as_columns("b", b)
    if isinstance(x0, str) and x0 != "Mb":
        raise ValueError(f'x0 must be an array or "Mb", but is {x0!r}.')
    if x0 is None or isinstance(x0, str):
        return {"b": b}
    if (x0 := as_columns("x0", x0)).shape[1:] != b.shape[1:]:
        raise ValueError(f"x0 must have b's shape, {tuple(b.shape)}, but has shape {tuple(x0.shape)}.")
    return {"b": b, "x0": x0}


def _preconditioned(problem: Problem, b: Array) -> Array:
    """M b, which SciPy's solvers know as x0="Mb"."""
    space, (_, M, exponent, *_) = problem.space, problem.ladder.current
    if M is None or 0 in b.shape:
        return b
    if b.ndim == 2:
        return space.xp.stack([_preconditioned(problem, b[:, j]) for j in range(b.shape[1])], axis=1)
    return space.scaled(M.scale * M(space.cast(b)), exponent)


class Session:
    """`settings` are those of the set-up; each solve brings its own. Threads take turns."""

    def __init__(self, A: Any, settings: Settings, team: Team) -> None:
        self._A, self.settings, self._team, self._turn = A, settings, team, threading.RLock()
        self.problem: Problem | None = None

    def prepare(self) -> None:
        """A matrix tells what its vectors will be like, so its faults can be raised before there is a b."""
        if is_matrix(self._A) and not self._team.distributed:
            like = stand_in("A", self._A, self._A.shape[0])
            space = space_of(like, working_dtype(self._A, self.settings, like), self._team)
            del like
            with space.activate(), np.errstate(all="ignore"):
                self._problem_for(space)

    def _problem_for(self, space: Space, started: float | None = None) -> Problem:
        """The problem that was prepared last, if it fits."""
        kind = space.library, space.size, space.dtype, str(space.device)
        if not all(self._team.gather(self.problem is not None and self._kind == kind)):
            self.problem = None  # frees the old workspace first
            self.problem = prepare(self._A, self.settings, space, started)
            self._kind: tuple[Any, ...] = kind
        assert self.problem is not None
        return self.problem

    def solve(self, method: str, settings: Settings, b: Any, x0: Any = None) -> Result:
        started, team = time.perf_counter(), self._team
        with self._turn, np.errstate(all="ignore"):
            team.reset()
            with team.together():
                vectors = _right_hand_sides(b, x0)
                dtype = working_dtype(self._A, self.settings, *vectors.values())
            columns = tuple(vectors["b"].shape[1:]) or (1,)
            team.require_same(
                dtype=dtype.name,
                x0="none" if x0 is None else x0 if isinstance(x0, str) else "given",
                **{"The number of b's columns": columns[0]},
            )
            space = space_of(vectors["b"], dtype, team)
            with space.activate():
                with team.together():
                    vectors = {name: conform(name, vector, space) for name, vector in vectors.items()}
                earlier, products = self.problem, self.problem.engine.A.products if self.problem else 0
                problem = self._problem_for(space, started)
                products = products if problem is earlier else 0
                if isinstance(x0, str):
                    vectors["x0"] = _preconditioned(problem, vectors["b"])
                with problem.engine.running(*columns):
                    if vectors["b"].ndim == 1:
                        known, cast = Knowledge(problem), map(problem.space.cast, vectors.values())
                        result = answer(known, method, settings, started, products, *cast)
                    else:
                        from .driver.columns import Columns

                        panels = Columns(problem, method, settings, started)
                        known, result = panels.known, panels.answer(products, **vectors)
                self._remember(problem, known, result)
                return result

    def _remember(self, problem: Problem, known: Knowledge, result: Result) -> None:
        if self.settings.engine == "auto":
            engines.note_products(problem.engine, result.matvecs)
        if problem.ladder.overdue:
            self.problem = None
        elif known.complete and (not problem.complete or (known.sounded and not problem.sounded)):
            # A survey need not be repeated.
            self.problem = known.lasting(problem.engine)
