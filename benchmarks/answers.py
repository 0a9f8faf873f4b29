"""Time to answer: whole solves to rtol 1e-8, with set-up and all checks, beside what an expert would use.

The peers are handed the null space, and only their recursive residual must meet the tolerance. pyamgcl, which
needs Boost and a compiler, is timed if it is installed, and PETSc if PETSC_PYTHON is set. All times are warm:
our kernels are compiled and loaded beforehand. first_call.py times a new process.
"""

from __future__ import annotations

import argparse
import importlib.util
import multiprocessing
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import real_matrices
import scipy.sparse as sp
import wide
from common import RESULTS, figure, machine, medians, save, seconds, table
from references import poisson
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

from minares_gpu import Solver, gallery, minares

RTOL = 1e-8
OURS = 'minares M="auto"'


def suite(share: float, seed: int) -> dict[str, Callable[[], Any]]:
    """Laplacians with about `share` times half a million unknowns."""
    square, cube = round(700 * share ** (1 / 2)), round(80 * share ** (1 / 3))
    return {
        "grid 2-D": lambda: gallery.diffusion(square, 2),
        "grid 3-D": lambda: gallery.diffusion(cube, 3),
        "random 2-D": lambda: gallery.diffusion(square, 2, 1e4, rng=seed),
        "random 3-D": lambda: gallery.diffusion(cube, 3, 1e4, rng=seed),
        "inclusions 2-D": lambda: gallery.inclusions(square, 2, rng=seed),
        "inclusions 3-D": lambda: gallery.inclusions(cube, 3, rng=seed),
        "neighbours": lambda: gallery.neighbours(round(500_000 * share), rng=seed),
        "power law": lambda: gallery.power_law(round(200_000 * share), 4, 1e4, rng=seed),
    }


def peers(A: Any) -> tuple[dict[str, Callable[[Any], Any]], Callable[[Any], Any]]:
    """Solvers of a Laplacian, and the projection on its range."""
    A, labels = sp.csr_matrix(A), connected_components(A)[1]
    sizes, first = np.bincount(labels), np.unique(labels, return_index=True)[1]
    pinned = sp.csr_matrix(A + sp.diags_array(A.diagonal() * np.isin(np.arange(labels.size), first)))

    def centred(v: Any) -> Any:
        return v - (np.bincount(labels, v) / sizes)[labels]

    def with_cg(M: Any, b: Any) -> Any:
        return centred(cg(A, centred(b), M=M, rtol=RTOL, maxiter=300)[0])

    def ruge_stuben(b: Any) -> Any:
        import pyamg

        return with_cg(pyamg.ruge_stuben_solver(A, max_levels=20).aspreconditioner(), b)

    def cholesky(b: Any) -> Any:
        import approx_chol

        return with_cg(approx_chol.factorize(A), b)

    def amgcl(coarsening: str, b: Any) -> Any:
        import pyamgcl

        hierarchy = pyamgcl.amg(pinned, {"coarsening.type": coarsening})
        return centred(pyamgcl.solver(hierarchy, {"type": "cg", "tol": RTOL, "maxiter": 200})(centred(b)))

    def direct(b: Any) -> Any:
        factors = splu(pinned.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return centred(factors.solve(centred(b)))

    solvers = {
        ("PyAMG", "pyamg"): ruge_stuben,
        ("approx-chol", "approx_chol"): cholesky,
        ("AMGCL SA", "pyamgcl"): lambda b: amgcl("smoothed_aggregation", b),
        ("AMGCL RS", "pyamgcl"): lambda b: amgcl("ruge_stuben", b),
        ("SuperLU", "scipy"): direct,
    }
    return {
        name: solve for (name, module), solve in solvers.items() if importlib.util.find_spec(module)
    }, centred


def _serve(A: Any, b: Any, pipe: Any) -> None:
    """Times the solvers that are asked for, in a process that can be ended if one takes too long."""
    solvers, centred = peers(A)
    solvers[OURS] = lambda b: minares(A, b, M="auto", rtol=RTOL).x
    for name in ("pyamg", "approx_chol", "pyamgcl"):
        if importlib.util.find_spec(name):
            importlib.import_module(name)
    pipe.send(list(solvers))
    while name := pipe.recv():
        started = time.perf_counter()
        try:
            x = solvers[name](b)
        except ValueError:  # a peer that refuses the matrix has no answer
            x = np.zeros_like(b)
        taken = time.perf_counter() - started
        # Rounding alone keeps some true residuals above the tolerance.
        pipe.send(taken if np.linalg.norm(centred(b) - A @ x) <= 20 * RTOL * np.linalg.norm(b) else None)


def race(A: Any, repeats: int, patience: float) -> dict[str, float | None]:
    """Median seconds. A peer that fails, or takes `patience` times as long as we do, gets None."""
    b, context = np.random.default_rng(1).standard_normal(A.shape[0]), multiprocessing.get_context("spawn")

    def start() -> tuple[Any, Any, list[str]]:
        pipe, theirs = context.Pipe()
        (worker := context.Process(target=_serve, args=(A, b, theirs), daemon=True)).start()
        return worker, pipe, pipe.recv()

    def ask(name: str, limit: float) -> float | None:
        nonlocal worker, pipe
        time.sleep(0.1)
        pipe.send(name)
        if pipe.poll(limit):
            return pipe.recv()
        worker.kill()
        worker, pipe, _ = start()
        return None

    worker, pipe, names = start()
    ask(OURS, 600)
    limit = patience * (ask(OURS, 600) or 1.0)
    first = {name: ask(name, limit) for name in names if name != OURS}
    best = min(first, key=lambda name: first[name] or np.inf)
    ask(OURS, 600)
    rounds = [(ask(OURS, 600), first[best] and ask(best, 600)) for _ in range(repeats)]
    worker.kill()
    ours, theirs = (statistics.median(times) if all(times) else None for times in zip(*rounds, strict=True))
    return {OURS: ours} | first | {best: theirs}


def _speedup(times: dict[str, float | None]) -> float | None:
    others = [taken for name, taken in times.items() if name != OURS and taken]
    return min(others) / ours if others and (ours := times[OURS]) else None


def draw(*panels: dict[str, dict[str, float | None]]) -> Any:
    """A bar is a peer's time over ours. A peer has the same colour in every panel."""
    picture, all_axes = figure(len(panels), 1, 10, 3.1 * len(panels), squeeze=False)
    colours: dict[str, str] = {}
    for axes, rows in zip(all_axes[:, 0], panels, strict=True):
        own, *peers = next(iter(rows.values()))
        peers = [name for name in peers if any(times.get(name) for times in rows.values())]
        for k, name in enumerate(peers):
            places = np.arange(len(rows)) + 0.8 * ((k + 0.5) / len(peers) - 0.5)
            ratios = np.array(
                [(times.get(name) or np.nan) / (times[own] or np.nan) for times in rows.values()]
            )
            colour = colours.setdefault(name, f"C{len(colours)}")
            axes.bar(places, ratios - 1, 0.8 / len(peers), 1, label=name, color=colour)
        labels = [name.replace(" ", "\n", 1) for name in rows]
        axes.set_xticks(range(len(rows)), labels, fontsize=9, rotation=90 * (len(rows) > 12))
        axes.axhline(1, color="black", linewidth=1)
        axes.set(ylabel="peer's time / ours", yscale="log")
        axes.set_yticks(ticks := [0.2, 0.5, 1, 2, 5, 10], map(str, ticks))
        axes.set(xlim=(-0.6, len(rows) - 0.4))
        axes.minorticks_off()
        axes.legend(ncols=6, fontsize=9, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return picture


def footprint(A: Any) -> tuple[float, float, float]:
    """The seconds and the peak bytes of a solve, and what the hierarchy keeps over A's own bytes."""
    b = np.random.default_rng(1).standard_normal(A.shape[0])
    taken = medians({"": lambda: seconds(lambda: minares(A, b, M="amg", rtol=RTOL))}, 3)[""]
    tracemalloc.start()
    solver = Solver(A, M="amg", rtol=RTOL)
    kept = tracemalloc.get_traced_memory()[0]
    solver.solve(b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak, kept / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes)


def main() -> None:
    parts = ["wide", "peers", "elements", "scaling", "growth", "real", "others"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--share", type=float, default=1.0, help="of the full sizes")
    parser.add_argument("--only", default="", help="the rows of the part wide whose names hold this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--patience", type=float, default=8.0, help="times our own, after which a peer is ended"
    )
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    problems, report = suite(arguments.share, arguments.seed), [machine()]

    def tell(text: str) -> None:
        report.append(text)
        print(text, end="\n\n", flush=True)

    def races(builders: dict[str, Callable[[], Any]]) -> dict[str, dict[str, float | None]]:
        rows = {
            name: race(build(), arguments.repeats, arguments.patience) for name, build in builders.items()
        }
        header = ["seconds", *next(iter(rows.values())), "fastest peer / ours"]
        tell(table(header, [[name, *times.values(), _speedup(times)] for name, times in rows.items()]))
        return rows

    panels = []
    if "wide" in arguments.parts:
        text, bars = wide.applications(arguments.share, arguments.repeats, arguments.only)
        tell(text)
        panels.append(bars)
    if "peers" in arguments.parts:
        panels.append(rows := races(problems))
        ratios = [_speedup(times) or (arguments.patience if times[OURS] else 1e-9) for times in rows.values()]
        mean = statistics.geometric_mean(ratios)
        tell(f"Geometric mean {mean:.2f} (target 2.5), least {min(ratios):.2f} (1.2).")
    if "elements" in arguments.parts:
        level = 9 + round(np.log2(arguments.share) / 2)
        races({"P1 triangles": lambda: poisson(1, level).A, "P2 triangles": lambda: poisson(2, level - 1).A})
    if "scaling" in arguments.parts:
        small, large = (suite(arguments.share * share, arguments.seed) for share in (0.4, 4))
        rows = {
            name: (footprint(small[name]()), footprint(large[name]()))
            for name in ("grid 2-D", "random 3-D", "power law")
        }
        header = [
            "ten times the unknowns",
            "time (target 13)",
            "memory (11)",
            "hierarchy / A (2; with hubs 4)",
        ]
        tell(table(header, [[name, b[0] / a[0], b[1] / a[1], b[2]] for name, (a, b) in rows.items()]))
    if "growth" in arguments.parts:
        tell(wide.growth(arguments.share))
    if "real" in arguments.parts:
        text, found = real_matrices.collection(2 * arguments.repeats + 1, "")
        tell(text)
        labels = ("ours", *wide.DIRECT)
        panels += [{row["matrix"]: {one: row["seconds"].get(one) for one in labels} for row in found}] * bool(
            found
        )
    if "others" in arguments.parts:
        tell(wide.others(arguments.share, arguments.repeats))
    if panels:
        save(arguments.output, "answers.json", panels)
        save(arguments.output, "answers.png", draw(*panels))
    save(arguments.output, "answers.md", "\n\n".join(report))


if __name__ == "__main__":
    main()
