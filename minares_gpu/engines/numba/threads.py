"""How many of Numba's threads it is safe, and wise, to use. The bits of a result do not depend on it."""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numba

from ...loops import cores
from ..origin import IMPORTING_PROCESS

WINDOW = 0.02  # seconds over which a pace is measured
STARVED = 0.8  # the share of their cores' time below which threads are suspected of waiting for one
LONGEST_REST = 64  # windows on one thread before all are tried again

_pool = threading.Lock()


@contextmanager
def reserve(wanted: int, neighbours: int) -> Iterator[int]:
    """Take up to `wanted` threads, on a machine that `neighbours` ranks share, and tell how many that is.

    Numba's OpenMP layer aborts in a forked child, and its work queue when two threads enter at once. So a
    child runs serially, as does a solve that finds the threads taken.
    """
    if wanted < 2 or os.getpid() != IMPORTING_PROCESS or not _pool.acquire(blocking=False):
        yield 1
        return
    allowed = numba.get_num_threads()
    try:
        count = max(1, min(wanted, allowed, cores() // neighbours))
        numba.set_num_threads(count)
        yield count
    finally:
        numba.set_num_threads(allowed)
        _pool.release()


class Pacer:
    """Falls back to one thread for as long as that is faster.

    When other programs keep the cores busy, every pass waits out a time slice for its last thread, and a
    mid-sized solve runs many times slower than it would on one.
    """

    def __init__(self, threads: int, products: int) -> None:
        self._all = self.threads = threads
        self._serial_pace, self._parallel_pace = 0.0, math.inf
        self._rest = self._rested = 0
        self.restart(products)

    def restart(self, products: int) -> None:
        """Begin a new window, and judge nothing by the time before."""
        self._start = time.perf_counter(), time.process_time(), products

    def update(self, products: int) -> int:
        """The threads to use from now on, given the products taken so far."""
        now, (wall, busy, done) = time.perf_counter(), self._start
        if now - wall < WINDOW or products == done or self._all == 1:
            return self.threads
        self._start = now, time.process_time(), products
        pace, share = (now - wall) / (products - done), (self._start[1] - busy) / (now - wall) / self._all
        if self.threads == 1:
            self._serial_pace, self._rested = pace, self._rested + 1
            if pace > self._parallel_pace or self._rested >= self._rest:
                self.threads = self._all
        elif share < STARVED and self._serial_pace < pace:
            # The rests start short, so that a passing hiccup costs little.
            self._rest, self._rested = min(4 * self._rest or 1, LONGEST_REST), 0
            self._parallel_pace, self.threads = pace, 1
        else:
            self._rest = 0
        return self.threads
