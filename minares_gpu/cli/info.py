"""List versions, engines, threads and GPUs."""

from __future__ import annotations

import argparse
import platform
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from ..core.jit import numba_failure
from ..core.libraries import to_host
from ..driver.prepared import PreparedSolver
from ..engines import cuda_failure
from .device import move

_PACKAGES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "numba",
    "cupy",
    "cupy-cuda12x",
    "cupy-cuda13x",
    "mpi4py",
    "matplotlib",
)
_DTYPES = ("float64", "float32", "complex128", "complex64")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="compare each available engine with the array engine"
    )


def _versions() -> Iterator[str]:
    yield f"minares-gpu {__version__}, Python {platform.python_version()}"
    for package in _PACKAGES:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue


def _threads() -> str:
    import numba

    return f"{numba.get_num_threads()} threads, on the layer {numba.threading_layer()}"


def _gpus() -> str:
    from cupy.cuda import runtime

    gpus = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    return "; ".join(
        f"GPU {number}: {gpu['name'].decode()}, {gpu['totalGlobalMem'] / 2**30:.0f} GiB"
        for number, gpu in enumerate(gpus)
    )


def _problems(dtype: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Between them, these reach every kernel."""
    from ..gallery import dirichlet, kkt

    yield "minares", kkt(300, 100, 0).astype(dtype), {}
    yield "minares", dirichlet(23, 29).astype(dtype), {"M": "jacobi"}
    yield "car", dirichlet(7, 8, 9).toarray().astype(dtype), {}


def _difference(engine: str, dtype: str) -> float:
    """The largest relative difference from the array engine's x, after a fixed number of iterations."""
    device, differences = "cuda" if engine == "cuda" else "cpu", []
    for method, A, options in _problems(dtype):
        parts = np.random.default_rng(0).standard_normal((2, A.shape[0]))
        b = (parts[0] + 1j * parts[1] if dtype.startswith("complex") else parts[0]).astype(dtype)
        options |= {"rtol": 0.0, "maxiter": 20}
        expected = PreparedSolver(A, method, options | {"engine": "array"}).solve(b).x
        x = PreparedSolver(move(A, device), method, options | {"engine": engine}).solve(move(b, device)).x
        differences.append(np.linalg.norm(to_host(x) - expected) / np.linalg.norm(expected))
    return float(np.max(differences))


def _check(engine: str) -> bool:
    verdicts = []
    for dtype in _DTYPES:
        try:
            difference = _difference(engine, dtype)
            passed, note = difference <= np.finfo(dtype).eps ** 0.5, f"differs by {difference:.1e}"
        except Exception as error:
            passed, note = False, f"{type(error).__name__}: {error}"
        print(f"  {engine:<6} {dtype:<11} {'ok' if passed else 'FAILED':<7} {note}", flush=True)
        verdicts.append(passed)
    return all(verdicts)


def run(arguments: argparse.Namespace) -> int:
    print(*_versions(), sep="\n")
    print("\nEngines\n  array  available")
    failures = {"numba": numba_failure(), "cuda": cuda_failure()}
    for (engine, failure), describe in zip(failures.items(), (_threads, _gpus), strict=True):
        print(f"  {engine:<6} {f'not available: {failure}' if failure else f'available: {describe()}'}")
    if not arguments.check:
        return 0
    print("\nAgainst the array engine")
    verdicts = [_check(engine) for engine, failure in failures.items() if not failure]
    if not verdicts:
        print("  no other engine is available")
    return 0 if all(verdicts) else 1
