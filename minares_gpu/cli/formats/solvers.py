"""What other solvers write: PETSc's binary files, and hypre's IJ text."""

from __future__ import annotations

import re
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .request import Request

MATRIX, VECTOR = 1211216, 1211214  # A PETSc file begins with one of these, as a big-endian integer.
_RANGES = re.compile(r"\s*(\d+) (\d+) (\d+) (\d+) *\r?\n(?=\d+ \d+ \S+ *\r?\n)")


def _index_bytes(head: bytes) -> int:
    return next((size for size in (4, 8) if int.from_bytes(head[:size]) in (MATRIX, VECTOR)), 0)


def is_petsc(head: bytes) -> bool:
    return bool(_index_bytes(head))


def read_petsc(stream: IO[bytes], request: Request) -> Any:
    """The file does not say what its scalars are, so their size is told from the bytes that are left."""
    width = _index_bytes(stream.read(8))
    stream.seek(0)

    def integers(count: int) -> Any:
        if len(data := stream.read(count * width)) < count * width:
            raise ValueError("it is truncated")
        return np.frombuffer(data, f">i{width}").astype(np.int64)

    def scalars(count: int) -> Any:
        kinds = {4 * count: "f4", 16 * count: "c16", 8 * count: "f8"}
        if (kind := kinds.get(len(data := stream.read(16 * count + 1)))) is None:
            raise ValueError("it is truncated, or holds more than one PETSc object")
        return np.frombuffer(data, f">{kind}").astype(kind)

    kind, rows = integers(2).tolist()
    if kind == VECTOR:
        request.admit((rows,), 16 * rows)
        return scalars(rows)
    columns, entries = integers(2).tolist()
    request.admit((rows, columns), 24 * (rows * columns if entries < 0 else entries))
    if entries < 0:  # This marks a dense matrix.
        return scalars(rows * columns).reshape(rows, columns)
    indptr, indices = np.append(0, integers(rows).cumsum()), integers(entries)
    return sp.csr_array((scalars(entries), indices, indptr), (rows, columns))


def without_ranges(text: str, request: Request) -> str:
    """Turn hypre's IJ matrix, which is headed by its ranges, into a plain list of entries."""
    if request.role != "A" or not (ranges := _RANGES.match(text)):
        return text
    first, last, first_column, last_column = map(int, ranges.groups())
    if first > 1 or (first, last) != (first_column, last_column):
        raise ValueError(
            f"it holds only the rows {first} to {last} of a hypre matrix. Print it from one rank"
        )
    request.hints = request.hints._replace(layout="entries", index_base=first)
    request.notes.append("its first line is taken for hypre's ranges of rows and columns")
    return f"{text[ranges.end() :].rstrip()}\n{last} {last} 0\n"  # The zero keeps an empty last row.
