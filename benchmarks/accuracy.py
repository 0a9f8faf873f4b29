"""Is a converged answer a right answer, and does result.error tell? Some thousands of solves are asked."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from common import RESULTS, load, save, table
from drawn import dense_answer, draw
from references import (
    Known,
    beam,
    direct_solver,
    elastic_bar,
    islands,
    laplacian,
    mixed_units,
    penalised,
    poisson,
    pore_network,
    redundant_kkt,
    repeated_sites,
    set_spectrum,
    smoother,
    with_unit_rows,
)
from scipy.sparse.linalg import aslinearoperator

from minares_gpu import Result, gallery, minares

MAXITER = 10_000  # This keeps the hopeless solves short.
FACTOR, REFERENCE_ERROR = 30, 1e-9  # The independent solutions are no more accurate than the latter.
UNNAMED = (
    "none",
    "operator",
    "given null",
    "own M",
)  # These leave the estimate unchecked, unless there is an xtol.
CHOICES = (
    "none",
    "operator",
    "given null",
    "jacobi",
    "own M",
    "equilibrate",
    "amg",
    "saddle",
    "direct",
    "ldl",
    "auto",
)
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


def problems(rng: np.random.Generator) -> Iterator[tuple[str, str, Known, Any]]:
    """The same, and a b as the application has it. For the families above, that is a smooth one."""
    for family, name, known in matrices(rng):
        yield family, name, known, np.cos(np.linspace(0, 4, known.A.shape[0]))
    for tie in (1e-10, 1e-7, 1e-4):
        yield "weakly tied islands", f"tie {tie:g}", *islands(40, rng, tie)
    yield "mixed units", "pores", *pore_network(9, rng)
    for decades in (2, 4, 8):
        yield "mixed units", f"{decades} decades", *mixed_units(gallery.dirichlet(20, 20), decades, rng)
    for kind, extent in (("spline", 1), ("spline", 1e2), ("spline", 1e4), ("kernel", 1), ("kernel", 10)):
        yield "repeated sites", f"{kind} {extent:g}", *repeated_sites(kind, 60, 3, extent, rng)
    for weight in (1e3, 1e6, 1e9):
        yield "beams and smoothers", f"smoother {weight:g}", *smoother(400, weight, rng)
    for elements in (20, 150):
        yield "beams and smoothers", f"beam {elements}", *beam(elements)


def solve_with(choice: str, A: Any, null: Any, b: Any, **options: Any) -> Result | None:
    """None if the choice does not apply. Where it does not imply a null space, a singular A is given one."""
    if choice == "given null" and null is None:
        return None
    if choice == "own M":
        options["M"] = sp.diags_array(
            1 / np.maximum(abs(A).sum(axis=1), np.finfo(A.dtype).eps * abs(A).max())
        )
    elif choice not in ("none", "operator", "given null"):
        options["M"] = choice
    if null is not None and choice in ("given null", "jacobi", "own M"):
        options["nullspace"] = "auto" if choice == "jacobi" else null
    operand = aslinearoperator(A) if choice == "operator" else A
    try:
        return minares(operand, b, maxiter=MAXITER, **options)
    except ValueError as refusal:
        if f'M="{choice}"' not in str(refusal):
            raise
        return None


def _row(
    family: str, case: str, choice: str, options: dict[str, Any], result: Result, expected: Any
) -> dict[str, Any]:
    size = max(np.linalg.norm(expected), np.linalg.norm(result.x)) or 1.0
    return {
        "family": family,
        "case": f"{case}, {choice}, {options}",
        "rows": len(expected),
        "is double": bool(np.finfo(result.x.dtype).eps < 1e-10),
        "is checked": choice not in UNNAMED or "xtol" in options,
        "xtol": options.get("xtol"),
        "status": result.status.name,
        "is quiet": bool(result.converged and ("xtol" in options or (result.error or 0.0) <= 1e-2)),
        "error": float(np.linalg.norm(result.x - expected) / size),
        "estimate": result.error and float(result.error),
    }


def _options(turn: int, dtype: Any) -> dict[str, Any]:
    """The engines take turns, and so do the default accuracy and an xtol."""
    xtol = 1e-6 if np.finfo(dtype).eps < 1e-10 else 1e-2
    return {"engine": ("numba", "array")[turn % 2]} | ({"xtol": xtol} if turn // 2 % 2 else {})


def outcomes(seed: int, only: str, choices: list[str], draws: int) -> Iterator[dict[str, Any]]:
    """Solve each matrix with three b in double precision, and with one in single. Then solve the draws."""
    rng = np.random.default_rng(seed)
    for family, name, (exact, null), own in problems(rng):
        noise = rng.standard_normal((2, exact.shape[0]))
        sides = {"noise + 1": noise[0] + 1, "A noise": exact @ noise[1], "smooth": own}
        for dtype in ("float64", "float32") if only in f"{family} {name}" else ():
            solve = direct_solver(A := exact.astype(dtype), null)
            for side in sides if dtype == "float64" else ["smooth"]:
                expected = solve(b := sides[side].astype(dtype))
                for choice in choices:
                    options = _options(int(rng.integers(4)), dtype)
                    if (result := solve_with(choice, A, null, b, **options)) is not None:
                        yield _row(family, f"{name}, {dtype}, b = {side}", choice, options, result, expected)
    for number in range(draws * (only in "draws")):
        name, A, b = draw(seed + number, (300, 900))
        if (expected := dense_answer(A, b)) is None or np.linalg.norm(expected) * abs(
            A
        ).max() < 1e-3 * np.linalg.norm(b):
            continue  # Its rank is unclear, or b is all but null.
        for choice in {"none", "auto", "direct"} & set(choices):
            for turn in (number % 2, 3 - number % 2):
                if (
                    result := solve_with(choice, A, None, b, **(options := _options(turn, A.dtype)))
                ) is not None:
                    yield _row("draws", name, choice, options, result, expected)


def _is_misjudged(row: dict[str, Any]) -> bool:
    """WEIGHTED_LEAST_SQUARES says by itself that x is not A^+ b, and has no estimate."""
    claims = row["is quiet"] and row["status"] != "WEIGHTED_LEAST_SQUARES"
    return claims and row["error"] > max(REFERENCE_ERROR, FACTOR * (row["estimate"] or 0.0))


def _is_false_failure(row: dict[str, Any]) -> bool:
    return bool(row["xtol"]) and not row["is quiet"] and row["error"] <= row["xtol"] / 100


def summary(name: str, rows: list[dict[str, Any]]) -> list[Any]:
    quiet = [row for row in rows if row["is quiet"]]
    ratios = [row["estimate"] / row["error"] for row in quiet if row["estimate"] and row["error"]]
    median = float(np.median(ratios)) if ratios else None
    large = sum(row["rows"] > 300 for row in rows)
    return [
        name,
        len(rows),
        large,
        len(quiet),
        sum(map(_is_misjudged, rows)),
        median,
        sum(map(_is_false_failure, rows)),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="problems whose family or name holds this")
    parser.add_argument("--choices", nargs="+", choices=CHOICES, default=CHOICES, help="of M and of A's form")
    parser.add_argument("--draws", type=int, default=220, help="of the regret benchmark's families")
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    rows = list(outcomes(arguments.seed, arguments.only, arguments.choices, arguments.draws))
    save(arguments.output, "accuracy.json", rows)
    lines = [
        summary(
            f"{kind}, {precision}",
            [
                row
                for row in rows
                if (row["is checked"], row["is double"]) == (kind == "checked", precision == "double")
            ],
        )
        for precision in ("double", "single")
        for kind in ("checked", "plain")
    ]
    header = [
        "call and precision",
        "solves",
        "over 300 rows",
        "successes with no warning",
        f"over {FACTOR} estimates off",
    ]
    print(table([*header, "median overestimate", "`xtol` fails at a hundredth of it"], lines))
    for row in rows:
        if row["is double"] and (_is_misjudged(row) or _is_false_failure(row)):
            print(f"{row['case']}: {row['status']}, error {row['error']:.1e}, estimate {row['estimate']}")
    met = not (lines[0][4] or lines[0][6])
    print("All targets are met." if met else "A target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
