"""Whole scripts in new processes, from first import to answer, with an empty cache and a full one."""

from __future__ import annotations

import argparse
import compileall
import itertools
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from common import machine, medians, table

import minares_gpu

_SCRIPT = """
import time
started = time.perf_counter()
import numpy as np, scipy.sparse as sp
line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=({side},) * 2)
A = sp.csr_matrix(sp.kronsum(line, line))
b = np.random.default_rng(0).standard_normal(A.shape[0])
{solve}
assert np.linalg.norm(b - A @ x) <= {goal} * np.linalg.norm(b)
print(time.perf_counter() - started)
"""
_OURS = "import minares_gpu\nx = minares_gpu.minares(A, b, {}).x"
_PYAMG = "import pyamg\nx = pyamg.ruge_stuben_solver(A).solve(b, tol=1e-8, accel='cg')"
_SCIPY = "from scipy.sparse.linalg import minres\nx = minres(A, b, rtol=0, maxiter={})[0]"


def script(side: int, solve: str, goal: float, cache: str | None = None) -> float:
    """With no `cache`, an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-W", "ignore", "-c", _SCRIPT.format(side=side, solve=solve, goal=goal)]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache or empty}))


def compare(side: int, options: str, peer: str, goal: float, cache: str, repeats: int) -> list[float]:
    ours = partial(script, side, _OURS.format(options), goal)
    times = medians(
        {"peer": partial(script, side, peer, goal), "empty": ours, "full": partial(ours, cache)}, repeats, 0
    )
    return [*times.values(), times["empty"] / times["peer"], times["full"] / times["peer"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[50, 300, 700])
    parser.add_argument("--repeats", type=int, default=5)
    arguments, rows = parser.parse_args(), []
    compileall.compile_dir(minares_gpu.__path__[0], quiet=1)  # as pip has done for the peers
    with tempfile.TemporaryDirectory() as cache:
        environment, started = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "minares_gpu", "compile"], env=environment, check=True, capture_output=True
        )
        filling = time.perf_counter() - started
        for side in arguments.sides:
            rows.append(
                [
                    side**2,
                    '`M="auto"`',
                    "PyAMG",
                    *compare(side, "M='auto', rtol=1e-8", _PYAMG, 2e-8, cache, arguments.repeats),
                ]
            )
        for side, steps in itertools.product(arguments.sides, (30, 500)):
            steps = min(steps, 3 * side)
            times = compare(
                side, f"rtol=0, maxiter={steps}", _SCIPY.format(steps), 1, cache, arguments.repeats
            )
            rows.append([side**2, f"{steps} iterations", "SciPy `minres`", *times])
    forced = script(max(arguments.sides), _OURS.format("M='auto', rtol=1e-8, engine='numba'"), 2e-8)
    header = [
        "n",
        "solve",
        "peer",
        "its seconds",
        "ours, empty cache",
        "full cache",
        "empty / peer",
        "full / peer",
    ]
    print(f"{machine()}.\n\n{table(header, rows)}\n")
    print(
        f"`minares compile` takes {filling:.0f} s. "
        f'With engine="numba" and an empty cache, the largest takes {forced:.1f} s.'
    )


if __name__ == "__main__":
    main()
