"""The smallest eigenpairs by a preconditioned block iteration: Stathopoulos's GD+k.

The basis grows by the preconditioned residuals of the first few pairs that have not converged. A
restart keeps the best Ritz vectors and those of the step before, which makes it converge like
LOBPCG with far fewer flops. If many pairs are wanted, those that have converged are locked: they
leave the basis, so that its size, and the cost of a step, do not grow with their number.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.thresholds import LEAST_COMPONENT
from .basis import Basis
from .pencil import ROUNDINGS, Pencil
from .request import GivenUp, Limits
from .rows import Map, combined, dots, gram, orthonormalised

# Rounding has been reached if so many iterations neither halve the first residual that is too large, nor
# lower its Ritz value.
STALL = 200
STALL_PER_STEP = 2  # Each iteration before the last improvement adds so many to that limit.
SLOW = 4  # If so many iterations do not halve that residual, the locked pairs are suspected of holding it up.
WIDEST = 20  # A block of so many vectors makes the dense products about as efficient as they can be.


def _sizes(wanted: int) -> tuple[int, int, int, int]:
    """Return the width of a block, the spare and all Ritz vectors that a restart keeps, and the basis's size.

    From six pairs on, the basis and the blocks beside it come to under six times the wanted vectors.
    """
    width = min(-(-2 * wanted // 3), WIDEST)
    spare = max(width // 2, 2)
    window = min(wanted, 2 * WIDEST) + spare
    return width, spare, window, window + max(3 * width, 6)


def two_cycles(pencil: Pencil, cycle: Map) -> Map:
    """Return a preconditioner that takes two steps of CG on K, and overwrites its argument.

    Both steps take the first one's length, which saves a product. The second cycle saves about a third of the
    block iteration's steps, and costs less than they would.
    """
    space = pencil.space

    def quotients(tops: HostArray, bottoms: HostArray) -> Array:
        return space.xp.asarray(np.where(bottoms > 0, tops / bottoms, 0.0)[:, None])

    def precondition(residuals: Array) -> Array:
        first = cycle(residuals)
        rho, images = dots(space, residuals, first), pencil.K(first)
        images *= quotients(rho, dots(space, first, images))
        residuals -= images
        del images
        second = cycle(residuals)
        first *= 1 + quotients(dots(space, residuals, second), rho)
        first += second
        return first

    return precondition


class _Progress:
    """It follows the first pair that has not converged, and notes the last steps at which that improved."""

    def __init__(self) -> None:
        self._residual = self._value = np.inf
        self._pair = self._steps = self._halved = self._lowered = 0

    def note(self, pair: int, residual: float, value: float, rounding: float) -> None:
        is_new, self._pair, self._steps = pair != self._pair, pair, self._steps + 1
        if is_new or residual < self._residual / 2:
            self._residual, self._halved = residual, self._steps
        if is_new or value < self._value - rounding:
            self._value, self._lowered = value, self._steps

    @property
    def is_slow(self) -> bool:
        return self._steps - self._halved >= SLOW

    @property
    def is_stalled(self) -> bool:
        last = max(self._halved, self._lowered)
        return self._steps - last > STALL + STALL_PER_STEP * last


class Davidson:
    """It may precondition `budget` vectors. `are_wanted` judges upper bounds on the smallest eigenvalues."""

    name, has_factors = "block iteration", False

    def __init__(
        self,
        pencil: Pencil,
        limits: Limits,
        precondition: Map,
        budget: float,
        are_wanted: Callable[[HostArray], bool],
    ) -> None:
        self._are_wanted = are_wanted
        self._pencil, self._limits, self._precondition, self._budget = pencil, limits, precondition, budget
        # The pencil (K, M + c K) has the same eigenvectors in the same order, and a definite mass.
        self._c = 1 / pencil.scale if pencil.has_massless_rows else 0.0

    def _inner(self, rows: Array) -> Array:
        return self._pencil.M(rows) + self._c * self._pencil.K(rows) if self._c else self._pencil.M(rows)

    def _residuals(
        self, rows: Array, values: HostArray, largest: float, bar: HostArray | None, *bases: Array
    ) -> tuple[Array, HostArray, HostArray]:
        """Return the residuals outside some bases, their norms, and the norms that are allowed.

        The rows may be overwritten.
        """
        pencil, space = self._pencil, self._pencil.space
        masses = pencil.M(rows)
        allowed = pencil.allowed(values, rows, masses, largest if bar is None else abs(bar).max())
        if bar is not None:
            distances = abs(values[:, None] - bar).min(axis=1)
            allowed = np.maximum(allowed, LEAST_COMPONENT * distances * pencil.sizes(masses))
        block = pencil.K(rows)
        masses *= space.xp.asarray(values[:, None])
        block -= masses
        for basis in bases:
            block -= self._inner(combined(space, gram(space, basis, block), basis))
        return block, pencil.sizes(block), allowed

    def __call__(self, wanted: int, locked: Array, start: Array, bar: HostArray | None = None) -> Array:
        """Return the best vectors outside the `locked` ones.

        If `bar` is given, a pair needs only to be told apart from those eigenvalues.
        """
        pencil, space = self._pencil, self._pencil.space
        locked = orthonormalised(space, self._inner, locked.copy())[0] if self._c and len(locked) else locked
        width, spare, window, room = _sizes(wanted)
        leavers = max(wanted + spare - window, 0)
        V = Basis(space, pencil.K, self._inner, locked, room, leavers)
        found = np.zeros(0)  # These are the eigenvalues of the vectors that have left the basis.
        block, size, done = start[: room - 2 * width].copy(), 0, 0
        previous, progress = np.zeros((0, 0)), _Progress()
        while True:
            left = wanted - len(found)
            if (missing := min(done + width, left) - size - len(block)) > 0 or not size + len(block):
                # Two preconditioned steps on a random vector damp what is far from the smallest eigenvectors.
                smooth = pencil.random(max(missing, 1))
                for _ in range(2):
                    smooth = self._precondition(self._inner(smooth))
                block = space.xp.vstack([block, smooth])
                del smooth
            V.extend(block)
            del block
            last, size = size, len(V)
            thetas, vectors = np.linalg.eigh(V.H)
            values = thetas / (1 - self._c * thetas)

            # The residuals of the locked pairs show in the others, and matter once those stop falling.
            bases = V.deflated if progress.is_slow else []
            # The leading pairs that have converged are passed over, until a whole block of others is in hand.
            while True:
                targets = np.arange(done, min(done + width, left, size))
                largest = np.r_[found, values[: done + 1]]
                block, sizes, allowed = self._residuals(
                    V.combined(vectors[:, targets]),
                    values[targets],
                    abs(largest).max(initial=0),
                    bar,
                    *bases,
                )
                is_open = sizes > 0.8 * allowed  # The last Rayleigh-Ritz step may raise a residual a little.
                done += (passed := int(np.argmax(is_open)) if is_open.any() else len(targets))
                if is_open.any() or done >= min(left, size):
                    break
                del block
            if is_open.any():
                rounding = ROUNDINGS * pencil.eps * max(abs(thetas).max(), pencil.scale)
                progress.note(len(found) + done, sizes[passed], thetas[done], rounding)
            is_stalled = size == last or progress.is_stalled
            if done >= left or is_stalled or not self._limits.step(len(found) + done, wanted):
                del block
                return V.final(vectors[:, :left])
            self._budget -= is_open.sum()
            may_judge = size >= min(left, window) and not len(locked)
            if self._budget < 0 or (may_judge and not self._are_wanted(np.r_[found, values[:left]])):
                raise GivenUp
            block = block[space.xp.asarray(np.flatnonzero(is_open))] if not is_open.all() else block
            block = self._precondition(block) if len(block) else block

            current = vectors[:, targets[is_open]]
            if size + width > room:
                leaving = min(done, leavers - len(found))
                kept, others = np.hsplit(vectors, [min(left + spare, leaving + window)])
                directions = np.linalg.qr(others[: len(previous)].conj().T @ previous)[0]
                basis = np.hstack([kept, others @ directions])
                V.restart(basis, leaving)
                found, current = np.r_[found, values[:leaving]], basis[:, leaving:].conj().T @ current
                size, done = len(V), done - leaving
            previous = current
