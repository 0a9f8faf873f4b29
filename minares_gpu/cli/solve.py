"""Solve the system in a file, or the least-squares problem if the matrix is rectangular."""

from __future__ import annotations

import argparse
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.libraries import to_host
from ..core.options import CHOICES, ENGINES, LanczosOptions
from ..driver.prepared import PreparedSolver, parse_options
from ..methods import METHODS
from ..plot import draw_history, require_matplotlib
from ..preconditioners.table import preconditioner_names
from ..result import Result, Status
from . import device, report, signals, system

_NUMBERS = {
    "rtol": (float, "stop when ||r|| <= RTOL ||b|| (default: 1.5e-8 in double precision)"),
    "atol": (float, "stop when ||r|| <= ATOL"),
    "xtol": (float, "go on until the estimated relative error of x is at most XTOL"),
    "ar_rtol": (float, "stop when ||Ar|| <= AR_RTOL ||Ab||"),
    "ar_atol": (float, "stop when ||Ar|| <= AR_ATOL"),
    "rcond": (float, "let A count as singular once ||Ar|| <= RCOND ||A|| ||r||"),
    "shift": (float, "solve (A - SHIFT I) x = b"),
    "maxiter": (int, "limit on the iterations (default: 10 n, and at least 100)"),
    "time_limit": (float, "limit in seconds"),
}
PLOTTED = 8  # At most so many columns are plotted.
_PLOT_FORMATS = ("png", "svg", "pdf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    system.add_arguments(parser)
    add = parser.add_argument
    add("--method", choices=list(METHODS), default="minares", help="(default: minares)")
    for name, (kind, text) in _NUMBERS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=text)
    add("--precondition", choices=preconditioner_names(), help="auto is the fastest way to the answer")
    add("--assume", choices=CHOICES["assume"], help="your word that A has no null space to look for")
    add("--library", choices=CHOICES["library"], help="to factorise with (default: the fastest installed)")
    add("--damp", type=float, help="minimise ||b - A x||^2 + DAMP^2 ||x||^2, as for a rectangular A")
    add("--no-check", action="store_true", help="do not check that A is Hermitian")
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
    add("--verbose", action="store_true", help="also print what was tried, and why it was left")
    add("--plot", type=Path, metavar="FILE", help="plot the convergence, as .png, .svg or .pdf")


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _NUMBERS if (value := getattr(arguments, name)) is not None}
    return options | {
        "M": arguments.precondition,
        "assume": arguments.assume,
        "library": arguments.library,
        "check": not arguments.no_check,
        "engine": arguments.engine,
        "history": arguments.plot is not None,
        "progress": sys.stderr.isatty(),
    }


@contextmanager
def _naming_flags() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(report.with_flags(str(error))) from None


def _check_before_reading(arguments: argparse.Namespace) -> None:
    from . import formats

    with _naming_flags():
        parse_options("minares solve", _options(arguments), tuple(LanczosOptions.__annotations__))
    device.require(arguments.device)
    if arguments.engine == "cuda" and arguments.device != "cuda":
        raise ValueError("--engine cuda needs --device cuda.")
    for path in filter(None, (arguments.output, arguments.plot)):
        formats.check_output(path, system.sources(arguments))
    if arguments.output:
        formats.solution_writer(arguments.output)
    if arguments.plot:
        if arguments.plot.suffix[1:].lower() not in _PLOT_FORMATS:
            raise ValueError(f"Cannot write {arguments.plot}: its name must end in .png, .svg or .pdf.")
        require_matplotlib()


def _write(arguments: argparse.Namespace, result: Result) -> None:
    from . import formats

    if arguments.output:
        with formats.replacing(arguments.output) as file:
            formats.solution_writer(arguments.output)(file, to_host(result.x))
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure()
        shown = (result.columns or (result,))[:PLOTTED]
        draw_history(
            figure, shown, [f"column {j}" for j in range(len(shown))] if result.columns else [result.method]
        )
        with formats.replacing(arguments.plot) as file:
            figure.savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=150)


def _how_to_go_on(arguments: argparse.Namespace) -> str:
    if not arguments.output:
        return "Interrupted. With -o, the iterate would have been kept, to go on from with --x0."
    # A first guess may hold null vectors, which only --nullspace takes out again.
    nullspace = "" if arguments.nullspace else " --nullspace auto"
    return (
        f"Interrupted, and the iterate is in {arguments.output}. To go on from it, repeat the command with "
        f"--x0 {shlex.quote(str(arguments.output))}{nullspace} and another -o."
    )


def _least_squares(arguments: argparse.Namespace, A: Any, b: Any) -> Result:
    from ..least_squares.interface import OPTIONS, solve_least_squares

    names = {*_NUMBERS, "x0", "nullspace", "near_nullspace", "assume", "plot"} - set(OPTIONS)
    unused = [name for name in sorted(names) if getattr(arguments, name) is not None]
    if unused or arguments.method != "minares":
        flag = "--" + [*unused, "method"][0].replace("_", "-")
        raise ValueError(f"A has shape {A.shape}, and a least-squares problem does not take {flag}.")
    options = {
        name: value for name, value in _options(arguments).items() if name in OPTIONS and value is not None
    }
    with _naming_flags():
        return solve_least_squares(A, b, arguments.damp or 0.0, options)


def run(arguments: argparse.Namespace) -> int:
    _check_before_reading(arguments)
    *arrays, notes = system.read(arguments)
    A, b, x0, nullspace, modes = (device.move(array, arguments.device) for array in arrays)
    interruption, started = signals.Interruption(), time.perf_counter()
    options = _options(arguments) | {
        "nullspace": nullspace,
        "near_nullspace": modes,
        "monitor": lambda step: interruption.happened,
    }
    is_rectangular = A.shape[0] != A.shape[1] or arguments.damp is not None
    fitted = _least_squares(arguments, A, b) if is_rectangular else None
    with signals.handling(interruption, "SIGINT"):
        with _naming_flags():
            result = fitted or PreparedSolver(A, arguments.method, options).solve(b, x0)
        seconds = time.perf_counter() - started
        with signals.handling(signals.unwind, "SIGTERM", "SIGHUP"):
            _write(arguments, result)
    if is_stopped := result.status is Status.STOPPED:
        result, notes = replace(result, message="Stopped by Ctrl-C."), [*notes, _how_to_go_on(arguments)]
    print((report.as_json if arguments.json else report.as_text)(result, seconds, notes))
    if arguments.verbose and not arguments.json:
        print(report.attempts_as_text(result))
    return signals.INTERRUPTED if is_stopped else 0 if result.converged else 1
