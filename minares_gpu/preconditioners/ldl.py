"""M="ldl": with A = L D L^T, the inverse of L |D| L^T (Gill, Murray, Ponceleon and Saunders).

M A then has only the eigenvalues 1 and -1, but for the small diagonal that lets any order of pivots do.
"""

from __future__ import annotations

import numpy as np

from ..core.libraries import to_host
from ..operators.operator import diagonal_of
from .factorisation import Factorisation
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

GROWTHS = (1, 8, 300, 1e4)  # of that diagonal, in turn, for as long as a pivot is too small


class DefiniteLdl(Preconditioner):
    name, traits = "ldl", Traits(sound_on_nullspace=False)

    def require_suitable(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        self._fill = setup.costs.require_affordable(self.name, setup)

    def analyse(self, setup: SetUp) -> None:
        self._pivoted, self._unpivoted = (
            Factorisation(setup.costs.size, self._fill, pivots=one) for one in (True, False)
        )
        self._may_be_definite = True

    def update(self, setup: SetUp) -> None:
        matrix, rows = setup.matrix, setup.matrix.rows(self.name)
        signs = np.unique(np.sign(to_host(diagonal_of(matrix.given, matrix.space)).real - rows.shift))
        small = rows.eps**0.5
        # The library is fastest when it may pivot, and a definite matrix is its own L |D| L^T.
        self._may_be_definite &= signs.size == 1 and bool(signs[0])
        if self._may_be_definite and (own := self._pivoted.factorise(rows, small)) and own.is_definite:
            M = own.operator(lambda b: own.sign * own.solve(b), matrix.space)
        else:
            self._may_be_definite, self._pivoted = False, self._unpivoted
            for growth in GROWTHS[0 in signs :]:
                if factors := self._unpivoted.factorise(rows, small * growth):
                    break
            else:
                raise Unsuitable('M="ldl" met a zero pivot. Use M="auto" or "direct".')
            M, small = factors.operator(factors.triangular().solve, matrix.space), small * growth
        self.install_inverse(M, -matrix.exponent)
        self.rounding_gain = 1 / small
