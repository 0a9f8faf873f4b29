"""The Rutherford-Boeing format, and the Harwell-Boeing one that it extends: columns on punched cards."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .request import Request
from .text import NUMBER, Text, plain_numbers

_HEADER = re.compile(
    r".*\n(?P<cards>[ \d]+)\n *(?P<kind>[rcipq][suhzr][ae]) +(?P<sizes>\d+ +\d+ +\d+).*\n(?P<formats>.*)\n",
    re.IGNORECASE,
)
_FORMAT = re.compile(r"\((?:-?\d+P *,? *)?(\d*) *\(?(?:\d+P)?[IEDFG]S?(\d+)", re.IGNORECASE)


def is_boeing(text: str) -> bool:
    return _HEADER.match(text) is not None


def _numbers(cards: list[str], width: int, count: int, what: str, *, exact: bool = True) -> Any:
    """Read fixed-width numbers.

    Blanks separate them unless a field is full, and some writers make the fields narrower than their header
    says.
    """
    fields = " ".join(cards).split()
    if len(fields) < count or not all(re.fullmatch(NUMBER, field) for field in fields):
        pieces = (
            card[start : start + width].strip() for card in cards for start in range(0, len(card), width)
        )
        fields = [piece.replace(" ", "") for piece in pieces if piece]
    if len(fields) < count or (exact and len(fields) > count):
        fault = "it is truncated" if len(fields) < count else "it is too long"
        raise ValueError(f"{fault}: its header promises {count} {what}, but it has {len(fields)}")
    try:
        return np.array(plain_numbers(" ".join(fields[:count])).split(), float)
    except ValueError:
        raise ValueError(f"its {what} are not all numbers") from None


def read_boeing(source: Text, request: Request) -> Any:
    """Read the matrix, or the right-hand sides that a Harwell-Boeing file may have after it."""
    header: Any = _HEADER.match(source.start)
    (field, symmetry, storage), formats = header["kind"].lower(), _FORMAT.findall(header["formats"])
    rows, columns, entries = map(int, header["sizes"].split())
    counts = [*map(int, header["cards"].split()), 0][1:5]
    if storage == "e" or field == "q":
        raise ValueError("it holds unassembled elements, or a pattern without its values, which are not read")
    if len(counts) < 4 or len(formats) < 2 + (field != "p"):
        raise ValueError("its Rutherford-Boeing header is damaged: it lacks a count of lines, or a format")
    request.admit((rows, columns), 16 * entries)
    most = min(sum(counts), columns + 1 + 3 * entries + counts[3])
    cards = source.read(most + 5, 256 * most, f"its header promises {sum(counts)} lines")[
        header.end() :
    ].split("\n")
    extra = cards.pop(0).split() if counts[3] else []
    ends, widths, parts = np.cumsum([0, *counts]), [int(width) for _, width in formats], 1 + (field == "c")

    def section(place: int, count: int, what: str) -> Any:
        own = cards[ends[place] : ends[place + 1]]
        return _numbers(own, widths[min(place, len(widths) - 1)], count, what, exact=place < 3)

    if request.role != "A" and extra[:1] and extra[0][0] in "Ff":
        values = section(3, parts * rows * int(extra[1]), "values of b")
        return (values.view(complex) if field == "c" else values).reshape(-1, rows).T
    indptr, indices = (
        section(*part).astype(np.int64) - 1 for part in [(0, columns + 1, "pointers"), (1, entries, "rows")]
    )
    values = np.ones(entries) if field == "p" else section(2, parts * entries, "values")
    matrix = sp.csc_array(
        (values.view(complex) if field == "c" else values, indices, indptr), (rows, columns)
    )
    matrix.check_format()
    if symmetry in "ur":
        return matrix
    strict = matrix - sp.diags_array(matrix.diagonal())
    return matrix + {"s": strict.T, "h": strict.conj().T, "z": -strict.T}[symmetry]
