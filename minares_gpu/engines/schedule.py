"""A linear map as a fixed list of sparse passes, which is how an engine is handed a multigrid cycle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..core.libraries import Array, sparse_like
from ..core.loops import HostArray
from ..core.space import Space
from ..operators.operator import Operator
from ..sparse.sell import Sell

SOURCE, TARGET = 0, 1  # the slots of the map's argument and of its result, seen as real vectors


class SparsePass(NamedTuple):
    """With t = a K v + b: y <- t, and scaled <- weights t. If it `smooths`, y <- v + weights t instead.

    Vectors are named by their slots, and any but v may be absent. y may be b, but not v.
    """

    K: Sell
    v: int
    a: float = 1.0
    b: int | None = None
    y: int | None = None
    scaled: int | None = None
    weights: HostArray = None  # in single precision
    smooths: bool = False


class Exchange(NamedTuple):
    """Under MPI: `update` brings the columns in a slot up to date with the other ranks'."""

    slot: int
    update: Callable[[Array], None]


class Schedule(NamedTuple):
    steps: Sequence[SparsePass | Exchange]
    sizes: Sequence[int]  # of the vectors in the slots after TARGET


def once_each(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`convert` for the arrays of a schedule, many of which recur. None stays None."""
    done: dict[int, Any] = {id(None): None}
    return lambda item: done[id(item)] if id(item) in done else done.setdefault(id(item), convert(item))


class ArrayProgram:
    """Runs a schedule with the sparse products of SciPy or CuPy. It is the oracle for the fused engines."""

    def __init__(self, schedule: Schedule, space: Space) -> None:
        self._schedule, self._space, xp = schedule, space, space.xp
        self._matrix = once_each(lambda K: sparse_like(K.tocsr(), xp.zeros(0)))
        self._weights = once_each(lambda weights: xp.asarray(weights)[:, None])

    def __call__(self, source: Array) -> Array:
        return self.apply_all(source[None])[0]

    def apply_all(self, sources: Array) -> Array:
        """To each row."""
        space, xp = self._space, self._space.xp
        targets, count = xp.zeros(sources.shape, dtype=space.dtype), sources.shape[0]
        slots = [xp.ascontiguousarray(rows).view(space.real_dtype).T for rows in (sources, targets)]
        slots += [xp.zeros((size, count)) for size in self._schedule.sizes]
        for step in self._schedule.steps:
            if isinstance(step, Exchange):
                step.update(slots[step.slot])
                continue
            (rows, columns), v, weights = step.K.shape, slots[step.v], self._weights(step.weights)
            if step.K.columns.size or step.K.row_sums is not None:
                t = step.a * (self._matrix(step.K) @ v[:columns])
            else:
                t = xp.zeros((rows, count))
            if step.b is not None:
                t += slots[step.b][:rows]
            if step.y is not None:
                slots[step.y][:rows] = v[:rows] + weights * t if step.smooths else t
            if step.scaled is not None:
                slots[step.scaled][:rows] = weights * t
        return targets


def schedule_operator(schedule: Schedule, space: Space) -> Operator:
    program = ArrayProgram(schedule, space)
    return Operator("M", program, eps=space.eps, schedule=schedule, apply_all=program.apply_all)
