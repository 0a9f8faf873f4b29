"""A Chebyshev polynomial in inv(M) K that magnifies the smallest eigenvalues, for a diagonal M.

The Lanczos method needs about as few steps on it as on the inverse, and so little dense work. Its degree
grows like the root of the ratio of the largest eigenvalue to the last that is wanted. So it is the cheapest
way to many pairs of an even mesh.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..operators.operator import simplify
from .lanczos import Transformation
from .pencil import Pencil
from .request import GivenUp
from .rows import tridiagonalised

NODES = 100  # A quadrature with so many nodes, or Lanczos steps, has several in the lowest hundredth.
SPARE = 1.5  # The filter is to pass so many times the wanted eigenvalues, since their count is random.
CROWDED = 8  # If it might pass so many times the wanted ones, then those are too close for it to tell apart.
CONTRAST = 5  # The filter magnifies the smallest eigenvalue by the hyperbolic cosine of this.


class Filter(NamedTuple):
    """The polynomial stays within 1 from `cut` to `top`, and rises as the eigenvalue falls below the cut."""

    pencil: Pencil
    weights: Array  # These are the diagonal of inv(M), or None.
    bottom: float
    cut: float
    top: float

    @classmethod
    def of(cls, pencil: Pencil, wanted: int) -> Filter | None:
        """Place the cut by Gauss's quadrature of the spectral density. Return None if no filter would serve.

        By the inequalities of Chebyshev, Markov and Stieltjes, the share of the eigenvalues below a node lies
        between the sums of the weights without and with that node's own.
        """
        space, start, weights = pencil.space, pencil.random(1), None
        start = start if pencil.weights is None else start / pencil.weights
        if pencil.mass:
            diagonal = simplify(pencil.mass.context.matrix.given, space).diagonal
            if diagonal is None or pencil.has_massless_rows:
                return None
            weights = 1 / diagonal
        roots = 1.0 if weights is None else weights**0.5
        T = tridiagonalised(space, lambda rows: roots * pencil.K(roots * rows), start, NODES)
        nodes, vectors = np.linalg.eigh(T)
        counts = space.total * np.cumsum(vectors[0] ** 2)
        place = int(np.searchsorted(counts, SPARE * wanted)) + 1
        if place >= len(nodes) // 2 or counts[place] > CROWDED * wanted:
            return None
        return cls(pencil, weights, nodes[0], nodes[place], nodes[-1] + (nodes[-1] - nodes[0]) / 100)

    @property
    def degree(self) -> int:
        """It is odd, so that an eigenvalue beyond `top` is not taken for a small one."""
        return 1 + 2 * math.ceil(CONTRAST / 4 * ((self.top - self.cut) / (self.cut - self.bottom)) ** 0.5)

    def transformation(self, budget: float) -> Transformation:
        """It raises `GivenUp` once it has been applied to `budget` vectors."""
        centre, radius, degree = (self.top + self.cut) / 2, (self.top - self.cut) / 2, self.degree
        factors = -2 / radius * (1.0 if self.weights is None else self.weights)

        def apply(rows: Array, _: Array) -> Array:
            nonlocal budget
            if (budget := budget - len(rows)) < 0:
                raise GivenUp
            before = None
            for _ in range(degree):
                image = self.pencil.K(rows)
                image *= factors
                image += 2 * centre / radius * rows
                image -= image / 2 if before is None else before
                before, rows = rows, image
            return rows

        def angles(thetas: HostArray) -> HostArray:
            return np.arccosh(thetas + 0j) / degree

        def slopes(thetas: HostArray) -> HostArray:
            return abs(degree * np.sinh(degree * angles(thetas)) / (radius * np.sinh(angles(thetas) + 1e-9)))

        return Transformation(
            "Chebyshev filter",
            apply,
            lambda thetas: centre - radius * np.cosh(angles(thetas)).real,
            slopes,
            residual_ratio=(self.top - self.bottom) / (self.cut - self.bottom),
        )
