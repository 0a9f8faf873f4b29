"""Loops for set-up work on the host, which Numba compiles when they are first called."""

from __future__ import annotations

import functools
import itertools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeAlias, TypeVar

import numpy as np

HostArray: TypeAlias = Any  # a NumPy array

PART = 32_768  # rows that repay a thread of their own
MAX_PARTS = 16  # each part may need a scratch array of full length


_Value = TypeVar("_Value")
_loaded_only = ContextVar("loaded_only", default=False)


class _NotLoaded(Exception):
    pass


def if_loaded(work: Callable[[], _Value], *, wait: bool = False) -> _Value | None:
    """Call `work`. Unless it may `wait`, return None as soon as it would have to compile or load a kernel."""
    if not wait and sys.modules.get("numba") is None:
        return None
    token = _loaded_only.set(not wait)
    try:
        return work()
    except _NotLoaded:
        return None
    finally:
        _loaded_only.reset(token)


def cached(decorator: Callable[..., Any], signature: Any, function: Any, label: str, **options: Any) -> Any:
    """`function`, compiled by one of Numba's decorators, and kept on disk if that can be done."""
    if _loaded_only.get():
        raise _NotLoaded
    # A name of its own for each signature: processes that fill the cache at once would mix up their files.
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ += label
    try:
        return decorator(signature, cache=True, error_model="numpy", **options)(copy)
    except Exception:  # nowhere to write, or a damaged file; any other fault is raised again by the retry
        return decorator(signature, error_model="numpy", **options)(copy)


@functools.cache
def _compiled(function: Any, kinds: tuple[Any, ...]) -> Any:
    import numba

    def numba_type(kind: Any) -> Any:
        if isinstance(kind, tuple):
            return numba.types.Array(numba.from_dtype(kind[0]), kind[1], "C", readonly=not kind[2])
        return numba.from_dtype(kind)

    label = "_" + "".join(
        f"{kind[0].char}{kind[1]:d}{kind[2]:d}" if isinstance(kind, tuple) else kind.char for kind in kinds
    )
    return cached(numba.njit, tuple(map(numba_type, kinds)), function, label, nogil=True)


class Loop:
    """A function of contiguous arrays and numbers. `interpreted` is its source, for when Numba fails."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.interpreted = function

    def _for(self, arguments: tuple[Any, ...]) -> Any:
        kinds = tuple(
            (a.dtype, a.ndim, a.flags.writeable) if isinstance(a, np.ndarray) else np.result_type(a)
            for a in arguments
        )
        return _compiled(self.interpreted, kinds)

    def __call__(self, *arguments: Any) -> Any:
        return self._for(arguments)(*arguments)

    def over(self, size: int, *arguments: Any, unit: int = 1) -> list[Any]:
        """Call it as f(start, stop, *arguments) on parts of range(size), in threads, and list the results.

        The parts depend on the size alone, so the number of threads changes no bit. An index stands for
        `unit` rows.
        """
        function, parts = (
            self._for((0, 0, *arguments)),
            1 << min(max(size * unit // PART, 1), MAX_PARTS).bit_length() - 1,
        )
        ranges = list(itertools.pairwise(size * part // parts for part in range(parts + 1)))
        if (threads := 1 if parts == 1 else min(parts, allowed_threads())) == 1:
            return [function(*bounds, *arguments) for bounds in ranges]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(lambda bounds: function(*bounds, *arguments), ranges))


def cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def allowed_threads(neighbours: int = 1) -> int:
    """Numba's setting, within this process's share of the cores. Numba's own threads are never started."""
    import numba

    try:
        numba.threading_layer()
        allowed = numba.get_num_threads()
    except ValueError:  # there are none, so the user has not called `set_num_threads` either
        allowed = numba.config.NUMBA_NUM_THREADS
    return max(1, min(allowed, cores() // neighbours))


def unsigned(indices: HostArray) -> HostArray:
    """A view that spares a loop Numba's test for negative indices."""
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices
