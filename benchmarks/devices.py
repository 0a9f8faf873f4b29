"""Time to answer on the CPU and on the GPU, beside the GPU's other solvers.

Without a GPU, it prints what `emulated` counts instead. None of that is a GPU timing.
"""

from __future__ import annotations

import argparse
import importlib.util
import operator
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import emulated
import numpy as np
import scipy.sparse as sp
from applications import body, box, stokes
from common import RESULTS, machine, medians, save, seconds, table

from minares_gpu import Solver, gallery, minares
from minares_gpu.engines import cuda_failure

RTOL = 1e-8


def why_no_gpu() -> str | None:
    """Asked in a child process, because CuPy must not be imported before the emulator."""
    if "emulator" in sys.modules:
        return "the GPU is emulated"
    code = f"from {cuda_failure.__module__} import cuda_failure; print(cuda_failure() or '')"
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip() or None


def cases(size: float) -> dict[str, Callable[[], tuple[Any, Any]]]:
    """Return builders of a matrix and its modes. The grids have so many unknowns, and the others fewer."""
    square, cube, edge = round(size**0.5), round(size ** (1 / 3)), max(round((size / 30) ** (1 / 3)), 2)
    return {
        "Laplacian 2-D": lambda: (gallery.neumann(square, square), None),
        "diffusion 3-D": lambda: (gallery.diffusion(cube, 3, 100), None),
        "graph with hubs": lambda: (gallery.power_law(round(size / 2), 1), None),
        "clamped body 3-D": lambda: body(box(2 * edge, edge, edge), clamped=True)[::3],
        "Stokes 2-D": lambda: (stokes(box(*[max(round((size / 45) ** 0.5), 2)] * 2)).A, None),
    }


def on_gpu(*arrays: Any) -> list[Any]:
    import cupy
    import cupyx.scipy.sparse

    return [
        one if one is None else cupyx.scipy.sparse.csr_matrix(one) if sp.issparse(one) else cupy.asarray(one)
        for one in arrays
    ]


def _amgx(A: Any, b: Any) -> Any:
    import pyamgx

    multigrid = {"solver": "AMG", "algorithm": "AGGREGATION", "selector": "SIZE_2", "max_iters": 1}
    krylov = {
        "solver": "PCG",
        "preconditioner": multigrid,
        "tolerance": RTOL,
        "convergence": "RELATIVE_INI",
        "monitor_residual": 1,
        "max_iters": 1000,
    }
    pyamgx.initialize()
    made = [config := pyamgx.Config().create_from_dict({"config_version": 2, "solver": krylov})]
    made.append(resources := pyamgx.Resources().create_simple(config))
    made += [kind().create(resources) for kind in (pyamgx.Matrix, pyamgx.Vector, pyamgx.Vector)]
    made.append(solver := pyamgx.Solver().create(resources, config))
    (matrix, rhs, x), answer = made[2:5], 0 * b
    matrix.upload_CSR(A)
    rhs.upload_raw(b.data.ptr, b.size)
    x.upload_raw(answer.data.ptr, b.size)
    solver.setup(matrix)
    solver.solve(rhs, x)
    x.download_raw(answer.data.ptr)
    for handle in reversed(made):
        handle.destroy()
    pyamgx.finalize()
    return answer


def _cudss(A: Any, b: Any) -> Any:
    from nvmath.sparse.advanced import direct_solver

    return direct_solver(A, b)


def gpu_solvers(A: Any, b: Any, modes: Any, maxiter: int) -> dict[str, Callable[[], Any]]:
    """Each returns its x. The operands are on the GPU."""
    from cupyx.scipy.sparse.linalg import cg, minres

    solvers = {
        "ours, GPU": lambda: minares(A, b, M="auto", rtol=RTOL, near_nullspace=modes).x,
        "CuPy cg": lambda: cg(A, b, atol=RTOL * float(b @ b) ** 0.5, maxiter=maxiter)[0],
        "CuPy minres": lambda: minres(A, b, tol=RTOL / 1e4, maxiter=maxiter)[
            0
        ],  # its tolerance is no residual
    }
    others = {("AmgX", "pyamgx"): _amgx, ("cuDSS", "nvmath"): _cudss}
    return solvers | {
        name: partial(solve, A, b)
        for (name, module), solve in others.items()
        if importlib.util.find_spec(module)
    }


def race(A: Any, b: Any, modes: Any, repeats: int) -> dict[str, float | None]:
    """Seconds on the GPU; None for a solver that fails, or misses the tolerance a hundredfold."""
    times: dict[str, float | None] = {}
    for name, solve in gpu_solvers(*on_gpu(A, b, modes), maxiter=20_000).items():
        try:
            is_right = np.linalg.norm(b - A @ solve().get()) <= 100 * RTOL * np.linalg.norm(b)
        except Exception as error:
            print(f"{name} failed: {error}", file=sys.stderr)
            is_right = False
        times[name] = (
            medians({"": partial(seconds, lambda solve=solve: float(solve()[0]))}, repeats)[""]
            if is_right
            else None
        )
    return times


def raced(A: Any, b: Any, modes: Any, on_cpu: Callable[[], Any], repeats: int) -> list[dict[str, Any]]:
    on_cpu()
    times = medians({"ours, CPU": partial(seconds, on_cpu)}, repeats) | race(A, b, modes, repeats)
    return [{f"{name}, s": time for name, time in times.items()}]


def counted(
    machine: Any, A: Any, b: Any, modes: Any, on_cpu: Callable[[], Any], repeats: int
) -> list[dict[str, Any]]:
    """A row for the set-up, one for the solve, and one for both beside the CPU's answer."""
    size, (A, b, modes) = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes, on_gpu(A, b, modes)
    prepare = partial(Solver, A, M="auto", rtol=RTOL, near_nullspace=modes)
    cpu_iterations = on_cpu().iterations
    with machine.at_full_size():
        set_up, solve, iterations, cycle, cpu = emulated.counted(machine, prepare, b, on_cpu, 3 * repeats)
    both = emulated.Phase(*map(operator.add, set_up, solve))
    both = both._replace(peak=max(set_up.peak, solve.peak), work=max(set_up.work, solve.work))
    return [
        {
            "phase": name,
            "launches": phase.launches,
            "waits": phase.waits,
            "kB up": phase.uploaded / 1e3,
            "kB down": phase.downloaded / 1e3,
            "down / A": f"{phase.downloaded / size:.2%}",
            "peak memory / A": phase.peak / size,
            "most work of a thread": phase.work,
            "host, ms": 1e3 * phase.host_seconds,
            "CPU's answer, ms": 1e3 * cpu,
            "host / CPU": phase.host_seconds / cpu,
            "iterations (CPU's)": None if phase is set_up else f"{iterations} ({cpu_iterations})",
            "launches of a cycle": None if phase is set_up else cycle,
        }
        for name, phase in (("set-up", set_up), ("solve", solve), ("both", both))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=1e6, help="unknowns of the Laplacians (default: 1e6)")
    parser.add_argument("--only", default="", help="problems whose name holds this")
    parser.add_argument("--compilation", action="store_true", help="on the emulator, also time NVRTC")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments, rows, reason = parser.parse_args(), [], why_no_gpu()
    if reason:
        emulator = emulated.install()
        emulator.optimises, A = arguments.size > 1e4, gallery.diffusion(100, 2, 100)
        if arguments.compilation:
            print(emulated.compilation(emulator, partial(minares, *on_gpu(A, A @ A.diagonal()), M="auto")))
    for name, build in cases(arguments.size).items():
        if arguments.only not in name:
            continue
        A, modes = build()
        b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
        solve = partial(minares, A, b, M="auto", rtol=RTOL, near_nullspace=modes)
        found = (partial(counted, emulator) if reason else raced)(A, b, modes, solve, arguments.repeats)
        rows += [{"problem": name, "n": A.shape[0]} | row for row in found]
    if reason:
        device = f"No GPU was timed: {reason}. These are counts on the emulator."
    else:
        from cupy.cuda import runtime

        device = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    print(text := f"{machine()}. {device}\n\n{table(list(rows[0]), [list(row.values()) for row in rows])}")
    save(arguments.output, "devices.md", text)


if __name__ == "__main__":
    main()
