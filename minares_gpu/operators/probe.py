"""A few products with random vectors tell whether an operator is finite and Hermitian, and how large."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, to_host
from ..core.space import Space, unit_vector
from .operator import Operator
from .row_summary import Sizes

# A relative defect of symmetry below NOISE rounding errors is ignored. One above the two STRUCTURAL limits is
# refused. An operator gets more room, since it may be a finite difference.
NOISE = 1000
STRUCTURAL_IN_MATRIX, STRUCTURAL_IN_OPERATOR = 1e-3, 2e-2


class Asymmetry(NamedTuple):
    """A defect of symmetry that is too slight to refuse, but may be why a solve fails."""

    defect: float
    words: str


def entries_of(operator: Operator, space: Space) -> Any:
    """The whole matrix in SciPy's COO format, if it can be had. Only error messages need it."""
    if operator.matrix is None or space.comm.distributed:
        return None
    import scipy.sparse

    try:
        return scipy.sparse.coo_array(to_host(operator.matrix))
    except (TypeError, ValueError, RuntimeError):  # The library does not lend NumPy its entries.
        return None


def _not_finite(operator: Operator, space: Space) -> ValueError:
    name, entries = operator.name, entries_of(operator, space)
    if entries is not None and (bad := np.flatnonzero(~np.isfinite(entries.data))).size:
        row, column, value = entries.row[bad[0]], entries.col[bad[0]], entries.data[bad[0]]
        return ValueError(f"{name} must be finite, but {name}[{row}, {column}] is {value}.")
    return ValueError(f"{name} must be finite, but its product with a finite vector holds NaN or infinity.")


class Probe:
    """Random unit vectors from a fixed seed, so that the same input gives the same bits."""

    def __init__(self, space: Space) -> None:
        self._space = space

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([0x4D494E, self._space.comm.rank])

    def _random(self) -> Array:
        vector = self._space.random(self._rng)
        return vector / self._space.dot(vector, vector) ** 0.5

    def _image(self, operator: Operator, vector: Array) -> tuple[Array, float]:
        """The product, as an array of our own, and its norm."""
        image = operator(vector)
        if operator.matrix is None:
            image = image * 1.0
        norm = self._space.norm(image)
        if not np.isfinite(norm):
            raise _not_finite(operator, self._space)
        return image, norm

    def defect(self, operator: Operator) -> float:
        """An estimate of ||A - A^H|| / ||A||, in the Frobenius norm."""
        space = self._space
        u, v = self._random(), self._random()
        au, au_norm = self._image(operator, u)
        av, av_norm = self._image(operator, v)
        size = max(au_norm, av_norm) or 1.0
        gap = space.dot(v, unit_vector(au, size, space)) - space.dot(unit_vector(av, size, space), u)
        return abs(gap) * space.total**0.5

    def require_hermitian(
        self, operator: Operator, name_entry: Callable[..., object] | None = None
    ) -> tuple[Asymmetry, ...]:
        """Raise if the defect is plainly structural. Return a smaller one, unless it is mere rounding.

        Finite differences and inexact inner solves are a little unsymmetric, and mostly work all the same.
        """
        space, defect = self._space, self.defect(operator)
        opaque = any(space.comm.allgather(operator.matrix is None))
        name = operator.name
        word, adjoint = ("Hermitian", "conj().T") if space.is_complex else ("symmetric", "T")
        if defect > (STRUCTURAL_IN_OPERATOR if opaque else STRUCTURAL_IN_MATRIX):
            if name_entry and not opaque:
                name_entry(operator, space)
            raise ValueError(
                f"{name} is not {word}: a probe finds a relative defect of {defect:.1e}. If that is only "
                f"noise, pass ({name} + {name}.{adjoint}) / 2, or check=False."
            )
        if defect <= NOISE * max(space.comm.allgather(operator.eps)):
            return ()
        return (Asymmetry(defect, f"{name} is not {word}: a probe finds a relative defect of {defect:.1e}"),)

    def sizes(self, operator: Operator, steps: int = 2) -> Sizes:
        """Estimate the norm and the small rows' norm by some steps of the power method."""
        space, xp = self._space, self._space.xp
        vector, norm, rows = self._random(), 1.0, None
        for _ in range(steps):
            image, norm = self._image(operator, vector)
            if operator.shift:
                image = image - operator.shift * vector
                norm = self._space.norm(image)
            if not norm:
                break
            vector = unit_vector(image, norm, self._space)
            rows = xp.abs(vector) if rows is None else xp.maximum(rows, xp.abs(vector))
        if rows is None:
            return Sizes(norm, math.inf)
        # A harmonic mean: the least of many random numbers would be tiny by chance.
        inverses = xp.where(rows > 0, 1 / rows, xp.zeros_like(rows))
        return Sizes(norm, norm * space.total / (space.norm(space.cast(inverses)) or 1.0))

    def split_norm(self, A: Operator, M: Operator) -> tuple[float, float]:
        """Return lower bounds of ||M||, and of ||M^(1/2) A M^(1/2)|| / ||M||.

        The second is 0 if M hides that norm.
        """
        space, u = self._space, self._random()
        z, norm = self._image(M, u)
        if not norm:
            return 0.0, 0.0
        z = unit_vector(z, norm, space)
        s = A.scale * (A(z) - A.shift * z)
        before, size = space.dot(u, z), space.norm(s)
        if not (before > 0 and 0 < size < np.inf):
            return norm, 0.0
        image, gain = self._image(M, s := unit_vector(s, size, space))
        largest = max(norm, gain)
        after = space.dot(s, unit_vector(image, largest, space))
        return largest, size * (after / before * (norm / largest)) ** 0.5 if after > 0 else 0.0
