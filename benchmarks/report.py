"""The tables, the verdicts on the targets, and the plot of the performance benchmark."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator
from typing import Any

from common import cell, figure, table

PEERS = {
    "minres": "SciPy `minres`",
    "cg": "`cg`",
    "lsmr": "`lsmr`",
    "product": "bare `A @ v`",
    "petsc": "PETSc",
}


def _ratio(row: dict[str, Any], peer: str, own: str = "ours") -> float | None:
    return row[peer] / row[own] if peer in row else None


def _targets(results: dict[str, Any]) -> Iterator[tuple[str, str, float, list[tuple[float, str]]]]:
    """A measure, its relation to its bound, the bound, and each case's figure with its name."""
    rows = results["iterations"]
    double = {name: row for name, row in rows.items() if row["dtype"] == "float64"}
    large = [(row["minres"] / row["ours"], name) for name, row in double.items() if row["n"] >= 1e5]
    mean = [(statistics.geometric_mean(ratio for ratio, _ in large), "")] if large else []
    yield "speed-up per iteration over SciPy `minres`, float64, n ≥ 1e5: geometric mean", "≥", 4, mean
    yield "the same, on each", "≥", 2.5, large
    for kind, bound in (("27-point", 5), ("graph", 4), ("neighbours", 4)):
        yield (
            f"the same, on the {kind} rows",
            "≥",
            bound,
            [case for case in large if case[1].startswith(kind)],
        )
    cases = [(row["ours"] / row["product"], name) for name, row in rows.items() if row["n"] >= 1e6]
    yield "an iteration, in bare SciPy products, n ≥ 1e6", "≤", 0.8, cases
    cases = [(row["petsc"] / row["ours"], name) for name, row in rows.items() if "petsc" in row]
    yield "speed-up per iteration over PETSc MINRES", "≥", 1, cases
    cases = [(r["share"], name) for name, r in rows.items() if r["n"] >= 1e6 and "graph" not in name]
    yield "share of the bandwidth on grids, n ≥ 1e6", "≥", 0.7, cases
    ratios = [
        (s["against"], name[0] == "1", (s["peer"] / s["ours"], name)) for name, s in results["solves"].items()
    ]
    for peer, is_tiny, bound in (("lsmr", False, 30), ("minres", False, 3), ("minres", True, 1)):
        cases = [case for *kind, case in ratios if kind == [peer, is_tiny]]
        yield f"speed-up of a whole{' tiny' * is_tiny} solve over SciPy `{peer}`", "≥", bound, cases
    cases = [(row["minres"] / row["array"], name) for name, row in rows.items() if "minres" in row]
    yield 'speed-up per iteration of `engine="array"` over SciPy `minres`', "≥", 1, cases
    pairs = [
        (rows[f"{kind} 1e6"], rows[f"{kind} 1e7"], kind)
        for kind in ("Neumann 2-D", "Neumann 3-D")
        if f"{kind} 1e7" in rows
    ]
    yield (
        "ten times the unknowns: times the time",
        "≤",
        12,
        [(10 * b["ours"] / b["n"] / (a["ours"] / a["n"]), k) for a, b, k in pairs],
    )
    yield (
        "ten times the unknowns: times the memory",
        "≤",
        12,
        [(10 * b["vectors"] / a["vectors"], k) for a, b, k in pairs],
    )
    cases = [(row["vectors"] - row["matrix"], name) for name, row in rows.items() if row["n"] >= 1e5]
    whole = results["whole memory"]
    yield (
        "peak memory in vectors beyond one copy of A, n ≥ 1e5",
        "≤",
        16,
        cases,
    )
    yield "peak memory in vectors with `block=1`", "≤", 9, [(whole["block=1"], "a whole inconsistent solve")]


def targets(results: dict[str, Any]) -> str:
    lines = []
    for measure, relation, bound, cases in _targets(results):
        sign = 1 if relation == "≥" else -1
        cases = sorted(cases, key=lambda case: sign * case[0])
        missed = list(itertools.takewhile(lambda case, s=sign, b=bound: s * case[0] < s * b, cases))
        shown = "; ".join(
            f"{cell(value)} ({name})".removesuffix(" ()") for value, name in missed or cases[:1]
        )
        lines.append(
            [
                measure,
                f"{relation} {bound:g}",
                shown or None,
                "**missed**" if missed else "met" if cases else "not run",
            ]
        )
    return table(["measure", "target", "worst case, or all misses", ""], lines)


def _speed_up(solve: dict[str, Any]) -> str:
    ratio = cell(solve["peer"] / solve["ours"])
    return ratio if solve["reached"] else f"over {ratio}: it had only reached {solve['peer residual']:.0e}"


def markdown(results: dict[str, Any]) -> str:
    iterations = table(
        ["problem", "n", "ours, ms", *PEERS.values(), "array engine", "bandwidth", "vectors"],
        [
            [name, row["n"], 1e3 * row["ours"], *(_ratio(row, peer) for peer in [*PEERS, "array"]),
             f"{row['share']:.0%}" if row["n"] >= 1e6 else None, row["vectors"]]
            for name, row in results["iterations"].items()
        ],
    )  # fmt: skip
    solves = table(
        ["problem", "goal", "ours, s", "iterations", "peer", "peer, s", "iterations", "speed-up"],
        [
            [name, s["goal"], s["ours"], s["iterations"], f"SciPy `{s['against']}`", s["peer"],
             s["peer iterations"], _speed_up(s)]
            for name, s in results["solves"].items()
        ],
    )  # fmt: skip
    bandwidth = statistics.median(1e-9 / row["byte"] for row in results["iterations"].values())
    return (
        f"Measured on: {results['machine']}. Memory bandwidth: {bandwidth:.1f} GB/s.\n\n"
        f"### Targets\n\n{targets(results)}\n\n"
        f"### Per iteration\n\nEach peer's time is in units of ours: above 1, we are faster.\n\n"
        f"{iterations}\n\n"
        f"### Whole solves\n\n{solves}"
    )


def plot(results: dict[str, Any]) -> Any:
    rows = results["iterations"]
    picture, axes = figure(1, 1, 8, 1.5 + 0.27 * len(rows))
    for peer, label, marker in [
        ("minres", "SciPy minres", "o"),
        ("petsc", "PETSc MINRES", "s"),
        ("product", "one bare SciPy A @ v", "x"),
    ]:
        if points := [(row[peer] / row["ours"], k) for k, row in enumerate(rows.values()) if peer in row]:
            axes.scatter(*zip(*points, strict=True), label=label, marker=marker, zorder=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.set_xticks(ticks := [0.25, 0.5, 1, 2, 4, 8, 16], map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(
        xlabel="the peer's time over that of one MINARES iteration (right of 1: we are faster)",
        ylim=(len(rows), -1),
    )
    axes.grid(alpha=0.3)
    picture.legend(loc="outside upper center", ncols=3)
    return picture
