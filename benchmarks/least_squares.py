"""`lstsq` against SciPy's `lsmr`, which gets the loosest tolerance that makes its x about as accurate."""

from __future__ import annotations

import argparse
import importlib.util
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spl
from common import RECTANGULAR, RESULTS, load, machine, save, table
from drawn import differences, on_axes
from hard_cases import regression

from minares_gpu import lstsq

XTOL = 1e-6
REPEATS = 5  # A short time is the median of so many.
LEAST_WAIT = 20  # `lsmr` always gets so many seconds.


class OutOfTime(Exception):
    """It carries `lsmr` out of its loop."""


def problems(workers: list[int]) -> Iterator[tuple[str, Any, Any]]:
    rng = np.random.default_rng(0)
    for count in workers:
        for effects in (2, 3):
            yield f"regression, {effects} effects", *regression(rng, count, count // 10, effects=effects)
    for side, dimensions in ((400, 2), (50, 3)):
        B = sp.vstack(on_axes(differences(side), dimensions), "csr")
        yield f"gradient field, {dimensions}-D", B, rng.standard_normal(B.shape[0])
    B = sp.vstack([*on_axes(differences(400), 2), np.ones((1, 400**2))], "csr")
    yield "gradient field, 2-D, and a dense row", B, rng.standard_normal(B.shape[0])
    B = sp.random_array((200_000, 20_000), density=2.5e-4, rng=rng, format="csr")
    yield "random, well conditioned", B, rng.standard_normal(B.shape[0])
    for name in RECTANGULAR:
        if (B := load(name)) is not None:
            yield name, B, rng.standard_normal(B.shape[0])


def by_lsmr(B: Any, c: Any, expected: Any, limit: float) -> tuple[float, bool]:
    """Return its seconds, and whether it came within ten times XTOL. Only the last run is timed."""
    adjoint = B.T.tocsr()

    def product(v: Any) -> Any:
        if time.perf_counter() - started > limit:
            raise OutOfTime
        return B @ v

    operator = spl.LinearOperator(B.shape, product, adjoint.__matmul__, dtype=float)
    for tolerance in (1e-6, 1e-8, 1e-10, 1e-12, 1e-14):
        started = time.perf_counter()
        try:
            x = spl.lsmr(operator, c, atol=tolerance, btol=tolerance, conlim=0, maxiter=10**9)[0]
        except OutOfTime:
            break
        if np.linalg.norm(x - expected) <= 10 * XTOL * np.linalg.norm(expected):
            return time.perf_counter() - started, True
    return time.perf_counter() - started, False


def by_within(B: Any, c: Any, effects: int) -> float | None:
    """It absorbs the effects from c and the two covariates, which leaves a regression with two unknowns."""
    if not importlib.util.find_spec("within"):
        return None
    import within

    columns = B.indices.reshape(B.shape[0], -1)[:, :effects]
    levels = np.asfortranarray(columns - columns.min(axis=0), np.uint32)
    sides = np.column_stack([c, B[:, -2:].toarray()])
    started = time.perf_counter()
    within.solve_batch(levels, sides)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--workers", type=int, nargs="*", default=(20_000, 1_250_000), help="each gives 8 rows"
    )
    parser.add_argument(
        "--patience", type=float, default=15, help="lsmr is stopped at so many times our time"
    )
    parser.add_argument("--output", type=Path, default=RESULTS)
    arguments, lines, ratios = parser.parse_args(), [], []
    for name, B, c in problems(arguments.workers):
        times = []
        for _ in range(REPEATS if B.shape[0] < 1e6 else 1):
            started, result = time.perf_counter(), lstsq(B, c, xtol=XTOL)
            times.append(time.perf_counter() - started)
        ours = statistics.median(times)
        assert result.converged, result.message
        theirs, has_arrived = by_lsmr(B, c, result.x, max(arguments.patience * ours, LEAST_WAIT))
        if theirs < 1:
            theirs = statistics.median(by_lsmr(B, c, result.x, LEAST_WAIT)[0] for _ in range(REPEATS))
        within = by_within(B, c, int(name[12])) if name.startswith("regression") else None
        ratios.append(theirs / ours)
        lines.append(
            [name, *B.shape, ours, theirs if has_arrived else f"over {theirs:.3g}", within, ratios[-1]]
        )
        print(*lines[-1], flush=True)
    print(
        machine(),
        table(["seconds", "rows", "columns", "`lstsq`", "`lsmr`", "within", "speed"], lines),
        sep="\n",
    )
    print(f"Geometric mean: at least {statistics.geometric_mean(ratios):.2f} (target 5).")
    save(arguments.output, "least_squares.json", lines)


if __name__ == "__main__":
    main()
