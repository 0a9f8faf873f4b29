"""M="ldl": with A = L D L^T, the inverse of L |D| L^T (Gill, Murray, Ponceleon and Saunders).

M A then has only the eigenvalues 1 and -1, but for the small diagonal that lets any order of pivots do.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..factorisations.feral import Feral
from ..factorisations.library import LibraryFailure
from ..operators.operator import Operator
from ..sparse.fill import Fill
from .direct import affordable_fill
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

GROWTHS = (
    1,
    8,
    300,
    1e4,
)  # The small diagonal is multiplied by these in turn, for as long as a pivot is too small.


class DefiniteLdl(Preconditioner):
    name = "ldl"
    traits = Traits(
        leaves_slow_modes=False, sound_on_nullspace=False, factorises=True, weight=10.0, usual_steps=20
    )

    def _definite(self, setup: SetUp, fill: Fill, small: float) -> Callable[[HostArray], HostArray] | None:
        """A definite matrix is its own L |D| L^T, so any library will do for it."""
        K = setup.factoriser.K
        if K.kind.may_be_definite and "indefinite" not in setup.kept:
            with suppress(LibraryFailure):
                factors = setup.factoriser.factorise(lambda _: K.sign * small, fill, must_be_stable=True)
                if factors.is_definite:
                    self.library = factors.library.name
                    return lambda b: K.sign * factors.solve(b)
        setup.kept["indefinite"] = True
        return None

    def _indefinite(self, setup: SetUp, fill: Fill, small: float) -> Callable[[HostArray], HostArray]:
        K = setup.factoriser.K
        # A zero on the diagonal is taken for a constraint's, with the other sign than the rest. Random sizes
        # keep the additions from cancelling each other.
        signs = np.where(K.diagonal != 0, np.sign(K.diagonal), -K.sign)
        shifts = small * signs * np.random.default_rng(0).uniform(0.5, 1, K.size)
        library = setup.factoriser.unpivoted(shifts, fill).library
        assert isinstance(library, Feral)
        L, self.library = library.triangular(), library.name

        def solve(columns: HostArray) -> HostArray:
            b = np.multiply(K.scales, columns, order="C")
            if K.dtype.kind != "c":
                return K.scales * L.solve(b.view(np.float64)).view(b.dtype)
            x = L.solve(np.stack([b.real, b.imag], axis=1).reshape(2 * K.size, -1))
            return K.scales * (x[::2] + 1j * x[1::2])

        return solve

    def set_up(self, setup: SetUp) -> None:
        fill, K, space = affordable_fill("ldl", setup), setup.factoriser.K, setup.matrix.space
        solve = self._definite(setup, fill, small := K.eps**0.5)
        if solve is None and (failure := Feral.failure()):
            raise Unsuitable(f'M="ldl" needs the package feral-solver, which does not load ({failure}).')
        for growth in GROWTHS[not K.kind.has_diagonal :] if solve is None else ():
            with suppress(Exception):  # The library has its own errors for a pivot that is too small.
                solve, small = self._indefinite(setup, fill, small * growth), small * growth
                break
        if solve is None:
            raise Unsuitable('M="ldl" met a zero pivot. Use M="auto" or "direct".')

        def apply_all(rows: Array) -> Array:
            wide = to_host(rows).T.astype(np.complex128 if space.is_complex else np.float64, copy=False)
            return space.from_host(np.ascontiguousarray(solve(wide).T))

        M = Operator("M", lambda vector: apply_all(vector[None])[0], eps=space.eps, apply_all=apply_all)
        self.install_inverse(M, -setup.matrix.exponent)
        self.rounding_gain = 1 / small
