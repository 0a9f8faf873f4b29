"""Engines do the vector work of a solve. This module chooses one."""

from __future__ import annotations

import functools
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..core.loops import if_loaded
from ..core.space import Space
from ..operators.operator import Operator
from .array import ArrayEngine
from .base import Engine
from .numba import numba_failure

_Value = TypeVar("_Value")

# Unknowns plus stored entries from which "auto" compiles; see "When auto picks Numba" in the manual.
NUMBA_FROM = 20_000
# Products of smaller problems on the array engine, which together lose as much time as loading Numba takes.
BREAK_EVEN = 10_000
OLDEST_CUPY = (14, 2)
_array_products = 0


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


@functools.cache
def _warn_once(failure: str) -> None:
    message = f"Numba does not work ({failure}), so the slower array engine is used. Reinstall numba."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def note_products(engine: Engine, count: int) -> None:
    """Tell of a finished solve with engine="auto"."""
    global _array_products
    _array_products += count * (engine.name == "array" and engine.space.library == "numpy")


def _may_wait(name: str, space: Space, A: Operator) -> bool:
    """Whether the solve is worth loading or compiling code for."""
    return (
        name == "numba"
        or _array_products > BREAK_EVEN
        or space.size + (0 if A.csr is None else A.csr.nnz) >= NUMBA_FROM
    )


def compiled(name: str, space: Space, A: Operator, work: Callable[[], _Value]) -> _Value | None:
    """What some compiled work returns, if the engine of that name would use Numba on this problem."""
    if name not in ("auto", "numba") or space.library != "numpy" or space.scalar is np.longdouble:
        return None
    if (wait := _may_wait(name, space, A)) and (failure := numba_failure()):
        if name == "auto":
            _warn_once(failure)
        return None
    return if_loaded(work, wait=wait)


def _numba(name: str, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine | None:
    name = (
        "numba" if M is not None and M.schedule is not None and name == "auto" else name
    )  # its set-up has waited

    def build() -> Engine:
        from .numba.engine import NumbaEngine

        return NumbaEngine(space, A, M, low_memory, _may_wait(name, space, A))

    if not _may_wait(name, space, A) and f"{__name__}.numba.engine" not in sys.modules:
        return None
    return compiled(name, space, A, build)


def _local(name: str, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine:
    if engine := _numba(name, space, A, M, low_memory):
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
    if space.library != "numpy" or space.scalar is np.longdouble:
        raise TypeError(
            f'engine="numba" needs NumPy arrays in single or double precision, not {space.library} arrays of '
            f'{space.dtype}. Use engine="auto".'
        )
    raise ValueError(
        f'engine="numba" does not work ({numba_failure()}). Reinstall numba, or use engine="auto".'
    )


def create(name: str, space: Space, A: Operator, M: Operator | None, *, low_memory: bool = False) -> Engine:
    """The engine called `name`. A `low_memory` one spends less than a vector on speeding up the product."""
    return _across_ranks(name, space, A, M, low_memory)


def plain(space: Space, A: Operator) -> Engine:
    """An engine for work that comes before the checks have passed: it runs no kernel of ours."""
    return _across_ranks("array", space, A, None, True)


def _across_ranks(name: str, space: Space, A: Operator, M: Operator | None, low_memory: bool) -> Engine:
    if not space.comm.distributed:
        return _local(name, space, A, M, low_memory)
    from .distributed import Distributed

    with space.comm.sharing_errors():
        local = _local(name, space, replace(A, halo=None), M and replace(M, halo=None), low_memory)
    return Distributed(local, A.halo, M and M.halo)
