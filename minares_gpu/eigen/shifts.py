"""The Lanczos method with shifts that move (Grimes, Lewis and Simon).

A run is slow if the wanted eigenvalues are close together, compared with their distance from the shift or,
without one, with the whole spectrum. So a run is stopped once it has cost more than new factors would. Its
converged pairs are locked, and the others are sought again by shift and invert, from just beyond their Ritz
values. That may pass over an eigenvalue, which the count by the inertia then shows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..core.libraries import Array
from ..core.loops import HostArray
from ..factorisations.library import LibraryFailure
from .lanczos import Lanczos
from .pencil import Pencil

USUAL = 1.5  # The first run may cost so many times what a run with new factors would.


class MovingShift:
    """`nearest_to` factorises at a shift, and returns the method for the eigenvalues nearest to it.

    `cost_ratio` takes a method, the number of vectors to which its operator was applied, and the number of
    wanted pairs. It returns the run's cost over that of a usual run with new factors.
    """

    def __init__(
        self,
        pencil: Pencil,
        first: Lanczos,
        nearest_to: Callable[[float], Lanczos],
        cost_ratio: Callable[[Lanczos, int, int], float],
    ) -> None:
        self._stack, self._first = pencil.space.xp.vstack, first
        self._nearest_to, self._cost_ratio = nearest_to, cost_ratio
        self.name, self.has_factors = first.name, first.operator.is_inverse
        self._may_move, self._has_moved = True, False

    def _is_slow(self, method: Lanczos, wanted: int, allowed: float, applied: int) -> bool:
        return self._may_move and self._cost_ratio(method, applied, wanted) > allowed

    def __call__(self, wanted: int, locked: Array, start: Array, bar: HostArray | None = None) -> Array:
        # A method that has been too slow once is run only for the estimates that place the shifts.
        allowed = USUAL / 4 if self._has_moved else USUAL
        is_slow = partial(self._is_slow, self._first, wanted, allowed)
        rows, pending = self._first.run(wanted, locked, start, bar, is_slow)
        moves = 0
        while pending:
            (shift, poor), moves = pending.pop(), moves + 1
            try:
                method = self._nearest_to(shift)
            except LibraryFailure:
                self._may_move = False
                return self(wanted, locked, start, bar)
            self.name, self.has_factors, self._has_moved = method.name, True, True
            # Each run may cost more than the last, so that the shift does not move for ever.
            is_slow = partial(self._is_slow, method, len(poor), 1 + moves / 2)
            more, unfinished = method.run(len(poor), self._stack([locked, rows]), poor, bar, is_slow)
            rows, pending = self._stack([rows, more]), pending + unfinished
        return rows
