"""Counts iterations, enforces the limits, and keeps the user's observers informed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from ..options import Settings
from ..result import History, Status, Step
from ..space import Array
from .progress import ProgressBar
from .system import Iterate, System


def _ldexp(value: float, exponent: int) -> float:
    """`Space.ldexp` for a plain float, which spares a monitor the calls into NumPy."""
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.inf


class Watch:
    """`stop` is None for as long as the solve may go on."""

    def __init__(self, system: System, settings: Settings, started: float, first: Iterate) -> None:
        space, problem = system.space, system.problem
        self._settings, self._team = settings, space.team
        self._maxiter = max(10 * space.total, 100) if settings.maxiter is None else settings.maxiter
        self._deadline = started + (math.inf if settings.time_limit is None else settings.time_limit)

        # From the scaled system to the user's: M's norm carries half of M's exponent, and Ar one more M.
        half, odd = divmod(problem.m_exponent, 2)
        self._odd = 2**0.5 if odd else 1.0
        self._r_exponent = system.b_exponent + half
        self._ar_exponent = self._r_exponent + problem.a_exponent + problem.m_exponent

        self._estimates = [(first.weighted, first.weighted_ar)] if settings.history else None
        self._bar = None
        if settings.progress and self._team.rank == 0:
            self._bar = ProgressBar(system, first, self._maxiter)
        self.observed = bool(settings.history or self._bar or settings.monitor or settings.callback)
        self.iterations = -1
        self.stop: Status | None = None
        self._wish: Status | None = None
        self.count()

    def count(self) -> None:
        """Note that an iteration is complete."""
        self.iterations += 1
        if self._wish is None and time.perf_counter() >= self._deadline:
            self._wish = Status.TIME_LIMIT
        self.stop = self._team.poll(self._wish)
        if self.stop is None and self.iterations >= self._maxiter:
            self.stop = Status.MAX_ITERATIONS

    def show(self, r_norm: float, ar_norm: float, current_x: Callable[[], Array]) -> None:
        """Tell the observers of the iteration that is about to be counted."""
        callback, monitor, iteration = self._settings.callback, self._settings.monitor, self.iterations + 1
        if self._estimates is not None:
            self._estimates.append((r_norm, ar_norm))
        if self._bar is not None:
            self._bar.update(iteration, r_norm, ar_norm)
        try:
            if callback is not None:
                callback(current_x())
            if monitor is not None:
                r_norm = _ldexp(self._odd * r_norm, self._r_exponent)
                if monitor(Step(iteration, r_norm, _ldexp(self._odd * ar_norm, self._ar_exponent))):
                    self._wish = Status.STOPPED
        except Exception as error:
            self._team.fail(error)

    def close(self, status: Status | None) -> None:
        if self._bar is not None:
            self._bar.close(self.iterations, status)

    def history(self) -> History | None:
        if self._estimates is None:
            return None
        r_norm, ar_norm = self._odd * np.array(self._estimates, dtype=np.float64).T
        r_norm, ar_norm = np.ldexp(r_norm, self._r_exponent), np.ldexp(ar_norm, self._ar_exponent)
        r_norm.flags.writeable = ar_norm.flags.writeable = False
        return History(r_norm, ar_norm)
