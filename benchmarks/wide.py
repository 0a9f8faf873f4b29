"""The parts of answers.py beyond Laplacians: structures, saddle points and indefinite matrices."""

from __future__ import annotations

import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import direct_peers
import numpy as np
import petsc_expert
import scipy.sparse as sp
from applications import Application, body, box, darcy, helmholtz, stokes, wide
from common import medians, seconds, table
from scipy.linalg import qr
from scipy.sparse.linalg import cg, spsolve

from minares_gpu import gallery, minares

RTOL = 1e-8
DIRECT = ("CHOLMOD", "MUMPS", "feral")
PEERS = ("PETSc", "PETSc MINRES", "PyAMG", *DIRECT)
TOO_LARGE = ("free body 3-D", "clamped body 3-D", "Stokes 3-D")  # to factorise in ten times PETSc's seconds
norm = np.linalg.norm


def timed(solve: Callable[[], Any]) -> tuple[float, Any]:
    time.sleep(0.15)  # for the spinning threads of the last contestant to go to sleep
    started, x = time.perf_counter(), solve()
    return time.perf_counter() - started, x


def direct(factorise: Callable[[Any], Any], problem: Application, b: Any) -> Any:
    """One unknown is pinned for each null vector. A peer that fails gives zero."""
    A, count = problem.A, problem.null.shape[1]
    if count:
        pins, sign = np.zeros(b.size), -1 if problem.kind == "stokes" else 1
        pins[qr(problem.null.T, mode="r", pivoting=True)[1][:count]] = sign * abs(A.data).max()
        A = A + sp.diags_array(pins)
    x = direct_peers.refined(factorise, sp.csr_array(A), b, 100 * RTOL)
    return 0 * b if x is None else x


def with_pyamg(problem: Application, b: Any) -> Any:
    import pyamg

    size = 1 if problem.modes is None else {3: 2, 6: 3}[problem.modes.shape[1]]
    A = sp.bsr_matrix(problem.A, blocksize=(size, size)) if size > 1 else sp.csr_matrix(problem.A)
    return cg(
        A, b, M=pyamg.smoothed_aggregation_solver(A, problem.modes).aspreconditioner(), rtol=RTOL, maxiter=300
    )[0]


def _race(name: str, problem: Application, repeats: int) -> dict[str, tuple[float, float, int | None]]:
    """For each contestant that converges: its median seconds, the error of its x, and our iterations."""
    b, counts = problem.in_range(np.random.default_rng(0).standard_normal(problem.A.shape[0])), {}

    def ours(label: str, **options: Any) -> Any:
        result = minares(problem.A, b, M="auto", rtol=RTOL, **options)
        counts[label] = result.iterations
        return result.x if result.converged else 0 * b

    contestants = {"ours": partial(timed, partial(ours, "ours"))}
    if problem.modes is not None:
        contestants["with modes"] = partial(timed, partial(ours, "with modes", near_nullspace=problem.modes))
    for contestant in contestants.values():
        contestant()  # compiles, if need be
    contestants |= {f"PETSc {ranks}": partial(petsc_expert.solve, problem, b, ranks) for ranks in (1, 2)}
    if problem.kind in ("elasticity", "scalar"):
        contestants["PyAMG"] = partial(timed, partial(with_pyamg, problem, b))
    if problem.kind == "direct" and "3-D" in name:
        contestants["PETSc MINRES"] = partial(
            petsc_expert.solve, problem._replace(kind="unpreconditioned"), b, 2
        )
    is_definite = problem.kind in ("elasticity", "scalar") or name == "plate"
    for label, factorise in direct_peers.installed().items():
        if (name not in TOO_LARGE or b.size < 10_000) and (is_definite or label != "CHOLMOD"):
            chosen = partial(factorise, ordering="metis") if label == "feral" and "3-D" in name else factorise
            contestants[label] = partial(timed, partial(direct, chosen, problem, b))

    runs = {label: [run] for label, contestant in contestants.items() if (run := contestant())}
    runs = {
        label: one for label, one in runs.items() if norm(b - problem.A @ one[0][1]) <= 100 * RTOL * norm(b)
    }
    peers = [label for label in runs if label not in counts]
    for _ in range(repeats - 1):
        for label in [
            *(one for one in runs if one in counts),
            *sorted(peers, key=lambda one: runs[one][0][0])[:1],
        ]:
            runs[label].append(contestants[label]())

    # The reference owes nothing to us: it is a peer's x, corrected by that peer's solve for its residual.
    judge = min(peers, key=lambda one: (one not in DIRECT, runs[one][0][0]), default=None)
    exact = None
    if judge:
        exact = problem.in_range(runs[judge][0][1])
        if judge not in DIRECT and (
            step := petsc_expert.solve(problem, problem.in_range(b - problem.A @ exact), 2)
        ):
            exact = exact + problem.in_range(step[1])

    def error(label: str) -> float:
        x = runs[label][0][1]
        return (
            np.nan
            if exact is None
            else float(norm((x if label in counts else problem.in_range(x)) - exact) / norm(exact))
        )

    return {
        label: (statistics.median(run[0] for run in runs[label]), error(label), counts.get(label))
        for label in runs
    }


def applications(share: float, repeats: int, only: str) -> tuple[str, dict[str, dict[str, float | None]]]:
    """The table, and the seconds for the figure."""
    lines, ratios, bars = [], [], {}
    for name, build in wide(share).items():
        if only not in name:
            continue
        found = _race(name, problem := build(), repeats)
        petsc = min(found.pop(f"PETSc {ranks}", (np.inf,)) for ranks in (1, 2))
        peers = {label: found.get(label) for label in PEERS} | {"PETSc": petsc if petsc[0] < np.inf else None}
        best = min((peer[0] for peer in peers.values() if peer), default=np.nan)
        for label in ("ours", "with modes")[: 1 + (problem.modes is not None)]:
            taken, error, iterations = found.get(label, (np.inf, np.nan, None))
            cells = [peer and f"{peer[0]:.2f} ({peer[1]:.0e})" for peer in peers.values()]
            title = name if label == "ours" else f"{name}, with its modes"
            lines.append(
                [
                    title,
                    problem.A.shape[0],
                    f"{taken:.2f} ({error:.0e})",
                    iterations,
                    *cells,
                    f"{best / taken:.2f}",
                ]
            )
            print(*lines[-1], file=sys.stderr, flush=True)
        ratios.append(best / taken)
        bars[name] = {"minares": taken} | {label: peer and peer[0] for label, peer in peers.items()}
    header = [
        "seconds (error)",
        "n",
        'minares M="auto"',
        "iterations",
        *PEERS,
        "fastest peer / ours",
    ]
    mean = float(np.exp(np.mean(np.log(ratios))))
    return (
        f"{table(header, lines)}\n\nGeometric mean, with modes where there are any: {mean:.2f} (target 2).",
        bars,
    )


def _footprint(problem: Application) -> tuple[float, float, int]:
    A, b = problem.A, problem.in_range(np.random.default_rng(0).standard_normal(problem.A.shape[0]))
    M = "saddle" if problem.modes is None else "amg"
    solve = partial(minares, A, b, M=M, rtol=RTOL, near_nullspace=problem.modes)
    iterations, taken = solve().iterations, medians({"": partial(seconds, solve)}, 3)[""]
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return taken, peak / (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes), iterations


def growth(share: float) -> str:
    """From a tenth of each problem's unknowns to all."""
    lines = []
    for name, build, cells in (
        ("free body 3-D", body, (64, 32, 32)), ("free body 2-D", body, (600, 300)),
        ("Stokes 2-D", stokes, (150, 150)), ("Darcy 3-D", darcy, (22, 22, 22)),
    ):  # fmt: skip
        small, large = (
            _footprint(build(box(*(round(count * part ** (1 / len(cells))) for count in cells))))
            for part in (share / 10, share)
        )
        lines.append([name, large[0] / small[0], large[2] / small[2], large[1]])
    return table(["ten times the unknowns", "time", "iterations", "peak memory / A"], lines)


def others(share: float, repeats: int) -> str:
    side, rng = round(500 * share**0.5), np.random.default_rng(0)
    L, S = gallery.neumann(side, side), helmholtz(box(side * 3 // 5, side * 3 // 5), 700 * (1 + 0.02j)).A
    B, b = rng.standard_normal((side**2, 64)), rng.standard_normal(S.shape[0]) + 0j
    ours, lines = partial(minares, rtol=RTOL), []
    for name, solve, peer, theirs in (
        (
            f"64 columns, 2-D Laplacian, n = {side**2:,}",
            partial(ours, L, B, M="auto"),
            '`M="amg"`',
            partial(ours, L, B, M="amg"),
        ),
        (
            f"lossy 2-D Helmholtz, n = {b.size:,}",
            partial(ours, S, b, M="auto"),
            "`spsolve`",
            partial(spsolve, S.tocsc(), b),
        ),
    ):
        expected = getattr(found := theirs(), "x", found)
        assert norm(solve().x - expected) <= 1e-5 * norm(expected)
        times = medians({"ours": partial(seconds, solve), "peer": partial(seconds, theirs)}, repeats)
        lines.append([name, times["ours"], peer, times["peer"], times["peer"] / times["ours"]])
    return table(["problem", '`M="auto"`, s', "against", "s", "speed-up"], lines)
