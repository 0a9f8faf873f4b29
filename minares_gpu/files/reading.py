"""Tells a file's format by its contents, whatever its name, and hands it to the right reader."""

from __future__ import annotations

import gzip
import io
import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

import scipy.sparse as sp

from .binary import read_mat, read_npy, read_npz
from .column import read_column
from .limits import read_all
from .market import is_market, read_market
from .text import decode

_RUTHERFORD = (
    "it is in the Rutherford-Boeing format, which is not read. Use the Matrix Market or MATLAB version"
)
_NOT_READ = {
    b"MATLAB 7.3": "it is a MATLAB 7.3 file, which is not read. Save it again with save(name, 'A', '-v7')",
    b"\x89HDF": "it is an HDF5 file, which is not read. Save it as Matrix Market or .npz",
    b"# Created by Octave": "it is in Octave's text format, which is not read. Save it again with save -v7",
    b"\x80": "it is a pickle, which is never loaded. Save it with scipy.sparse.save_npz or numpy.save",
    b"BZh": "it is compressed with bzip2, which is not read. Unpack it, or use gzip",
    b"\xfd7zXZ": "it is compressed with xz, which is not read. Unpack it, or use gzip",
    b"\xd0\xcf\x11\xe0": "it is an Excel workbook, which is not read. Save it as CSV",
}
# The third line of the header starts with the type of the matrix, and has its sizes.
_RUTHERFORD_HEADER = re.compile(r".*\n[ \d]+\n[rcipq][suhzr][ae] +\d+ +\d+", re.IGNORECASE)


def _from_archive(stream: IO[bytes], wanted: str) -> Any:
    """The collection packs name/name.mtx with name/name_b.mtx and other extras. It is read in place."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        members = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        paths = [path for path in members if path.suffix in (".mtx", ".rb") and not path.name.startswith(".")]
        ending = "_b" if wanted == "b" else ""
        chosen = [path for path in paths if path.stem == path.parent.name + ending]
        chosen = chosen or [path for path in paths if path.stem.endswith(ending)]
        if len(chosen) != 1:
            kind = "right-hand side (name_b.mtx)" if wanted == "b" else "matrix (name/name.mtx)"
            raise ValueError(f"it holds no single {kind}, but {', '.join(map(str, paths)) or 'no .mtx file'}")
        return _read(cast(IO[bytes], archive.extractfile(members[chosen[0]])), wanted, nested=True)


def _read(stream: IO[bytes], wanted: str, *, nested: bool = False) -> Any:
    head = stream.read(4096)
    stream.seek(0)
    for magic, reason in _NOT_READ.items():
        if head.startswith(magic):
            raise ValueError(reason)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(stream) as unpacked:
            return _read(cast(IO[bytes], unpacked), wanted, nested=nested)
    if head[257:262] == b"ustar" and not nested:
        return _from_archive(stream, wanted)
    if head.startswith(b"\x93NUMPY"):
        return read_npy(stream)
    if head.startswith(b"PK"):
        return read_npz(stream, wanted)
    if head.startswith(b"MATLAB "):
        return read_mat(stream, wanted)

    start = decode(head)
    if is_market(start):
        return read_market(stream)
    if _RUTHERFORD_HEADER.match(start):
        raise ValueError(_RUTHERFORD)
    if not start.strip() and len(head) < 4096:
        raise ValueError("it is empty")
    if wanted == "b" and "\0" not in start:
        return read_column(decode(read_all(stream)))
    raise ValueError(
        "it has no %%MatrixMarket banner on its first line, and is not a .npz, .npy, .mat (version 5 to 7) "
        "or .tar.gz file"
    )


def _load(path: Path, wanted: str) -> Any:
    """Every fault of the file comes out as a ValueError that names it."""
    try:
        with path.open("rb") as file:
            value = _read(file if file.seekable() else io.BytesIO(read_all(file)), wanted)
        if value.dtype.kind not in "biufc":
            raise ValueError(f"it holds values of type {value.dtype}, not numbers")
        return value if sp.issparse(value) else value.astype(value.dtype.newbyteorder("="), copy=False)
    except (EOFError, zlib.error, gzip.BadGzipFile, tarfile.TarError, zipfile.BadZipFile) as error:
        reason = f"it is truncated or damaged ({error})"
    except OSError as error:
        reason = error.strerror or f"it is truncated or damaged ({error})"
    except ValueError as error:
        reason = str(error)
    except MemoryError:
        reason = "it needs more memory than there is"
    except Exception as error:  # the libraries' readers raise all sorts on a damaged file
        reason = f"it is truncated or damaged ({type(error).__name__}: {error})"
    raise ValueError(f"Cannot read {path}: {reason.rstrip('.')}.")


def read_matrix(path: Path) -> Any:
    """A SciPy sparse matrix or a NumPy array."""
    return _load(path, "A")


def read_vector(path: Path) -> Any:
    """A NumPy array of one dimension, from a row or a column."""
    value = _load(path, "b")
    if value.ndim > 2 or (value.ndim == 2 and 1 not in value.shape):
        raise ValueError(f"{path} must hold one vector, but holds an array of shape {value.shape}.")
    if hasattr(value, "check_format"):
        value.check_format()  # toarray trusts the indices
    return (value.toarray() if sp.issparse(value) else value).reshape(-1)
