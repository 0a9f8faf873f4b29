"""Tells a file's format by its contents, whatever its name, and hands it to the right reader."""

from __future__ import annotations

import bz2
import gzip
import lzma
import math
import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import scipy.sparse as sp

from .binary import read_npy, read_npz
from .boeing import is_boeing, read_boeing
from .layouts import as_columns, as_matrix
from .limits import Rewindable, require_room
from .market import is_market, read_market
from .matlab import is_matlab, read_mat, read_mat_73
from .request import Hints, Request
from .solvers import is_petsc, read_petsc, without_ranges
from .tables import read_table
from .text import Text

_NOT_READ = {
    rb"\x89HDF": "it is an HDF5 file, which is not read. Save it as Matrix Market or .npz",
    rb"# Created by Octave": "it is in Octave's text format, which is not read. Save it again with save -v7",
    rb"\x80[\x02-\x05]": "it is a pickle, which is never loaded. Save it with save_npz or numpy.save",
    rb"\xd0\xcf\x11\xe0": "it is an Excel workbook, which is not read. Save it as CSV",
}
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY&SY": bz2.open, rb"\xfd7zXZ": lzma.open}
TITLES = 1000  # A table of columns may have this many lines with numbers beyond A's rows.
ROW = 1 << 15  # A row of such a table may take this many characters on average.


def _from_archive(stream: IO[bytes], request: Request) -> Any:
    """The collection packs name/name.mtx with name/name_b.mtx and other extras. It is read in place."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        paths = [path for path in members if path.suffix in (".mtx", ".rb") and not path.name.startswith(".")]
        ending = "" if request.role == "A" else f"_{request.role}"
        chosen = [path for path in paths if path.stem == path.parent.name + ending]
        chosen = chosen or [path for path in paths if path.stem.endswith(ending)]
        if len(chosen) != 1:
            kind = f"name{ending}.mtx" if ending else "matrix (name/name.mtx)"
            raise ValueError(f"it holds no single {kind}, but {', '.join(map(str, paths)) or 'no .mtx file'}")
        return _read(cast(IO[bytes], archive.extractfile(members[chosen[0]])), request, depth=2)


def _read(stream: IO[bytes], request: Request, depth: int = 0) -> Any:
    """`depth` counts the wrappings that have been taken off."""
    head = stream.read(4096)
    stream.seek(0)
    for magic, reason in _NOT_READ.items():
        if re.match(magic, head):
            raise ValueError(reason)
    for magic, unpack in _PACKED.items():
        if re.match(magic, head) and depth < 4:
            with unpack(stream) as unpacked:
                return _read(unpacked, request, depth + 1)
    if head[257:262] == b"ustar" and b"\0" in head[:257] and depth < 2:
        return _from_archive(stream, request)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(stream, request)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, request)
    if is_petsc(head):
        return read_petsc(stream, request)
    if is_matlab(head):
        return (read_mat_73 if head.startswith(b"MATLAB 7.3") else read_mat)(stream, request)
    return _read_text(Text(stream), request)


def _read_text(text: Text, request: Request) -> Any:
    if is_market(text.start):
        return read_market(text, request)
    if is_boeing(text.start):
        return read_boeing(text, request)
    if "\0" in text.start[:4096]:
        raise ValueError(
            "it is not text, nor a .npz, .npy, .mat or .tar.gz file; or it is truncated or damaged"
        )
    if re.match(
        r"\s*%.{0,3}matrixmarket|\s*%%[a-z]+ +(matrix|vector) +(coordinate|array)", text.start, re.IGNORECASE
    ):
        raise ValueError(
            "its banner is damaged. It must read like %%MatrixMarket matrix coordinate real symmetric"
        )
    if (size := request.size) is None:
        contents = text.read()
    else:
        contents = text.read(size + TITLES, size * ROW, f"the matrix has only {size} rows")
    if not contents.strip():
        raise ValueError("it is empty")
    return read_table(
        without_ranges(contents, request), request, as_matrix if request.role == "A" else as_columns
    )


def source_of(path: Path) -> tuple[Path, str | None]:
    """Return the file, and the variable that `file:name` picks in it."""
    name, colon, variable = path.name.rpartition(":")
    is_split = colon and name and variable.isidentifier() and not path.exists()
    return (path.with_name(name), variable) if is_split else (path, None)


def _load(given: Path, request: Request, notes: list[str] | None) -> Any:
    """Every fault of the file comes out as a ValueError that names it."""
    path, request.variable = source_of(given)
    try:
        with path.open("rb") as file:
            value = _read(file if file.seekable() else cast(IO[bytes], Rewindable(file)), request)
        if value.dtype.kind not in "biufc":
            raise ValueError(f"it holds values of type {value.dtype}, not numbers")
        if hasattr(value, "check_format"):
            value.check_format()  # SciPy's conversions trust the indices.
        if notes is not None:
            notes += [f"{path}: {note.replace('FILE:', f'{path}:')}." for note in request.notes]
        return value if sp.issparse(value) else value.astype(value.dtype.newbyteorder("="), copy=False)
    except (EOFError, zlib.error, gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile) as error:
        reason = f"it is truncated or damaged ({error})"
    except OSError as error:
        reason = error.strerror or f"it is truncated or damaged ({error})"
    except ValueError as error:
        reason = str(error).replace("FILE:", f"{path}:")
    except MemoryError:
        reason = "it needs more memory than there is"
    except Exception as error:  # The libraries' readers raise all sorts of errors on a damaged file.
        reason = f"it is truncated or damaged ({type(error).__name__}: {error})"
    raise ValueError(f"Cannot read {path}: {reason.rstrip('.')}.")


def read_matrix(path: Path, hints: Hints | None = None, notes: list[str] | None = None) -> Any:
    """Read a SciPy sparse matrix or a NumPy array. Where the file leaves a choice, add it to the `notes`."""
    return _load(path, Request("A", hints=hints or Hints()), notes)


def read_columns(
    path: Path,
    size: int | None = None,
    hints: Hints | None = None,
    notes: list[str] | None = None,
    role: str = "b",
) -> Any:
    """Read an array of shape (size,) from a row or a column, or one of shape (size, k).

    Null vectors may stay sparse.
    """
    value = _load(path, request := Request(role, size, hints=hints or Hints()), notes)
    if not request.fits(value.shape):
        raise ValueError(f"Cannot read {path}: {request.misfit(value.shape)}.")
    if value.ndim == 2 and value.shape[0] != size and (value.shape[0] == 1 or size is not None):
        value = value.T
        if notes is not None and value.shape[1] > 1:
            notes.append(f"{path}: each row is taken for a vector, because the matrix has {size} rows.")
    if sp.issparse(value) and not (role == "nullspace" and value.ndim == 2 and value.shape[1] > 1):
        require_room((), value.dtype.itemsize * math.prod(value.shape))
        value = value.toarray()
    return value.reshape(-1) if value.ndim < 2 or value.shape[1] == 1 else value
