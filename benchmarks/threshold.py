"""Whole warm solves on the two CPU engines, by size: the evidence for where "auto" starts to compile."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import problems
from common import machine, medians, seconds, table

from minares_gpu import minares
from minares_gpu.engines import NUMBA_FROM


def compare(A: Any, repeats: int) -> list[Any]:
    b = problems.right_hand_side(A)
    solves = {engine: partial(minares, A, b, engine=engine) for engine in ("array", "numba")}
    solves["numba"]()
    times = medians({engine: partial(seconds, solve) for engine, solve in solves.items()}, repeats)
    work = A.shape[0] + A.nnz
    return [
        A.shape[0],
        work,
        1e3 * times["array"],
        1e3 * times["numba"],
        ["array", "numba"][work >= NUMBA_FROM],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e2, 1e3, 3e3, 4e3, 1e4, 3e4])
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    rows = [compare(problems.neumann(2, size), arguments.repeats) for size in arguments.sizes]
    header = ["n", "n + entries", "array, ms", "numba, ms", "a first solve picks"]
    print(f"Inconsistent 2-D Neumann problems. {machine()}.\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
