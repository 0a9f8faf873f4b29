"""How far is M="auto" behind the best single M, asked for the same accuracy?

The promise is at most FACTOR times the best time, plus SLACK seconds, and a success whenever any M has one.
Another M is given only the time in which it could still break that promise, unless auto has failed.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import GROUPS, RECTANGULAR, RESULTS, load, machine, save, table
from drawn import Problem, dense_answer, draw

from minares_gpu import Result, minares

FACTOR, SLACK, FAR = 3, 0.2, 10
OTHERS = (None, "direct", "equilibrate", "amg", "saddle", "ldl", "jacobi")
DENSE_UP_TO = 3500  # A larger problem has no independent answer, so its status is taken on trust.
NOT_HERMITIAN = ("qc324", *RECTANGULAR)


def xtol_for(A: Any) -> float:
    return 1e-6 if np.finfo(A.dtype).eps < 1e-10 else 1e-2


def timed(problem: Problem, M: str | None, limit: float) -> tuple[float, Result | None]:
    """Return the seconds to a success that is of least norm, or infinity."""
    started = time.perf_counter()
    try:
        result = minares(
            problem.A, problem.b, M=M, nullspace="auto", xtol=xtol_for(problem.A), time_limit=limit
        )
    except ValueError as refusal:
        if f'M="{M}"' not in str(refusal):
            raise
        return math.inf, None
    return time.perf_counter() - started if result.converged and result.min_norm else math.inf, result


def _is_right(problem: Problem, result: Result | None, expected: Any) -> bool:
    if result is None or expected is None:
        return result is not None
    # If b is all but null, then so small an x is rounding.
    least = 1e-3 * np.linalg.norm(problem.b) / abs(problem.A).max()
    return bool(
        np.linalg.norm(result.x - expected) <= 30 * xtol_for(problem.A) * max(np.linalg.norm(expected), least)
    )


def race(problem: Problem, limit: float) -> dict[str, Any]:
    expected = dense_answer(problem.A, problem.b) if len(problem.b) <= DENSE_UP_TO else None
    ours, result = timed(problem, "auto", FACTOR * limit + SLACK)
    if SLACK < ours < limit:  # The first run may have loaded a kernel.
        ours, result = min((ours, result), timed(problem, "auto", limit), key=lambda pair: pair[0])
    assert result is not None
    is_wrong = ours < math.inf and not _is_right(problem, result, expected)
    best, winner = math.inf, "-"
    for M in OTHERS:
        if (allowed := min((ours - SLACK) / FACTOR, best, limit)) > 0:
            seconds, other = timed(problem, M, allowed)
            if seconds < best and _is_right(problem, other, expected):
                best, winner = seconds, M or "none"
    return {
        "problem": problem.name,
        "has an answer": expected is not None,
        "auto": ours,
        "is wrong": is_wrong,
        "best": best,
        "winner": winner,
        "path": [f"{one.preconditioner or 'none'} {one.seconds:.2g}" for one in result.attempts],
    }


def real_problems() -> Iterator[Problem]:
    for name in GROUPS:
        if name not in NOT_HERMITIAN and (A := load(name)) is not None:
            noise = np.random.default_rng(0).standard_normal(A.shape[0])
            yield Problem(f"{name}, b in range", A, A @ noise)
            yield Problem(f"{name}, b random", A, noise)


def behind(row: dict[str, Any]) -> float:
    """Return auto's time beyond the slack, over the best time.

    It is 0 where no M beat the promise's bound.
    """
    return 0.0 if row["best"] == math.inf else (row["auto"] - SLACK) / row["best"]


def summary(name: str, rows: list[dict[str, Any]]) -> list[Any]:
    failed = [row for row in rows if row["auto"] == math.inf]
    solved = [row for row in rows if row["auto"] < math.inf]
    return [
        name,
        len(rows),
        sum(row["best"] == math.inf for row in failed),
        sum(row["best"] < math.inf for row in failed),
        sum(row["is wrong"] for row in rows),
        sum(behind(row) > FACTOR for row in solved),
        sum(behind(row) > FAR for row in solved),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", type=int, default=1000, help="draws with 30 to 3,000 rows")
    parser.add_argument("--large", type=int, default=30, help="draws with 20,000 to 100,000 rows")
    parser.add_argument("--no-real", action="store_true", help="leave out the real matrices")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument(
        "--limits", type=float, nargs=2, default=(1, 4), help="seconds for another M, if small and large"
    )
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    first, (short, long) = arguments.seed, arguments.limits
    groups = {
        "30 to 3,000 rows": ((draw(first + k) for k in range(arguments.small)), short),
        "20,000 to 100,000 rows": (
            (draw(first + k, (20_000, 100_000)) for k in range(arguments.large)),
            long,
        ),
        "real matrices": (() if arguments.no_real else real_problems(), long),
    }
    results: dict[str, list[dict[str, Any]]] = {name: [] for name in groups}
    for name, (problems, limit) in groups.items():
        for problem in problems:
            results[name].append(row := race(problem, limit))
            if row["is wrong"] or row["auto"] == math.inf or behind(row) > FACTOR:
                print(
                    *(f"{value:.2g}" if isinstance(value, float) else value for value in row.values()),
                    flush=True,
                )
    save(arguments.output, "regret.json", results)
    lines = [summary(name, rows) for name, rows in results.items()]
    lines.append(total := summary("all", [row for rows in results.values() for row in rows]))
    header = [
        "problems",
        "count",
        "no M succeeds",
        "only auto fails",
        "wrong",
        "promise broken",
        f"over {FAR} times",
    ]
    print(machine(), table(header, lines), sep="\n")
    met = not (total[3] or total[4] or total[6]) and total[5] <= 0.01 * total[1]
    print("All targets are met." if met else "A target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
