"""A set-up's A and M, applied to the rows of an array. This is how other algorithms borrow them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .. import engines
from ..core.jit import compile_budget
from ..core.libraries import Array
from ..core.locks import Lock
from ..core.options import Settings
from ..core.space import Space
from .set_up import NAMED_WORK, set_up


class RowProducts:
    """Both products are in the user's units. The rows of one call share each pass over the matrices."""

    def __init__(
        self, A: Any, settings: Settings, space: Space, started: float | None = None, columns: int = 1
    ) -> None:
        self.prepared = set_up(A, settings, space, started, columns=columns)
        self.context, self._lock, self._is_running = self.prepared.context, Lock(), False
        self.compile_budget = engines.compile_budget_for(
            settings.engine, space, self.context.engine.A, columns * NAMED_WORK
        )

    @contextmanager
    def running(self, columns: int) -> Iterator[None]:
        """A caller that makes many products may keep the engine's threads from one to the next."""
        with self._lock, compile_budget(self.compile_budget):
            if self._is_running:
                yield
                return
            try:
                self._is_running = True
                with self.context.engine.running(columns):
                    yield
            finally:
                self._is_running = False

    def _applied(self, name: str, rows: Array, exponent: int) -> Array:
        engine, xp, count = self.context.engine, self.context.space.xp, rows.shape[0]
        images = xp.empty_like(rows := xp.ascontiguousarray(self.context.space.cast(rows)))
        unit = math.ldexp(1.0, exponent)
        rest = (unit, 0.0, None) if name == "multiply" else (0.0, None)
        with self.running(count):
            width = max(min(self.context.space.comm.allgather(engine.width())), 1)
            for first in range(0, count, width):
                batch = [(images[j], rows[j]) for j in range(first, min(first + width, count))]
                calls = [(engine.wrap(image), engine.wrap(row), *rest) for image, row in batch]
                engine.read(engine.batched(name, calls))
                for (image, _), (vector, *_) in zip(batch, calls, strict=True):
                    if vector.data is not image:  # The array engine puts a new array in the vector's box.
                        image[...] = engine.array(vector)
        if name != "multiply" and exponent:
            images *= unit
        return images

    def multiply(self, rows: Array) -> Array:
        return self._applied("multiply", rows, self.context.matrix.exponent)

    def precondition(self, rows: Array) -> Array:
        if self.context.engine.M is None:
            return rows.copy()
        return self._applied("precondition", rows, self.context.preconditioner.exponent)
