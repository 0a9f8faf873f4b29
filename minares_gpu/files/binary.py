"""The files of NumPy, SciPy and MATLAB. `wanted` is "A" or "b": what to take from one that holds several."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .limits import require_room

_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")


def _check_npy(stream: IO[bytes], size: int) -> None:
    """Compare the header of an array with the `size` of its file, and with memory."""
    version = np.lib.format.read_magic(stream)
    read_header = (
        np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded. For a sparse matrix, use scipy.sparse.save_npz"
        )
    needed = math.prod(shape) * dtype.itemsize
    require_room(shape[:1] if len(shape) > 1 else (), needed)
    if size - stream.tell() < needed:
        raise ValueError(
            f"it is truncated: its header promises {needed} bytes, but it has {size - stream.tell()}"
        )


def _choose(names: list[str], wanted: str) -> str:
    if wanted in names:
        return wanted
    if len(names) != 1:
        found = f"several arrays ({', '.join(names)}), and none is called {wanted}" if names else "no matrix"
        raise ValueError(f"it holds {found}")
    return names[0]


def read_npy(stream: IO[bytes]) -> Any:
    size = stream.seek(0, 2)
    stream.seek(0)
    _check_npy(stream, size)
    stream.seek(0)
    return np.load(stream, allow_pickle=False)


def read_npz(stream: IO[bytes], wanted: str) -> Any:
    with zipfile.ZipFile(stream) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError(
                "it is a zip archive or a workbook, not a .npz file. Unpack it, or save it as CSV"
            )
        for member in archive.infolist():
            with archive.open(member) as array:
                _check_npy(array, member.file_size)
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as arrays:
        if not {"format", "shape", "data"} <= set(arrays):
            return arrays[_choose(list(arrays), wanted)]
        require_room(tuple(arrays["shape"].tolist()), 0)
    stream.seek(0)
    return sp.load_npz(stream)


def read_mat(stream: IO[bytes], wanted: str) -> Any:
    """A SuiteSparse `Problem` struct, or a matrix."""
    variables = {
        name: (shape, kind)
        for name, shape, kind in scipy.io.whosmat(stream)
        if kind.startswith(_MATLAB_NUMBERS) or (name, kind) == ("Problem", "struct")
    }
    name = "Problem" if "Problem" in variables else _choose(list(variables), wanted)
    shape, kind = variables[name]
    require_room(shape, 0 if kind in ("sparse", "logical") else 8 * math.prod(shape))
    stream.seek(0)
    choice = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
    value = scipy.io.loadmat(stream, variable_names=[name], **choice)[name]
    if kind != "struct":
        return value
    if wanted not in (value.dtype.names or ()):
        raise ValueError(f"its Problem struct has no field {wanted}")
    require_room(value[wanted].item().shape, 0)
    return value[wanted].item()
