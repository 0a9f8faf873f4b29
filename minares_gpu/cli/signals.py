"""What the command does when it is interrupted or told to end."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED, BROKEN_PIPE = 130, 141  # A shell reports these two signals by these exit statuses.


@contextmanager
def handling(handler: Any, *names: str) -> Iterator[None]:
    """Signals that the system lacks, or that the parent has set to be ignored, are left alone."""
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {number: signal.getsignal(number) for number in numbers}
    if threading.current_thread() is not threading.main_thread():
        before = {}
    before = {number: old for number, old in before.items() if old not in (signal.SIG_IGN, None)}
    try:
        for number in before:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


def unwind(number: int, frame: Any) -> None:
    """End as the signal would have, but through every `finally`."""
    raise SystemExit(128 + number)


class Interruption:
    """A first Ctrl-C asks the solve to stop. A second does not wait for that."""

    def __init__(self) -> None:
        self.happened = False

    def __call__(self, number: int, frame: Any) -> None:
        if self.happened:
            raise KeyboardInterrupt
        self.happened = True
