"""The CPU engine: fused kernels, compiled by Numba and run on all cores."""

from __future__ import annotations

import functools


@functools.cache
def numba_failure() -> str | None:
    """Why Numba cannot be used, or None if it can."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        from .pool import executor

        executor()
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None
