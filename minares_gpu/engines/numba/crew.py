"""The threads of a solve, and the native loop that plays tapes of lines on them.

They are our own, and last for one solve. Numba's threading layers abort in a forked child, or when two
threads enter at once, and a limit set on them would bind the user's operator too.

A part of a line is only offered to a helper. If that has not taken it by the time the leader has done its
own, the leader takes it back. So a helper that gets no core, on a busy machine, holds nobody up.
"""

from __future__ import annotations

import ctypes
import functools
import sys
import threading
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.extending import register_jitable

from ...loops import cached
from .lines import KERNEL, SHARE, UNITS, WORK, add_up, run_part, set_coefficient
from .native import call, peek, swap, words

GRAIN = 3000  # the work that repays a helper, in stored entries of a product or entries of a vector
SPINS, YIELDS = 2000, 150  # looks at a word before a thread offers its core, and offers before it sleeps

# The board begins with the crew's size, the room for sums, and three C functions; then the line in hand.
THREADS, SUMS, STRIDE, YIELD, ACQUIRE, RELEASE = range(6)
TAPES, COLUMNS, PLACE, PARTS = range(8, 12)
SEAT = 128  # bytes, so that no two share a cache line: a helper's state, and the lock on which it sleeps
IDLE, OFFERED, TAKEN, ASLEEP, DISMISSED = range(5)


@register_jitable
def _do(board: int, part: int) -> None:
    job = words(board)
    run_part(job[TAPES], job[COLUMNS], job[PLACE], job[SUMS], job[STRIDE], part, job[PARTS])


@register_jitable
def _tell(board: int, part: int, state: int) -> None:
    seat = board + SEAT * part
    if not swap(seat, IDLE, state) and swap(seat, ASLEEP, state):
        call(words(board)[RELEASE], (words(seat)[1],))


@register_jitable
def _help(board: int, part: int) -> None:
    seat, waited = board + SEAT * part, 0
    while peek(seat) != DISMISSED:
        waited += 1
        if peek(seat) == OFFERED and swap(seat, OFFERED, TAKEN):
            _do(board, part)
            swap(seat, TAKEN, IDLE)
            waited = 0
        elif waited >= SPINS * YIELDS and swap(seat, IDLE, ASLEEP):
            call(words(board)[ACQUIRE], (words(seat)[1], 1))
            waited = 0
        elif waited % SPINS == 0:
            call(words(board)[YIELD], (0,))


@register_jitable
def _spread(board: int, parts: int) -> None:
    for part in range(1, parts):
        _tell(board, part, OFFERED)
    _do(board, 0)
    for part in range(1, parts):
        if swap(board + SEAT * part, OFFERED, IDLE):
            _do(board, part)
    for part in range(1, parts):
        waited = 0
        while peek(board + SEAT * part) == TAKEN:
            waited += 1
            if waited % SPINS == 0:
                call(words(board)[YIELD], (0,))


def _play(board: int, tapes: int, columns: int, length: int) -> None:
    """Play the tapes of some columns, which have the same kernels in the same order.

    So that only one function is compiled, it also serves as helper `length` if there are no tapes, and
    dismisses that helper if `columns` is negative.
    """
    job = words(board)
    if not tapes:
        if columns < 0:
            _tell(board, length, DISMISSED)
        else:
            _help(board, length)
        return
    for place in range(length):
        first = words(words(words(tapes)[0])[place])
        if first[KERNEL]:
            table = words(first[SHARE])
            worth = table[WORK + table[UNITS]] * columns // GRAIN
            parts = max(min(job[THREADS], worth, max(table[UNITS], columns)), 1)
            job[TAPES], job[COLUMNS], job[PLACE], job[PARTS] = tapes, columns, place, parts
            _spread(board, parts)
        for column in range(columns):
            line = words(words(tapes)[column])[place]
            if first[KERNEL]:
                add_up(line, job[SUMS] + column * job[STRIDE])
            else:
                set_coefficient(line)


@functools.cache
def player() -> Any:
    """`_play`, compiled. Its one overload is called directly, which skips the look at each type."""
    signature = numba.void(*[numba.int64] * 4)
    return cached(numba.njit, signature, _play, "", nogil=True).get_overload(signature.args)


@functools.cache
def _functions() -> tuple[int, ...]:
    """To give up a core, and to take and release one of the interpreter's locks. None needs the GIL."""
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


class Crew:
    """`play(address, tapes, columns, length)` runs on the calling thread, and on any that are `hired`."""

    def __init__(self) -> None:
        self.play, self.board = player(), array("q", bytes(SEAT))
        self.board[THREADS], self.board[YIELD : RELEASE + 1] = 1, array("q", _functions())
        self.address = self.board.buffer_info()[0]

    def _serve(self, board: array[int], part: int) -> None:
        self.play(board.buffer_info()[0], 0, 0, part)
        _free_lock(board[part * SEAT // 8 + 1])

    @contextmanager
    def hired(self, count: int) -> Iterator[None]:
        """So many threads in all, or as many as the system grants. The bits do not depend on it."""
        outer, helpers = self.board, []
        self.board = board = outer[: SEAT // 8] + array("q", bytes(SEAT * (count - 1)))
        self.address, board[THREADS] = board.buffer_info()[0], 1
        try:
            with suppress(RuntimeError):
                for part in range(1, count):
                    board[part * SEAT // 8 + 1] = lock = _new_lock()
                    _take_lock(lock, 0)
                    helper = threading.Thread(
                        target=self._serve, args=(board, part), name="minares", daemon=True
                    )
                    helper.start()
                    helpers.append(helper)
                    board[THREADS] += 1
            yield
        finally:
            for part in range(1, count):
                self.play(self.address, 0, -1, part)
            outer[SUMS], outer[STRIDE] = board[SUMS], board[STRIDE]
            self.board, self.address = outer, outer.buffer_info()[0]
            for helper in helpers:
                helper.join()
