"""A progress bar for work of unknown length: it fills by digits gained."""

from __future__ import annotations

import math
import time

from ..core.progress import draw
from ..result import Status
from .stopping import Measurement, Tolerances

REDRAW_SECONDS = 0.1


def _share(start: float, now: float, goal: float) -> float:
    """How far `now` has come from `start` to `goal`, on a logarithmic scale."""
    if not 0 < goal < start:
        return 0.0
    return math.log(start / now) / math.log(start / goal) if now > goal else 1.0


class ProgressBar:
    """Shows the nearest of the ways in which the solve can end."""

    def __init__(self, first: Measurement, asked: Tolerances, maxiter: int) -> None:
        self._first, self._asked, self._maxiter = first, asked, maxiter
        self._done, self._next_draw = 0.0, 0.0

    def update(self, iteration: int, r_norm: float, ar_norm: float) -> None:
        if (now := time.perf_counter()) < self._next_draw:
            return
        self._next_draw = now + REDRAW_SECONDS
        (norms, first, _), asked = self._first, self._asked
        self._done = max(
            self._done,
            iteration / self._maxiter,
            _share(first.r, r_norm, first.r * asked.r / norms.deflated),
            _share(first.ar, ar_norm, asked.rcond * first.a * r_norm),
        )
        self._draw(iteration, f"||r||/||r0|| = {r_norm / first.r:.1e}")

    def close(self, iterations: int, status: Status | None) -> None:
        if status is not None:
            self._done = 1.0
        self._draw(iterations, "interrupted" if status is None else status.name, end="\n")

    def _draw(self, iteration: int, note: str, end: str = "") -> None:
        draw(self._done, f"iteration {iteration}  {note}", end)
