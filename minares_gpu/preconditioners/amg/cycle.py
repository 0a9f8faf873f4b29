"""The smoother and the cycle (Axelsson and Vassilevski's AMLI), as a schedule that any engine can run.

With the smoother S and the coarse solver C, a level is M = (2S - S A S) + (I - S A) P C P^T (I - A S). That
is positive definite if S A < 2, which l1-Jacobi ensures, and if C is semidefinite. C is q(B A) B, where B is
the next level's M. If B A <= top, then M A <= max(1, t q(t) for t <= top), so from the coarsest level up
every q can be chosen positive on all the spectrum that it will meet. No eigenvalue is ever estimated.

Under smoothed aggregation, S is two l1-Jacobi steps, with I - S A = (1 - t/r) (1 - t/s) for t = W A <= 1.
That lies within (-1, 1) for all t in (0, r + s), and r + s > 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...core.libraries import Array, module_of
from ...core.space import Space
from ...engines.schedule import SOURCE, TARGET, Exchange, Schedule, SparsePass
from ...sparse.algebra import transposed
from ...sparse.bsr import Bsr, as_indices
from ...sparse.sell import Sell

DAMPING = 1.6  # This damps l1-Jacobi. On a Laplacian, it equals plain Jacobi with the usual weight of 0.8.
# A coarse level's spectrum is taken to begin at this share of its top, under pairs and under smoothed
# aggregation. A wrong guess costs only speed.
LOW = (0.22, 0.4)
# These are r and s above: the roots of the polynomial of the fourth kind (Lottes) on [0, 0.82].
CHEBYSHEV_ROOTS = (0.283, 0.742)


class Level(NamedTuple):
    """The coarsest has no P. It is only smoothed, unless its `A` is the inverse."""

    A: Sell | Bsr
    weights: Array  # These are the weights of the smoother.
    P: Sell | Bsr | None = None
    R: Sell | Bsr | None = None
    second_weights: Array = None  # A smoother that takes two steps has these too.
    visits: int = 1  # The cycle visits the next level this many times.
    is_inverse: bool = False
    is_diagonal: bool = False  # The level applies its weights and nothing else.
    refresh: Callable[[Array], None] | None = None  # Under MPI, this fetches the ghosts of a vector.
    # Under MPI, this adds up a vector that every rank holds whole.
    assemble: Callable[[Array], None] | None = None

    @classmethod
    def of_diagonal(cls, weights: Array) -> Level:
        return cls(_zero(weights), weights, is_diagonal=True)


class Hierarchy(NamedTuple):
    """Row i of the finest level is entry `order[i]` of a vector, none if that is -1, or by default i."""

    levels: Sequence[Level]
    order: Array = None


def _polynomial(coarse: Level, top: float) -> tuple[float, float, float]:
    """Return a and k of q(t) = a (1 - k t), and the top of this level's spectrum, given the next's."""
    # Then 1 - t q(t) is Chebyshev's polynomial on [low, top].
    low = LOW[coarse.second_weights is not None] * top
    a, k = 8 * (top + low) / ((top + low) ** 2 + 4 * top * low), 1 / (top + low)
    return a, k, a / (4 * k)


class _Cycle:
    def __init__(self, levels: Sequence[Level], sizes: list[int]) -> None:
        self.levels, self.sizes = levels, sizes

    def slot(self, size: int) -> int:
        self.sizes.append(size)
        return TARGET + len(self.sizes)

    def visit(self, depth: int, b: int, x: int, y: int) -> tuple[list[SparsePass | Exchange], float]:
        """Return the steps of y <- M b, given x = S b, and the top of the spectrum of M A."""
        level = self.levels[depth]
        if level.is_inverse:
            return [SparsePass(level.A, b, y=y)], 1.0

        def residual(source: int, target: int, weights: Array = None) -> list[SparsePass | Exchange]:
            """Return the steps of a residual, or with `weights` those of one step of the smoother."""
            refresh = [Exchange(source, level.refresh)] if level.refresh else []
            return [
                *refresh,
                SparsePass(level.A, source, -1.0, b, target, weights=weights, smooths=weights is not None),
            ]

        before, after = list[SparsePass | Exchange](), residual(x, y, level.weights)
        if level.second_weights is not None:
            first, x = x, self.slot(level.A.shape[1])
            before = residual(first, x, level.second_weights)
            after = residual(x, first, level.second_weights) + after
        if level.P is None or level.R is None:
            return before + after, 1.0

        coarse = self.levels[depth + 1]
        coarse_b, coarse_x, e = map(self.slot, (*coarse.A.shape, coarse.A.shape[1]))
        inner, top = self.visit(depth + 1, coarse_b, coarse_x, e)
        a, k, top = (
            _polynomial(coarse, top) if level.visits == 2 and not coarse.is_inverse else (1.0, 0.0, top)
        )

        steps = before + residual(x, y)
        steps.append(SparsePass(level.R, y, y=coarse_b, scaled=coarse_x, weights=coarse.weights))
        if coarse.assemble:
            steps += [Exchange(coarse_b, coarse.assemble), Exchange(coarse_x, coarse.assemble)]
        steps += inner
        if k:
            steps += [Exchange(e, coarse.refresh)] if coarse.refresh else []
            steps += [SparsePass(coarse.A, e, -k, coarse_b, coarse_b, coarse_x, coarse.weights), *inner]
        return [*steps, SparsePass(level.P, e, a, x, x), *after], top


def _selection(picks: Array, width: int) -> Bsr:
    return Bsr.by_labels(picks, width).rounded()


def _zero(like: Array) -> Bsr:
    xp = module_of(like)
    return Bsr(
        (like.size,) * 2, xp.zeros(like.size + 1, np.int32), xp.zeros(0, np.int32), xp.zeros((0, 1, 1))
    )


def cycle_schedule(hierarchies: Sequence[Hierarchy], space: Space) -> Schedule:
    """Return the sum of the hierarchies' cycles, each on its own entries of a vector.

    A complex vector takes two cycles.
    """
    sizes, steps, parts = list[int](), list[SparsePass | Exchange](), 1 + space.is_complex
    for levels, order in hierarchies:
        cycle, fine, rows = _Cycle(levels, sizes), levels[0], levels[0].weights.size
        xp, x = module_of(fine.weights), cycle.slot(fine.A.shape[1])
        if order is None and parts == 1:
            steps.append(SparsePass(_zero(fine.weights), SOURCE, b=SOURCE, scaled=x, weights=fine.weights))
            return Schedule(steps + cycle.visit(0, SOURCE, x, TARGET)[0], sizes)
        b, y = cycle.slot(rows), cycle.slot(rows)
        inner, y = ([], x) if fine.is_diagonal else (cycle.visit(0, b, x, y)[0], y)
        order = xp.arange(rows, dtype=np.int32) if order is None else as_indices(order)
        for part in range(parts):
            gather = _selection(xp.where(order < 0, -1, parts * order + part), parts * space.size)
            is_first = not steps
            steps += [SparsePass(gather, SOURCE, y=b, scaled=x, weights=fine.weights), *inner]
            steps.append(
                SparsePass(transposed(gather).rounded(), y, b=None if is_first else TARGET, y=TARGET)
            )
    return Schedule(steps, sizes)
