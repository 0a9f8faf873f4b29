"""The threads and the buffers of the BLAS.

NumPy and SciPy each bring a BLAS with its own threads, which spin for a while after every call.
When calls to the two alternate, each waits for a core that the other is spinning on, and a
millisecond of work can take fifty. So small dense work runs on one thread.
"""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .locks import Lock
from .resources import free_address_space, require_address_space

THREADED_FROM = 1e9  # This many flops take longer on one core than such a wait.
_USERS = ("scipy.linalg", "sksparse.cholmod", "mumps")  # Importing one of these may load another BLAS.
# Loading LAPACK takes this much address space with the buffers of both BLASes, and more for each thread.
LAPACK_SPACE, PER_THREAD = 120 * 2**20, 45 * 2**20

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


@functools.cache
def _load() -> None:
    threads = (
        0 if "scipy.linalg" in sys.modules else max((one.num_threads for one in _libraries(())), default=1)
    )
    require_address_space(LAPACK_SPACE + threads * PER_THREAD, "Loading LAPACK")
    import scipy.linalg
    import scipy.sparse.csgraph

    square = np.ones((200, 200))
    scipy.linalg.blas.dgemm(1.0, square @ square, square)


def load_early() -> None:
    """Under a limit on the address space, load what a solve would otherwise load once its vectors exist.

    If OpenBLAS cannot map a buffer, when it is loaded or first used, it tries again for ever.
    """
    if free_address_space() < math.inf:
        _load()
