"""A thread pool that runs a recorded sequence of kernels without returning to Python.

The threads are our own, and last for one solve. Numba's threading layers abort in a forked child, or when two
threads enter at once, and a limit set on them would bind the user's operator too.

Each worker is offered its part of a launch. The calling thread does its own part, and then any that has not
been taken. So a worker that gets no core, on a busy machine, holds nobody up.
"""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numba
from numba.extending import register_jitable

from ...core.jit import native
from .launches import KERNEL, PARTITION, UNITS, WORK, add_up, run_part, set_coefficient
from .native import call, peek, swap, words

# This much work repays a worker. It counts the stored entries of a product, or the entries of a vector.
GRAIN = 3000
# A waiting thread polls SPINS times before it yields its core, and yields YIELDS times before it sleeps.
SPINS, YIELDS = 2000, 150

# The control block: the number of threads, the room for sums, three C functions; and then the current job.
THREADS, SUMS, STRIDE, YIELD, ACQUIRE, RELEASE = range(6)
GRAPHS, COLUMNS, PLACE, PARTS = range(8, 12)
# A worker's state and the lock on which it sleeps take this many bytes, so that no two share a cache line.
MAILBOX = 128
IDLE, OFFERED, TAKEN, ASLEEP, STOP = range(5)


@register_jitable
def _run_part(control: int, part: int) -> None:
    job = words(control)
    run_part(job[GRAPHS], job[COLUMNS], job[PLACE], job[SUMS], job[STRIDE], part, job[PARTS])


@register_jitable
def _signal(control: int, part: int, state: int) -> None:
    mailbox = control + MAILBOX * part
    if not swap(mailbox, IDLE, state) and swap(mailbox, ASLEEP, state):
        call(words(control)[RELEASE], (words(mailbox)[1],))


@register_jitable
def _work(control: int, part: int) -> None:
    mailbox, waited = control + MAILBOX * part, 0
    while peek(mailbox) != STOP:
        waited += 1
        if peek(mailbox) == OFFERED and swap(mailbox, OFFERED, TAKEN):
            _run_part(control, part)
            swap(mailbox, TAKEN, IDLE)
            waited = 0
        elif waited >= SPINS * YIELDS and swap(mailbox, IDLE, ASLEEP):
            call(words(control)[ACQUIRE], (words(mailbox)[1], 1))
            waited = 0
        elif waited % SPINS == 0:
            call(words(control)[YIELD], (0,))


@register_jitable
def _run_parts(control: int, parts: int) -> None:
    for part in range(1, parts):
        _signal(control, part, OFFERED)
    _run_part(control, 0)
    for part in range(1, parts):
        if swap(control + MAILBOX * part, OFFERED, IDLE):
            _run_part(control, part)
    for part in range(1, parts):
        waited = 0
        while peek(control + MAILBOX * part) == TAKEN:
            waited += 1
            if waited % SPINS == 0:
                call(words(control)[YIELD], (0,))


def _execute(control: int, graphs: int, columns: int, length: int) -> None:
    """Run the graphs of some columns, which have the same kernels in the same order.

    So that only one function is compiled, it has two more uses. With no graphs, it is the loop of worker
    number `length`; or, if `columns` is negative, it tells that worker to stop.
    """
    job = words(control)
    if not graphs:
        if columns < 0:
            _signal(control, length, STOP)
        else:
            _work(control, length)
        return
    for place in range(length):
        first = words(words(words(graphs)[0])[place])
        if first[KERNEL]:
            table = words(first[PARTITION])
            worth = table[WORK + table[UNITS]] * columns // GRAIN
            parts = max(min(job[THREADS], worth, max(table[UNITS], columns)), 1)
            job[GRAPHS], job[COLUMNS], job[PLACE], job[PARTS] = graphs, columns, place, parts
            _run_parts(control, parts)
        for column in range(columns):
            launch = words(words(graphs)[column])[place]
            if first[KERNEL]:
                add_up(launch, job[SUMS] + column * job[STRIDE])
            else:
                set_coefficient(launch)


@functools.cache
def _functions() -> tuple[int, ...]:
    """Return C functions that yield the core, and take and release an interpreter's lock.

    None needs the GIL.
    """
    api = ctypes.pythonapi
    if sys.platform == "win32":
        offer = ctypes.WinDLL("kernel32").SwitchToThread
    else:
        offer = ctypes.CDLL(None).sched_yield
    functions = offer, api.PyThread_acquire_lock, api.PyThread_release_lock
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)


_new_lock = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_take_lock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)
_free_lock = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_free_lock", ctypes.pythonapi))


class ThreadPool:
    """`execute(address, graphs, columns, length)` runs on the calling thread, and on any started workers."""

    def __init__(self) -> None:
        self.execute = native(_execute, "", lambda: (numba.int64,) * 4)
        self.control = array("q", bytes(MAILBOX))
        self.control[THREADS], self.control[YIELD : RELEASE + 1] = 1, array("q", _functions())
        self.address = self.control.buffer_info()[0]

    def _serve(self, control: array[int], part: int) -> None:
        self.execute(control.buffer_info()[0], 0, 0, part)
        _free_lock(control[part * MAILBOX // 8 + 1])

    @contextmanager
    def started(self, count: int) -> Iterator[None]:
        """Run with so many threads in all, or as many as the system grants.

        The results do not depend on their number.
        """
        outer, workers = self.control, []
        self.control = control = outer[: MAILBOX // 8] + array("q", bytes(MAILBOX * (count - 1)))
        self.address, control[THREADS] = control.buffer_info()[0], 1
        try:
            with suppress(RuntimeError):
                for part in range(1, count):
                    control[part * MAILBOX // 8 + 1] = lock = _new_lock()
                    _take_lock(lock, 0)
                    worker = threading.Thread(
                        target=self._serve, args=(control, part), name="minares", daemon=True
                    )
                    worker.start()
                    workers.append(worker)
                    control[THREADS] += 1
            yield
        finally:
            for part in range(1, count):
                self.execute(self.address, 0, -1, part)
            outer[SUMS], outer[STRIDE] = control[SUMS], control[STRIDE]
            self.control, self.address = outer, outer.buffer_info()[0]
            for worker in workers:
                worker.join()
