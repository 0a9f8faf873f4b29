"""The preconditioner M="jacobi"."""

from __future__ import annotations

from typing import Any

from ..space import Space, exponent_of
from .operators import Operator, diagonal_of, diagonal_operator


def jacobi(A: Operator, operand: Any, space: Space) -> tuple[Operator, int]:
    """The operator 2**e / |diag(A) - shift|, and that e, which keeps its entries in range.

    A diagonal entry that vanishes beside the largest says nothing of its row's scale, and is replaced by the
    mean of the others.
    """
    xp = space.xp
    if A.matrix is not None:
        diagonal = diagonal_of(A, space)
    elif hasattr(operand, "diagonal"):
        diagonal = space.cast(operand.diagonal())
    else:
        raise TypeError(
            f'M="jacobi" needs the diagonal of A, which a {type(operand).__name__} does not tell. '
            "Pass a diagonal matrix as M."
        )
    sizes = xp.abs(diagonal - A.shift)
    exponent = exponent_of(space.peak(sizes))
    sizes = space.scaled(sizes, -exponent)
    usable = sizes > space.eps
    total, count = space.team.sum([float(xp.sum(sizes)), float(xp.count_nonzero(usable))])
    mean = xp.full_like(sizes, total / count if count else 1.0)
    return diagonal_operator("M", 1.0 / xp.where(usable, sizes, mean), space), exponent
