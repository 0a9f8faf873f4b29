"""The search for null vectors that b did not lead to, by further solves."""

from __future__ import annotations

from collections.abc import Callable

from ..core.libraries import Array
from ..core.thresholds import LEAST_COMPONENT, MAX_LISTED
from ..engines.store import Vector
from .refinement import Refinement


class NullSpaceSearch:
    """`solve(b, rtol)` deflates until b is in the range, and tells whether it got to the end.

    `finished` tells whether every such solve has.
    """

    def __init__(self, refinement: Refinement, solve: Callable[[Array, float], bool]) -> None:
        self._refinement, self._context, self._solve, self.finished = (
            refinement,
            refinement.context,
            solve,
            True,
        )

    def random_probe(self, random: Array) -> bool:
        """A random vector has a part along every eigenvector. Returns whether that gave a new null vector."""
        context, before = self._context, len(self._context.nullspace)
        context.spectrum.probed = True
        self.finished &= self._solve(random, LEAST_COMPONENT / context.space.total**0.5)
        return len(context.nullspace) > before

    def find_all(self, limit: int, draw: Callable[[], Array]) -> None:
        """Find all null vectors, or more than `limit`, from the random vectors that `draw` returns."""
        context = self._context
        while self.finished and not context.complete and len(context.nullspace) <= limit:
            context.complete = not self.random_probe(draw()) and self.finished

    def find_those_in(self, x: Vector) -> None:
        """x is of least norm once A y = x is consistent. With no M, one null vector always makes it so."""
        context = self._context
        if context.engine.M is not None:
            self.find_all(len(context.initial_nullspace) + MAX_LISTED, lambda: context.products.random().data)
        if self.finished and not context.complete:
            self.finished = self._solve(context.engine.array(x), self._refinement.angle)
