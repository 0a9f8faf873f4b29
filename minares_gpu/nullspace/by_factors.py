"""The null space of a factorised matrix: as a basis, or as a projector that needs none.

With the factors F of a slightly shifted A, the map N = I - F A keeps null vectors and all but removes every
other eigenvector. So a random vector vanishes under N unless A is singular, and then tends to a null vector.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.blas import threads_for
from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..core.resources import has_room
from ..core.space import Space
from ..core.thresholds import MAX_STEPS, NULL_ROUNDINGS, PROGRESS
from ..factorisations.factors import VANISHED, Factors, norm
from ..factorisations.scaled import ScaledMatrix
from .context import SolveContext
from .deflation import Deflation
from .rounding import is_rounding
from .sparse_basis import DenseColumns

SPARE = 4  # A block has this many more vectors than the nullity, so that it spans the null space well.
PROJECTIONS = 12  # A solve and its error estimate take about this many passes of the projector.
NARROW = 0.1  # If a step leaves more than this share of some eigenvector, the shift has no gap to sit in.


def _random(K: ScaledMatrix, rng: np.random.Generator, count: int) -> HostArray:
    return rng.standard_normal((K.size, count)).astype(K.dtype, copy=False)


def _scaled_norm(K: ScaledMatrix, rng: np.random.Generator) -> float:
    """Estimate ||K|| from below by the power method. No row of K has a norm below 1, unless it is empty."""
    v, size = _random(K, rng, 1), 1.0
    for _ in range(3):
        size = float(norm(v := K.scaled_product(v / (norm(v) or 1.0))))
    return max(size, 1.0)


def _column_norms(block: HostArray) -> HostArray:
    return np.sqrt(np.einsum("ij,ij->j", block.conj(), block).real)


def _dimension(block: HostArray) -> float:
    """Estimate the dimension k of the space of some random vectors: their squared cosines average 1 / k."""
    if not np.isfinite(sizes := _column_norms(block)).all():
        return math.inf
    units = block / np.maximum(sizes, VANISHED)
    squares = abs(units.conj().T @ units)[np.triu_indices(block.shape[1], 1)] ** 2
    return min(1 / float(squares.mean()), len(block)) if sizes.min() > VANISHED and squares.any() else 1.0


def _orthonormal(block: HostArray, least: float) -> HostArray:
    """Return a basis of those directions in which the block is longer than `least`."""
    for _ in range(2):  # The Gram matrix squares the condition number, and a second pass mends that.
        squares, vectors = np.linalg.eigh(block.conj().T @ block)
        kept = squares > max(least**2, 1e-13 * squares.max(initial=0))
        block = block @ (vectors[:, kept] * squares[kept] ** -0.5)
    return block


def _unscaled(K: ScaledMatrix, basis: HostArray, rounding: float) -> HostArray:
    """Return null vectors of A from those of K.

    Undoing the scaling could magnify the errors in entries that ought to be zero beyond all the others. So
    the basis is put in reduced echelon form, which has the most zeros, and its tiny entries are dropped.
    """
    from scipy.linalg import lu_factor, solve

    order = np.arange(K.size)
    for step, pivot in enumerate(lu_factor(basis, check_finite=False)[1]):
        order[[step, pivot]] = order[[pivot, step]]
    echelon = solve(basis[order[: basis.shape[1]]].T, basis.T, check_finite=False).T
    sparser = np.where(abs(echelon) > K.eps**0.25, echelon, 0)
    is_null = _column_norms(K.scaled_product(sparser)) <= rounding * _column_norms(sparser)
    vectors = K.scales * np.where(is_null, sparser, echelon)
    return np.linalg.qr(vectors / _column_norms(vectors))[0]


class _Search:
    """This is block inverse iteration on K, outside the null vectors that are known."""

    def __init__(self, context: SolveContext, factors: Factors) -> None:
        self._context, self._factors, self._K = context, factors, factors.K
        self.basis = np.zeros((factors.K.size, 0), factors.K.dtype)

    def outside_known(self, block: HostArray) -> HostArray:
        """Project the deflation's vectors out. They are orthonormal only without the scaling."""
        K, known, engine = self._K, self._context.deflation, self._context.engine
        if not known:
            return block
        columns = []
        for column in (K.scales * block).T:
            with engine.scope():
                known.remove_from(v := engine.copy(engine.wrap(self._context.space.from_host(column))))
                rest = to_host(engine.array(v))
                columns.append((rest if K.dtype.kind == "c" else rest.real).astype(K.dtype))
        return np.stack(columns, axis=1) / K.scales

    def outside(self, block: HostArray) -> HostArray:
        block = self.outside_known(block)
        return block - self.basis @ (self.basis.conj().T @ block) if self.basis.size else block

    def step(self, block: HostArray) -> HostArray:
        return self.outside(block - self._factors.scaled_solve(self._K.scaled_product(block)))

    def survives(self, w: HostArray, progress: float) -> bool:
        """Step on while the vector shrinks by `progress`. Tell whether it stops short of vanishing."""
        last = math.inf
        for _ in range(3 * MAX_STEPS):
            if (size := float(norm(w))) <= VANISHED:
                return False
            if not size < progress * last:
                break
            w, last = self.step(w), size
        return True

    def extend(self, block: HostArray) -> bool:
        """Add the null vectors to which a block tends, and tell whether there were any."""
        K, last = self._K, math.inf
        for _ in range(MAX_STEPS):
            if not (block := _orthonormal(self.step(block), VANISHED)).size:
                return False
            values, vectors = np.linalg.eigh(block.conj().T @ (image := K.scaled_product(block)))
            block, defects = block @ vectors, _column_norms(image := image @ vectors)
            # Very long rows round far worse than ||K|| tells. The product with a multiple shows by how much.
            noise = _column_norms(K.scaled_product(0.7 * block) / 0.7 - image).max()
            self.rounding = max(self.rounding, float(noise))
            is_null = is_rounding(defects, values, self.rounding, self._context.space)
            if (is_null.all() and defects.max() < self.rounding) or not defects.max() < PROGRESS * last:
                break
            last = defects.max()
        self.basis = np.hstack([self.basis, block[:, is_null]])
        return bool(is_null.any())

    def random(self, count: int) -> HostArray:
        """Return what one step leaves of some random vectors."""
        return self.step(_random(self._K, self._rng, count))

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0x4E554C)

    @cached_property
    def rounding(self) -> float:
        """The rounding error of K's product with a unit vector, in the precision in which A was given."""
        K, shift = self._K, self._context.matrix.shift
        return K.eps * (_scaled_norm(K, self._rng) + shift * float(K.scales.max()) ** 2)

    def deflation(self) -> Deflation:
        K, known = self._K, self._context.deflation
        if not self.basis.size:
            return replace(known, complete=True)
        with threads_for(self.basis.size * self.basis.shape[1]):
            vectors = _unscaled(K, self.basis, self.rounding)
            if known:
                vectors = np.linalg.qr(K.scales * self.outside_known(vectors / K.scales))[0]
        blocks = (*known.blocks, DenseColumns(vectors, self._context.space))
        return replace(known, blocks=blocks, complete=True, defect=max(known.defect, K.eps))


def basis_by_factors(context: SolveContext, is_too_dear: Callable[[float], bool]) -> Deflation | float:
    """Return the complete deflation, or else an estimate of the nullity.

    The search ends early if `is_too_dear(nullity)` holds. It fails, and returns 0, if some eigenvalue is
    neither null nor clearly larger than the shift, or if the basis would not fit in memory.
    """
    factors = context.preconditioner.factors
    assert factors is not None
    size, search = factors.K.size, _Search(context, factors)
    w = search.outside(factors.leftover)
    while search.survives(w, NARROW):
        first, found = search.step(search.random(SPARE)), search.basis.shape[1]
        # The estimate may be far too low, so each round at least doubles the basis.
        missing = max(_dimension(first), found)
        width = int(min(1.5 * missing + SPARE, size))
        if not (missing < math.inf and has_room(6 * first.itemsize * size * (found + width))):
            return 0.0
        if is_too_dear(found + missing):
            return found + missing
        with threads_for(size * width**2):
            is_found = search.extend(np.hstack([first, search.random(max(width - SPARE, 1))]))
        w = search.random(1)
        if not is_found:
            return 0.0 if search.survives(w, 1 - NARROW) else search.deflation()
    return search.deflation()


def contracts(context: SolveContext) -> bool:
    """Tell whether a random vector vanishes, however slowly.

    If it does not, A is singular in this precision.
    """
    factors = context.preconditioner.factors
    assert factors is not None
    search = _Search(context, factors)
    return not search.survives(search.outside(factors.leftover), 1 - NARROW)


class ShiftedProjector:
    """The orthogonal projector on the null space, from the factors F of A + delta I.

    Here N = delta F is Hermitian, with the eigenvalue delta / (lambda + delta) for each lambda of A. So its
    powers tend to the projector if eps ||A|| << delta << |lambda| for every nonzero lambda.
    """

    def __init__(self, factors: Factors, shift: float, space: Space) -> None:
        self._factors, self._shift, self._space, self._K = factors, shift, space, factors.K
        self._accuracy = NULL_ROUNDINGS * max(space.eps, float(np.finfo(float).eps))
        # The power method on N (I - N) finds the eigenvalue of N that is farthest from both 0 and 1.
        rng = np.random.default_rng(0x474150)
        self._random = self._slowest = _random(self._K, rng, 1)
        for _ in range(3):
            z = shift * factors.solve(self._slowest / (norm(self._slowest) or 1.0))
            self._slowest = factors.solve(self._K.product(z))
        self._rate = max(2 * float(norm(self._slowest)), self._accuracy)
        # N is raised to this power. Since rounding spoils a share `rate` of the null
        # part, so many passes follow.
        self.power = max(math.ceil(math.log(self._accuracy) / math.log(min(self._rate, 0.5))), 2)
        self._rounding = NULL_ROUNDINGS * self._K.eps * _scaled_norm(self._K, rng)

    def has_gap(self) -> bool:
        """Tell whether N's powers converge quickly, and only to vectors that are null row by row."""
        if not self._rate <= 2 * NARROW:
            return False
        K, starts = self._K, np.hstack([self._random, self._slowest])
        defects = _column_norms(K.scales * K.product(z := self._power(starts, 0.0)))
        sizes = np.maximum(_column_norms(z / K.scales), _column_norms(starts / K.scales))
        return bool((defects <= self._rounding * sizes).all())

    def _power(self, v: HostArray, negligible: float) -> HostArray:
        z = self._shift * self._factors.solve(v)
        for power in range(2, 3 * self.power):
            if norm(z) <= negligible:
                break
            z -= (step := self._factors.solve(self._K.product(z)))
            # The rate is only an estimate, so go on for as long as z is mostly in the range.
            if power >= self.power and norm(step) < norm(z):
                break
        return z

    def project(self, vector: Array) -> Array:
        """Rounding spoils a few digits of the null part each time, so what is left is projected again."""
        v = to_host(vector).astype(np.complex128 if self._space.is_complex else np.float64)[:, None]
        null, negligible = np.zeros_like(v), self._accuracy * norm(v)
        for _ in range(2 * MAX_STEPS):
            null += (z := self._power(v - null, negligible))
            if not norm(z) * self._rate > negligible:
                break
        return self._space.from_host(null[:, 0])


def projector_by_factors(context: SolveContext, is_too_dear: Callable[[float], bool]) -> Deflation | float:
    """Return a deflation that needs no basis; or else the solves that it would take, if they are too dear.

    It fails, and returns 0, if the shift has no gap to sit in.
    """
    preconditioner, known = context.preconditioner, context.deflation
    assert preconditioner.factors is not None
    projector = ShiftedProjector(preconditioner.factors, preconditioner.shift, context.space)
    if not projector.has_gap():
        return 0.0
    if is_too_dear(solves := PROJECTIONS * projector.power):
        return float(solves)
    return replace(known, blocks=(), basis=(), projector=projector, complete=True, defect=context.space.eps)
