"""Engines do the vector work of a solve. This module chooses one."""

from __future__ import annotations

import math
import re
import sys
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.jit import (
    IMPORT_SPACE,
    KERNEL_SPACE,
    LOAD,
    NEVER,
    attempt,
    compile_budget,
    least_wait,
    numba_failure,
)
from ..core.resources import free_address_space
from ..core.space import Space
from ..operators.operator import Operator
from .adaptive import AdaptiveEngine
from .array import ArrayEngine
from .base import Engine

OLDEST_CUPY = (14, 0)
# The seconds by which an iteration is slower on the array engine: in all, and for each unknown and entry.
PER_ITERATION, PER_ENTRY = 3e-5, 1.8e-9
SOLVE_SPACE = 60  # Numba is loaded only if that leaves the solve so many bytes for each unknown and entry.
ON_RANKS = 1000  # A distributed solve cannot change its engine, so it is taken to last so many iterations.
_saved = 0.0  # Compiled code has saved this process so many seconds, or would have.


def _unfit(cupy: Any) -> str | None:
    """Why this CuPy cannot build the kernels for the current GPU."""
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < OLDEST_CUPY:
        return (
            f"CuPy {cupy.__version__} is older than {OLDEST_CUPY[0]}.{OLDEST_CUPY[1]}. Uninstall it, and "
            'install this package with its extra "cuda12" or "cuda13"'
        )
    capability = int(cupy.cuda.Device().compute_capability)
    if capability < 70:
        return f"the GPU has compute capability {capability / 10}, and the kernels need 7.0. Use a newer one"
    if capability < 75 and cupy.cuda.nvrtc.getVersion()[0] >= 13:
        return (
            f"CUDA 13 cannot compile for compute capability {capability / 10}, such as a V100's. Uninstall "
            'cupy-cuda13x, and install this package with its extra "cuda12"'
        )
    return None


def cuda_failure() -> str | None:
    """Why no GPU can be used and what to do about it, or None if one can."""
    try:
        import cupy
    except ImportError:
        return 'CuPy is not installed. Install this package with its extra "cuda12" or "cuda13"'
    try:
        if cupy.cuda.runtime.getDeviceCount():
            return _unfit(cupy)
        reason = "the driver lists none"
    except RuntimeError as error:
        reason = str(error)
    return f"CuPy finds no GPU ({reason}). Check the NVIDIA driver with nvidia-smi"


def _entries(space: Space, A: Operator) -> int:
    return space.size + (0 if A.csr is None else A.csr.nnz)


def _seconds_saved(space: Space, A: Operator, iterations: float) -> float:
    return iterations * (PER_ITERATION + PER_ENTRY * _entries(space, A))


def saving(space: Space, A: Operator, iterations: float) -> float:
    """The seconds that compiled code is worth waiting for, if it will do the work of so many iterations.

    A process is expected to do as much work again as it has done.
    """
    return _saved + _seconds_saved(space, A, iterations)


def note_work(space: Space, A: Operator, iterations: float) -> None:
    """Tell of a finished solve."""
    global _saved
    _saved += _seconds_saved(space, A, iterations) * _can_compile(space)


def _can_compile(space: Space) -> bool:
    return space.library == "numpy" and space.scalar is not np.longdouble


def compile_budget_for(name: str, space: Space, A: Operator, iterations: float) -> float:
    """Of a call with the engine of that name. It is collective: ranks cannot give up on code one by one."""
    needed = IMPORT_SPACE + KERNEL_SPACE + SOLVE_SPACE * _entries(space, A)
    is_cramped = name == "auto" and least_wait() and free_address_space() < needed
    if name not in ("auto", "numba") or not _can_compile(space) or is_cramped:
        seconds = NEVER
    else:
        expected = max(iterations, ON_RANKS) if space.comm.distributed else iterations
        seconds = math.inf if name == "numba" else saving(space, A, expected)
    if not space.comm.distributed:
        return seconds
    wanted, possible = zip(
        *space.comm.allgather((seconds >= max(least_wait(), LOAD), seconds != NEVER)), strict=True
    )
    is_used = any(wanted) and all(possible) and not any(space.comm.allgather(numba_failure()))
    return math.inf if is_used else NEVER


def _numba(space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine | None:
    def build() -> Engine:
        from .numba.engine import NumbaEngine

        return NumbaEngine(space, A, M, low_memory)

    return attempt(build)


def _local(name: str, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine:
    if name == "auto" and _can_compile(space):
        if space.comm.distributed:
            return _numba(space, A, M, low_memory) or ArrayEngine(space, A, M)
        return AdaptiveEngine(space, A, M, partial(_numba, space, A, low_memory=low_memory))
    if name == "numba" and _can_compile(space) and not numba_failure():
        with compile_budget(math.inf):
            if engine := _numba(space, A, M, low_memory):
                return engine
    if name == "auto":
        name = "cuda" if space.library == "cupy" else "array"
    if name == "array":
        return ArrayEngine(space, A, M)
    if name == "cuda":
        if space.library == "cupy":
            if failure := _unfit(sys.modules["cupy"]):
                raise ValueError(f'The CUDA engine cannot run: {failure}, or pass engine="array".')
            from .cuda.engine import CudaEngine

            return CudaEngine(space, A, M)
        if failure := cuda_failure():
            raise ValueError(f'engine="cuda" needs a GPU, but {failure}, or use engine="auto".')
        raise TypeError(
            f'engine="cuda" needs CuPy arrays, but b belongs to {space.library}. Pass cupy.asarray(b) and '
            "cupyx.scipy.sparse.csr_matrix(A)."
        )
    if not _can_compile(space):
        raise TypeError(
            f'engine="numba" needs NumPy arrays in single or double precision, not {space.library} arrays of '
            f'{space.dtype}. Use engine="auto".'
        )
    raise ValueError(
        f'engine="numba" does not work ({numba_failure()}). Reinstall numba, or use engine="auto".'
    )


def plain(space: Space, A: Operator) -> Engine:
    """An engine for work that comes before the checks have passed: it runs no kernel of ours."""
    return _across_ranks("array", space, A, None, True)


def create(name: str, space: Space, A: Operator, M: Operator | None, *, low_memory: bool = False) -> Engine:
    """The engine called `name`. A `low_memory` one spends less than a vector on speeding up the product."""
    return _across_ranks(name, space, A, M, low_memory)


def _across_ranks(name: str, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine:
    if not space.comm.distributed:
        return _local(name, space, A, M, low_memory)
    from .distributed import Distributed

    with space.comm.sharing_errors():
        local = _local(name, space, replace(A, halo=None), M and replace(M, halo=None), low_memory)
    return Distributed(local, A.halo, M and M.halo)
