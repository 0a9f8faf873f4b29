"""Is a converged answer a right answer, and does result.error tell? Some hundreds of problems are asked.

    python benchmarks/accuracy.py [--rival RESULTS.json]

Run it on another version of the package, with PYTHONPATH and --output, to get a file for --rival.
Version 0.1 needs a copy of the present gallery.py for that.
"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import RESULTS, load, save, table
from references import (
    Known,
    direct_solver,
    elastic_bar,
    laplacian,
    penalised,
    poisson,
    redundant_kkt,
    set_spectrum,
    with_unit_rows,
)
from scipy.sparse.linalg import aslinearoperator

from minares_gpu import gallery, minares

MAXITER = 30_000
NONSINGULAR = ("mesh3e1", "nos3", "1138_bus", "nos7", "bcsstk14", "rail_5177", "tuma2")
SINGULAR = ("Erdos971", "Sandi_authors", "bcsstm04", "laser")


def matrices(rng: np.random.Generator) -> Iterator[tuple[str, str, Known]]:
    """The family, the name and the matrix."""
    for contrast in (1, 1e2, 1e4, 1e6):
        yield "Laplacians", f"diffusion {contrast:g}", laplacian(gallery.diffusion(40, 2, contrast, rng=rng))
        yield (
            "Laplacians",
            f"inclusions {contrast * 10:g}",
            laplacian(gallery.inclusions(32, 2, contrast * 10, rng=rng)),
        )
    yield "Laplacians", "diffusion 3-D", laplacian(gallery.diffusion(12, 3, 1e3, rng=rng))
    yield "Laplacians", "neighbours", laplacian(gallery.neighbours(2000, 4, rng=rng))
    yield "Laplacians", "power law", laplacian(gallery.power_law(1500, 3, 1e4, rng=rng))

    for name, free in {"P1": poisson(1, 5), "P2": poisson(2, 4), "bar": elastic_bar(20, 3)}.items():
        yield "finite elements", f"{name} free", free
        rows = np.flatnonzero(np.repeat(abs(free.null[2::3, 4]) < 0.5, 3)) if name == "bar" else [0, 1, 2, 3]
        for penalty in (1e4, 1e8, 1e12):
            yield "finite elements", f"{name} penalty {penalty:g}", penalised(free.A, rows, penalty)
        yield "finite elements", f"{name} unit rows", with_unit_rows(free.A, rows, 1e11)

    for redundant, weight in ((1, 1), (5, 1), (40, 1), (3, 1e-3), (3, 1e3), (0, 1e4)):
        yield "KKT", f"{redundant} redundant, {weight:g}", redundant_kkt(300, 100, redundant, rng, weight)

    for decades in (2, 4, 6, 8, 10, 12):
        for kind in ("definite", "indefinite", "singular"):
            values = np.logspace(-decades, 0, 40) * (rng.choice([-1, 1], 40) if kind != "definite" else 1)
            values = np.append(values, [0.0] * 3 * (kind == "singular"))
            yield "set spectra", f"{kind} 1e{decades}", set_spectrum(values, rng)

    for name in NONSINGULAR + SINGULAR:
        if (A := load(name)) is not None:
            values, vectors = np.linalg.eigh(A.toarray()) if name in SINGULAR else (None, None)
            yield "SuiteSparse", name, Known(A, None if values is None else vectors[:, abs(values) < 1e-12])


def outcomes(seed: int, only: str, M: str | None) -> Iterator[dict[str, Any]]:
    """Each matrix in two precisions, with a random b and with a random x; with no M, as an operator too."""
    rng = np.random.default_rng(seed)
    for family, name, (exact, null) in matrices(rng):
        noise = rng.standard_normal((2, exact.shape[0]))
        for dtype in ("float64", "float32") if only in f"{family} {name}" else ():
            A = exact.astype(dtype)
            solve = direct_solver(A, null)
            for side, b in {"noise + 1": noise[0] + 1, "A noise": exact @ noise[1]}.items():
                expected = solve(b := b.astype(dtype))
                for form, operand in [("matrix", A), ("operator", aslinearoperator(A))][: 1 if M else 2]:
                    result = minares(
                        operand, b, M=M, maxiter=MAXITER, engine="numba" if sp.issparse(A) else "array"
                    )
                    miss = float(np.linalg.norm(result.x - expected))
                    yield {
                        "family": family,
                        "case": f"{name}, {dtype}, b = {side}, {form}",
                        "status": result.status.name,
                        "converged": result.converged,
                        "iterations": result.iterations,
                        "error": miss / float(np.linalg.norm(expected)),
                        "estimate": getattr(result, "error", None),
                    }


def _misjudged(row: dict[str, Any], factor: float) -> bool:
    return row["error"] > max(1e-6, factor * (row["estimate"] or 0.0))


def summary(name: str, rows: list[dict[str, Any]], rival: dict[str, float]) -> list[Any]:
    converged = [row for row in rows if row["converged"]]
    ratios = [row["estimate"] / row["error"] for row in converged if row["estimate"] and row["error"]]
    return [
        name,
        len(rows),
        len(converged),
        sum(_misjudged(row, 100) for row in converged),
        sum(_misjudged(row, 10) for row in converged),
        float(np.median(ratios)) if ratios else None,
        sum(row["error"] < 1e-4 for row in rows),
        sum(rival[row["case"]] < 1e-4 for row in rows) if rival else None,
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="problems whose family or name holds this")
    parser.add_argument("--M", choices=["auto", "equilibrate", "ldl"], help="a preconditioner")
    parser.add_argument("--rival", type=Path, help="the accuracy.json of another version")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    rows = list(outcomes(arguments.seed, arguments.only, arguments.M))
    save(arguments.output, "accuracy.json", rows)

    rival = (
        {row["case"]: row["error"] for row in json.loads(arguments.rival.read_text())}
        if arguments.rival
        else {}
    )
    families = dict.fromkeys(row["family"] for row in rows)
    lines = [summary(name, [row for row in rows if row["family"] == name], rival) for name in families]
    lines.append(total := summary("all", rows, rival))
    header = ["problems", "solves", "converged", "error over 100 estimates", "over 10", "median overestimate"]
    print(table([*header, "error below 1e-4", "the rival's"], lines))
    for row in rows:
        if row["converged"] and _misjudged(row, 10):
            print(f"{row['case']}: {row['status']}, error {row['error']:.1e}, estimate {row['estimate']}")
    _, _, converged, far, near, median, right, rivals = total
    met = not far and near <= 0.02 * converged and (median or 0) < 100 and right >= (rivals or 0)
    print("All targets are met." if met else "A target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
