"""M="direct": a pivoted factorisation, for iterative refinement. It is indefinite if A is."""

from __future__ import annotations

import numpy as np

from ..core.jit import numba_failure
from ..core.loops import HostArray
from ..sparse.triangular import Triangular
from .factorisation import Factorisation, Factors
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

SHIFT = 4  # rounding errors that are added to the diagonal, so that a singular matrix has factors too
MANY = 4  # columns from which the factors of a definite matrix are exported, to be shared among them


class Direct(Preconditioner):
    name, traits = "direct", Traits(leaves_slow_modes=False, is_direct=True)

    def set_up(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        factorisation = setup.kept.once("factors", lambda: Factorisation.of(self.name, setup, pivots=True))
        rows = setup.matrix.rows(self.name)
        if (factors := factorisation.factorise(rows, SHIFT * rows.eps)) is None:
            raise Unsuitable('M="direct" could not factorise this matrix. Use M="auto" or "ldl".')
        self.inverse = factors.operator(_Solve(factors), setup.matrix.space).apply_all


class _Solve:
    """The library solves for many columns hardly faster than for each alone."""

    def __init__(self, factors: Factors) -> None:
        self._factors, self._may_export = factors, factors.is_definite
        self._exported: Triangular | None = None

    def __call__(self, b: HostArray) -> HostArray:
        if b.shape[1] >= MANY and self._may_export and not numba_failure():
            self._may_export, exported = False, self._factors.triangular()
            trial = np.random.default_rng(0).standard_normal((len(b), 1))
            right, found = self._factors.sign * self._factors.solve(trial), exported.compiled_solve(trial)
            if found is not None and abs(found - right).max() <= 1e-8 * abs(right).max():
                self._exported = exported
        if self._exported and (x := self._exported.compiled_solve(b)) is not None:
            return x if self._factors.sign > 0 else -x
        return self._factors.solve(b)
