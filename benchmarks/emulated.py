"""What a set-up and a solve ask of a GPU, counted on the tests' emulator; and what they cost the host.

The host's time comes from a replay, in which the launches are stubbed out and each number that the host reads
is the recorded one. So the Python is the same as on a GPU, and nothing here is a GPU's timing.
"""

from __future__ import annotations

import gc
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from common import seconds

from minares_gpu import Solver


class Phase(NamedTuple):
    launches: int
    waits: int
    uploaded: int  # bytes
    downloaded: int
    peak: int  # of the device's memory, with the operands
    work: int  # This is the most turns of loops that one thread of any launch took.
    host_seconds: float = 0.0


class Counts(NamedTuple):
    set_up: Phase
    solve: Phase
    iterations: int
    cycle: int  # launches, in one application of M
    other_seconds: float


def install() -> Any:
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    import emulator

    return emulator.install()


@contextmanager
def _graph_results(replace: Callable[[Any], Any]) -> Iterator[None]:
    """An iteration graph writes its sums straight to the host's memory, so they are in no download."""
    from minares_gpu.engines.cuda.grid import LaunchGrid

    execute = LaunchGrid.execute
    with mock.patch.object(LaunchGrid, "execute", lambda *given: replace(execute(*given))):
        yield


def _phase(machine: Any) -> Phase:
    counts = machine.counts
    phase = Phase(
        len(machine.launches),
        counts["synchronisations"],
        counts["uploaded bytes"],
        sum(machine.downloads),
        machine.peak_bytes,
        max(machine.most_work().values()),
    )
    machine.clear()
    return phase


def _cycle_launches(machine: Any) -> int:
    """The usual number of the cycle's kernels in a row."""
    marks = "".join("x" if one.kernel in ("sparse_pass", "small_passes") else " " for one in machine.launches)
    return statistics.mode(map(len, marks.split() or [""]))


def _replay(machine: Any, prepare: Callable[[], Solver], b: Any, downloads: Any, sums: Any) -> list[float]:
    results = iter(sums)
    with machine.replaying(downloads), _graph_results(lambda _: next(results)):
        started = time.perf_counter()
        solver = prepare()
        prepared = time.perf_counter()
        solver.solve(b)
        return [prepared - started, time.perf_counter() - prepared]


def compilation(machine: Any, solve: Callable[[], Any]) -> str:
    """Tell what the first solve of this process compiles. NVRTC is real, and needs no GPU."""
    with (
        mock.patch.object(machine, "nvrtc_seconds", 0.0),
        mock.patch.dict(os.environ, CUDA_CACHE_DISABLE="1"),
    ):
        solve()
        return f"NVRTC compiled {len(machine.sources())} modules in {machine.nvrtc_seconds:.1f} s."


def counted(
    machine: Any, prepare: Callable[[], Solver], b: Any, other: Callable[[], Any], repeats: int
) -> Counts:
    """The replays take turns with `other`, which is timed too."""
    import cupy

    sums: list[Any] = []
    machine.clear()
    with machine.recording() as downloads, _graph_results(lambda found: sums.append(found) or found):
        solver = prepare()
        set_up = _phase(machine)
        iterations = solver.solve(b).iterations
        cycle, solve = _cycle_launches(machine), _phase(machine)
    del solver
    with cupy.cuda.using_allocator((pool := cupy.cuda.MemoryPool()).malloc):  # the first replay fills it
        times = [[*_replay(machine, prepare, b, downloads, sums), seconds(other)] for _ in range(repeats + 1)]
    gc.collect()
    pool.free_all_blocks()  # or they would count towards the next problem's peak
    first, second, third = map(statistics.median, zip(*times[1:], strict=True))
    set_up, solve = set_up._replace(host_seconds=first), solve._replace(host_seconds=second)
    return Counts(set_up, solve, iterations, cycle, third)
