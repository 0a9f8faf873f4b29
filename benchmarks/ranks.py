"""The speed-up of several MPI ranks over one, a thread each: mpiexec -n 2 python benchmarks/ranks.py"""

from __future__ import annotations

import argparse
import time
from typing import Any

import numba
import problems
import timers
from common import machine, medians, table
from mpi4py import MPI


class Counting(MPI.Intracomm):
    """Counts what this rank hands to MPI."""

    halo_bytes = sum_bytes = sums = 0

    def Isend(self, buffer: Any, rank: int) -> Any:
        Counting.halo_bytes += buffer.nbytes
        return super().Isend(buffer, rank)

    def Allreduce(self, mine: Any, everyone: Any) -> None:
        Counting.sum_bytes, Counting.sums = Counting.sum_bytes + mine.nbytes, Counting.sums + 1
        super().Allreduce(mine, everyone)


def traffic(A: Any, b: Any, comm: Any) -> list[float]:
    """Per iteration and over all ranks: the difference between a long solve and a short one."""
    counting, totals = Counting(comm.Dup()), []
    for steps in (14, 84):
        solve, _ = timers.ours(A, b, steps, comm=counting)
        Counting.halo_bytes = Counting.sum_bytes = Counting.sums = 0
        solve()
        totals.append(
            [comm.allreduce(Counting.halo_bytes), comm.allreduce(Counting.sum_bytes), Counting.sums]
        )
    return [(long - short) / 70 for short, long in zip(*totals, strict=True)]


def compare(A: Any, repeats: int, comm: Any) -> list[Any]:
    b, n = problems.right_hand_side(A), A.shape[0]
    rows = slice(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
    serial = timers.ours(A, b, 42)[0] if comm.rank == 0 else float

    def alone() -> float:
        pace, done = serial(), comm.Ibarrier()
        while not done.Test():  # a blocking call would spin, and slow down the rank that works
            time.sleep(0.01)
        return pace

    times = medians({"one": alone, "all": timers.ours(A[rows], b[rows], 42, comm=comm)[0]}, repeats, 0.0)
    return [
        n,
        1e3 * times["one"],
        1e3 * times["all"],
        times["one"] / times["all"],
        *traffic(A[rows], b[rows], comm),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[1e5, 1e6, 4e6], help="unknowns")
    parser.add_argument("--repeats", type=int, default=7)
    arguments, comm = parser.parse_args(), MPI.COMM_WORLD
    numba.set_num_threads(1)
    rows = [compare(problems.neumann(3, size), arguments.repeats, comm) for size in arguments.sizes]
    if comm.rank == 0:
        header = [
            "n",
            "1 rank, ms",
            f"{comm.size} ranks, ms",
            "speed-up",
            "halo bytes",
            "summed bytes",
            "all-reduces",
        ]
        print(f"Per iteration, on 3-D Neumann Laplacians. {machine()}.\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
