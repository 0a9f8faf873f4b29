"""Repeats the two experiments of the MINARES paper, with every residual computed from its iterate."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse.linalg as scipy_solvers
from common import RESULTS, figure, load, save, table

from minares_gpu import minares, minres_qlp

norm = np.linalg.norm
COLOURS = {"MINARES": "C0", "MINRES-QLP": "C1", "LSMR": "C2", "SciPy minres": "C7"}
LSMR_SAMPLES = 40


@dataclass
class Curve:
    products: Any
    r: Any
    ar: Any

    def reaches(self, quantity: str, tolerance: float) -> int | str:
        values = getattr(self, quantity)
        below = np.flatnonzero(values <= tolerance)
        return int(self.products[below[0]]) if below.size else f"never (at best {values.min():.0e})"


def residuals(A: Any, b: Any, x: Any) -> tuple[float, float]:
    r = b - A @ x
    return norm(r), norm(A @ r)


def trace(solve: Any, A: Any, b: Any, **options: Any) -> Curve:
    """For a solver with a callback, and one product an iteration."""
    norms = [residuals(A, b, 0 * b)]
    solve(A, b, rtol=0, callback=lambda x: norms.append(residuals(A, b, x)), **options)
    return Curve(np.arange(len(norms)), *np.transpose(norms))


def trace_lsmr(A: Any, b: Any, tolerance: float) -> Curve:
    """lsmr has no callback, so it is run anew for each point, and bisection finds where it meets the goal."""
    points = {0: residuals(A, b, 0 * b)}

    def meets(iterations: int) -> bool:
        x = scipy_solvers.lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]
        points[iterations] = residuals(A, b, x)
        return points[iterations][1] <= tolerance

    low, high = 0, 64
    while not meets(high) and high < 10 * b.size:
        low, high = high, 2 * high
    while high - low > 1:
        low, high = (low, middle) if meets(middle := (low + high) // 2) else (middle, high)
    for iterations in np.linspace(1, high, LSMR_SAMPLES).astype(int).tolist():
        meets(iterations)
    kept = sorted(k for k in points if k <= high)
    return Curve(2 * np.array(kept), *np.transpose([points[k] for k in kept]))


def draw(axes: Any, curves: dict[str, Curve], quantity: str, tolerance: float, title: str) -> None:
    for name, curve in curves.items():
        values = getattr(curve, quantity)
        end = np.flatnonzero(values <= tolerance)[:1].sum() or len(values)
        layer = 3 if name == "MINARES" else 2
        axes.semilogy(
            curve.products[: end + 1],
            values[: end + 1],
            label=name,
            color=COLOURS[name],
            lw=1.1,
            zorder=layer,
        )
    axes.axhline(tolerance, color="black", linestyle=":", linewidth=1)
    axes.set(title=title, xlabel="products by A", ylabel={"r": "‖r‖", "ar": "‖Ar‖"}[quantity])
    axes.grid(alpha=0.3)
    axes.legend(loc="best")


def consistent(output: Path) -> list[list[Any]]:
    """b = A ones, to 1e-10 in ||r|| and in ||Ar||."""
    matrices, rows = {name: A for name in ("rail_5177", "bcsstm36") if (A := load(name)) is not None}, []
    if matrices:
        picture, grid = figure(len(matrices), 2, 9, 3.5 * len(matrices), squeeze=False)
        for (name, A), pair in zip(matrices.items(), grid, strict=True):
            b = A @ np.ones(A.shape[0])
            curves = {
                "MINARES": trace(minares, A, b, atol=1e-10),
                "MINRES-QLP": trace(minres_qlp, A, b, atol=1e-10),
            }
            for axes, quantity, symbol in zip(pair, ("r", "ar"), ("‖r‖", "‖Ar‖"), strict=True):
                draw(axes, curves, quantity, 1e-10, f"{name}, b = A ones")
                rows.append(
                    [
                        name,
                        f"{symbol} ≤ 1e-10",
                        *(c.reaches(quantity, 1e-10) for c in curves.values()),
                        None,
                        None,
                    ]
                )
        save(output, "paper_consistent.png", picture)
    return rows


def inconsistent(output: Path) -> list[list[Any]]:
    """b = ones, which is outside the range."""
    tolerances = {"zenios": 1e-6, "laser": 1e-10}
    matrices, rows = {name: A for name in tolerances if (A := load(name)) is not None}, []
    if matrices:
        picture, grid = figure(1, len(matrices), 9, 3.5, squeeze=False)
        for (name, A), axes in zip(matrices.items(), grid[0], strict=True):
            b, tolerance = np.ones(A.shape[0]), tolerances[name]
            lsmr = trace_lsmr(A, b, tolerance)
            options = {"ar_atol": tolerance, "rcond": 0, "min_norm": False, "maxiter": int(lsmr.products[-1])}
            curves = {
                "MINARES": trace(minares, A, b, **options),
                "MINRES-QLP": trace(minres_qlp, A, b, **options),
                "LSMR": lsmr,
            }
            draw(axes, curves, "ar", tolerance, f"{name}, b = ones")
            curves["SciPy minres"] = trace(scipy_solvers.minres, A, b, maxiter=options["maxiter"])
            rows.append(
                [
                    name,
                    f"‖Ar‖ ≤ {tolerance:g}",
                    *(curve.reaches("ar", tolerance) for curve in curves.values()),
                ]
            )
        save(output, "paper_inconsistent.png", picture)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=RESULTS)
    output = parser.parse_args().output
    if not (rows := consistent(output) + inconsistent(output)):
        raise SystemExit("None of the paper's matrices was found.")
    print(text := table(["matrix", "goal", *COLOURS], rows))
    save(output, "paper.md", text)


if __name__ == "__main__":
    main()
