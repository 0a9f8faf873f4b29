"""The diagonal preconditioners, M="jacobi" and M="equilibrate"."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core.space import Space, exponent_of
from ..operators.arrays import as_vector, conform
from ..operators.operator import Operator, diagonal_of, diagonal_operator
from ..sparse.algebra import ruiz
from .protocol import Preconditioner, SetUp, Traits


class Jacobi(Preconditioner):
    name, traits = "jacobi", Traits(finds_nullspace=False, weight=1.2)

    def set_up(self, setup: SetUp) -> None:
        matrix = setup.matrix
        self.install(matrix, *_inverse_diagonal(matrix.given, matrix.operand, matrix.space))


class Equilibration(Preconditioner):
    name, traits = "equilibrate", Traits(weight=1.2, usual_steps=2000, steps_per_null_vector=1000)

    def set_up(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        matrix, space, rows = setup.matrix, setup.matrix.space, setup.matrix.rows(self.name)
        squares = ruiz(rows.shifted(), rows.ghosts) ** 2
        exponent = exponent_of(max(space.comm.allgather(float(squares.max()) if squares.size else 0.0)))
        diagonal = space.xp.asarray((squares / 2.0**exponent).astype(space.real_dtype))
        self.install(matrix, diagonal_operator("M", diagonal, space), matrix.exponent - exponent)


def _inverse_diagonal(A: Operator, operand: Any, space: Space) -> tuple[Operator, int]:
    """The operator 2**e / |diag(A) - shift|, and that e, which keeps its entries in range.

    A diagonal entry that is zero, or that is lost in rounding beside what its row's other entries would add
    to it in an elimination, says nothing of its row's scale. It is replaced by the mean of the others.
    """
    xp = space.xp
    with space.comm.sharing_errors():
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
    tiny = ~usable & (
        sizes > max(2.0 ** (-2 * space.safe_exponent), space.eps * space.ldexp(abs(A.shift), -exponent))
    )
    if any(space.comm.allgather(bool(xp.any(tiny)))):
        # Scaled to a unit diagonal, no entry of a definite matrix exceeds 1.
        scales = xp.where(usable | tiny, sizes, xp.full_like(sizes, math.inf)) ** -0.5
        v = scales * space.random(np.random.default_rng(space.comm.rank))
        usable |= tiny & (scales * xp.abs(space.scaled(A(v) - A.shift * v, -exponent)) < space.eps**-0.5)
    total, count = space.comm.sum([float(xp.sum(sizes)), float(xp.count_nonzero(usable))])
    mean = xp.full_like(sizes, total / count if count else 1.0)
    return diagonal_operator("M", 1.0 / xp.where(usable, sizes, mean), space), exponent
