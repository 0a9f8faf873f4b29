"""Compile the kernels now, so that every later solve can run at full speed from its start."""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .. import __version__, gallery
from ..core import cache
from ..core.jit import numba_failure
from ..core.libraries import is_sparse
from ..core.progress import draw
from ..driver.prepared import PreparedSolver
from ..engines import cuda_failure
from ..methods import METHODS
from ..preconditioners.protocol import Unsuitable
from .device import move
from .problems import flow, narrowed, right_hand_side, truss, with_hub

USUAL, COMPLEX = ("float64", "float32"), ("complex128", "complex64")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dtypes", nargs="+", choices=USUAL + COMPLEX, default=USUAL, help="(default: float64 float32)"
    )


def compiled_dtypes() -> list[str]:
    return [dtype for dtype in USUAL + COMPLEX if cache.is_stored(f"all_of_{dtype}")]


def _jobs() -> Iterator[tuple[str, Callable[[], Any], dict[str, Any]]]:
    """What is compiled, a matrix that needs it, and options. A run must be long to change its format."""
    long, many = {"maxiter": 250, "rtol": 0.0}, {"maxiter": 2, "columns": 8}
    yield "stencils", partial(gallery.neumann, 90, 90), long
    yield "stencils", partial(gallery.diffusion, 90, 2, 10), long
    yield "stencils", partial(gallery.diffusion, 90, 2, 10), long | {"block": 1}
    yield "meshes", partial(gallery.neighbours, 8000), long
    yield "meshes", lambda: truss(15, 15, 15)[0][1:, 1:], long
    yield "large meshes", partial(gallery.neighbours, 250_000), long | {"maxiter": 100}
    yield "large graphs", partial(gallery.power_law, 250_000, 2, 10), long | {"maxiter": 70}
    yield "operators", lambda: gallery.neumann(30).toarray(), {}
    for method in METHODS:
        yield "methods", partial(gallery.dirichlet, 30), {"method": method}
    yield "multigrid", partial(gallery.diffusion, 40, 2, 10), many | {"M": "amg"}
    yield "multigrid", partial(gallery.neighbours, 3000), {"M": "amg"}
    for A, modes in (truss(50, 50), truss(16, 16, 16)):
        for given in (modes, None):
            yield "multigrid for structures", A.copy, many | {"M": "amg", "near_nullspace": given}
    yield "saddle points", partial(flow, 30, False), {"M": "saddle"}
    yield "factorisations", partial(gallery.dirichlet, 30, 30), many | {"M": "direct"}


def compile_for_gpu(dtypes: Sequence[str]) -> None:
    """CuPy keeps on disk whatever these solves make it compile."""
    problems = [(A, None) for A in (gallery.diffusion(100, 2, 10), with_hub(9000), flow(20, True))]
    problems += [(gallery.power_law(3000), None), truss(30, 30)]
    jobs = list(itertools.product(dtypes, problems, ("auto", None)))
    for done, (dtype, (A, modes), M) in enumerate(jobs):
        draw(done / len(jobs), f"{dtype}: the GPU")
        b = (A @ right_hand_side(A)[:, 0]).astype(dtype)
        A, b, modes = (move(one, "cuda") for one in (A.astype(dtype), b, modes))
        options = {"M": M, "near_nullspace": modes if M else None, "maxiter": None if M else 2}
        PreparedSolver(A, "minares", options).solve(b)


def run(arguments: argparse.Namespace) -> int:
    if failure := numba_failure():
        raise ValueError(f"Numba does not work ({failure}). Reinstall numba.")
    jobs, started = list(itertools.product(arguments.dtypes, _jobs())), time.perf_counter()
    for done, (dtype, (name, build, options)) in enumerate(jobs):
        draw(done / len(jobs), f"{dtype}: {name}")
        A, options = build().astype(dtype), {"engine": "numba", **options}
        method, b = options.pop("method", "minares"), right_hand_side(A, options.pop("columns", 1))
        # SciPy keeps the wide indices of a matrix that is assembled from NumPy's default integers.
        for index in (np.int32, np.int64)[: 1 + (dtype == "float64")] if is_sparse(A) else (None,):
            with suppress(Unsuitable):
                PreparedSolver(A if index is None else narrowed(A, index), method, options).solve(b)
    if has_gpu := not cuda_failure():
        compile_for_gpu(arguments.dtypes)
    draw(1.0, "done", end="\n")
    for dtype in arguments.dtypes:
        cache.store(f"all_of_{dtype}", "done", __version__.encode())
    if missing := set(arguments.dtypes) - set(compiled_dtypes()):
        raise ValueError(
            f"The kernels for {' and '.join(sorted(missing))} could not be kept. "
            "Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    devices = " on the CPU and the GPU" * has_gpu
    print(f"Compiled for {', '.join(arguments.dtypes)}{devices} in {time.perf_counter() - started:.0f} s.")
    return 0
