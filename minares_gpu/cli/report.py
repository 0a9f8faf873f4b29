"""What `minares solve` prints."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ..core.libraries import to_host
from ..result import Result

_FIELDS = (
    "converged", "message", "method", "engine", "iterations", "matvecs", "r_norm", "ar_norm", "a_norm",
    "min_norm", "error", "cond", "preconditioner", "nullity",
)  # fmt: skip
_FLAGS = {
    r'\bM=("\w+"(?:(?:, | or )"\w+")*)': lambda match: "--precondition " + match[1].replace('"', ""),
    r"a better preconditioner M\b": "another --precondition",
    r'\b(nullspace|engine|assume|library)="(\w+)"': r"--\1 \2",
    r"\bPass damp\b": "Pass --damp",
    r"\bcheck=False": "--no-check",
    r"\bx0=result\.x": "--x0 and the file of -o",
    r"\b([Uu]se) minares\b": r"\1 --method minares",
    r"(?<![\w-])(?<!the )shift\b(?! and invert)": "--shift",
    r"(?<![\w-])(?:(?:ar_)?[rax]?tol|rcond|maxiter|time_limit|(?:near_)?nullspace|x0)\b(?!\[)": (
        lambda match: "--" + match[0].replace("_", "-")
    ),
}


def with_flags(message: str) -> str:
    """A message of the library's, with flags in the place of the options that it names."""
    for option, flag in _FLAGS.items():
        replacement: Any = flag
        message = re.sub(option, replacement, message)
    return message


def _x_norm(result: Result) -> float:
    return float(np.hypot.reduce(np.abs(to_host(result.x)).ravel(), initial=0))


def _fields(result: Result) -> dict[str, Any]:
    fields = {"status": result.status.name, **{name: getattr(result, name) for name in _FIELDS}}
    fields |= {"message": with_flags(result.message), "n": result.x.shape[0], "x_norm": _x_norm(result)}
    # JSON has no NaN and no infinity.
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in fields.items()}


def as_json(result: Result, seconds: float, notes: Sequence[str]) -> str:
    columns = result.columns and [_fields(column) for column in result.columns]
    attempts = [asdict(one) | {"outcome": with_flags(one.outcome)} for one in result.attempts]
    return json.dumps(
        _fields(result) | {"seconds": seconds, "notes": notes, "columns": columns, "attempts": attempts}
    )


def _figure(estimate: float | None) -> str:
    return "unknown" if estimate is None else f"{estimate:.1e}"


def as_text(result: Result, seconds: float, notes: Sequence[str]) -> str:
    helped = f" with {result.preconditioner}" if result.preconditioner else ""
    columns = f"{len(result.columns)} columns, " if result.columns else ""
    return (
        f"{result.status.name}: {with_flags(result.message)}\n"
        f"{result.method} on the {result.engine} engine{helped}: n = {result.x.shape[0]}, {columns}"
        f"{result.iterations} iterations, {result.matvecs} products, {seconds:.3g} s\n"
        f"||r|| = {result.r_norm:.6e}   ||Ar|| = {result.ar_norm:.6e}   ||x|| = {_x_norm(result):.6e}"
        f"{' (the least possible)' if result.min_norm else ''}\n"
        f"estimated error = {_figure(result.error)}   estimated condition number = {_figure(result.cond)}"
    ) + "".join(f"\nnote: {note}" for note in notes)


def attempts_as_text(result: Result) -> str:
    return "\n".join(
        f"attempt {number}: {one.preconditioner or 'no preconditioner'}"
        f"{f' by {one.library}' if one.library else ''}, "
        f"{one.iterations} iterations, "
        f"{one.seconds:.3g} s. {with_flags(one.outcome)}"
        for number, one in enumerate(result.attempts, 1)
    )
