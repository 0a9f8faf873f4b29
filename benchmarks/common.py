"""What the benchmarks share: interleaved timing, the collection's matrices, tables and output files."""

from __future__ import annotations

import json
import math
import os
import platform
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from minares_gpu import AccuracyWarning, ConvergenceWarning, engines
from minares_gpu.cli.formats import read_matrix, replacing

RESULTS = Path(__file__).parent / "results"
GROUPS = {
    "laser": "GHS_indef", "tuma2": "GHS_indef", "aug3dcqp": "GHS_indef", "rail_5177": "Oberwolfach",
    "zenios": "HB", "bcsstk14": "HB", "bcsstm36": "Boeing", "mesh3e1": "Pothen", "nos3": "HB", "nos7": "HB",
    "1138_bus": "HB", "bcsstm04": "HB", "Erdos971": "Pajek", "Sandi_authors": "Pajek", "mhd1280b": "Bai",
    "tuma1": "GHS_indef", "stokes64": "GHS_indef", "s3rmt3m3": "Cylshell", "dwt_992": "HB", "bcsstk15": "HB",
    "c-30": "Schenk_IBMNA", "qc324": "Bai", "illc1850": "HB", "Maragal_4": "NYPA", "lp_cre_b": "LPnetlib",
    "ash219": "HB", "cont201_kkt": None, "liswet1_kkt": None, "pegase13659": None,
}  # fmt: skip
RECTANGULAR = ("illc1850", "Maragal_4", "lp_cre_b", "ash219")

engines._saved = math.inf  # times are warm: as in a process that has run for long, every kernel is compiled
warnings.simplefilter("ignore", ConvergenceWarning)  # most timed solves are cut short on purpose
warnings.simplefilter("ignore", AccuracyWarning)


def load(name: str) -> Any:
    """A matrix of the collection divided by its largest entry; or None, after saying where to get it."""
    folder = Path(os.environ.get("MINARES_MATRICES", "matrices"))
    for suffix in (".mtx.gz", ".mtx", ".tar.gz", ".mat"):
        if (path := folder / f"{name}{suffix}").exists():
            A = sp.csr_array(read_matrix(path))
            return A / abs(A).max()
    source = (
        f"https://sparse.tamu.edu/{GROUPS[name]}/{name}"
        if GROUPS.get(name)
        else "docs/development.md's source"
    )
    print(
        f"{name} is missing. Put its Matrix Market file, from {source}, in {folder}, or set MINARES_MATRICES."
    )
    return None


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def medians(timers: Mapping[str, Callable[[], float]], repeats: int, pause: float = 0.2) -> dict[str, float]:
    """Run the timers in turn, so that a drift in the machine's speed touches all alike.

    The pause lets the spinning threads of one go to sleep before the next starts.
    """
    times: dict[str, list[float]] = {name: [] for name in timers}
    for _ in range(repeats):
        for name, timer in timers.items():
            time.sleep(pause)
            times[name].append(timer())
    return {name: statistics.median(values) for name, values in times.items()}


def machine() -> str:
    import numba

    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name.lower())}" for name in ("NumPy", "SciPy", "Numba"))
    threads = numba.get_num_threads()
    return (
        f"{model[1] if model else platform.machine()}, {threads} thread{'s' * (threads > 1)}; "
        f"Python {platform.python_version()}, {versions}"
    )


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])


def save(folder: Path, name: str, contents: Any) -> None:
    """Write text, JSON or a matplotlib figure, by the name's suffix."""
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / name) as file:
        if name.endswith(".png"):
            contents.savefig(file, format="png", dpi=110)
        else:
            file.write(
                (json.dumps(contents, indent=1) if name.endswith(".json") else contents).encode() + b"\n"
            )
    print(f"Wrote {folder / name}")


def figure(rows: int, columns: int, width: float, height: float, **settings: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    result = Figure(figsize=(width, height), layout="constrained")
    return result, result.subplots(rows, columns, **settings)
