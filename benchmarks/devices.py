"""Times iterations and whole answers on the CPU and on the GPU, beside SciPy's and CuPy's minres."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import problems
import scipy.sparse.linalg
from common import RESULTS, figure, machine, medians, save, seconds, table

from minares_gpu import Solver, minares
from minares_gpu.engines import cuda_failure

SHORT, LONG = 21, 63  # iterations of two solves, whose difference in time is that of the iterations between


def why_no_gpu() -> str | None:
    return "the GPU is emulated" if "emulator" in sys.modules else cuda_failure()


def pace(solve: Callable[[int], object], synchronise: Callable[[], object]) -> Callable[[], float]:
    def timed(iterations: int) -> float:
        synchronise()
        started = time.perf_counter()
        solve(iterations)
        synchronise()
        return time.perf_counter() - started

    timed(SHORT), timed(LONG)  # compiles, and fills the memory pools
    return lambda: (timed(LONG) - timed(SHORT)) / (LONG - SHORT)


def ours(A: Any, b: Any) -> Callable[[int], object]:
    solvers = {limit: Solver(A, rtol=0, maxiter=limit) for limit in (SHORT, LONG)}
    return lambda limit: solvers[limit].solve(b)


def cpu_timers(A: Any, b: Any) -> dict[str, Callable[[], float]]:
    return {
        "minares, CPU": pace(ours(A, b), lambda: None),
        "SciPy minres": pace(
            lambda limit: scipy.sparse.linalg.minres(A, b, rtol=0, maxiter=limit), lambda: None
        ),
    }


def gpu_timers(A: Any, b: Any) -> dict[str, Callable[[], float]]:
    import cupy
    import cupyx.scipy.sparse.linalg

    A, b, synchronise = cupyx.scipy.sparse.csr_matrix(A), cupy.asarray(b), cupy.cuda.Device().synchronize
    return {
        "minares, GPU": pace(ours(A, b), synchronise),
        "CuPy minres": pace(
            lambda limit: cupyx.scipy.sparse.linalg.minres(A, b, tol=0, maxiter=limit), synchronise
        ),
    }


def answer(A: Any, b: Any, device: str) -> Callable[[], float]:
    """A whole solve with M="auto", set-up included. Its last act is to read a norm, so it ends idle."""
    if device == "GPU":
        import cupy
        import cupyx.scipy.sparse

        A, b = cupyx.scipy.sparse.csr_matrix(A), cupy.asarray(b)
    assert minares(A, b, M="auto", rtol=1e-8).converged
    return lambda: seconds(lambda: minares(A, b, M="auto", rtol=1e-8))


def crossover(rows: dict[int, dict[str, float]], what: str) -> str:
    losses = [n for n, row in rows.items() if row[f"{what}, GPU"] >= row[f"{what}, CPU"]]
    wins = [n for n in rows if n > max(losses, default=0)]
    return f"from {min(wins):,} unknowns on" if wins else "not even at the largest size"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=float, default=1e7, help="unknowns (default: 1e7)")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()

    reason, rows = why_no_gpu(), {}
    for exponent in np.arange(3.5, max(np.log10(arguments.largest), 3.5) + 0.01, 0.5):
        A = problems.neumann(2, 10**exponent)
        b = A @ problems.right_hand_side(A)
        timers = cpu_timers(A, b) | ({} if reason else gpu_timers(A, b))
        timers |= {f"answer, {device}": answer(A, b, device) for device in ["CPU"] + ["GPU"] * (not reason)}
        rows[A.shape[0]] = medians(timers, arguments.repeats)
    if reason:
        gpu, verdict = None, f"Only the CPU was timed: {reason}."
    else:
        from cupy.cuda import runtime

        gpu = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
        verdict = (
            f"The GPU wins an iteration {crossover(rows, 'minares')}, "
            f"and a whole answer {crossover(rows, 'answer')}."
        )

    names = list(next(iter(rows.values())))
    body = table(["n", *names], [[n, *(1e3 * row[name] for name in names)] for n, row in rows.items()])
    heading = (
        'Milliseconds for an iteration, or for a whole answer with M="auto", on 2-D Neumann Laplacians. '
        f"{machine()}; GPU: {gpu or 'none'}."
    )
    text = f"{heading}\n\n{body}\n\n{verdict}"
    picture, axes = figure(1, 1, 6, 4)
    for name in names:
        axes.loglog(list(rows), [1e3 * row[name] for row in rows.values()], marker="o", label=name)
    axes.set(xlabel="unknowns", ylabel="milliseconds", title=gpu or "CPU only")
    axes.legend()
    print(text)
    save(arguments.output, "devices.md", text)
    save(
        arguments.output, "devices.json", {"cpu": machine(), "gpu": gpu, "verdict": verdict, "seconds": rows}
    )
    save(arguments.output, "devices.png", picture)


if __name__ == "__main__":
    main()
