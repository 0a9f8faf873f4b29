"""What a preconditioner must offer, and how the solver scales it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from ..core.deadline import Deadline
from ..core.kept import Kept
from ..core.libraries import Array
from ..core.space import exponent_of
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator
from ..operators.probe import Probe
from ..operators.scaling import scaled


class Unsuitable(ValueError):
    """A preconditioner cannot serve this matrix."""


class Traits(NamedTuple):
    """All that other modules may know of a preconditioner."""

    finds_nullspace: bool = True  # whether naming it implies nullspace="auto"
    leaves_slow_modes: bool = True  # as a mere scaling of the rows does, on a stiff inclusion
    sound_on_nullspace: bool = True  # otherwise the null vectors are projected out around each application
    amplifies_row_rounding: bool = False  # the same, but only where rows differ vastly in scale
    is_direct: bool = False  # it inverts A, indefinite or not, and iterative refinement replaces the method
    tolerates_drift: bool = (
        False  # it need not be updated while A's values stay near those that it was made for
    )
    weight: float = 1.0  # the cost of an iteration with it, in those with none


class SetUp(NamedTuple):
    matrix: SystemMatrix
    deadline: Deadline
    kept: Kept
    costs: Any = None  # the matrix's `FactorCosts`
    modes: Array = None  # the user's near-null vectors, as columns
    may_float: bool = False  # A has null vectors, and there may be more than are known
    is_automatic: bool = False  # M="auto" asks for stricter tests of suitability


class Preconditioner:
    """As it stands, this is no preconditioner. The engine applies `M`, which is the map over 2**exponent."""

    name: ClassVar[str | None] = None
    traits = Traits()
    M: Operator | None = None
    inverse: Callable[[Array], Array] | None = (
        None  # A direct one has this in place of M. It maps rows to rows.
    )
    exponent = 0
    norm, split_norm = 1.0, 0.0  # lower bounds, for `M` and for M^(1/2) A M^(1/2) with the scaled A
    rounding_gain = 1.0  # by which it magnifies A's rounding errors on the null space
    hints: tuple[str, ...] = ()  # likely causes, for the message of a solve that fails
    modes: Array = None  # columns that may well be null vectors, and are tested for it

    def set_up(self, setup: SetUp) -> None:
        """Set `M`, most simply by `install`; or raise `Unsuitable` if the matrix is outside this class.

        Work that depends on A's pattern alone belongs in `setup.kept`, where the next set-up will find it.
        """

    def apply(self, v: Array) -> Array:
        return v

    def install(
        self, matrix: SystemMatrix, M: Operator | None = None, excess: int = 0,
        projected: Callable[[Operator], Operator] = lambda M: M,
    ) -> None:  # fmt: skip
        """Measure and scale an M, by default `apply`, that is 2**excess times what is meant."""
        space, M = matrix.space, M or Operator("M", self.apply, eps=matrix.space.eps)
        if M.diagonal is not None:  # its norm is known, so it is safe to probe once scaled
            unit, exponent = scaled(M, norm := space.peak(M.diagonal), space)
            product = Operator("M", lambda v: unit.scale * unit(v))
            split_norm = math.prod(Probe(space).split_norm(matrix.scaled, product))
        else:
            norm, share = Probe(space).split_norm(matrix.scaled, projected(M))
            unit, exponent = scaled(M, norm, space)
            split_norm = share * space.ldexp(norm, -exponent)
        balance = max(exponent_of(split_norm), -space.safe_exponent // 2)
        unit.scale *= 2.0**-balance
        self.M, self.exponent = unit, exponent + balance - excess
        self.norm, self.split_norm = space.ldexp(norm, -exponent - balance), space.ldexp(split_norm, -balance)

    def install_inverse(self, M: Operator, exponent: int) -> None:
        """For an M that approximates the inverse of the scaled A, so that the spectrum of M A reaches 1.

        Such an M is as large as A's condition number, and moves a zero eigenvalue by as many rounding errors.
        """
        self.M, self.exponent, self.split_norm, self.rounding_gain = M, exponent, 0.5, M.eps**-0.375
