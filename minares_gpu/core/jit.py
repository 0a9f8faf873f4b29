"""Compiling by Numba, for callers that say how long they are willing to wait for it.

All compiled code has an equivalent in array operations. A caller sets its `compile_budget` to the seconds
that the compiled code would save it, and tries that code by `attempt`, which gives up before any longer wait.
"""

from __future__ import annotations

import functools
import hashlib
import math
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any

import numpy as np

from . import cache
from .resources import free_address_space, require_address_space

# Seconds: to import Numba and load a solve's kernels; to load one more kernel; to compile a solve's kernels.
START, LOAD, COMPILE = 0.5, 0.01, 8.0
# Numba takes this much address space to be imported, and to load or compile a kernel. LLVM aborts without.
IMPORT_SPACE, KERNEL_SPACE = 280 * 2**20, 100 * 2**20
NEVER = -1.0  # This is the compile budget of a caller that must not run compiled code at all.

_budget = ContextVar("compile budget", default=math.inf)
_loaded: dict[str, Any] = {}


class _NotReady(Exception):
    pass


def _require_private_interface() -> None:
    """Raise if Numba has changed the private parts on which `_DiskCache` rests."""
    import inspect

    import numba
    from numba.core.compiler import CompileResult

    if next(iter(inspect.signature(CompileResult._rebuild).parameters)) != "target_context":
        raise RuntimeError("CompileResult._rebuild has changed")
    inspect.signature(CompileResult._reduce).bind(None)
    cached = numba.njit(lambda: None)._cache
    inspect.signature(cached.load_overload).bind(None, None)
    inspect.signature(cached.save_overload).bind(None, None)


@functools.cache
def numba_failure() -> str | None:
    """Why Numba cannot be used, or None if it can."""
    try:
        require_address_space(0 if "numba" in sys.modules else IMPORT_SPACE, "Importing it")
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        _require_private_interface()
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


@functools.cache
def _warn_of(failure: str) -> None:
    message = f"Numba does not work ({failure}), so the slower array engine is used. Reinstall numba."
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@contextmanager
def compile_budget(seconds: float) -> Iterator[None]:
    token = _budget.set(seconds)
    try:
        yield
    finally:
        _budget.reset(token)


def extend_compile_budget(seconds: float) -> None:
    """Until the end of the `compile_budget` around this call."""
    if _budget.get() != NEVER:
        _budget.set(max(_budget.get(), seconds))


def least_wait() -> float:
    """The seconds before any compiled code could run."""
    return 0.0 if _loaded else START if _has_cache() else COMPILE


def _has_cache() -> bool:
    return any(map(os.path.isdir, cache.folders()))


def attempt(work: Callable[[], Any]) -> Any:
    """What `work` returns; or None, as soon as it needs code that would take too long to get."""
    if (seconds := _budget.get()) < (0.0 if _loaded else START) or seconds < least_wait():
        return None
    if not _loaded and free_address_space() < IMPORT_SPACE:
        return None
    if failure := numba_failure():
        _warn_of(failure)
        return None
    try:
        return work()
    except _NotReady:
        return None


class _DiskCache:
    """What a Numba function asks of its cache."""

    def __init__(self, name: str) -> None:
        self._name = name

    @staticmethod
    def _target(context: Any) -> str:
        import numba

        described = f"{numba.__version__} {np.__version__} {context.codegen().magic_tuple()}"
        return hashlib.sha256(described.encode()).hexdigest()[:16] + ".nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        if data := cache.load(self._name, self._target(context)):
            self._log("loaded")
            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(data))
        if _budget.get() < COMPILE:
            raise _NotReady
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        cache.store(self._name, self._target(result.target_context), dumps(result._reduce()))
        self._log("saved")

    def _log(self, event: str) -> None:
        if sys.modules["numba"].config.DEBUG_CACHE:
            print(f"[cache] data {event} for {self._name}")


def unaliased(function: Any) -> Any:
    """Marks a function whose written arrays overlap no other, like C's `restrict`."""
    function.is_unaliased = True
    return function


def _pipeline(function: Any) -> Any:
    from numba.core.compiler import Compiler

    class Pipeline(Compiler):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            self.state.flags.noalias = hasattr(function, "is_unaliased")

    return Pipeline


def native(
    function: Any, label: str, signature: Callable[[], Any], *, is_kernel: bool = False, **constants: int
) -> Any:
    """`function` compiled: as a C function if it `is_kernel`, and otherwise as one that releases the GIL.

    The `label` tells its signatures apart. `constants` replace the global names that it reads.
    """
    name = "_".join([function.__name__, label, *map(str, constants.values())])
    if name in _loaded:
        return _loaded[name]
    if _budget.get() < (LOAD if cache.is_stored(name) else COMPILE):
        raise _NotReady
    require_address_space(KERNEL_SPACE, "Loading a compiled kernel")
    import numba
    from numba.core import sigutils
    from numba.core.ccallback import CFunc

    copy = FunctionType(function.__code__, function.__globals__ | constants, function.__name__)
    copy.__qualname__ = name
    if is_kernel:
        made: Any = CFunc(copy, sigutils.normalize_signature(signature()), {}, {"error_model": "numpy"})
        made._cache = _DiskCache(name)
        made.compile()
    else:
        dispatcher = numba.njit(
            copy, error_model="numpy", nogil=True, no_cfunc_wrapper=True, pipeline_class=_pipeline(function)
        )
        dispatcher._cache = _DiskCache(name)
        made = dispatcher.compile(signature())  # Called directly, it skips the look at each argument's type.
        _loaded[f"{name} dispatcher"] = dispatcher  # The dispatcher owns the code.
    return _loaded.setdefault(name, made)
