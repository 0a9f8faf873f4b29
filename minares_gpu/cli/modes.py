"""Find the eigenpairs of K x = lambda M x that are smallest, or nearest to a number."""

from __future__ import annotations

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..core.libraries import to_host
from ..operators.operator import require_square
from ..preconditioners.table import preconditioner_names
from ..result import ConvergenceWarning
from . import device, report, signals, system


def add_arguments(parser: argparse.ArgumentParser) -> None:
    system.add_matrix_arguments(parser)
    add = parser.add_argument
    add("--mass", type=Path, metavar="FILE", help="M, as a matrix in those formats (default: the identity)")
    add("-k", type=int, default=6, help="the number of pairs (default: 6)")
    add("--sigma", type=float, help="find the eigenvalues nearest to this (default: the smallest)")
    add("--tol", type=float, default=0.0, help="the relative residual of a pair (default: rounding)")
    add("--maxiter", type=int, help="limit on the iterations")
    add("--time-limit", type=float, help="limit in seconds")
    add("--precondition", choices=preconditioner_names(), default="auto", help="(default: auto)")
    device.add_device(parser)
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write the vectors as columns, in a format of solve's",
    )
    add("--json", action="store_true", help="print the result as JSON")


def _read(arguments: argparse.Namespace, notes: list[str]) -> list[Any]:
    from . import formats

    hints = formats.Hints(*(getattr(arguments, name) for name in formats.Hints._fields))
    require_square("K", K := system.symmetric_matrix(arguments.matrix, hints, notes))
    M, modes = arguments.mass, arguments.near_nullspace
    return [
        K,
        M and system.symmetric_matrix(M, hints._replace(laplacian=False), notes),
        modes and formats.read_columns(modes, K.shape[0], hints, notes, "nullspace"),
    ]


def _table(values: Any, residuals: Any, has_mass: bool) -> str:
    """With a mass matrix, an eigenvalue is the square of an angular frequency."""
    frequencies = np.sqrt(np.maximum(values, 0)) / (2 * np.pi)
    lines = [f"{'':>4} {'eigenvalue':>17} {'residual':>9}" + f" {'frequency':>13}" * has_mass]
    for number, (value, residual, frequency) in enumerate(
        zip(values, residuals, frequencies, strict=True), 1
    ):
        lines.append(f"{number:>4} {value:>17.10e} {residual:>9.1e}" + f" {frequency:>13.6e}" * has_mass)
    return "\n".join(lines)


def run(arguments: argparse.Namespace) -> int:
    from ..eigen import eigsh
    from . import formats

    device.require(arguments.device)
    if output := arguments.output:
        sources = filter(None, (arguments.matrix, arguments.mass, arguments.near_nullspace))
        formats.check_output(output, [formats.source_of(path)[0] for path in sources])
        formats.solution_writer(output)
    notes: list[str] = []
    K, M, modes = (device.move(array, arguments.device) for array in _read(arguments, notes))
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The message is printed below.
        result = eigsh(
            K, arguments.k, M, arguments.sigma, "SA" if arguments.sigma is None else "LM", tol=arguments.tol,
            preconditioner=arguments.precondition, near_nullspace=modes, time_limit=arguments.time_limit,
            maxiter=arguments.maxiter, progress=sys.stderr.isatty(),
        )  # fmt: skip
    seconds = time.perf_counter() - started
    values = to_host(result.values)
    message = report.with_flags(result.message)
    if output:
        with signals.handling(signals.unwind, "SIGTERM", "SIGHUP"), formats.replacing(output) as file:
            formats.solution_writer(output)(file, to_host(result.vectors))
    if arguments.json:
        fields = {
            "converged": result.converged,
            "message": message,
            "method": result.method,
            "seconds": seconds,
        }
        print(
            json.dumps(
                fields | {"values": values.tolist(), "residuals": result.residuals.tolist(), "notes": notes}
            )
        )
    else:
        print(
            f"{message} It took {seconds:.3g} s.", _table(values, result.residuals, M is not None), sep="\n"
        )
        print(*(f"note: {note}\n" for note in notes), sep="", end="")
    return 0 if result.converged else 1
