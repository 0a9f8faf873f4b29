"""M="auto" against the installed direct solvers: on real matrices, on a dense one, and with kept factors.

A time includes the analysis, and ours also includes the checks and the search for null vectors. If A is
singular, a peer's x is some solution, and ours is the least.
"""

from __future__ import annotations

import argparse
import math
import statistics
from functools import partial
from pathlib import Path
from typing import Any

import direct_peers
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from common import GROUPS, RECTANGULAR, RESULTS, load, machine, medians, save, seconds, table
from scipy.sparse.linalg import splu

from minares_gpu import Solver, gallery, minares

RTOL, LEAST_ROWS = 1e-8, 300


def race(name: str, A: Any, repeats: int) -> dict[str, Any]:
    b = A @ (exact := np.random.default_rng(1).standard_normal(A.shape[0]))
    runs = {"ours": partial(minares, A, b, M="auto", rtol=RTOL)}
    result, errors = runs["ours"](), {}
    for label, peer in direct_peers.installed().items():
        if label == "feral" and A.dtype.kind == "c":
            continue
        if (x := (run := partial(direct_peers.refined, peer, A, b, RTOL))()) is not None:
            runs[label], errors[label] = run, np.linalg.norm(x - exact) / np.linalg.norm(exact)
    times = medians({label: partial(seconds, run) for label, run in runs.items()}, repeats, 0.03)
    last = result.attempts[-1]
    return {
        "matrix": name,
        "n": A.shape[0],
        "by": (last.library or last.preconditioner or "none") if result.converged else result.status.name,
        "seconds": times,
        "error": None
        if result.nullity != 0
        else float(np.linalg.norm(result.x - exact) / np.linalg.norm(exact)),
        "peers' error": None if result.nullity != 0 or not errors else float(min(errors.values())),
    }


def collection(repeats: int, only: str) -> tuple[str, list[dict[str, Any]]]:
    names = [name for name in GROUPS if name not in RECTANGULAR and only in name]
    matrices = ((name, A) for name in names if (A := load(name)) is not None and A.shape[0] >= LEAST_ROWS)
    rows, peers = [race(name, A, repeats) for name, A in matrices], list(direct_peers.installed())
    rivals, target = (["CHOLMOD", "MUMPS"], 0.7) if len(peers) == 3 else (peers, 1.1)
    lines, ratios = [], []
    for row in rows:
        times = row["seconds"]
        best = min((times[peer] for peer in rivals if peer in times), default=None)
        ratios += [best / times["ours"]] if best else []
        cells = [times.get(label) and 1e3 * times[label] for label in ("ours", *peers)]
        errors = [error and f"{error:.0e}" for error in (row["error"], row["peers' error"])]
        lines.append([row["matrix"], row["n"], row["by"], *cells, *errors, best and best / times["ours"]])
    header = ["ms", "n", "ends with", "ours", *peers, "our error", "theirs", "speed"]
    speed, ahead = statistics.geometric_mean(ratios or [math.nan]), sum(ratio > 1 for ratio in ratios)
    mean = f"{speed:.2f} of the speed of {' or '.join(rivals)} (target {target})"
    return (
        f"{table(header, lines)}\n\nGeometric mean: {mean}; ahead on {ahead} of {len(ratios)}.",
        rows,
    )


def others(repeats: int) -> str:
    rng, lines = np.random.default_rng(0), []
    sites = rng.random((3000, 2))
    kernel = np.exp(-10 * np.linalg.norm(sites[:, None] - sites, axis=2)) + 1e-3 * np.eye(3000)
    b = rng.standard_normal(3000)
    races = [(
        "a dense kernel of 3,000 rows, against `cho_factor`", 0.4,
        partial(minares, kernel, b, M="auto"),
        lambda b=b: scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), b),
    )]  # fmt: skip
    for side in (100, 400):
        A, b = gallery.dirichlet(side, side), rng.standard_normal(side**2)
        solver, factors = Solver(A, M="direct"), splu(sp.csc_array(A))
        name = f"kept factors of {side**2:,} rows, against `splu`"
        races.append((name, 0.5, partial(solver.solve, b), partial(factors.solve, b)))
    for name, target, ours, theirs in races:
        expected = theirs()
        for _ in range(2 if "dense" in name else 10):
            assert np.linalg.norm(ours().x - expected) <= 1e-6 * np.linalg.norm(expected)
        times = medians({"ours": partial(seconds, ours), "peer": partial(seconds, theirs)}, repeats, 0.03)
        lines.append([name, 1e3 * times["ours"], 1e3 * times["peer"], times["peer"] / times["ours"], target])
    return table(["ms", "ours", "peer", "speed", "target"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default="", help="run only the matrices whose names contain this")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    text, rows = collection(arguments.repeats, arguments.only)
    print(machine(), text, *([] if arguments.only else [others(arguments.repeats)]), sep="\n\n")
    save(arguments.output, "real_matrices.json", rows)


if __name__ == "__main__":
    main()
