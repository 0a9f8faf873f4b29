"""MATLAB's files: versions 4 to 7 through SciPy, and 7.3 through h5py. A SuiteSparse `Problem` is opened."""

from __future__ import annotations

import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .limits import require_room
from .request import Request

_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
# These are the types of a file's elements.
_PLAIN, _ARRAY, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 14, 15


def is_matlab(head: bytes) -> bool:
    if re.match(rb"MATLAB \d\.\d MAT-file", head) or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return True
    # Version 4 has no signature, but begins with a type code, a shape, a flag, and the length of a name.
    for order, machine in (("<", 0), (">", 1)) if len(head) > 21 else ():
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head)
        if re.fullmatch(f"{machine}0[0-5][0-2]", f"{code:04}") and is_complex < 2 and 1 < length <= 64:
            return True
    return False


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the contents of each element of a version 5 file."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + (size if kind == _COMPRESSED else -(-size // 8) * 8)
        if kind >> 16:  # A small element has its size in the same word as its type.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(len(data), end):
            raise EOFError("an element runs past its end")
        yield kind, data[start : start + size]
        data = data[end:]


def _check(data: memoryview, order: str) -> None:
    """SciPy trusts the types and the number of an array's parts, and crashes where they are wrong."""
    for kind, contents in _elements(data, order):
        if kind == _COMPRESSED:  # A compressed element is protected by its own checksum.
            unpacker = zlib.decompressobj()
            for start in range(0, len(contents), 1 << 16):
                unpacker.decompress(contents[start : start + (1 << 16)])
        elif kind == _ARRAY and len(contents):
            (_, flags), *parts = _elements(contents, order)
            (word,) = struct.unpack_from(f"{order}I", flags)
            # Text, sparse and dense arrays have this many parts.
            count = {4: 3, 5: 5}.get(word & 0xFF, 3 * (6 <= word & 0xFF <= 15))
            is_sound = len(parts) == count + (word >> 11 & 1) and all(kind in _PLAIN for kind, _ in parts)
            if len(flags) != 8 or (count and not is_sound):
                raise EOFError("an array has the wrong parts")
            _check(contents, order)
        elif kind not in (*_PLAIN, _ARRAY):
            raise EOFError(f"an element has the unknown type {kind}")


def _field(names: Any, request: Request) -> str:
    if (name := request.variable or request.role) not in names:
        raise ValueError(f"its Problem struct has no field {name}")
    return name


def read_mat(stream: IO[bytes], request: Request) -> Any:
    listed = scipy.io.whosmat(stream)
    variables = {name: (shape, kind) for name, shape, kind in listed if kind.startswith(_NUMBERS)}
    if is_problem := ("Problem", (1, 1), "struct") in listed and request.variable not in variables:
        name = "Problem"
    else:
        shape, kind = variables[
            name := request.choose({name: shape for name, (shape, _) in variables.items()})
        ]
        request.admit(shape, 0 if kind in ("sparse", "logical") else 8 * math.prod(shape))
    stream.seek(0)
    if 0 not in (head := stream.read(128))[:4]:  # Only version 5 and later begin with text.
        _check(memoryview(stream.read()), "<" if head[126:] == b"IM" else ">")
    stream.seek(0)
    choice = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
    value = scipy.io.loadmat(stream, variable_names=[name], **choice)[name]
    if is_problem:
        value = value[_field(value.dtype.names or (), request)].item()
        request.admit(value.shape, 0)
    return value


def _entries(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("its values are kept in other files, which are not read")
    require_room((), dataset.size * dataset.dtype.itemsize)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _shape(item: Any) -> tuple[int, ...]:
    """MATLAB stores by columns."""
    return (
        (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        if "MATLAB_sparse" in item.attrs
        else item.shape[::-1]
    )


def read_mat_73(stream: IO[bytes], request: Request) -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            'it is a MATLAB 7.3 file, which needs h5py. Install this package with its extra "hdf5", or '
            "save the file again with save(name, 'A', '-v7')"
        ) from None

    def members(group: Any) -> dict[str, Any]:
        return {
            name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    with h5py.File(stream, "r") as file:
        items = members(file)
        if "Problem" in items and request.variable not in items:
            items = members(items["Problem"])
            item = items[_field(items, request)]
        else:
            kinds = {
                name: np.bytes_(item.attrs.get("MATLAB_class", b"")).decode() for name, item in items.items()
            }
            item = items[
                request.choose(
                    {n: _shape(items[n]) for n, kind in kinds.items() if kind.startswith(_NUMBERS)}
                )
            ]
        request.admit(shape := _shape(item), 0)
        if "MATLAB_sparse" not in item.attrs:
            return _entries(item).T
        parts = {name: _entries(part) for name, part in members(item).items()}
    indices = [parts.get(name, np.zeros(0)).astype(np.int64) for name in ("ir", "jc")]
    return sp.csc_array((parts.get("data", np.zeros(0)), *indices), shape)
