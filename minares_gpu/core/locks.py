"""A reentrant lock that is free in a forked child, whichever thread of the parent held it."""

from __future__ import annotations

import os
import threading
from typing import Any


class Lock:
    def __init__(self) -> None:
        self._locks: dict[int, Any] = {}

    def __enter__(self) -> None:
        self._locks.setdefault(os.getpid(), threading.RLock()).acquire()

    def __exit__(self, *error: object) -> None:
        if lock := self._locks.get(os.getpid()):
            lock.release()
