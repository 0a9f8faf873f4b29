"""What a preconditioner must offer, and how the solver scales it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from ..core.deadline import Deadline
from ..core.kept import Kept
from ..core.libraries import Array
from ..core.space import exponent_of
from ..factorisations.factors import Factoriser, Factors
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator
from ..operators.probe import Asymmetry, Probe
from ..operators.scaling import scaled


class Unsuitable(ValueError):
    """A preconditioner cannot serve this matrix."""


class Traits(NamedTuple):
    """What `auto` and the driver know of a kind of preconditioner before it is set up."""

    finds_nullspace: bool = True  # Naming it implies nullspace="auto".
    leaves_slow_modes: bool = True  # It acts on each row alone, as a scaling does.
    sound_on_nullspace: bool = True  # Otherwise the null vectors are projected out around each application.
    amplifies_row_rounding: bool = False  # They are projected out too if the rows differ vastly in scale.
    is_direct: bool = False  # It has `factors` in place of M, and iterative refinement replaces the method.
    factorises: bool = False
    commutes: bool = False  # It commutes with A, so it puts no null vector into x.
    tolerates_drift: bool = False  # It stays effective while A's values stay near those that it was made for.
    weight: float = 1.0  # An iteration with it costs as much as this many with none.
    usual_steps: float = 2000  # Its set-up, a solve and its checks usually amount to this many of its steps.
    steps_per_null_vector: float = 0  # It usually takes this many more to find one null vector.


class SetUp(NamedTuple):
    matrix: SystemMatrix
    deadline: Deadline
    kept: Kept
    factoriser: Factoriser
    modes: Array = None  # These are the user's near-null vectors, as columns.
    may_float: bool = False  # A has null vectors, and there may be more than are known.
    is_nonsingular: bool = False  # The user has said so.
    is_automatic: bool = False  # M="auto" asks for stricter tests of suitability.


class Preconditioner:
    """The base class is the identity. The engine applies `M`, which is the map divided by 2**exponent."""

    name: ClassVar[str | None] = None
    traits = Traits(commutes=True)
    factors: Factors | None = None
    library: str | None = None  # This names the library of an M that is made from a factorisation.
    shift = 0.0  # This multiple of I was added to A before it was factorised.
    M: Operator | None = None
    exponent = 0
    # These are lower bounds of ||M|| and ||M^(1/2) A M^(1/2)||, with the scaled A.
    norm, split_norm = 1.0, 0.0
    rounding_gain = 1.0  # It magnifies A's rounding errors on the null space by this factor.
    asymmetries: tuple[Asymmetry, ...] = ()
    modes: Array = None  # These columns may well be null vectors, and are tested for it.

    def __init_subclass__(cls) -> None:
        """Only the identity commutes with A, unless a subclass says that it does."""
        cls.traits = Traits() if cls.traits is Preconditioner.traits else cls.traits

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
        if M.diagonal is not None:  # Its norm is known, so it is safe to probe once it is scaled.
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
        """Install an M that approximates the inverse of the scaled A, so that the spectrum of M A reaches 1.

        Such an M is as large as A's condition number, and moves a zero eigenvalue by as many rounding errors.
        """
        self.M, self.exponent, self.split_norm, self.rounding_gain = M, exponent, 0.5, M.eps**-0.375
