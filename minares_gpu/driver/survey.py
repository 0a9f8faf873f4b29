"""Looking for null vectors and slow modes that b did not lead to, by solving with other right-hand sides."""

from __future__ import annotations

from collections.abc import Callable

from ..engines.base import Vector
from ..libraries import Array
from ..margins import FEW, UNLUCKY
from ..result import Status
from .judge import Tolerances
from .outline import Driver
from .polish import Polisher
from .system import System


class Survey:
    """`settled` tells whether every solve has reached its end."""

    def __init__(self, polisher: Polisher, asked: Tolerances) -> None:
        self.polisher, self._asked, self._known = polisher, asked, polisher.runner.known
        self.settled = True

    def _solve(self, b: Array, rtol: float) -> bool:
        """Deflate until b is in the range, and tell whether that took any new null vector."""
        known, runner, before = self._known, self.polisher.runner, len(self._known.nullspace)
        with known.engine.scope():
            system = System(known, b)
            asked = self._asked._replace(
                r=rtol * system.b_norm, ar=-1.0, range_share=1.0, survey=False, backward_stable=True
            )
            runner.watch.renew()
            status, (_, _, seen), *_ = Driver(system, asked, runner, self.polisher).solve()
        self.settled &= status in (Status.SOLVED, Status.LEAST_SQUARES) or seen.at_floor
        return len(known.nullspace) > before

    def _sound(self, random: Array) -> bool:
        """A random vector has a part along every eigenvector, so its solve meets the slowest."""
        self._known.sounded = True
        return self._solve(random, UNLUCKY / self._known.space.total**0.5)

    def complete(self, limit: int, draw: Callable[[], Array]) -> None:
        """Find all null vectors, or more than `limit`, from the random vectors that `draw` returns."""
        known = self._known
        while self.settled and not known.complete and len(known.nullspace) <= limit:
            known.complete = not self._sound(draw()) and self.settled

    def __call__(self, x: Vector) -> None:
        """x is of least norm once A y = x is consistent. With no M, one null vector always makes it so."""
        known = self._known
        if known.complete:  # so only the error estimate is in doubt, and an unfinished solve serves it too
            self._sound(known.random().data)
            self.settled = self.polisher.runner.watch.stop in (None, Status.MAX_ITERATIONS)
        elif known.engine.M is not None:
            self.complete(len(known.problem.nullspace) + FEW, lambda: known.random().data)
        if self.settled and not known.complete:
            self._solve(known.engine.array(x), self.polisher.angle)
