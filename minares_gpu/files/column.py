"""A column of numbers in a text or CSV file."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .text import MAGNITUDE, NUMBER, plain_numbers, quoted

_COMPLEX = rf"{NUMBER}(?:[+-]{MAGNITUDE})?[ij]"
_VALUE = re.compile(rf"{NUMBER}|{_COMPLEX}|\({_COMPLEX}\)", re.ASCII)
_BRACKETED = re.compile(rf"\({NUMBER}\)")  # how a spreadsheet may show a negative number
_COMMENT = re.compile(r"(?!#(?:N/A|[A-Z/0]+[!?])$)[#%].*|(?i:sep)=.")  # but #DIV/0! is a cell
_NUMERIC = re.compile(r"[+-]?[.,]?\d[\d\s.,;+-]*|[+-]?\d+[.,]\d.*")


def _cell(line: str) -> str:
    """A line without the quotes and empty cells that a spreadsheet puts around its one value."""
    return re.sub(r'^[\s;"]+|[\s;,"]+$', "", line)


def _is_header(cell: str) -> bool:
    """Anything that is not a number, nor a mistyped one."""
    return not (_VALUE.fullmatch(cell) or _NUMERIC.fullmatch(cell.strip("()")))


def _is_numbered(cells: list[str]) -> bool:
    """Whether each line starts with its own number and a comma, as an exported table's do."""
    labels = [cell.partition(",")[0] for cell in cells if "," in cell]
    return len(cells) > 1 and any(labels == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _fault(cell: str) -> str:
    if _BRACKETED.fullmatch(cell):
        return "is in brackets, which could mean a negative number. Save it with a minus sign, or bare"
    if len(re.findall(NUMBER, cell)) > 1 and re.search(r"[\s,;]", cell):
        return "has several values, but only one column is read"
    return "is not a number"


def read_column(text: str) -> Any:
    """One value to a line, under an optional header; or all on one line."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    rows = [(number, _cell(line)) for number, line in lines if _cell(line) and not _COMMENT.fullmatch(line)]
    if len(rows) == 1 and not _VALUE.fullmatch(rows[0][1]):
        number, line = rows[0]
        separator = r"\s*;\s*" if ";" in line else r",?\s+" if re.search(r"\s", line) else ","
        if all(_VALUE.fullmatch(_cell(cell)) for cell in re.split(separator, line)):
            rows = [(number, _cell(cell)) for cell in re.split(separator, line)]
    titles = ""
    if rows and _is_header(rows[0][1]):
        titles = lines[rows.pop(0)[0] - 1][1]
    if not rows:
        raise ValueError("it holds no numbers")
    cells = [cell for _, cell in rows]
    if all("," in cell for cell in cells) and (
        _is_numbered(cells) or "," in re.sub(r'".*?"', "", titles).rstrip(",")
    ):
        raise ValueError(
            f"it seems to have two columns, as in {quoted(cells[0])}. Save only that of the values"
        )
    for number, cell in rows:
        if not _VALUE.fullmatch(cell):
            raise ValueError(f"line {number}, {quoted(cell)}, {_fault(cell)}")
    numbers = plain_numbers("\n".join(cells)).split("\n")
    if any(number.rstrip(")")[-1] in "ij" for number in numbers):
        return np.array([complex(re.sub(r"i(?=\)?$)", "j", number)) for number in numbers])
    return np.array([float(number) for number in numbers])
