"""Peak memory."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from typing import Any

from minares_gpu import minares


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
