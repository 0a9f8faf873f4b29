"""The command `minares`. Its exit status is 0 if converged, 1 if not, and 2 for bad input."""

from __future__ import annotations

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .signals import BROKEN_PIPE, INTERRUPTED, handling

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: object) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)  # type: ignore[arg-type]

    def _parse_optional(self, argument: str) -> object:  # type: ignore[override]
        """Take -1e-3 for a number: argparse knows only -1 and -0.001."""
        return (
            None
            if argument[:1] == "-" and argument[1:2] in [*"0123456789."]
            else super()._parse_optional(argument)
        )

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _run(argv: Sequence[str] | None) -> int:
    # An exception in the midst of NumPy's import would come out as a broken installation.
    with handling(signal.SIG_DFL, "SIGINT"):
        from . import compile, demo, info, modes, solve

    parser = _Parser(
        prog="minares", description="Solve symmetric systems that may be indefinite or singular."
    )
    parser.add_argument("--version", action="version", version=f"minares-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in {
        "demo": demo,
        "solve": solve,
        "modes": modes,
        "info": info,
        "compile": compile,
    }.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    return arguments.run(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    try:
        try:
            return _run(argv)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except BrokenPipeError:  # The reader has seen enough, and the interpreter must not flush once more.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        print(f"minares: error: {' '.join(str(error).split()) or 'Out of memory.'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("minares: interrupted", file=sys.stderr)
        return INTERRUPTED
