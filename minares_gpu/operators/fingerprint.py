"""Whether a matrix has been changed in place, told from checksums rather than from a copy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, is_sparse, library_of, module_of, to_host
from .operator import is_matrix

WIDTH = 1021  # words in a row of the table whose rows and columns are summed


def _checksums(array: Array) -> bytes:
    """Sums along both axes of a table see a change of any entry, and an exchange of any two."""
    xp = module_of(array)
    raw = xp.ascontiguousarray(array.T if array.flags.f_contiguous else array).reshape(-1).view(np.uint8)
    whole = raw.size // (8 * WIDTH) * (8 * WIDTH)
    table = raw[:whole].view(np.uint64).reshape(-1, WIDTH)
    weights = xp.arange(1, 2 * len(table), 2, dtype=np.uint64)  # few bytes should come from a device
    parts = (table.sum(axis=0), (table.sum(axis=1) * weights).sum(), raw[whole:]) if whole else (raw,)
    return b"".join(to_host(part).tobytes() for part in parts)


class Fingerprint(NamedTuple):
    pattern: Any = None
    values: Any = None


def fingerprint(matrix: Any) -> Fingerprint:
    """Equal for an unchanged matrix. An operator has none: nothing of it is copied."""
    if library_of(matrix) == "torch" and is_matrix(matrix):
        return Fingerprint(None, None if matrix.is_inference() else matrix._version)
    if library_of(matrix) not in ("numpy", "cupy") or not is_matrix(matrix):
        return Fingerprint()
    if not is_sparse(matrix):
        return Fingerprint(matrix.shape, _checksums(matrix))
    matrix = matrix.tocsr() if matrix.format in ("lil", "dok") else matrix
    parts = {"coo": ("row", "col"), "dia": ("offsets",)}.get(matrix.format, ("indptr", "indices"))
    pattern = matrix.shape, matrix.format, [_checksums(getattr(matrix, name)) for name in parts]
    return Fingerprint(pattern, _checksums(matrix.data))
