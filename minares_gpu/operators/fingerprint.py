"""Whether a matrix has been changed in place, told from checksums rather than from a copy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, is_sparse, library_of, module_of
from ..sparse.fusion import fused, positions
from .operator import is_matrix

WIDTH = 1021  # The table whose rows and columns are summed has so many words in a row.


@fused
def _mixed(sums: Array) -> Array:
    """A hash of each number and its place, as in SplitMix64."""
    z = sums + positions(sums).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return z ^ z >> np.uint64(29)


def _checksum(array: Array) -> tuple[int, ...]:
    """Sums along both axes of a table see a change of any entry, and an exchange of any two."""
    xp = module_of(array)
    raw = xp.ascontiguousarray(array.T if array.flags.f_contiguous else array).reshape(-1).view(np.uint8)
    if xp is not np and raw.data.ptr % 8:
        raw = raw.copy()  # A misaligned read of a word would end the CUDA context.
    whole = raw.size // (8 * WIDTH) * (8 * WIDTH)
    table = raw[:whole].view(np.uint64).reshape(whole // (8 * WIDTH), WIDTH)
    rest = raw[whole:].astype(np.uint64)
    parts = (table.sum(axis=0), table.sum(axis=1), rest) if whole else (rest,)
    return raw.size, int(_mixed(xp.concatenate(parts)).sum())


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
        return Fingerprint(matrix.shape, _checksum(matrix))
    matrix = matrix.tocsr() if matrix.format in ("lil", "dok") else matrix
    parts = {"coo": ("row", "col"), "dia": ("offsets",)}.get(matrix.format, ("indptr", "indices"))
    pattern = matrix.shape, matrix.format, [_checksum(getattr(matrix, name)) for name in parts]
    return Fingerprint(pattern, _checksum(matrix.data))
