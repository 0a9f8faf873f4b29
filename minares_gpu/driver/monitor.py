"""Counts iterations, enforces the limits, and keeps the user's observers informed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..core.deadline import Deadline
from ..core.jit import extend_compile_budget
from ..core.options import Settings
from ..engines import saving
from ..engines.store import Vector
from ..nullspace.context import SolveContext
from ..result import History, Status, Step
from .progress import ProgressBar
from .residuals import System
from .stopping import Measurement, Tolerances

TRUSTED = 8  # A run's rate of convergence is believed for this many times its steps so far.
SMALL_LIMIT = 30_000  # The default limit of a small matrix is raised to at most this many iterations.


class Monitor:
    """`stop` is None for as long as the solve may go on."""

    def __init__(self, system: System, settings: Settings, started: float) -> None:
        self._engine = engine = system.engine
        self.settings, self._comm, self._units = settings, engine.space.comm, system.units
        self._allowance = max(10 * engine.space.total, 100)
        if settings.owns_accuracy and all(self._comm.allgather(engine.A.matrix is not None)):
            # With rounding, the count follows the condition number and not n; and small products are cheap.
            self._allowance = max(self._allowance, min(100 * engine.space.total, SMALL_LIMIT))
        self._maxiter = self._allowance if settings.maxiter is None else settings.maxiter
        self._started = started
        self._leader: Monitor | None = None
        self.deadline = Deadline(self._comm, settings, started)
        self._observed = bool(settings.history or settings.progress or settings.monitor or settings.callback)
        self._only_counts = not (self._observed or self._comm.distributed or settings.time_limit is not None)
        self._estimates: list[tuple[float, float]] = []
        self._shown = (0.0, 0.0)
        self._bar: ProgressBar | None = None
        self._held_x: Vector | None = None  # This x is shown while an auxiliary solve runs.
        self._request: Status | None = None
        self._given_up: Status | None = None
        self.offsets = (0.0, 0.0)  # The current run's estimates leave out these parts of ||r|| and ||Ar||.
        self.iterations = self.m_exponent = 0
        self.stop: Status | None = None

    def silent_twin(self, system: System) -> Monitor:
        """Return the monitor of a column that runs unseen beside this one, and stops with it."""
        unseen = replace(self.settings, history=False, progress=False, monitor=None, callback=None)
        twin = Monitor(system, unseen, self._started)
        twin._leader, twin._only_counts = self, False
        return twin

    def begin(self, context: SolveContext, first: Measurement, asked: Tolerances) -> Status | None:
        """Note iteration 0, and return the reason, if any, to stop there."""
        self.m_exponent = context.preconditioner.exponent
        if self._held_x is None:
            self._shown = first.weighted.r, first.weighted.ar
            self._estimates.append(self._units.estimates_out(*self._shown, self.m_exponent))
            if self.settings.progress and self._comm.rank == 0:
                self._bar = ProgressBar(first, asked, self._maxiter)
        self._check_limits()
        return self.stop

    def step(self, r_norm: float, ar_norm: float, form_x: Callable[[Vector], Vector]) -> None:
        """Note that an iteration is complete."""
        self.iterations += 1
        if self.iterations < self._maxiter and self._only_counts:
            return
        if self._observed:
            if self._held_x is None:
                self._shown = math.hypot(r_norm, self.offsets[0]), math.hypot(ar_norm, self.offsets[1])
            self._show(form_x)
        self._check_limits()

    def expect(self, steps: int, needed: float) -> float:
        """The further steps to count on, since a run's prospects are often too gloomy at first.

        Compiled code is used from now on, if they make it pay.
        """
        expected = min(needed / 2, TRUSTED * steps, self._maxiter - self.iterations)
        if self.settings.engine == "auto" and not self._comm.distributed:
            extend_compile_budget(
                saving(self._engine.space, self._engine.A, max(expected, self.iterations / 2))
            )
            self._engine.upgrade()
        return expected

    def _check_limits(self) -> None:
        if self._request is None and self.deadline.remaining() <= 0:
            self._request = Status.TIME_LIMIT
        self.stop = (
            self._comm.poll(self._request) or self._given_up or (self._leader.stop if self._leader else None)
        )
        if self.stop is None and self.iterations >= self._maxiter:
            self.stop = Status.MAX_ITERATIONS

    def _show(self, form_x: Callable[[Vector], Vector]) -> None:
        settings, estimates = self.settings, self._units.estimates_out(*self._shown, self.m_exponent)
        if settings.history:
            self._estimates.append(estimates)
        if self._bar is not None:
            self._bar.update(self.iterations, *self._shown)
        try:
            if settings.callback is not None:
                x = self._engine.allocate()
                settings.callback(
                    self._units.x_out(self._engine.assign(x, self._held_x) if self._held_x else form_x(x))
                )
            if settings.monitor is not None and settings.monitor(Step(self.iterations, *estimates)):
                self._request = Status.STOPPED
        except Exception as error:
            self._comm.fail(error)

    def give_up(self) -> None:
        """Stop because a set-up could not end in time. All ranks call this at once."""
        self._given_up = self.stop = Status.TIME_LIMIT

    def renew_limit(self) -> None:
        """The default limit is meant for one system, and a search for the null space solves many."""
        if self.settings.maxiter is None and self.settings.finds_nullspace:
            self._maxiter = self.iterations + self._allowance
            self._check_limits()

    @contextmanager
    def auxiliary(self, x: Vector, *, counted: bool, limit: int | None = None) -> Iterator[None]:
        """For work on null vectors, during which observers are shown this x.

        If it cannot change x, it is a mere check: it has a limit of its own, and is not counted or shown.
        """
        outer_x, before = self._held_x, (self.iterations, self._maxiter, self._observed)
        self._held_x = outer_x or x
        if not counted:
            self._maxiter, self._observed = self._maxiter + self._allowance, False
        self.renew_limit()
        self._maxiter = self._maxiter if limit is None else self.iterations + limit
        self._check_limits()
        try:
            yield
        finally:
            self._held_x = outer_x
            if not counted:
                self.iterations, self._maxiter, self._observed = before
                self._check_limits()

    def close(self, status: Status | None) -> None:
        if self._bar is not None:
            self._bar.close(self.iterations, status)

    def history(self) -> History | None:
        if not self.settings.history:
            return None
        r_norm, ar_norm = np.array(self._estimates, dtype=np.float64).T.copy()
        r_norm.flags.writeable = ar_norm.flags.writeable = False
        return History(r_norm, ar_norm)
