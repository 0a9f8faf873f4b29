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

    def set_up(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)

        def factorisation(*, pivots: bool) -> Factorisation:
            return setup.kept.once(
                (self.name, pivots), lambda: Factorisation.of(self.name, setup, pivots=pivots)
            )

        unpivoted = factorisation(pivots=False)
        matrix, rows = setup.matrix, setup.matrix.rows(self.name)
        signs = np.unique(np.sign(to_host(diagonal_of(matrix.given, matrix.space)).real - rows.shift))
        small = rows.eps**0.5
        # The library is fastest when it may pivot, and a definite matrix is its own L |D| L^T.
        may_be_definite = signs.size == 1 and bool(signs[0]) and "indefinite" not in setup.kept
        if may_be_definite and (own := factorisation(pivots=True).factorise(rows, small)) and own.is_definite:
            M = own.operator(lambda b: own.sign * own.solve(b), matrix.space)
        else:
            setup.kept["indefinite"] = True
            setup.kept.pop((self.name, True), None)
            for growth in GROWTHS[0 in signs :]:
                if factors := unpivoted.factorise(rows, small * growth):
                    break
            else:
                raise Unsuitable('M="ldl" met a zero pivot. Use M="auto" or "direct".')
            M, small = factors.operator(factors.triangular().solve, matrix.space), small * growth
        self.install_inverse(M, -matrix.exponent)
        self.rounding_gain = 1 / small
