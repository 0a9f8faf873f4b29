"""Counts iterations, enforces the limits, and keeps the user's observers informed."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from ..engines.base import Vector
from ..options import Settings
from ..result import History, Status, Step
from ..space import Space
from .judge import Reading, Tolerances
from .progress import ProgressBar
from .units import Units


class Watch:
    """`stop` is None for as long as the solve may go on."""

    def __init__(self, space: Space, units: Units, settings: Settings, started: float) -> None:
        self._settings, self._team, self._units = settings, space.team, units
        self._maxiter = max(10 * space.total, 100) if settings.maxiter is None else settings.maxiter
        self._deadline = started + (math.inf if settings.time_limit is None else settings.time_limit)
        self._estimates: list[tuple[float, float]] = []
        self._bar: ProgressBar | None = None
        self.observed = bool(settings.history or settings.progress or settings.monitor or settings.callback)
        self.iterations = -1
        self.stop: Status | None = None
        self._wish: Status | None = None

    def begin(self, first: Reading, asked: Tolerances) -> Status | None:
        """Note iteration 0, and return the reason, if any, to stop there."""
        self._estimates.append(self._units.estimates_out(first.weighted, first.weighted_ar))
        if self._settings.progress and self._team.rank == 0:
            self._bar = ProgressBar(first, asked, self._maxiter)
        self.count()
        return self.stop

    def count(self) -> None:
        """Note that an iteration is complete."""
        self.iterations += 1
        if self._wish is None and time.perf_counter() >= self._deadline:
            self._wish = Status.TIME_LIMIT
        self.stop = self._team.poll(self._wish)
        if self.stop is None and self.iterations >= self._maxiter:
            self.stop = Status.MAX_ITERATIONS

    def show(self, r_norm: float, ar_norm: float, copy_of_x: Callable[[], Vector]) -> None:
        """Tell the observers of the iteration that is about to be counted."""
        settings, iteration = self._settings, self.iterations + 1
        estimates = self._units.estimates_out(r_norm, ar_norm)
        if settings.history:
            self._estimates.append(estimates)
        if self._bar is not None:
            self._bar.update(iteration, r_norm, ar_norm)
        try:
            if settings.callback is not None:
                settings.callback(self._units.x_out(copy_of_x()))
            if settings.monitor is not None and settings.monitor(Step(iteration, *estimates)):
                self._wish = Status.STOPPED
        except Exception as error:
            self._team.fail(error)

    def close(self, status: Status | None) -> None:
        if self._bar is not None:
            self._bar.close(self.iterations, status)

    def history(self) -> History | None:
        if not self._settings.history:
            return None
        r_norm, ar_norm = np.array(self._estimates, dtype=np.float64).T.copy()
        r_norm.flags.writeable = ar_norm.flags.writeable = False
        return History(r_norm, ar_norm)
