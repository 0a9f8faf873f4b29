"""The time limit and the progress bar, while a preconditioner is being set up."""

from __future__ import annotations

import math
import time

from ..bar import draw
from ..options import Settings
from ..team import Team


class OutOfTime(Exception):
    """The set-up cannot end within the time limit."""


class Pace:
    def __init__(self, team: Team, settings: Settings, started: float | None) -> None:
        """With no time at which a solve `started`, there is no limit."""
        self._team, self._draws = team, settings.progress and team.rank == 0
        limited = started is not None and settings.time_limit is not None
        self._deadline = (started or 0.0) + (settings.time_limit or 0.0) if limited else math.inf

    def remaining(self) -> float:
        return self._deadline - time.perf_counter()

    def overrun(self) -> OutOfTime:
        return OutOfTime()

    def report(self, name: str | None, share: float) -> None:
        """It is collective."""
        if name in (None, "jacobi"):
            return
        if any(self._team.gather(self.remaining() <= 0)):
            raise OutOfTime
        if self._draws:
            draw(share, f"setting up {name}")
