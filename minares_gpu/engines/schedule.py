"""A linear map as a fixed list of sparse passes, which is how an engine is handed a multigrid cycle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.space import Space
from ..operators.operator import Operator
from ..sparse.bsr import Bsr
from ..sparse.sell import Sell

SOURCE, TARGET = 0, 1  # These are the slots of the map's argument and result, seen as real vectors.


class SparsePass(NamedTuple):
    """With t = a K v + b: y <- t, and scaled <- weights t. If it `smooths`, y <- v + weights t instead.

    Vectors are named by their slots, and any but v may be absent. y may be b, but not v. Without y, K is 0.
    """

    K: Sell | Bsr  # Blocks larger than 1 by 1 are stored as `Bsr.rounded` leaves them.
    v: int
    a: float = 1.0
    b: int | None = None
    y: int | None = None
    scaled: int | None = None
    weights: Array = None  # They are in single precision.
    smooths: bool = False


class Exchange(NamedTuple):
    """Under MPI: `update` brings the columns in a slot up to date with the other ranks'."""

    slot: int
    update: Callable[[Array], None]


class Schedule(NamedTuple):
    steps: Sequence[SparsePass | Exchange]
    sizes: Sequence[int]  # These are the sizes of the vectors in the slots after TARGET.


def once_each(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return a version of `convert` that converts each array once, since many recur. None stays None."""
    done: dict[int, Any] = {id(None): None}
    return lambda item: done[id(item)] if id(item) in done else done.setdefault(id(item), convert(item))


def _product(K: Sell | Bsr, xp: Any) -> Callable[[Array], Array]:
    """Return a function that multiplies columns by K, into a new array."""
    if xp is np:
        return K.to_scipy().__matmul__
    assert isinstance(K, Bsr)
    A = K.moved(xp.asarray)
    diagonal = None if A.row_sums is None else A.diagonal()

    def of_column(v: Array) -> Array:
        return A @ v if diagonal is None else diagonal * v[: diagonal.size] - A @ v

    return lambda columns: xp.stack([of_column(v.astype(np.float64)) for v in columns.T], axis=1)


class ArrayProgram:
    """Runs a schedule in array operations. It is the oracle for the fused engines."""

    def __init__(self, schedule: Schedule, space: Space) -> None:
        self._schedule, self._space, xp = schedule, space, space.xp
        self._product = once_each(lambda K: _product(K, xp))
        self._weights = once_each(lambda weights: xp.asarray(weights, dtype=np.float64)[:, None])

    def __call__(self, source: Array) -> Array:
        return self.apply_all(source[None])[0]

    def apply_all(self, sources: Array) -> Array:
        """Apply the schedule to each row."""
        space, xp, count = self._space, self._space.xp, sources.shape[0]
        source = xp.ascontiguousarray(sources).view(space.real_dtype).T.astype(np.float64, copy=False)
        sizes = [len(source), len(source), *self._schedule.sizes]
        slots: list[Any] = [source, *[None] * (len(sizes) - 1)]

        def put(slot: int, t: Array) -> None:
            spare = sizes[slot] - len(t)  # The spare entries are for ghosts.
            slots[slot] = xp.concatenate([t, xp.zeros((spare, count))]) if spare else t

        for step in self._schedule.steps:
            if isinstance(step, Exchange):
                step.update(slots[step.slot])
                continue
            (rows, columns), v, weights = step.K.shape, slots[step.v], self._weights(step.weights)
            b = None if step.b is None else slots[step.b][:rows]
            t = b if b is not None and step.y is None else self._product(step.K)(v[:columns])
            if t is not b and step.a != 1:
                t *= step.a
            if t is not b and b is not None:
                t += b
            if step.scaled is not None:
                put(step.scaled, weights * t)
            if step.smooths:
                t *= weights
                t += v[:rows]
            if step.y is not None:
                put(step.y, t)
        return xp.ascontiguousarray(slots[TARGET].T, space.real_dtype).view(space.dtype)


def schedule_operator(schedule: Schedule, space: Space) -> Operator:
    program = ArrayProgram(schedule, space)
    return Operator("M", program, eps=space.eps, schedule=schedule, apply_all=program.apply_all)
