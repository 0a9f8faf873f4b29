"""The factorisations that iterative refinement uses in place of a Krylov method.

They are indefinite if A is.
"""

from __future__ import annotations

import math

from ..core.deadline import OutOfTime
from ..core.loops import allowed_threads
from ..core.resources import free_memory, has_room
from ..factorisations.factors import Factors
from ..factorisations.library import LibraryFailure
from ..operators.rows import require_rows
from ..sparse.fill import Fill
from .costs import CHEAP
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

SHIFT = 3  # So many rounding errors on the diagonal outweigh those of A, and give a singular matrix factors.
# The commuting shift lies this far above the factorisation's errors, and this many roundings above A's own.
LEAST_SHIFT, SHIFT_ROUNDINGS = 1e-11, 32
REMEDY = 'Use M="auto", "amg" or "equilibrate".'


def affordable_fill(name: str, setup: SetUp) -> Fill:
    """Return the fill, or raise.

    A factorisation cannot be interrupted, so it must fit the limits beforehand.
    """
    setup.deadline.report(name, 0.0)
    matrix, factoriser = setup.matrix, setup.factoriser
    if matrix.space.comm.size > 1:
        raise Unsuitable(
            f'M="{name}" needs the whole matrix on one process, so it cannot take comm=. {REMEDY}'
        )
    require_rows(name, matrix.given, matrix.space)
    too_slow = Unsuitable("The factors would take too long.") if setup.is_automatic else OutOfTime()
    if (fill := factoriser.fill(CHEAP, at_stake=setup.deadline.remaining())) is None:
        raise too_slow
    libraries = factoriser.libraries(fill)
    needed = min(factoriser.memory(one, fill) for one in libraries)
    if "way" not in setup.kept and not has_room(needed):
        raise Unsuitable(
            f'M="{name}" needs at least {needed / 2**20:,.0f} MiB of memory for this matrix, but only '
            f"{max(free_memory(), 0) / 2**20:,.0f} MiB are free. {REMEDY}"
        )
    # The model is for two cores, and a factorisation that may just end in time is given the chance.
    if factoriser.seconds(libraries[0], fill) / max(allowed_threads() / 2, 1.5) > setup.deadline.remaining():
        raise too_slow
    return fill


def _slack(setup: SetUp) -> float:
    return CHEAP / 2 if setup.is_automatic else math.inf


class Direct(Preconditioner):
    """M="direct": the factors of the equilibrated A. They need a basis of the null space."""

    name = "direct"
    traits = Traits(
        leaves_slow_modes=False, is_direct=True, factorises=True, usual_steps=3, steps_per_null_vector=2
    )

    def _factorised(self, setup: SetUp, fill: Fill) -> Factors:
        K = setup.factoriser.K
        roundings = 0 if setup.is_nonsingular else SHIFT
        return setup.factoriser.factorise(
            lambda size: K.sign * roundings * K.eps * size, fill, slack=_slack(setup)
        )

    def set_up(self, setup: SetUp) -> None:
        try:
            self.factors = self._factorised(setup, affordable_fill("direct", setup))
        except LibraryFailure as failure:
            if setup.is_nonsingular:
                # An exact zero pivot disproves the assumption, which the solve will report.
                return self.set_up(setup._replace(is_nonsingular=False))
            raise Unsuitable(f'M="direct" could not factorise this matrix: {failure}. {REMEDY}') from None


class Shifted(Direct):
    """The factors of A + delta I. They commute with A, and so need no basis of the null space."""

    name = "shifted"
    traits = Traits(leaves_slow_modes=False, is_direct=True, factorises=True, commutes=True, usual_steps=40)

    def _factorised(self, setup: SetUp, fill: Fill) -> Factors:
        K = setup.factoriser.K
        self.shift = K.sign * max(LEAST_SHIFT, SHIFT_ROUNDINGS * K.eps) * (setup.matrix.norm or 1.0)
        return setup.factoriser.factorise(
            lambda _: self.shift * K.scales[:, 0] ** 2, fill, must_be_stable=True, slack=_slack(setup)
        )
