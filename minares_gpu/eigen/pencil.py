"""The matrices K and M, checked and ready to multiply rows, and the test that a pair has converged."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.options import Settings
from ..core.space import Space, exponent_of
from ..driver.blocks import RowProducts
from ..operators.operator import diagonal_of, is_matrix
from ..operators.symmetry import NotHermitian
from .dense import dense_pairs
from .rows import BATCH, INDEFINITE_MASS, combined, norms, projected, tridiagonalised

# A residual counts as rounding below this many rounding errors of its own products. An eigenvalue is then
# accurate to working precision, since its error is the square of the residual over the gap.
ROUNDINGS = 200
# An eigenvalue at or near zero is judged at this share of the largest that is wanted, and
# not at its own size.
LEAST_SCALE = 1e-2
# The rounding errors of the stiffest rows, which only an inverse can damp, are accepted in a residual up to
# this share of the largest wanted eigenvalue.
HARMLESS = 1e-10
COPIES = 1e-8  # Eigenvalues that agree to this share are copies, whatever the tolerance.
STIFF = 1e4  # A row whose stiffness over its mass is so many times the typical one has almost no mass.
EXTREME = 150  # Beyond this power of two in a norm, the squares of eigenvalues might leave the range.
MASS_STEPS = 25  # So many Lanczos steps look for a negative eigenvalue of M.


class Pairs(NamedTuple):
    values: HostArray
    rows: Array  # These are the eigenvectors.
    residuals: HostArray  # These are the norms of K x - lambda M x.
    excess: HostArray  # These are the ratios of the weighted residuals to the allowed ones.
    margins: HostArray  # The allowed residual leaves an error of about this size in the eigenvalue.

    def take(self, places: HostArray, space: Space) -> Pairs:
        rows = self.rows[space.xp.asarray(places)] if len(places) else self.rows[:0]
        return Pairs(self.values[places], rows, *(field[places] for field in self[2:]))

    @property
    def converged(self) -> HostArray:
        return self.excess <= 1

    @property
    def margin(self) -> float:
        """Eigenvalues that differ by less than this count as copies of one."""
        return float(np.maximum(4 * self.margins, COPIES * abs(self.values)).max(initial=0))


def without_b(message: str) -> str:
    """Reword an error of the solver's about a shape, since an eigenproblem has no right-hand side."""
    return re.sub(r"but b has (\S+) entries", r"but A has \1 rows", message)


def _checked(name: str, operand: Any, settings: Settings, space: Space, columns: int) -> RowProducts:
    """The solver's checks call every matrix A, and advise what only a solve can do."""
    try:
        return RowProducts(operand, settings, space, columns=columns)
    except (ValueError, TypeError) as error:
        words = str(error).partition(" Mend the entry" if isinstance(error, NotHermitian) else "\0")[0]
        words = re.sub(r"\bA\b", name, words.partition(" Otherwise use")[0].partition(" Only minares")[0])
        raise (ValueError if isinstance(error, ValueError) else TypeError)(without_b(words)) from None


def _in_range(
    name: str, operand: Any, settings: Settings, space: Space, columns: int
) -> tuple[Any, RowProducts, float]:
    """Return the operand, its products, and the unit by which it was divided if its norm is extreme."""
    products = _checked(name, operand, settings, space, columns)
    matrix = products.context.matrix
    if not matrix.norm or abs(exponent := matrix.exponent + exponent_of(matrix.norm)) <= EXTREME:
        return operand, products, 1.0
    unit = 4.0 ** (min(max(exponent, -1000), 1000) // 2)
    scaled = operand / unit if is_matrix(operand) else lambda v: products.multiply(v[None])[0] / unit
    return scaled, _checked(name, scaled, settings, space, columns), unit


class Pencil:
    """Without an M, the mass is the identity.

    In a buckling problem, K gives the inner product in M's place.
    `given` holds K and M, each divided by its entry of `units`.
    """

    def __init__(
        self, K: Any, M: Any, settings: Settings, space: Space, tol: float, k: int, rng: Any
    ) -> None:
        self.space, self._rng = space, rng
        plain = replace(settings, M=None, m_finds_nullspace=False, near_nullspace=None)
        K, self.stiffness, k_unit = _in_range("A", K, plain, space, k)
        self.mass: RowProducts | None
        M, self.mass, m_unit = (None, None, 1.0) if M is None else _in_range("M", M, plain, space, k)
        self.given, self.units = (K, M), (k_unit, m_unit)
        self.eps = max(one.context.matrix.null_eps for one in (self.stiffness, self.mass) if one)
        self.tol, self.is_buckling = tol, False

    def K(self, rows: Array) -> Array:
        return self.stiffness.multiply(rows)

    def M(self, rows: Array) -> Array:
        return rows if self.mass is None else self.mass.multiply(rows)

    def inner(self, rows: Array) -> Array:
        return self.K(rows) if self.is_buckling else self.M(rows)

    def _mean_and_top(self, of_k: Array, of_m: Array) -> tuple[float, float]:
        """Return the harmonic mean and the greatest of the ratios of_k / of_m, leaving out the zeros."""
        xp, comm = self.space.xp, self.space.comm
        is_counted = (of_k > 0) & (of_m > 0)
        inverses = xp.where(is_counted, of_m / of_k, 0.0)
        ratios = xp.where(is_counted, of_k / of_m, 0.0)
        count, total = comm.sum([float(is_counted.sum()), float(inverses.sum())])
        top = max(comm.allgather(float(ratios.max()) if ratios.size else 0.0))
        return (count / total, top) if 0 < total < np.inf else (1.0, 1.0)

    @cached_property
    def weights(self) -> Array:
        """These scale M's diagonal to ones, so that no norm depends on the units of the unknowns.

        They are None without a matrix M. A row that has almost no mass is scaled by its stiffness instead.
        """
        operators = [one.context.matrix.given for one in (self.stiffness, self.mass) if one]
        if not all(self.space.comm.allgather(self.mass and all(A.matrix is not None for A in operators))):
            return None
        of_k, of_m = (abs(diagonal_of(A, self.space)).astype(np.float64) for A in operators)
        squares = of_k if self.is_buckling else of_m + of_k / (STIFF * self._mean_and_top(of_k, of_m)[0])
        return self.space.xp.where(squares > 0, squares, 1.0) ** -0.5

    def sizes(self, images: Array) -> HostArray:
        """Return the weighted norms of residuals, or of other products by K or M."""
        return norms(self.space, images, self.weights)

    def random(self, count: int) -> Array:
        rows = self.space.xp.stack([self.space.random(self._rng) for _ in range(count)])
        return rows if self.weights is None else rows * self.weights

    def _diagonal_is(self, products: RowProducts | None, test: Any) -> bool:
        """Tell whether the entries of a matrix are known, and some entry of its diagonal passes the test."""
        A = products and products.context.matrix.given
        is_so = bool(A and A.matrix is not None and test(diagonal_of(A, self.space).real).any())
        return any(self.space.comm.allgather(is_so))

    @cached_property
    def has_massless_rows(self) -> bool:
        return self._diagonal_is(self.mass, lambda diagonal: diagonal == 0)

    def without_massless(self, rows: Array) -> Array:
        """Zero the unknowns that have no mass. No inner product sees them, so they would grow unchecked."""
        return rows * self._has_mass if self.has_massless_rows and not self.is_buckling else rows

    @cached_property
    def _has_mass(self) -> Array:
        return self.mass and diagonal_of(self.mass.context.matrix.given, self.space) != 0

    @property
    def is_uneven(self) -> bool:
        """Tell whether some rows are far stiffer, for their mass, than most."""
        return self.has_massless_rows or self.scales[1] > STIFF * self.scale

    @property
    def may_be_semidefinite(self) -> bool:
        """A semidefinite K has a positive diagonal entry in each row that is not empty."""
        is_filled = self._row_norms[0] > 0
        return not self._diagonal_is(self.stiffness, lambda diagonal: (diagonal <= 0) & is_filled)

    def require_definite_inner_product(self) -> None:
        """Raise if the diagonal, or a short Lanczos process, shows a negative eigenvalue."""
        products = self.stiffness if self.is_buckling else self.mass
        if products is None:
            return
        values = np.linalg.eigvalsh(tridiagonalised(self.space, self.inner, self.random(1), MASS_STEPS))
        if (
            self._diagonal_is(products, lambda diagonal: diagonal < 0)
            or values[0] < -(self.eps**0.5) * abs(values).max()
        ):
            raise ValueError(
                'With mode="buckling", A must be positive definite.' if self.is_buckling else INDEFINITE_MASS
            )
        if not values.any():
            raise ValueError("M is zero, so the pencil has no finite eigenvalue.")

    @cached_property
    def _row_norms(self) -> list[Array]:
        """The norms of the rows of K and of M, estimated from products with three random vectors."""
        estimates = []
        for products in (self.stiffness, self.mass):
            images = None if products is None else products.multiply(self.random(3))
            # The entries of a random row have a variance of 1/12 in each real part.
            estimates.append(
                self.space.xp.ones(1) if images is None else (4 * (abs(images) ** 2).sum(axis=0)) ** 0.5
            )
        return estimates

    @cached_property
    def scales(self) -> tuple[float, float]:
        """The sizes of a typical eigenvalue and of the largest. A penalty raises only the second."""
        return self._mean_and_top(*self._row_norms)

    @property
    def scale(self) -> float:
        return self.scales[0]

    def allowed(self, values: HostArray, rows: Array, masses: Array, largest: float) -> HostArray:
        """Return the residual at which each pair has converged. `masses` are the rows times M.

        The rounding error is taken row by row, so that a few huge rows of K do not excuse a poor vector.
        """
        of_k, of_m = self._row_norms
        sizes = self.sizes(masses)
        terms = norms(self.space, rows, of_k)
        terms += abs(values) * (sizes if self.mass is None else norms(self.space, rows, of_m))
        # The Rayleigh-Ritz step adds the rounding errors of the largest eigenvalue to all.
        terms += max(self.scale, largest / ROUNDINGS**0.5) * sizes
        # A product in single precision rounds far more coarsely than the vectors do.
        rounding = max(ROUNDINGS * self.space.eps, ROUNDINGS**0.5 * self.eps) * terms
        return np.maximum(self.tol * np.maximum(abs(values), LEAST_SCALE * largest) * sizes, rounding)

    def measured(self, values: HostArray, rows: Array) -> Pairs:
        """Return the pairs with their true residuals. A few rows at a time take little memory."""
        (residuals, excess, margins), largest = np.zeros((3, len(values))), abs(values).max(initial=0)
        normwise = min(ROUNDINGS**0.5 * self.eps * self.scales[1], HARMLESS * largest)
        for first in range(0, len(values), BATCH):
            part = slice(first, first + BATCH)
            masses, images = self.M(rows[part]), self.K(rows[part])
            images -= self.space.xp.asarray(values[part, None]) * masses
            residuals[part] = norms(self.space, images)
            allowed, sizes = self.allowed(values[part], rows[part], masses, largest), self.sizes(masses)
            margins[part] = np.maximum(allowed / sizes, normwise)
            excess[part] = self.sizes(images) / (margins[part] * sizes)
        return Pairs(values, rows, residuals, excess, margins)

    def rayleigh_ritz(self, rows: Array, chosen: Callable[[HostArray], HostArray]) -> Pairs:
        """`chosen` takes Ritz values, and returns the places of those to keep. The rows are overwritten."""
        K, M = (projected(self.space, rows, product, rows) for product in (self.K, self.M))
        values, coefficients = dense_pairs(K, M, self.is_buckling)
        kept = np.sort(chosen(values))
        return self.measured(values[kept], combined(self.space, coefficients[:, kept], rows, rows))
