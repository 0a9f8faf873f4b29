"""A, once it has been checked and scaled to a norm near 1, with what the checks measured on the way."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..core.jit import attempt
from ..core.kept import Kept
from ..core.options import Settings
from ..core.space import Space
from ..core.thresholds import UNEVEN
from ..sparse.bsr import Bsr
from ..sparse.couplings import CUTS, WeakCouplings, least_over_largest, weak_couplings
from ..sparse.ghosts import Ghosts
from .operator import Operator
from .probe import Asymmetry, Probe
from .reformulations import FixedColumns, FixedValues
from .row_summary import RowSummary, inspect
from .rows import Rows, require_rows, rows_of_operator
from .scaling import scaled
from .symmetry import NotHermitian, require_hermitian_entries


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    """`scaled` is (A - shift I) / 2**exponent. It is what the methods see, and the norms are its own."""

    space: Space
    operand: Any  # This is A as the user gave it.
    given: Operator
    scaled: Operator
    exponent: int = 0
    norm: float = 0.0  # This is a lower bound.
    small_row_norm: float = math.inf  # See `Sizes`.
    null_eps: float = 0.0  # The precision in which A was given decides what is null.
    asymmetries: tuple[Asymmetry, ...] = ()

    @cached_property
    def shift(self) -> float:
        """The magnitude of the shift, in the units of the scaled matrix."""
        return self.space.ldexp(abs(self.given.shift), -self.exponent)

    @property
    def is_uneven(self) -> bool:
        return self.small_row_norm < UNEVEN * self.norm

    @cached_property
    def least_entry(self) -> float:
        """min |a_ij| / max |a_ij| over the nonzeros, or 1 if they are unknown.

        The first use is collective.
        """
        A, space = self.given, self.space
        # A large dense matrix would have to be converted, which would cost more than most solves.
        is_known = (
            A.matrix is not None
            and space.library in ("numpy", "cupy")
            and (A.csr is not None or space.size <= 2000)
        )
        is_known = is_known and abs(self.exponent) <= space.safe_exponent
        return min(
            space.comm.allgather(
                least_over_largest(A.matrix if A.csr is None else A.csr.data) if is_known else 1.0
            )
        )

    @cached_property
    def weak_couplings(self) -> WeakCouplings:
        """What the ranks' diagonal blocks show of weakly coupled components. The first use is collective."""
        A, own = self.given, WeakCouplings()
        if self.least_entry < CUTS[0] and A.matrix is not None and self.space.size:
            rows = Rows(Bsr.of(A.matrix), Ghosts.none(0), 2.0**-self.exponent, float(A.shift))
            entries, scale = (rows.shifted(), 1.0) if rows.shift else (rows.entries, rows.scale)
            own = weak_couplings(entries, scale, self.null_eps)
        quotients, loose_rows = zip(*self.space.comm.allgather(own), strict=True)
        return WeakCouplings(min(quotients), sum(loose_rows))

    @cached_property
    def measured(self) -> Kept:
        """Other layers store here what they have measured of these values of A."""
        return Kept()

    def rows(self, name: str) -> Rows:
        """Return the entries for the preconditioner with this name, or raise if there are none.

        The call is collective.
        """
        require_rows(name, self.given, self.space)
        rows = rows_of_operator(self.given, self.space.ldexp(1.0, -self.exponent), self.space)
        if rows.scale < math.inf:
            return rows
        # The entries are so small that the factor overflows, so it is applied to them in parts.
        entries = replace(rows.entries, blocks=self.space.scaled(rows.entries.blocks, -self.exponent))
        return rows._replace(entries=entries, scale=1.0, shift=math.ldexp(rows.shift, -self.exponent))


def check_matrix(
    operand: Any, given: Operator, settings: Settings, space: Space
) -> tuple[SystemMatrix, RowSummary | None]:
    """Raise unless A is finite and Hermitian. The summary of its rows is returned if it came for free."""
    if not space.total:
        return SystemMatrix(space, operand, given, given), None
    asymmetries: tuple[Asymmetry, ...] = ()
    inspection, probe, is_opaque = None, Probe(space), any(space.comm.allgather(given.matrix is None))
    if (
        given.csr is not None
        and space.dtype.char in "fd"
        and space.library == "numpy"
        and not space.comm.distributed
    ):
        inspection = attempt(lambda: inspect(given))
    if settings.check and is_opaque:
        asymmetries = probe.require_hermitian(given)
    # Under the user's M, A's own sizes matter little, and an operator's products may be expensive.
    steps = 1 if is_opaque and not isinstance(settings.M, str | None) else 2
    summary, sizes, is_symmetric = inspection or (None, probe.sizes(given, steps), False)
    if settings.check and not (is_opaque or is_symmetric):
        diagonal = summary.sizes / 2 if summary and not given.shift else None
        # A row that fixes a value may be so large that its column's asymmetry is within its rounding.
        if (
            require_hermitian_entries(given, space, diagonal)
            and settings.reformulates
            and (FixedValues.of(given, space) or FixedColumns.of(given, space))
        ):
            raise NotHermitian("A is symmetric but for rows that fix a value.")
    A, exponent = scaled(given, sizes.norm, space)
    norm, small_row_norm = (space.ldexp(size, -exponent) for size in sizes)
    null_eps = max(space.comm.allgather(given.eps)) if settings.rcond is None else space.eps
    return SystemMatrix(
        space, operand, given, A, exponent, norm, small_row_norm, null_eps, asymmetries
    ), summary
