"""A PyAMG hierarchy, for our cycle: its matrices and its P, with our smoother."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.space import Space, exponent_of
from ...engines.schedule import Schedule
from ...sparse.bsr import Bsr
from .cycle import DAMPING, Hierarchy, Level, cycle_schedule
from .hierarchy import dense_inverse

# A coarsest level with more rows is only smoothed, since its inverse would take seconds.
LARGEST_DENSE = 2000
# A coarse entry or eigenvalue is zero if it is below this many rounding errors of the finest level.
ROUNDINGS = 1e4


def from_pyamg(hierarchy: Any, space: Space) -> tuple[Schedule, int]:
    """Return the schedule of M / 2**e, and the exponent e."""
    import scipy.sparse as sp

    finest = sp.csr_array(hierarchy.levels[0].A)
    if finest.shape != (space.size,) * 2:
        raise ValueError(f"M has shape {finest.shape}, but b has {space.size} entries.")
    exponent = exponent_of(abs(finest).max())
    scale = np.copysign(2.0**-exponent, finest.diagonal().sum())
    noise = ROUNDINGS * np.finfo(np.result_type(finest.dtype, 1.0)).eps
    # This is the size of the terms that were summed into each diagonal entry.
    terms = abs(scale * finest).sum(axis=1)
    levels = []
    for depth, given in enumerate(hierarchy.levels):
        A = scale * sp.csr_array(given.A).astype(np.float64)
        if not np.isfinite(A.data).all():
            raise ValueError(f"M must be finite, but its level {depth} holds NaN or infinity.")
        A, last = sp.csr_array((A + A.T) / 2), depth == len(hierarchy.levels) - 1
        sums = abs(A).sum(axis=1)
        weights = np.where(sums > noise * terms, DAMPING / sums, float(not depth)).astype(np.float32)
        if not last:
            P = sp.csr_array(given.P, dtype=np.float64)
            levels.append(Level(Bsr.of(A), weights, Bsr.of(P), Bsr.of(sp.csr_array(P.T))))
            terms = (P * P).T @ terms
        elif A.shape[0] > LARGEST_DENSE:
            levels.append(Level(Bsr.of(A), weights))
        else:
            # With no finer level to smooth them, null vectors must be given some weight here.
            inverse, _ = dense_inverse(A.toarray(), terms, noise, float(not depth))
            levels.append(Level(inverse, weights, is_inverse=True))
    return cycle_schedule([Hierarchy(levels)], space), -exponent
