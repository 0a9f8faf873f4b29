"""A table of numbers in a text file, amid titles, units and labels, in whichever dialect it was saved.

Every dialect is tried. If those that make sense of the file differ, the report says which was taken and how
to pick the other; if nothing speaks for either, the file is refused.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .cells import (
    EMPTY,
    FAULTY,
    NUMERIC,
    SEPARATORS,
    WORDS,
    Dialect,
    Row,
    fault,
    is_mistyped,
    lines_of,
    parse,
    rows_of,
)
from .request import Request
from .text import quoted

_TOTAL = re.compile(r"(?i)(?:grand |sub)?(?:totals?|sum|summe|gesamt|somme|mean|average)\b.*")
_LABEL = re.compile(
    r"(?i)|(?:node|vertex|dof|row|knoten)?[ _]?(?:id|index|idx|no\.?|nr\.?|number|#)?|unnamed.*"
)
_BEGINS_NUMBER = re.compile(r"[-+(]?[.,]?\d(?!\d{3}-\d\d-)")  # The lookahead rules out a date.
SAMPLE = 200  # A dialect is first tried on this many lines, so that a wrong one fails quickly.


class Unreadable(ValueError):
    """The file cannot be read in one dialect.

    The user is shown the error of the dialect that understood the most cells.
    """

    def __init__(self, reason: str, merit: float = 0) -> None:
        super().__init__(reason)
        self.merit = merit


class Unmistakable(ValueError):
    """A fault of the file that no other dialect should explain away."""


class Table(NamedTuple):
    values: Any
    whole: Any  # This marks the values that were written as digits alone.
    names: list[str] | None  # These are the names of the columns, if a header has one for each.
    has_labels: bool  # A column of words has been left out on the left.
    # This counts the digits in the first rows' numbers. A wrong dialect takes some of them for part of a
    # label.
    digits: int = 0

    def without_first(self, *, row: bool = False, column: bool = False) -> Table:
        part = np.s_[int(row) :, int(column) :]
        return Table(
            self.values[part], self.whole[part], self.names and self.names[int(column) :], self.has_labels
        )

    def counts(self, *, across: bool = False) -> bool:
        """Whether its first column, or its first row, counts up from 0 or 1."""
        values, whole = (self.values[0], self.whole[0]) if across else (self.values[:, 0], self.whole[:, 0])
        return bool(whole.all() and values[0].real < 2 and (np.diff(values) == 1).all())

    def taking(self, columns: list[int]) -> Table:
        names = self.names and [self.names[j] for j in columns]
        return self._replace(values=self.values[:, columns], whole=self.whole[:, columns], names=names)

    def names_labels(self, column: int = 0) -> bool:
        """Whether the header says that the column holds labels."""
        if not self.names or not _LABEL.fullmatch(name := self.names[column]):
            return False
        values = self.values[:, column]
        return bool((values == values.round()).all() if name else not column and self.whole[:, 0].all())


def _numeric(row: Row) -> tuple[int, ...]:
    return tuple(j for j, kind in enumerate(row.kinds) if kind == NUMERIC)


def _is_title(row: Row, columns: tuple[int, ...], is_labelled: bool, is_last: bool = False) -> bool:
    """Whether a row outside the table is surely not a damaged one of it."""
    kinds = "".join(row.kinds[j : j + 1] or EMPTY for j in columns)
    numbers = [row.cells[j] for j in _numeric(row)]
    # The row is a rule, or says that the columns have no units.
    if len(row.kinds) > 1 and not "".join(row.cells).strip("-"):
        return True
    if FAULTY in kinds and WORDS not in kinds:
        return False
    cells = [row.cells[j] for j in columns if row.kinds[j : j + 1] not in ("", EMPTY, NUMERIC)]
    if cells and all(map(is_mistyped, cells)):
        return False
    has_fractions = any(not number.isdecimal() for number in numbers)
    if (
        is_last
        and len(row.kinds) == columns[-1] + 1
        and len(cells) == 1
        and has_fractions
        and EMPTY not in kinds
    ):
        return False  # All the row's other cells are numbers like those below it.
    if WORDS in kinds and not numbers:
        return True
    if row.kinds.lstrip(EMPTY)[0] == WORDS and not (is_labelled and NUMERIC in kinds and WORDS not in kinds):
        return True
    # These are the names that pandas and R give to columns.
    return (
        any(numbers == [str(first + j) for j in range(len(numbers))] for first in (0, 1))
        and WORDS not in kinds
    )


def _complaint(row: Row, columns: tuple[int, ...], merit: float) -> Unreadable:
    cells = [*row.cells, *[""] * (columns[-1] + 1 - len(row.cells))]
    for j in [*columns, *range(len(row.kinds))]:
        if (row.kinds[j : j + 1] != NUMERIC) if j in columns else row.kinds[j] == FAULTY:
            return Unreadable(f"line {row.line}, {quoted(cells[j])}, {fault(cells[j])}", merit)
    return Unreadable(
        f"line {row.line} has {len(_numeric(row))} numbers, but others have {len(columns)}", merit
    )


def _preamble(rows: list[Row], inside: list[int]) -> int:
    """Count the leading rows that belong to the title, up to a year or a count above the header."""
    for count, (before, after) in enumerate(itertools.pairwise(inside[:10]), 1):
        if after > before + 1:
            is_header = (
                set(rows[after - 1].kinds) <= {WORDS, EMPTY} and rows[after - 1].cells != rows[0].cells
            )
            are_titles = all(WORDS in rows[k].kinds or rows[k].cells[0].isdecimal() for k in inside[:count])
            return before + 1 if is_header and are_titles and 2 * count < len(inside) else 0
    return 0


def _body(rows: list[Row], is_sized: bool) -> tuple[list[Row], tuple[int, ...], Row | None]:
    """The rows of numbers, the places of the numbers in them, and the header.

    A known size vouches that no row of numbers has been taken for a title.
    """
    places = {kinds: _numeric(Row(0, [], kinds)) for kinds in {row.kinds for row in rows}}
    if not (tally := Counter(places[row.kinds] for row in reversed(rows) if places[row.kinds])):
        faulty = next((row for row in rows if FAULTY in row.kinds), None)
        raise (
            _complaint(faulty, (faulty.kinds.index(FAULTY),), 0)
            if faulty
            else Unreadable("it holds no numbers")
        )
    columns, count = tally.most_common(1)[0]
    inside, merit = [k for k, row in enumerate(rows) if places[row.kinds] == columns], count * len(columns)
    if FAULTY in (usual := rows[inside[len(inside) // 2]]).kinds:
        raise _complaint(usual, columns, merit / 2)
    if _TOTAL.fullmatch(rows[inside[-1]].cells[0]) and inside[1:]:
        rows = rows[: inside.pop()]
    if is_sized and (skipped := _preamble(rows, inside)):
        rows, inside = rows[skipped:], [k - skipped for k in inside if k >= skipped]

    titles, is_labelled, members = rows[: inside[0]], WORDS in usual.kinds[: columns[0]], set(inside)
    for k, row in enumerate(rows):
        if k < inside[0]:
            is_harmless = _is_title(row, columns, is_labelled, is_last=k == inside[0] - 1)
        elif k > inside[-1]:  # A row below the table is a remark.
            is_harmless = row.kinds.lstrip(EMPTY)[0] == WORDS and _is_title(row, columns, is_labelled)
        else:  # A header may be repeated within the table.
            is_harmless = k in members or any(row.cells == title.cells for title in titles)
        if not is_harmless:
            raise _complaint(row, columns, merit)
    # The last header row may hold units. R leaves out the name of the column of labels.
    is_counted = [rows[k].cells[0] for k in inside[:3]] == ["1", "2", "3"][: len(inside)]
    if (
        titles
        and not is_sized
        and not is_counted
        and titles[-1].kinds.rstrip(EMPTY) == NUMERIC * (len(columns) - 1)
    ):
        raise _complaint(titles[-1], columns, merit)  # It is no header, but a row without its last value.
    headers = [row for row in titles[-2:] if len(row.kinds) > columns[-1]]
    headers += [row for row in titles[-1:] if len(row.kinds) == columns[-1] and is_counted]
    return [rows[k] for k in inside], columns, headers[0] if headers else None


def _table(rows: list[Row], dialect: Dialect, is_sized: bool) -> Table:
    body, columns, header = _body(rows, is_sized)
    values, whole = [], []
    for j in columns:
        cells = [row.cells[j] for row in body]
        whole.append([cell.isdecimal() for cell in cells])
        try:
            values.append(
                [float(cell) for cell in cells]
                if dialect.decimal == "point"
                else [float(int(c)) for c in cells]
            )
        except (ValueError, OverflowError):
            numbers, units = zip(*(parse(cell, dialect.decimal) for cell in cells), strict=True)
            if len(set(units)) > 1:
                odd = next(
                    row
                    for row, unit in zip(body, units, strict=True)
                    if unit != Counter(units).most_common(1)[0][0]
                )
                reason = f"line {odd.line}, {quoted(odd.cells[j])}, is not a number in the unit of the others"
                raise Unreadable(reason, len(body) * len(columns)) from None
            values.append(list(numbers))
    after = {tuple(row.cells[columns[-1] + 1 :]) for row in body}
    if any(_BEGINS_NUMBER.match(cell) for cells in after for cell in cells):
        row, cell = next((r, c) for r in body for c in r.cells[columns[-1] + 1 :] if _BEGINS_NUMBER.match(c))
        raise Unreadable(f"line {row.line}, {quoted(cell)}, {fault(cell)}", len(body) / 2)
    if dialect.separator == "space" and len(after) > 1:
        raise Unreadable(
            "the words after its numbers differ, as if they were in different units", len(body) / 2
        )
    names, digits = None, sum(c.isdigit() for row in body[:SAMPLE] for j in columns for c in row.cells[j])
    if header is not None:
        cells = [""] * (columns[-1] + 1 - len(header.kinds)) + header.cells
        names = [cells[j] for j in columns]
    return Table(np.array(values).T, np.array(whole).T, names, WORDS in body[0].kinds[: columns[0]], digits)


class _Reading(NamedTuple):
    dialect: Dialect
    table: Table
    value: Any
    notes: list[str]

    def __str__(self) -> str:
        first = ", ".join(f"{number:g}" for number in self.table.values[0, :3])
        return f"{self.table.values.shape[1]} to a row, beginning with {first}"

    def flag(self, other: _Reading) -> str:
        if self.dialect.decimal != other.dialect.decimal and self.dialect.separator in (
            "none",
            other.dialect.separator,
        ):
            return f"--decimal {self.dialect.decimal}"
        return f"--separator {self.dialect.separator}"


def _dialects(text: str) -> list[Dialect]:
    decimals = ["point", "comma"] if re.search(r",\d|\d,|\.\d{3}(?!\d)", text) else ["point"]
    present = [
        name for name, mark in SEPARATORS.items() if mark in text or (name == "space" and "\t" in text)
    ]
    pairs = itertools.product(present, decimals)
    return [Dialect(*pair) for pair in pairs if pair != ("comma", "comma") or '"' in text]


def _rank(reading: _Reading, text: str) -> tuple[int, ...]:
    """Rank one reading of the file. The reading with the lowest rank is taken."""
    (separator, decimal), table = reading.dialect, reading.table
    is_wide = table.values.shape[1] > 1
    is_named = (is_wide or table.has_labels) and table.names is not None
    is_indented = separator == "comma" and not re.search(r"^(?!,).*,\d", text, re.MULTILINE) and "\n," in text
    is_loose = separator in ("comma", "space") and table.has_labels and bool(re.search(r"[;|\t]", text))
    return (
        is_loose,
        not is_named,
        -table.digits,
        not is_indented,
        separator == "comma" and is_wide,
        decimal == "comma",
    )


def _is_open(best: _Reading, other: _Reading) -> bool:
    """Whether nothing speaks for one reading over the other."""
    if other.dialect.separator == "comma" and best.table.names is None:
        return other.table.values.shape[1] == 2 and len(other.table.values) > 1 and other.table.counts()
    return False


def read_table(text: str, request: Request, interpret: Callable[[Table, Request], Any]) -> Any:
    """`interpret` makes what is wanted of a table, or raises a ValueError."""
    lines, readings, failures = lines_of(text), list[_Reading](), list[Unreadable]()
    text, hints = "\n".join(line for _, line in lines), request.hints
    if any(len(line) > 2**20 + 64 * (request.size or len(lines)) for _, line in lines):
        raise ValueError("it is too long: one line has more than a million characters")
    dialects = _dialects(text)
    if len(lines) > 4 * SAMPLE:
        sample = lines[len(lines) // 2 :][:SAMPLE]
        dialects = [
            one for one in dialects if any(NUMERIC in row.kinds for row in rows_of(sample, one))
        ] or dialects
    for dialect in dialects:
        own = Request(request.role, request.size, None, hints)
        try:
            table = _table(rows_of(lines, dialect), dialect, request.size is not None)
            try:
                readings.append(_Reading(dialect, table, interpret(table, own), own.notes))
            except Unmistakable:
                raise
            except ValueError as error:
                raise Unreadable(str(error), table.values.size + 0.5) from None
        except Unreadable as failure:
            failures.append(failure)
    if not readings:
        raise ValueError(str(max(failures, key=lambda failure: failure.merit)))

    for field, hint in enumerate((hints.separator, hints.decimal)):
        readings = [reading for reading in readings if reading.dialect[field] == hint] or readings
    best, *others = sorted(readings, key=lambda reading: _rank(reading, text))
    others = [
        other for other in others if not np.array_equal(other.table.values, best.table.values, equal_nan=True)
    ]
    for other in others:
        is_grouped = other.dialect.decimal == "comma" and other.dialect.separator == best.dialect.separator
        if _is_open(best, other) or (is_grouped and best.dialect.separator != "comma" and _has_commas(text)):
            raise ValueError(
                f"its commas could mark decimals or thousands, or separate two columns. It reads as "
                f"{best} with {best.flag(other)}, and as {other} with {other.flag(best)}"
            )
    request.notes += best.notes
    if others:
        request.notes.append(f"it is read as {best}; {others[0].flag(best)} reads it as {others[0]}")
    return best.value


def _has_commas(text: str) -> bool:
    return re.search(r"\d,\d{3}", text) is not None
