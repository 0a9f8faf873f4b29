"""Matrix Market. SciPy reads it, but only once it is canonical: it would take 1,5 or 1.5D+03 for 1 or 1.5."""

from __future__ import annotations

import io
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from .request import Request
from .text import NUMBER, Text, plain_numbers, quoted

_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "integer", "complex", "pattern", "double", "unsigned-integer"),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
}
_HEADER = re.compile(r"\s*+%++[ \t]*+matrixmarket(?P<words>.*)(?:\s*+%.*+)*+\s*+(?P<sizes>.*)", re.IGNORECASE)
ENTRY = 256  # No entry of a sound file takes more characters than this.


class Header(NamedTuple):
    is_sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    end: int  # This is where the header ends in the text.
    indices: int  # Each entry has this many indices.


def is_market(text: str) -> bool:
    return _HEADER.match(text) is not None


def _header(text: str, request: Request) -> Header:
    match = _HEADER.match(text)
    assert match is not None
    words = match["words"].lower().split()
    if len(words) != len(_WORDS):
        raise ValueError("its banner must read like %%MatrixMarket matrix coordinate real symmetric")
    for word, (role, known) in zip(words, _WORDS.items(), strict=True):
        if word not in known:
            raise ValueError(f"its banner has the {role} {word!r}, which is not one of {', '.join(known)}")
    kind, layout, field, symmetry = words
    is_sparse, sizes = layout == "coordinate", match["sizes"].partition("%")[0].split()
    if not sizes:
        raise ValueError("it is truncated: it ends before the line with the sizes")
    if is_vector := kind == "vector" and len(sizes) == 1 + is_sparse:
        sizes.insert(1, "1")
    if len(sizes) != 2 + is_sparse or not all(size.isdecimal() for size in sizes):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise ValueError(f"the line {quoted(match['sizes'])} should give the numbers of {wanted}")
    rows, columns, *count = map(int, sizes)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"its banner says {symmetry}, but its size is {rows} x {columns}")
    dense = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}.get(
        symmetry, rows * (rows + 1) // 2
    )
    request.admit((rows, columns), 16 * count[0] if is_sparse else 8 * rows * columns)
    field = {"double": "real", "unsigned-integer": "integer"}.get(field, field)
    entries, indices = count[0] if is_sparse else dense, is_sparse * (2 - is_vector)
    return Header(is_sparse, field, symmetry, (rows, columns), entries, match.end(), indices)


def _body(text: str, header: Header, request: Request) -> str:
    """Return the entries, one to a line, after checking that each has the right form."""
    body = text[header.end :]
    body = re.sub(r"%.*", "", body) if "%" in body else body
    values = {"pattern": [], "integer": [r"[+-]?+\d++(?:\.0*+)?+"], "real": [NUMBER], "complex": [NUMBER] * 2}
    if header.field == "pattern":
        valued = rf"^([ \t]*+(?:\d++[ \t]++){{{header.indices}}})({NUMBER})[ \t]*+$"
        if {value for _, value in re.findall(valued, body, re.MULTILINE)} - {"1", "1.0"}:
            request.notes.append(
                "its banner says pattern, so each value counts as 1; say real there to use them"
            )
        body = re.sub(valued, r"\1", body, flags=re.MULTILINE)
    fields = [r"\d++"] * header.indices + values[header.field]
    entry = r"[ \t]++".join(fields)
    good = re.compile(rf"(?:\s*+{entry}[ \t]*+(?![^\n]))*+\s*+", re.ASCII).match(body)
    assert good is not None
    if good.end() < len(body):
        line, _, rest = body[good.end() :].partition("\n")
        number = text.count("\n", 0, header.end) + body.count("\n", 0, good.end()) + 1
        if not rest.strip() and len(line.split()) < len(fields):
            raise ValueError(f"it is truncated: line {number} breaks off at {quoted(line)}")
        wanted = f"{'a row, a column and ' * header.is_sparse}the value of a {header.field} matrix"
        raise ValueError(f"line {number} is {quoted(line)}, but should hold {wanted}")
    body = re.sub(r"\n\s++", "\n", body.strip())
    found = body.count("\n") + bool(body)
    if found != header.entries:
        fault = "it is truncated" if found < header.entries else "it is too long"
        raise ValueError(f"{fault}: its header promises {header.entries} entries, but it has {found}")
    body = re.sub(r"^\d++", r"\g<0> 1", body, flags=re.MULTILINE) if header.indices == 1 else body
    return plain_numbers(body, request.hints.decimal).replace("+", "")


def _counted_once(matrix: Any, header: Header, request: Request) -> Any:
    """The reader mirrors each entry, so one that the file has on both sides would count twice."""
    rows, columns = matrix.row[: header.entries], matrix.col[: header.entries]
    if not ((rows < columns).any() and (rows > columns).any()):
        return matrix
    places = sp.csr_array((rows != columns, (rows, columns)), header.shape)
    if not places.multiply(places.T).count_nonzero():
        return matrix
    stored = sp.csr_array((matrix.data[: header.entries], (rows, columns)), header.shape)
    image = {"symmetric": stored.T, "hermitian": stored.conj().T}.get(header.symmetry, -stored.T)
    if abs(stored - image).max() > 1e-12 * abs(stored).max():
        raise ValueError(f"its banner says {header.symmetry}, but it holds both triangles, and they differ")
    request.notes.append(
        f"its banner says {header.symmetry}, but it holds both triangles, so none is mirrored"
    )
    return stored


def read_market(source: Text, request: Request) -> Any:
    """A sparse or dense matrix."""
    header = _header(source.start, request)
    promise = f"its header promises {header.entries} entries, but it has more"
    text = source.read(header.entries + 1, ENTRY * header.entries, promise)
    body = _body(text, header, request)
    del text
    if not header.entries:
        return sp.coo_array(header.shape) if header.is_sparse else np.zeros(header.shape)
    layout, field = "coordinate" if header.is_sparse else "array", header.field.replace("integer", "real")
    sizes = " ".join(map(str, (*header.shape, header.entries)[: 2 + header.is_sparse]))
    canonical = f"%%MatrixMarket matrix {layout} {field} {header.symmetry}\n{sizes}\n{body}\n".encode()
    try:
        # SciPy is changing the default of `spmatrix`, and warns those who leave it out.
        choice = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
        matrix = scipy.io.mmread(io.BytesIO(canonical), **choice)
    except (ValueError, OverflowError) as error:
        if bad := re.match(r"Line (\d+): .*(index|range)", str(error)):
            raise ValueError(
                f"entry {int(bad[1]) - 2} lies outside its {header.shape[0]} x {header.shape[1]} matrix. "
                "Rows and columns count from 1"
            ) from None
        raise
    if header.is_sparse and header.symmetry != "general":
        return _counted_once(matrix, header, request)
    return matrix
