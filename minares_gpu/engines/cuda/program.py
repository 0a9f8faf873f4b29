"""Runs a plan: a launch for each step, with no visit to the host and no allocation."""

from __future__ import annotations

from typing import Any

import cupy
import numpy as np

from ..plan import SOURCE, TARGET, Exchange, Plan, Step, once_each
from .kernels import THREADS, Structure, kernel
from .scalars import Grid

_STEP = Structure((2, "q"), (9, "Q"), (1, "d"))


class CudaProgram:
    def __init__(self, plan: Plan, grid: Grid) -> None:
        self._plan, self._upload = plan, once_each(cupy.asarray)
        self._slots = [None, None, *(cupy.zeros(size, np.finfo(grid.dtype).dtype) for size in plan.sizes)]
        self._kernel = kernel("sparse_step", grid.dtype)
        self._packed = [None if isinstance(step, Exchange) else self._pack(step, 0, 0) for step in plan.steps]

    def _pack(self, step: Step, target: int, source: int) -> Any:
        def address(array: Any) -> int:
            return 0 if array is None else array.data.ptr

        K, ends = step.K, {SOURCE: source, TARGET: target, None: 0}
        arrays = [
            address(self._upload(array)) for array in (K.starts, K.columns, K.values, K.mass, step.weights)
        ]
        vectors = [
            ends[s] if s in ends else address(self._slots[s or 0])
            for s in (step.v, step.b, step.y, step.scaled)
        ]
        return _STEP.pack((K.shape[0], step.smooths), arrays + vectors, (step.a,))

    def __call__(self, target: int, source: int) -> None:
        """From the vector at one address to that at another."""
        for step, packed in zip(self._plan.steps, self._packed, strict=True):
            if isinstance(step, Exchange):
                step.update(self._slots[step.slot])
            elif rows := step.K.shape[0]:
                at_an_end = not {SOURCE, TARGET}.isdisjoint((step.v, step.b, step.y))
                self._kernel(
                    (-(-rows // THREADS),),
                    (THREADS,),
                    (self._pack(step, target, source) if at_an_end else packed,),
                )
