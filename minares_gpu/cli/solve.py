"""Solve the system in a file."""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.operators import normalise, require_square
from ..libraries import to_host
from ..methods import METHODS
from ..options import ENGINES, PRECONDITIONERS, LanczosOptions, parse
from ..plot import draw_history, require_matplotlib
from ..result import Result
from ..solver import quiet_solver
from . import device

_NUMBERS = {
    "rtol": (float, "stop when ||r|| <= RTOL ||b|| (default: 1.5e-8 in double precision)"),
    "atol": (float, "stop when ||r|| <= ATOL"),
    "ar_rtol": (float, "stop when ||Ar|| <= AR_RTOL ||Ab||"),
    "ar_atol": (float, "stop when ||Ar|| <= AR_ATOL"),
    "rcond": (float, "let A count as singular once ||Ar|| <= RCOND ||A|| ||r||"),
    "shift": (float, "solve (A - SHIFT I) x = b"),
    "maxiter": (int, "limit on the iterations (default: 10 n, and at least 100)"),
    "time_limit": (float, "limit in seconds"),
}
_PLOT_FORMATS = ("png", "svg", "pdf")
_FIELDS = (
    "converged",
    "message",
    "method",
    "engine",
    "iterations",
    "matvecs",
    "r_norm",
    "ar_norm",
    "a_norm",
    "min_norm",
    "error",
    "cond",
    "preconditioner",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("matrix", type=Path, help="A, as .mtx, .mtx.gz, .npz, .npy, .mat or a SuiteSparse .tar.gz")
    add(
        "--rhs",
        type=Path,
        metavar="FILE",
        help="b, in those formats or as a text or CSV column (default: ones)",
    )
    add("--method", choices=list(METHODS), default="minares", help="(default: minares)")
    for name, (kind, text) in _NUMBERS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=text)
    add("--precondition", choices=PRECONDITIONERS, help="auto is the fastest way to the answer")
    add("--no-check", action="store_true", help="do not probe that A is Hermitian")
    add("--engine", choices=ENGINES, default="auto", help="(default: auto)")
    device.add_device(parser)
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="write x, as .npy, .mtx, .mtx.gz, .mat, .txt or .csv",
    )
    add("--json", action="store_true", help="print the result as JSON")
    add("--plot", type=Path, metavar="FILE", help="plot the convergence, as .png, .svg or .pdf")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _NUMBERS if (value := getattr(arguments, name)) is not None}
    return options | {
        "M": arguments.precondition,
        "check": not arguments.no_check,
        "engine": arguments.engine,
        "history": arguments.plot is not None,
        "progress": sys.stderr.isatty(),
    }


def _check_before_reading(arguments: argparse.Namespace) -> None:
    from .. import files

    parse("minares solve", _options(arguments), tuple(LanczosOptions.__annotations__))
    device.require(arguments.device)
    if arguments.engine == "cuda" and arguments.device != "cuda":
        raise ValueError("--engine cuda needs --device cuda.")
    for path in filter(None, (arguments.output, arguments.plot)):
        files.check_output(path, filter(None, (arguments.matrix, arguments.rhs)))
    if arguments.output:
        files.solution_writer(arguments.output)
    if arguments.plot:
        if arguments.plot.suffix[1:].lower() not in _PLOT_FORMATS:
            raise ValueError(f"Cannot write {arguments.plot}: its name must end in .png, .svg or .pdf.")
        require_matplotlib()


def _write(arguments: argparse.Namespace, result: Result) -> None:
    from .. import files

    if arguments.output:
        with files.replacing(arguments.output) as file:
            files.solution_writer(arguments.output)(file, to_host(result.x))
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure()
        draw_history(figure, [result], [result.method])
        with files.replacing(arguments.plot) as file:
            figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=150)


def _figure(estimate: float | None) -> str:
    return "unknown" if estimate is None else f"{estimate:.1e}"


def _report(result: Result, seconds: float, as_json: bool) -> str:
    x = to_host(result.x)
    x_norm = float(np.hypot.reduce(np.abs(x), initial=0))
    if as_json:
        fields = {"status": result.status.name, **{name: getattr(result, name) for name in _FIELDS}}
        fields |= {"n": x.size, "x_norm": x_norm, "seconds": seconds}
        # JSON has no NaN and no infinity.
        return json.dumps(
            {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()}
        )
    helped = f" with {result.preconditioner}" if result.preconditioner else ""
    return (
        f"{result.status.name}: {result.message}\n"
        f"{result.method} on the {result.engine} engine{helped}: n = {x.size}, "
        f"{result.iterations} iterations, {result.matvecs} products, {seconds:.3g} s\n"
        f"||r|| = {result.r_norm:.6e}   ||Ar|| = {result.ar_norm:.6e}   ||x|| = {x_norm:.6e}"
        f"{' (the least possible)' if result.min_norm else ''}\n"
        f"estimated error = {_figure(result.error)}   estimated condition number = {_figure(result.cond)}"
    )


def run(arguments: argparse.Namespace) -> int:
    from .. import files

    _check_before_reading(arguments)
    A = normalise("A", files.read_matrix(arguments.matrix))
    require_square("A", A)
    b = np.ones(A.shape[0]) if arguments.rhs is None else files.read_vector(arguments.rhs)
    if b.size != A.shape[0]:
        raise ValueError(f"{arguments.rhs} has {b.size} values, but the matrix has {A.shape[0]} rows.")
    A, b = device.move(A, arguments.device), device.move(b, arguments.device)
    started = time.perf_counter()
    try:
        result = quiet_solver(A, arguments.method, **_options(arguments))(b)
    except ValueError as error:
        raise ValueError(str(error).replace("check=False", "--no-check")) from None
    seconds = time.perf_counter() - started
    _write(arguments, result)
    print(_report(result, seconds, arguments.json))
    return 0 if result.converged else 1
