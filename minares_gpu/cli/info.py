"""List versions, engines, threads and GPUs."""

from __future__ import annotations

import argparse
import platform
from collections.abc import Iterator
from importlib import metadata

from .. import __version__
from ..core.jit import numba_failure
from ..core.loops import allowed_threads
from ..engines import cuda_failure
from ..factorisations.factors import LIBRARIES
from .check import check
from .compile import compiled_dtypes

_PACKAGES = (
    "numpy", "scipy", "array-api-compat", "numba", "feral-solver", "cupy", "cupy-cuda12x", "cupy-cuda13x",
    "scikit-sparse", "python-mumps", "mpi4py", "torch", "jax", "matplotlib",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--check", action="store_true", help="run every part of each available engine")


def _versions() -> Iterator[str]:
    yield f"minares-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}"
    for package in _PACKAGES:
        try:
            yield f"{package} {metadata.version(package)}"
        except metadata.PackageNotFoundError:
            continue


def _cpu() -> str:
    threads, dtypes = allowed_threads(), compiled_dtypes()
    state = (
        f"compiled for {', '.join(dtypes)}"
        if dtypes
        else "not compiled yet: run `minares compile` for full speed from the first call"
    )
    return f"{threads} thread{'s' * (threads > 1)}; {state}"


def _gpus() -> str:
    from cupy.cuda import Device, nvrtc, runtime

    gpus = [runtime.getDeviceProperties(number) for number in range(runtime.getDeviceCount())]
    described = [
        f"GPU {number}: {gpu['name'].decode()}, {gpu['totalGlobalMem'] / 2**30:.0f} GiB, "
        f"sm_{Device(number).compute_capability}"
        for number, gpu in enumerate(gpus)
    ]
    return "; ".join([*described, "NVRTC {}.{}".format(*nvrtc.getVersion())])


def run(arguments: argparse.Namespace) -> int:
    print(*_versions(), sep="\n")
    print("\nEngines\n  array  available")
    failures = {"numba": numba_failure(), "cuda": cuda_failure()}
    for (engine, failure), describe in zip(failures.items(), (_cpu, _gpus), strict=True):
        print(f"  {engine:<6} {f'not available: {failure}' if failure else f'available: {describe()}'}")
    print("\nFactorisations")
    for name, library in LIBRARIES.items():
        state = f"not available without {library.package}" if library.failure() else "available"
        print(f"  {name:<7} {state}")
    if not arguments.check:
        return 0
    print("\nAgainst references on the host")
    verdicts = [check(engine) for engine, failure in failures.items() if not failure]
    if not verdicts:
        print("  no other engine is available")
    return 0 if all(verdicts) else 1
