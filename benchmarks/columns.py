"""Sixteen right-hand sides at once, against a loop over the same warm Solver."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import problems
from common import machine, medians, seconds, table

from minares_gpu import Solver, gallery
from minares_gpu.engines.numba import program

COLUMNS = 16


def dense(size: int) -> Any:
    noise = np.random.default_rng(0).standard_normal((size, size))
    return (noise + noise.T) / (8 * size) ** 0.5 + 1.2 * np.eye(size)


def cases(scale: float) -> Iterator[tuple[str, Callable[[], Any], dict[str, Any], float]]:
    """A name, the builder of A, options, and the speed-up that is the target."""
    square, cube, nodes = round(1000 * scale**0.5), round(100 * scale ** (1 / 3)), round(1e6 * scale)
    yield "dense", partial(dense, round(4000 * scale**0.5)), {}, 4
    yield "27-point, variable", partial(problems.variable_27_point, cube), {"maxiter": 70}, 2
    yield '2-D grid, `M="amg"`', partial(gallery.diffusion, square, 2, 100), {"M": "amg"}, 1.5
    yield '2-D grid, `M="amg"`', partial(gallery.diffusion, square // 3, 2, 100), {"M": "amg"}, 1.5
    yield '3-D grid, `M="amg"`', partial(gallery.neumann, cube, cube, cube), {"M": "amg"}, 1.5
    yield "2-D grid, small", partial(gallery.neumann, 50, 50), {}, 1
    yield "3-D grid", partial(gallery.neumann, cube, cube, cube), {"maxiter": 70}, 1
    yield "power-law graph", partial(gallery.graph_laplacian, nodes // 10), {"maxiter": 70}, 1
    yield "power-law graph", partial(gallery.graph_laplacian, nodes), {"maxiter": 21}, 1
    yield 'power-law graph, `M="amg"`', partial(gallery.power_law, nodes // 5), {"M": "amg"}, 1


def compare(A: Any, options: dict[str, Any], repeats: int) -> tuple[float, float]:
    B = np.asfortranarray(A @ np.random.default_rng(1).standard_normal((A.shape[0], COLUMNS)))
    solver = Solver(A, **options)

    def loop() -> Any:
        return [solver.solve(b).x for b in B.T]

    apart, together = np.column_stack(loop()), solver.solve(B).x
    assert np.linalg.norm(together - apart) <= 1e-5 * np.linalg.norm(apart)
    times = medians(
        {"loop": partial(seconds, loop), "batch": partial(seconds, lambda: solver.solve(B))}, repeats
    )
    return times["loop"], times["batch"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="of the problems' sizes")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="problems whose name has this")
    parser.add_argument(
        "--separate-cycles", action="store_true", help="do not interleave multigrid's columns"
    )
    arguments, rows = parser.parse_args(), []
    if arguments.separate_cycles:
        program.FEWEST = COLUMNS + 1
    for name, build, options, target in cases(arguments.scale):
        if arguments.only in name:
            loop, batch = compare(A := build(), options, arguments.repeats)
            rows.append([name, A.shape[0], loop, batch, loop / batch, f"{target:g}"])
    print(f"{machine()}.\n\n{table(['problem', 'n', 'loop, s', 'at once, s', 'speed-up', 'target'], rows)}")


if __name__ == "__main__":
    main()
