"""Compiled loops for set-up work on the host, and the threads on which they run."""

from __future__ import annotations

import itertools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .jit import native
from .resources import THREAD_MEMORY, cores, free_address_space

HostArray: TypeAlias = Any  # This is a NumPy array.

PART = 32_768  # This many rows repay a thread of their own.
MAX_PARTS = 16  # Each part may need a scratch array of full length, so their number is bounded.


def _kind(argument: Any) -> str:
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return f"{argument.dtype.str[1:]}x{argument.ndim}{'r' * (not argument.flags.writeable)}"
    return np.result_type(argument).str[1:]


class Loop:
    """A function of contiguous arrays and numbers. Call it within `jit.attempt`."""

    def __init__(self, function: Callable[..., Any], **constants: int) -> None:
        self._function, self._constants = function, constants

    def given(self, **constants: int) -> Loop:
        """Return the loop with other values of some global names, which the compiler then knows."""
        return Loop(self._function, **constants)

    def compiled_for(self, arguments: tuple[Any, ...]) -> Any:
        def signature() -> tuple[Any, ...]:
            import numba

            return tuple(
                numba.types.Array(numba.from_dtype(a.dtype), a.ndim, "C", readonly=not a.flags.writeable)
                if isinstance(a, np.ndarray)
                else numba.from_dtype(np.result_type(a))
                for a in arguments
            )

        return native(
            self._function, "".join(map(_kind, arguments)), signature, is_kernel=False, **self._constants
        )

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled_for(arguments)(*arguments)

    def over(self, size: int, *arguments: Any, unit: int = 1) -> list[Any]:
        """Call it as f(start, stop, *arguments) on parts of range(size), in threads, and list the results.

        The parts depend on the size alone, so the number of threads changes no bit. An index stands for
        `unit` rows.
        """
        function = self.compiled_for((0, 0, *arguments))
        parts = 1 << min(max(size * unit // PART, 1), MAX_PARTS).bit_length() - 1
        ranges = itertools.pairwise(size * part // parts for part in range(parts + 1))
        return in_threads([partial(function, *bounds, *arguments) for bounds in ranges])


def in_threads(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Run the jobs in threads, and return their results.

    Unlike an executor's, these threads can start after the main one has ended.
    """
    results: list[Any] = [None] * len(jobs)
    queue, errors, workers = list(enumerate(jobs))[::-1], list[Exception](), []

    def work() -> None:
        while True:
            try:
                place, job = queue.pop()
            except IndexError:
                return
            try:
                results[place] = job()
            except Exception as error:
                errors.append(error)

    with suppress(RuntimeError):  # The system may grant no more threads.
        for _ in range(min(len(jobs), allowed_threads()) - 1 if jobs[1:] else 0):
            (worker := threading.Thread(target=work, name="minares", daemon=True)).start()
            workers.append(worker)
    try:
        work()
    finally:
        queue.clear()
        for worker in workers:
            worker.join()
    if errors:
        raise errors[0]
    return results


def allowed_threads(neighbours: int = 1) -> int:
    """Return Numba's setting, within this process's share of the cores. Numba's own threads never start.

    Python waits for ever for a thread that runs out of address space as it starts, so that is a limit too.
    """
    share = max(1, int(min(cores() // neighbours, free_address_space() / THREAD_MEMORY)))
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if (numba := sys.modules.get("numba")) is None:
        return max(1, min(int(setting), share)) if setting.isdecimal() else share
    try:
        numba.threading_layer()
        return min(numba.get_num_threads(), share)
    except ValueError:  # Numba has started no threads, so the user has not called `set_num_threads` either.
        return min(numba.config.NUMBA_NUM_THREADS, share)


def unsigned(indices: HostArray) -> HostArray:
    """A view that spares a loop Numba's test for negative indices."""
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices
