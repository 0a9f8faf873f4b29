"""Peak memory, and the cost of the first call."""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from typing import Any

from minares_gpu import minares

_FIRST_CALL = """
import time, numpy
from minares_gpu import gallery, minares
A, b = gallery.neumann(100, 100), numpy.arange(1e4)
started = time.perf_counter()
assert minares(A, b, M={M!r}).engine == "numba"
print(time.perf_counter() - started)
"""


def peak_vectors(work: Callable[[], object], b: Any) -> float:
    """The most that `work` holds at once, in vectors like b. Kernels allocate nothing of their own."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / b.nbytes
    finally:
        tracemalloc.stop()


def solve_vectors(A: Any, b: Any, **options: Any) -> float:
    return peak_vectors(lambda: minares(A, b, **options), b)


def first_call(M: str | None = None) -> tuple[float, float]:
    """Seconds for a whole solve with 10,000 unknowns in a new process: with nothing compiled, and after."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        times = [
            float(subprocess.check_output([sys.executable, "-c", _FIRST_CALL.format(M=M)], env=environment))
            for _ in range(6)
        ]
    return times[0], statistics.median(times[1:])
