"""Measures MINARES against SciPy, PETSc and the memory bandwidth, and judges it by the project's targets."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import footprint
import numba
import petsc_peer
import problems
import report
import timers
import whole_solves
from common import RESULTS, load, machine, medians, save

from minares_gpu import gallery


def per_iteration(A: Any, repeats: int, petsc: Any, bandwidth: timers.Timer) -> dict[str, Any]:
    b, n = problems.right_hand_side(A), A.shape[0]
    # Enough steps for a steady figure, and too few for a small problem to converge.
    blocks = 2 if n > 3e6 else 4 if n > 3e5 else 20 if n > 5000 else 4
    steps = 3 if n > 3e6 else blocks * timers.BLOCK // 4 if n > 5e4 else (blocks + 6) * timers.BLOCK
    repeats = repeats if n > 3e5 else 4 * repeats - 3  # short timings are noisier
    ours, solver = timers.ours(A, b, blocks * timers.BLOCK)
    scipy = timers.TunedScipy(A, b, steps)
    contest = {"byte": bandwidth, "ours": ours, "product": timers.bare_product(A, b, steps)}
    # SciPy's minres is not valid for complex input.
    contest |= {method: scipy.timer(method) for method in ("minres", "cg", "lsmr")[A.dtype.kind == "c" :]}
    array, _ = timers.ours(scipy.A, b, min(-(-steps // timers.BLOCK), blocks) * timers.BLOCK, engine="array")

    def array_engine() -> float:
        with scipy.limits():
            return array()

    with ExitStack() as stack:
        if petsc is not None and A.dtype == "float64":
            contest["petsc"] = stack.enter_context(
                petsc_peer.timer(petsc, A, b, 2 * steps, numba.get_num_threads())
            )
        row: dict[str, Any] = medians(contest | {"array": array_engine}, repeats)
    fused = solver._prepared.context.engine.name == "numba"
    return row | {
        "n": n,
        "dtype": A.dtype.name,
        "share": timers.bytes_per_iteration(solver, A) * row["byte"] / row["ours"] if fused else None,
        "vectors": footprint.solve_vectors(A, b, maxiter=60),
        "matrix": (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) / b.nbytes,
        "scipy settings": f"{scipy.A.format}, {scipy.threads} BLAS threads",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--largest", type=float, default=1e7, help="unknowns (default: 1e7, which needs 8 GB)"
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--patience", type=float, default=40, help="times our time that lsmr gets (default: 40)"
    )
    parser.add_argument("--only", default="", help="time iterations only on problems whose name has this")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()

    results: dict[str, Any] = {
        "machine": machine(),
        "iterations": {},
        "solves": {},
    }
    petsc, bandwidth = petsc_peer.find(), timers.seconds_per_byte()
    if petsc is None:
        print("No Python here has petsc4py and mpi4py, so PETSc is left out.")
    for name, build in problems.catalogue(arguments.largest).items():
        if arguments.only in name and (A := build()) is not None:
            results["iterations"][name] = row = per_iteration(A, arguments.repeats, petsc, bandwidth)
            print(f"{name}: {1e3 * row['ours']:.3g} ms an iteration", flush=True)

    for name in ("nos3", "rail_5177", "tuma2", "100 unknowns"):
        if (A := gallery.diffusion(10, 2, 10) if name[0] == "1" else load(name)) is not None:
            results["solves"][name] = whole_solves.against_minres(A, 3 * arguments.repeats) | {
                "against": "minres"
            }
    A = problems.neumann(3, min(arguments.largest, 1e6))
    solve = whole_solves.against_lsmr(A, (arguments.repeats + 1) // 2, arguments.patience)
    results["solves"][f"inconsistent Neumann 3-D, n = {A.shape[0]:,}"] = solve | {"against": "lsmr"}
    b = problems.right_hand_side(A)
    results["whole memory"] = {
        "default": footprint.solve_vectors(A, b),
        "block=1": footprint.solve_vectors(A, b, block=1),
    }

    print(text := report.markdown(results))
    save(arguments.output, "performance.json", results)
    save(arguments.output, "performance.md", text)
    if results["iterations"]:
        save(arguments.output, "performance.png", report.plot(results))


if __name__ == "__main__":
    main()
