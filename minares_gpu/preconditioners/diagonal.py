"""The diagonal preconditioners, M="jacobi" and M="equilibrate"."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..inputs.arrays import as_vector, conform
from ..inputs.operators import Operator, diagonal_of, diagonal_operator
from ..libraries import Matrix
from ..loops import HostArray
from ..mpi.ghosts import Ghosts
from ..space import Space, exponent_of

SWEEPS = 10  # each halves the logarithm of a row's imbalance
BALANCED = 0.1


def jacobi(A: Operator, operand: Any, space: Space) -> tuple[Operator, int]:
    """The operator 2**e / |diag(A) - shift|, and that e, which keeps its entries in range.

    A diagonal entry that is zero, or that is lost in rounding beside what its row's other entries would add
    to it in an elimination, says nothing of its row's scale. It is replaced by the mean of the others.
    """
    xp = space.xp
    with space.team.together():
        if A.matrix is not None:
            diagonal = diagonal_of(A, space)
        elif hasattr(operand, "diagonal"):
            diagonal = conform("The diagonal of A", as_vector("The diagonal of A", operand.diagonal()), space)
        else:
            raise TypeError(
                f'M="jacobi" needs the diagonal of A, which a {type(operand).__name__} does not tell. '
                "Pass a diagonal matrix as M."
            )
    sizes = xp.abs(diagonal - A.shift)
    exponent = exponent_of(space.peak(sizes))
    sizes = space.scaled(sizes, -exponent)
    usable = sizes > space.eps
    faint = ~usable & (
        sizes > max(2.0 ** (-2 * space.safe_exponent), space.eps * space.ldexp(abs(A.shift), -exponent))
    )
    if any(space.team.gather(bool(xp.any(faint)))):
        # Scaled to a unit diagonal, no entry of a definite matrix exceeds 1.
        scales = xp.where(usable | faint, sizes, xp.full_like(sizes, math.inf)) ** -0.5
        v = scales * space.random(np.random.default_rng(space.team.rank))
        usable |= faint & (scales * xp.abs(space.scaled(A(v) - A.shift * v, -exponent)) < space.eps**-0.5)
    total, count = space.team.sum([float(xp.sum(sizes)), float(xp.count_nonzero(usable))])
    mean = xp.full_like(sizes, total / count if count else 1.0)
    return diagonal_operator("M", 1.0 / xp.where(usable, sizes, mean), space), exponent


def ruiz(A: Matrix, ghosts: Ghosts) -> HostArray:
    """Scales s for which every row of diag(s) A diag(s) that is not empty peaks near 1 (Ruiz)."""
    sizes, scales = np.abs(A.data), np.ones(A.shape[0])
    rows = np.flatnonzero(np.diff(A.indptr))
    for _ in range(SWEEPS):
        peaks = np.zeros(A.shape[0])
        if rows.size:
            peaks[rows] = np.maximum.reduceat(
                sizes * np.append(scales, ghosts.fetch(scales))[A.indices], A.indptr[rows]
            )
        else:
            ghosts.fetch(scales)
        peaks = np.where(peaks > 0, peaks * scales, 1.0)
        scales /= np.sqrt(peaks)
        if all(ghosts.team.gather(bool((abs(peaks - 1) < BALANCED).all()))):
            break
    return scales
