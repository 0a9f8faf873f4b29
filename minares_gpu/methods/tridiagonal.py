"""The Lanczos matrix T of a run, and what it tells of the ends of A's spectrum."""

from __future__ import annotations

import math
from array import array
from typing import Any

import numpy as np

_TINY = 1e-300
# A bisection tries these tolerances until one gives two digits. T has a norm near 1.
TOLERANCES = (1e-8, 1e-16, _TINY)
# So many Ritz values are examined on each side of zero, since rounding may leave copies of a null one.
NEIGHBOURS = 3


class Tridiagonal:
    """It stores two numbers an iteration, and computes nothing from them until it is asked."""

    def __init__(self) -> None:
        self.alphas, self.betas = array("d"), array("d")  # Each beta lies below its alpha.
        self.is_indefinite = False  # This is what `smallest` has seen.

    def append(self, alpha: float, beta: float) -> None:
        self.alphas.append(alpha)
        self.betas.append(beta)

    def _pivots(self, shift: float = 0.0) -> list[float]:
        """Return the pivots of T - shift I = L D L^T. As many of them are negative as eigenvalues are."""
        pivots, carried = [], 0.0
        for alpha, beta in zip(self.alphas, self.betas, strict=True):
            pivots.append(pivot := alpha - shift - carried or _TINY)
            carried = beta * beta / pivot
        return pivots

    def has_both_signs(self, margin: float) -> bool:
        """Tell whether T has an eigenvalue below -margin, and one above margin."""
        return min(self._pivots(-margin), default=0.0) < 0 < max(self._pivots(margin), default=0.0)

    def _eigenvalues(self, diagonal: Any, first: int, last: int, tolerance: float = _TINY) -> Any:
        """Return the magnitudes of the eigenvalues `first` to `last`, in ascending order, by bisection."""
        from scipy.linalg.lapack import dstebz

        size = len(diagonal)
        if size == 1:
            return np.abs(diagonal)
        count, values, *_ = dstebz(
            diagonal, self.betas[: size - 1], 2, 0, 0, max(first, 0) + 1, min(last + 1, size), tolerance, "E"
        )
        return np.abs(values[:count])

    def largest(self, at_least: float) -> float:
        """A lower bound of ||A||, to two digits, given a rougher one."""
        if not (size := len(self.alphas)):
            return at_least
        ends = (
            self._eigenvalues(self.alphas, end, end, at_least / 100).max(initial=0) for end in (0, size - 1)
        )
        return max(at_least, *ends)

    def smallest(self) -> float:
        """The least magnitude of a harmonic Ritz value, which bounds that of a nonzero eigenvalue from above.

        Ordinary Ritz values wander through the gap around zero; these do not. They are the other eigenvalues
        of the T that one more row makes singular (Paige, Parlett and van der Vorst).
        """
        if not (pivots := self._pivots()):
            return math.inf
        below = int(np.count_nonzero(np.array(pivots) < 0))
        self.is_indefinite = 0 < below < len(pivots)
        corner = min(max(self.betas[-1] ** 2 / pivots[-1], -1e100), 1e100)
        diagonal = self.alphas + array("d", [corner])
        for tolerance in TOLERANCES:
            values = sorted(self._eigenvalues(diagonal, below - 1, below + 1, tolerance).tolist())
            if len(values) < 2 or values[1] > 300 * tolerance:
                break
        return values[1] if values[1:] else math.inf

    def smallest_above(self, cut: float) -> float:
        """Return the least nonzero magnitude for a T that has become singular.

        Ritz values up to `cut` stand for zero.

        Harmonic ones are then unsound. But a wandering Ritz value is not near zero at two steps in a row.
        """
        pivots, found = self._pivots(), []
        for size in range(max(len(pivots) - 1, 1), len(pivots) + 1):
            below = sum(pivot < 0 for pivot in pivots[:size])
            values = self._eigenvalues(self.alphas[:size], below - NEIGHBOURS, below + NEIGHBOURS - 1)
            found.append(float(values[values > cut].min(initial=math.inf)))
        if not found or not self.betas[-1] or math.inf in found:  # If the process has ended, then T is exact.
            return found[-1] if found else math.inf
        return max(found)
