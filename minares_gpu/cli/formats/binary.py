"""The files of NumPy and SciPy."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from .limits import require_room
from .request import Request

_PICKLED = "it holds pickled objects, which are never loaded. For a sparse matrix, use scipy.sparse.save_npz"


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    version = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if version[0] == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def read_npy(stream: IO[bytes], request: Request) -> Any:
    """Nothing is read beyond what the header promises."""
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise ValueError(_PICKLED)
    request.admit(shape, needed := math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError:
        raise ValueError(
            f"it is truncated: it has less than the {needed} bytes that its header promises"
        ) from None


def read_npz(stream: IO[bytes], request: Request) -> Any:
    with zipfile.ZipFile(stream) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError(
                "it is a zip archive or a workbook, not a .npz file. Unpack it, or save it as CSV"
            )
        headers = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                headers[name.removesuffix(".npy")] = _header(member)
        if any(dtype.hasobject for _, dtype in headers.values()):
            raise ValueError(_PICKLED)
        if not {"format", "shape", "data"} <= set(headers):
            name = request.choose(
                {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "biufc"}
            )
            with archive.open(f"{name}.npy") as member:
                return read_npy(member, request)
        require_room(
            (), stored := sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers.values())
        )
        with archive.open("shape.npy") as member:
            shape = tuple(np.lib.format.read_array(member).tolist())
    request.admit(shape, stored)
    if math.prod(headers["data"][0]) > 64 * math.prod(shape) + 2**20:
        raise ValueError(f"it is too long: it stores far more entries than a matrix of shape {shape} has")
    stream.seek(0)
    return sp.load_npz(stream)
