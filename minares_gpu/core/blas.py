"""Small dense work runs on one thread.

NumPy and SciPy each bring a BLAS with its own threads, which spin for a while after every call.
When calls to the two alternate, each waits for a core that the other is spinning on, and a
millisecond of work can take fifty.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .locks import Lock

THREADED_FROM = 1e9  # This many flops take longer on one core than such a wait.
_USERS = ("scipy.linalg", "sksparse.cholmod", "mumps")  # Importing one of these may load another BLAS.

_lock, _limited = Lock(), list[Any]()


@functools.cache
def _libraries(loaded: tuple[bool, ...]) -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def threads_for(flops: float) -> Iterator[None]:
    """Limit every BLAS to one thread unless the work is large.

    The last thread to leave restores the limits.
    """
    if flops >= THREADED_FROM:
        yield
        return
    with _lock:
        libraries = [] if _limited else _libraries(tuple(name in sys.modules for name in _USERS))
        _limited.append([(library, library.num_threads) for library in libraries])
        for library in libraries:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for library, threads in _limited.pop():
                library.set_num_threads(threads)
