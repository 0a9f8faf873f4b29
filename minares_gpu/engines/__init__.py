"""Engines do the vector work of a solve, and know no method's mathematics. This module chooses one."""

from __future__ import annotations

import functools
import warnings
from dataclasses import replace

import numpy as np

from ..inputs.operators import Operator
from ..space import Space
from . import origin  # noqa: F401
from .array import ArrayEngine
from .base import Engine

# Unknowns plus stored entries from which "auto" compiles; see "When auto picks Numba" in the manual.
NUMBA_FROM = 20_000


@functools.cache
def numba_failure() -> str | None:
    """Why Numba cannot be used, or None if it can."""
    try:
        from .numba.engine import self_test

        self_test()
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


def cuda_failure() -> str | None:
    """Why no GPU can be used and what to do about it, or None if one can."""
    try:
        import cupy
    except ImportError:
        return 'CuPy is not installed. Install this package with its extra "cuda12" or "cuda13"'
    try:
        if cupy.cuda.runtime.getDeviceCount():
            return None
        reason = "the driver lists none"
    except RuntimeError as error:
        reason = str(error)
    return f"CuPy finds no GPU ({reason}). Check the NVIDIA driver with nvidia-smi"


@functools.cache
def _warn_once(failure: str) -> None:
    message = f"Numba does not work ({failure}), so the slower array engine is used. Reinstall numba."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _automatic(space: Space, A: Operator) -> str:
    if space.library == "cupy":
        return "cuda"
    work = space.size + (0 if A.csr is None else A.csr.nnz)
    if space.library != "numpy" or space.scalar is np.longdouble or work < NUMBA_FROM:
        return "array"
    if failure := numba_failure():
        _warn_once(failure)
        return "array"
    return "numba"


def compiles(name: str, space: Space, A: Operator) -> bool:
    """Whether A is a real SciPy matrix on one process, whose solve will use Numba in any case."""
    if A.csr is None or space.library != "numpy" or space.dtype.char not in "fd" or space.team.distributed:
        return False
    return _automatic(space, A) == "numba" if name == "auto" else name == "numba" and not numba_failure()


def _local(name: str, space: Space, A: Operator, M: Operator | None, frugal: bool) -> Engine:
    if name == "auto":
        name = _automatic(space, A)
    if name == "array":
        return ArrayEngine(space, A, M)
    if name == "cuda":
        if space.library == "cupy":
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
    if failure := numba_failure():
        raise ValueError(f'engine="numba" does not work ({failure}). Reinstall numba, or use engine="auto".')
    from .numba.engine import NumbaEngine

    return NumbaEngine(space, A, M, frugal)


def create(name: str, space: Space, A: Operator, M: Operator | None, *, frugal: bool = False) -> Engine:
    """The engine called `name`. A `frugal` one spends less than a vector on speeding up the product."""
    return _across_ranks(name, space, A, M, frugal)


def plain(space: Space, A: Operator) -> Engine:
    """An engine for work that comes before the checks have passed: it runs no kernel of ours."""
    return _across_ranks("array", space, A, None, True)


def _across_ranks(name: str, space: Space, A: Operator, M: Operator | None, frugal: bool) -> Engine:
    if not space.team.distributed:
        return _local(name, space, A, M, frugal)
    from .distributed import Distributed

    with space.team.together():
        local = _local(name, space, replace(A, halo=None), M and replace(M, halo=None), frugal)
    return Distributed(local, A.halo, M and M.halo)
