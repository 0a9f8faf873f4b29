"""The time limit of a call, and its progress bar while a preconditioner is being set up."""

from __future__ import annotations

import math
import time

from .communicator import Communicator
from .options import Settings
from .progress import draw


class OutOfTime(Exception):
    """The set-up cannot end within the time limit."""


class Deadline:
    def __init__(self, comm: Communicator, settings: Settings, started: float | None) -> None:
        """Without the time at which a solve `started`, there is no limit."""
        self._comm, self._draws = comm, settings.progress and comm.rank == 0
        self._end = (
            math.inf if started is None or settings.time_limit is None else started + settings.time_limit
        )

    def remaining(self) -> float:
        return self._end - time.perf_counter()

    def report(self, name: str | None, share: float) -> None:
        """Show the share of a set-up that is done, or raise on all ranks if one is out of time."""
        if any(self._comm.allgather(self.remaining() <= 0)):
            raise OutOfTime
        if self._draws:
            draw(share, f"setting up {name}")
