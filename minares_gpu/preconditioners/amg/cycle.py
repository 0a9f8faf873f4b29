"""The smoother and the cycle (Axelsson and Vassilevski's AMLI), as a schedule that any engine can run.

With the smoother S and the coarse solver C, a level is M = (2S - S A S) + (I - S A) P C P^T (I - A S). That
is positive definite if S A < 2, which l1-Jacobi ensures, and if C is semidefinite. C is q(B A) B, where B is
the next level's M. If B A <= top, then M A <= max(1, t q(t) for t <= top), so from the coarsest level up
every q can be chosen positive on all the spectrum that it will meet. No eigenvalue is ever estimated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.libraries import Array
from ...core.loops import HostArray
from ...engines.schedule import SOURCE, TARGET, Exchange, Schedule, SparsePass
from ...sparse.sell import Sell, selection, zero_matrix

DAMPING = 1.6  # of l1-Jacobi; on a Laplacian, that is 0.8 of plain Jacobi
LOW = 0.22  # of its top: where a coarse level's spectrum is taken to begin. A wrong guess costs only speed


class Level(NamedTuple):
    """The coarsest has no P. It is only smoothed, unless its `A` is the inverse."""

    A: Sell
    weights: HostArray  # of the smoother
    P: Sell | None = None
    R: Sell | None = None
    visits: int = 1  # to the next level
    is_inverse: bool = False
    refresh: Callable[[Array], None] | None = None  # under MPI: fetches the ghosts of a vector
    assemble: Callable[[Array], None] | None = None  # and adds up a vector that every rank holds whole


def _polynomial(top: float) -> tuple[float, float, float]:
    """a and k of q(t) = a (1 - k t), and the top of this level's spectrum, given that of the next."""
    low = LOW * top  # 1 - t q(t) is Chebyshev's polynomial on [low, top]
    a, k = 8 * (top + low) / ((top + low) ** 2 + 4 * top * low), 1 / (top + low)
    return a, k, a / (4 * k)


class _Cycle:
    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels, self.sizes = levels, list[int]()

    def slot(self, size: int) -> int:
        self.sizes.append(size)
        return TARGET + len(self.sizes)

    def visit(self, depth: int, b: int, x: int, y: int) -> tuple[list[SparsePass | Exchange], float]:
        """The steps of y <- M b, given x = S b; and the top of the spectrum of M A."""
        level = self.levels[depth]
        refresh = [Exchange(x, level.refresh)] if level.refresh else []
        smoothing: list[SparsePass | Exchange] = [
            *refresh,
            SparsePass(level.A, x, -1.0, b, y, weights=level.weights, smooths=True),
        ]
        if level.P is None or level.R is None:
            return [SparsePass(level.A, b, y=y)] if level.is_inverse else smoothing, 1.0

        coarse = self.levels[depth + 1]
        coarse_b, coarse_x, e = map(self.slot, (*coarse.A.shape, coarse.A.shape[1]))
        inner, top = self.visit(depth + 1, coarse_b, coarse_x, e)
        a, k, top = _polynomial(top) if level.visits == 2 and not coarse.is_inverse else (1.0, 0.0, top)

        steps: list[SparsePass | Exchange] = [*refresh, SparsePass(level.A, x, -1.0, b, y)]
        steps.append(SparsePass(level.R, y, y=coarse_b, scaled=coarse_x, weights=coarse.weights))
        if coarse.assemble:
            steps += [Exchange(coarse_b, coarse.assemble), Exchange(coarse_x, coarse.assemble)]
        steps += inner
        if k:
            steps += [Exchange(e, coarse.refresh)] if coarse.refresh else []
            steps += [SparsePass(coarse.A, e, -k, coarse_b, coarse_b, coarse_x, coarse.weights), *inner]
        return [*steps, SparsePass(level.P, e, a, x, x), *smoothing], top


def cycle_schedule(levels: Sequence[Level], order: HostArray, is_complex: bool) -> Schedule:
    """Row i of the finest level is entry `order[i]` of a vector. A complex one takes two cycles."""
    cycle, fine = _Cycle(levels), levels[0]
    rows, x = fine.weights.size, cycle.slot(fine.A.shape[1])
    if not (order.size or is_complex):
        steps, _ = cycle.visit(0, SOURCE, x, TARGET)
        return Schedule(
            [SparsePass(zero_matrix(rows), SOURCE, b=SOURCE, scaled=x, weights=fine.weights), *steps],
            cycle.sizes,
        )

    b, y, parts = cycle.slot(rows), cycle.slot(rows), 1 + is_complex
    (inner, _), steps = cycle.visit(0, b, x, y), []
    for part in range(parts):
        picks, places = (
            parts * (order if order.size else np.arange(rows)) + part,
            np.full(parts * rows, -1, np.int32),
        )
        places[picks] = np.arange(rows, dtype=np.int32)
        steps += [
            SparsePass(selection(parts * rows, picks), SOURCE, y=b, scaled=x, weights=fine.weights),
            *inner,
        ]
        steps.append(SparsePass(selection(rows, places), y, b=TARGET if part else None, y=TARGET))
    return Schedule(steps, cycle.sizes)
