"""All finite eigenpairs of a small dense pencil, whose M may be singular."""

from __future__ import annotations

import numpy as np

from ..core.loops import HostArray
from .rows import INDEFINITE_MASS

ROUNDINGS = 16  # An eigenvalue of the scaled M is zero below this many rounding errors of the largest.


def dense_pairs(K: HostArray, M: HostArray, is_buckling: bool = False) -> tuple[HostArray, HostArray]:
    """Return the eigenvalues in ascending order, and the eigenvectors as M-orthonormal columns.

    The unknowns that have no mass are eliminated first (Guyan). In a buckling problem M may be indefinite, so
    the roles are exchanged, and the columns are K-orthonormal.
    """
    if is_buckling:
        inverses, vectors = dense_pairs(M, K)
        finite = np.flatnonzero(
            abs(inverses) > ROUNDINGS * np.finfo(float).eps * abs(inverses).max(initial=0)
        )
        order = finite[np.argsort(1 / inverses[finite])]
        return 1 / inverses[order], vectors[:, order]
    K, diagonal = (K + K.conj().T) / 2, abs(M.diagonal())
    scales = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    if np.count_nonzero(M) == np.count_nonzero(diagonal):
        masses, basis = M.diagonal().real * scales**2, np.diag(scales)
    else:
        masses, basis = np.linalg.eigh(scales[:, None] * M * scales)
        basis *= scales[:, None]
    least = ROUNDINGS * np.finfo(float).eps * abs(masses).max(initial=0)
    if masses.min(initial=0) < -(least**0.5):
        raise ValueError(INDEFINITE_MASS)
    massless, basis = basis[:, masses <= least], basis[:, masses > least] / masses[masses > least] ** 0.5
    if massless.size:
        coupling = massless.conj().T @ K
        basis = basis - massless @ np.linalg.lstsq(coupling @ massless, coupling @ basis, rcond=None)[0]
    values, vectors = np.linalg.eigh(basis.conj().T @ K @ basis)
    return values, basis @ vectors
