"""The preconditioner M="jacobi"."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..space import Space, exponent_of
from .operators import Operator, diagonal_of, diagonal_operator


def jacobi(A: Operator, operand: Any, space: Space) -> tuple[Operator, int]:
    """The operator 2**e / |diag(A) - shift|, and that e, which keeps its entries in range.

    A diagonal entry that is zero, or that is lost in rounding beside what its row's other entries would add
    to it in an elimination, says nothing of its row's scale. It is replaced by the mean of the others.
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
