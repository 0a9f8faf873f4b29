"""A hundred pressure solves of a smooth flow: with recycling, from a warm start, and by the peers."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from common import machine, table

from minares_gpu import Solver, gallery

STEPS, RTOL = 100, 1e-8


def sources(shape: tuple[int, ...]) -> list[Any]:
    """A source and a sink circle about the middle, by a hundredth of a radian in each step."""
    points = np.stack(np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")).reshape(
        len(shape), -1
    )
    centres = [
        0.5 * np.array([np.cos(t), np.sin(t), 0.0])[: len(shape), None] for t in 0.01 * np.arange(STEPS)
    ]
    bumps = [
        [np.exp(-10 * ((points - sign * centre) ** 2).sum(axis=0)) for sign in (1, -1)] for centre in centres
    ]
    return [(b := source - sink) - b.mean() for source, sink in bumps]


def ours(A: Any, sides: list[Any], recycle: int, M: str = "amg") -> tuple[Any, int]:
    solver, x, iterations = Solver(A, M=M, rtol=RTOL, recycle=recycle), None, 0
    for b in sides:
        result = solver.solve(b, None if recycle else x)
        x, iterations = result.x, iterations + result.iterations
    return x, iterations


def pinned(A: Any) -> Any:
    """The peers need a definite matrix, so one unknown is tied to zero."""
    return sp.csr_matrix(A) + sp.csr_matrix(([1.0], ([0], [0])), A.shape)


def by_splu(A: Any, sides: list[Any]) -> tuple[Any, None]:
    factors = spl.splu(sp.csc_array(pinned(A)), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return [factors.solve(b) for b in sides][-1], None


def by_pyamg(A: Any, sides: list[Any]) -> tuple[Any, None]:
    import pyamg

    cycle, x = pyamg.ruge_stuben_solver(A := pinned(A)).aspreconditioner(), None
    for b in sides:
        x = spl.cg(A, b, x, M=cycle, rtol=RTOL, maxiter=50)[0]
    return x, None


def main() -> None:
    lines = []
    for shape in ((250, 250), (32, 32, 32)):
        A, sides, answers = gallery.neumann(*shape), sources(shape), []
        contestants: dict[str, Callable[[Any, list[Any]], tuple[Any, int | None]]] = {
            "`recycle=8`": lambda A, sides: ours(A, sides, 8),
            '`recycle=8, M="auto"`': lambda A, sides: ours(A, sides, 8, "auto"),
            "warm start": lambda A, sides: ours(A, sides, 0),
            "`splu`": by_splu,
            "PyAMG, warm start": by_pyamg,
        }
        ours(A, sides[:2], 8)
        for name, solve in contestants.items():
            started, (x, iterations) = time.perf_counter(), solve(A, sides)
            lines.append(
                [f"{len(shape)}-D, n = {A.shape[0]:,}", name, time.perf_counter() - started, iterations]
            )
            answers.append(x - x.mean())
            print(*lines[-1], flush=True)
        for line, x in zip(lines[-len(answers) :], answers, strict=True):
            line.append(f"{np.linalg.norm(x - answers[3]) / np.linalg.norm(answers[3]):.0e}")
    print(
        machine(), table(["problem", "solver", "seconds", "iterations", "off `splu`'s x by"], lines), sep="\n"
    )


if __name__ == "__main__":
    main()
