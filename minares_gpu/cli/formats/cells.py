"""The cells of a text table, in one dialect: what separates them, and what marks the decimals."""

from __future__ import annotations

import csv
import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " ", "none": ""}
# These are the kinds of cell. A faulty cell is a missing or a mistyped number.
EMPTY, NUMERIC, WORDS, FAULTY = "entf"

# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
_COMMENT = re.compile(r"\s*(?:(?!#(?:N/A|[A-Z/0]+[!?])|#{3,}$)[#%]|//|\"?(?i:sep)=.\"?$)")
_MISSING = re.compile(r"(?i:#?n/?a|<na>|n\.a\.|null|none|missing|-+|\?+|\.|#[a-z/0]+[!?]|#+)")
_MISTYPED = re.compile(r"\(?[+-]?[.,]?\d[\d\s.,;|+-]*\)?%?|[+-]?\d+[.,]\d.*")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d\.\d\d\.\d{4}$")
_UNIT = r"[^\W\d][\w/*^²³·]*|[$€£¥°\ufffd]\w?"
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?\[([\[\s]*[-+.\d].*)\]\)?;?\s*", re.DOTALL)


class Dialect(NamedTuple):
    separator: str  # This is a key of SEPARATORS.
    decimal: str  # This is "point" or "comma".


class Row(NamedTuple):
    line: int
    cells: list[str]
    kinds: str  # There is one letter for each cell, except for empty cells at the end.


@functools.cache
def _number(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a real or complex number, perhaps with thousands, a currency or a unit."""
    mark, group = (r"\.", ",") if decimal == "point" else (",", r"\.")
    whole = rf"[1-9]\d{{0,2}}(?:[{group}'\u2019 ]\d{{3}})++(?!\d)|\d++"
    # Fortran writes D for E, and drops the letter before an exponent of three digits.
    exponent = r"(?:[eEdD][+-]?+\d++|[+-]\d{3}(?![\d.,ij]))?+"
    size = rf"(?:(?:(?:{whole})(?:{mark}\d*+)?+|{mark}\d++){exponent}|(?i:inf(?:inity)?+|nan))"
    imaginary = rf"[+-]?{size}(?: ?[+-] ?{size})?[ij]"
    return re.compile(
        rf"(?P<complex>{imaginary}|\({imaginary}\))|(?P<sign>[+-](?=[$€£¥])|)[$€£¥]? ?(?P<real>[+-]?{size})"
        rf"(?: *(?P<unit>(?<=[\d ])(?![eEdD][\d+-]*$)(?:{_UNIT})))?"
    )


def kind_of(cell: str, decimal: str) -> str:
    if not cell:
        return EMPTY
    if _number(decimal).fullmatch(cell):
        return NUMERIC
    if _DATE.match(cell):
        return WORDS
    return FAULTY if _MISSING.fullmatch(cell) or _MISTYPED.fullmatch(cell) else WORDS


def is_mistyped(cell: str) -> bool:
    """Whether a cell is a number but for one letter, as 1.2x, 12a, O.5 and 1e are. 2D and x1 are names."""
    digits, others = sum(map(str.isdigit, cell)), len(re.sub(r"(?<=\d)[eE](?=[+-]?\d)|[\d.,+-]", "", cell))
    is_name = bool(re.fullmatch(r"[^\W\d][.-]?\d+|\dD", cell)) and not re.fullmatch(r"[OoIl][.,]\d+", cell)
    return digits > 0 and others == 1 and not is_name and not _DATE.match(cell)


def parse(cell: str, decimal: str) -> tuple[complex, str | None]:
    """Return the value of a NUMERIC cell, and its unit."""
    match = _number(decimal).fullmatch(cell)
    assert match is not None
    text = match["complex"] or match["sign"] + match["real"]
    text = re.sub(r"[,'\u2019 ]" if decimal == "point" else r"[.'\u2019 ]", "", text).replace(",", ".")
    text = re.sub(r"[dD]|(?<=[\d.])(?=[+-]\d{3}(?![\d.ij]))", "e", text)
    return complex(re.sub(r"i(?=\)?$)", "j", text)) if match["complex"] else float(text), match["unit"]


def fault(cell: str) -> str:
    if not cell or _MISSING.fullmatch(cell):
        return "is not a number, but a missing value"
    if re.fullmatch(r"\([\d.,]+\)", cell):
        return "is in brackets, which could mean a negative number. Save it with a minus sign, or bare"
    return "is a percentage. Save it as a plain number" if cell.endswith("%") else "is not a number"


def lines_of(text: str) -> list[tuple[int, str]]:
    """Return the lines that are not blank, with their numbers.

    An array in Python's or MATLAB's notation is unwrapped.
    """
    if literal := _LITERAL.fullmatch(text):
        inner = literal[1]
        if "[" in inner:
            text = re.sub(r"\],?", "\n", inner.replace("\n", " ").replace("[", ""))
        else:  # Python wraps a long row, whereas a new line in MATLAB begins a new row.
            text = inner.replace(";", "\n") if ";" in inner or "=" in text else inner.replace("\n", " ")
    text = re.sub(r"^[ \t;,|\"]++$", "", text, flags=re.MULTILINE)
    return [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line and not _COMMENT.match(line)
    ]


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    if separator == "none":
        return ([re.sub(r'^[\s;"]+|[\s;,"]+$', "", line)] for line in lines)
    if separator == "space":
        return (re.findall(r'"[^"]*"|\S+', line) if '"' in line else line.split() for line in lines)
    mark = SEPARATORS[separator]
    return (
        next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if '"' in line else line.split(mark)
        for line in lines
    )


def rows_of(lines: list[tuple[int, str]], dialect: Dialect) -> list[Row]:
    is_number, rows = _number(dialect.decimal).fullmatch, []
    for (number, _), cells in zip(lines, _split([line for _, line in lines], dialect.separator), strict=True):
        cells = [cell.strip(" \t\"'=") for cell in cells]
        kinds = "".join([NUMERIC if is_number(cell) else kind_of(cell, dialect.decimal) for cell in cells])
        if kinds := kinds.rstrip(EMPTY):
            rows.append(Row(number, cells, kinds))
    return rows
