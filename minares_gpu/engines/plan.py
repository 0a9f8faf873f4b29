"""A linear map as a fixed list of sparse passes, which is how an engine is handed a multigrid cycle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..libraries import Array, Matrix, sparse_like
from ..loops import HostArray
from ..space import Space

SLICE = 16  # rows
SOURCE, TARGET = 0, 1  # the slots of the map's argument and of its result, seen as real vectors


@dataclass(frozen=True, eq=False)
class Sliced:
    """A real sparse matrix in slices of rows, each stored by columns and padded to its longest row.

    Neighbouring SIMD lanes, or GPU threads, then read neighbouring entries. The padding is zeros in column 0.
    Without `values` every entry is 1, and the padding has the column -1.

    With a `mass`, row i gives mass_i v_i + sum_j w_ij (v_i - v_j): in that form a Laplacian stays one, with
    its exact null space, however its weights w are rounded. So those, and the mass, are in single precision;
    other values are in that of the vectors.
    """

    shape: tuple[int, int]
    starts: HostArray  # of the slices, in `columns` and `values`
    columns: HostArray
    values: HostArray = None
    mass: HostArray = None

    def tocsr(self) -> Matrix:
        import scipy.sparse as sp

        places = np.arange(self.columns.size)
        rows = np.repeat(np.arange(self.starts.size - 1) * SLICE, np.diff(self.starts)) + places % SLICE
        values = (self.columns >= 0) * 1.0 if self.values is None else self.values.astype(np.float64)
        used = values != 0
        matrix = sp.csr_array((values[used], (rows[used].astype(np.int32), self.columns[used])), self.shape)
        if self.mass is None:
            return matrix
        return sp.csr_array(sp.diags_array(self.mass + matrix.sum(axis=1), shape=self.shape) - matrix)


class Step(NamedTuple):
    """With t = a K v + b: y <- t, and scaled <- weights t. If it `smooths`, y <- v + weights t instead.

    Vectors are named by their slots, and any but v may be absent. y may be b, but not v.
    """

    K: Sliced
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


class Plan(NamedTuple):
    steps: Sequence[Step | Exchange]
    sizes: Sequence[int]  # of the vectors in the slots after TARGET


def once_each(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`convert` for the arrays of a plan, many of which recur. None stays None."""
    done: dict[int, Any] = {id(None): None}
    return lambda item: done[id(item)] if id(item) in done else done.setdefault(id(item), convert(item))


class ArrayProgram:
    """Runs a plan with the sparse products of SciPy or CuPy. It is the oracle for the fused engines."""

    def __init__(self, plan: Plan, space: Space) -> None:
        self._plan, self._space, xp = plan, space, space.xp
        self._matrix = once_each(lambda K: sparse_like(K.tocsr(), xp.zeros(0)))
        self._weights = once_each(lambda weights: xp.asarray(weights)[:, None])

    def __call__(self, source: Array) -> Array:
        return self.apply_all(source[None])[0]

    def apply_all(self, sources: Array) -> Array:
        """To each row."""
        space, xp = self._space, self._space.xp
        targets, count = xp.zeros(sources.shape, dtype=space.dtype), sources.shape[0]
        slots = [xp.ascontiguousarray(rows).view(space.real_dtype).T for rows in (sources, targets)]
        slots += [xp.zeros((size, count)) for size in self._plan.sizes]
        for step in self._plan.steps:
            if isinstance(step, Exchange):
                step.update(slots[step.slot])
                continue
            (rows, columns), v, weights = step.K.shape, slots[step.v], self._weights(step.weights)
            if step.K.columns.size or step.K.mass is not None:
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
