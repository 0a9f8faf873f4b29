"""The smallest eigenpairs by a preconditioned block iteration: Stathopoulos's GD+k.

The basis grows by the preconditioned residuals of the first few pairs that have not converged. A
restart keeps the best Ritz vectors and those of the step before, which makes it converge like
LOBPCG with far fewer flops.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.thresholds import LEAST_COMPONENT
from .pencil import BATCH, Pencil
from .request import Limits
from .rows import Map, combined, gram, norms, orthonormalised, rotate

# If so many iterations do not halve the first residual that is too large, rounding has been reached.
STALL = 200


class GivenUp(Exception):
    """Shift and invert would have been cheaper, or the smallest pairs are not the wanted ones."""


class Davidson:
    """It may precondition `budget` vectors. `are_wanted` judges upper bounds on the smallest eigenvalues."""

    name = "block iteration"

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

    def __call__(self, wanted: int, locked: Array, start: Array, bar: HostArray | None = None) -> Array:
        """Return the best vectors outside the `locked` ones.

        If `bar` is given, a pair needs only to be told apart from those eigenvalues.
        """
        pencil, space, width = self._pencil, self._pencil.space, min(wanted, BATCH)
        locked = orthonormalised(space, self._inner, locked.copy())[0] if self._c and len(locked) else locked
        spare = max(width // 2, wanted // 8, 2)  # A restart keeps these Ritz vectors beyond the wanted ones.
        room = wanted + spare + max(3 * width, wanted // 3, 6)
        V, H = (
            space.xp.empty((room, space.size), dtype=space.dtype),
            np.zeros((room, room), dtype=space.dtype),
        )
        block, size, done = start[: room - 2 * width].copy(), 0, 0
        previous, best_so_far, since = np.zeros((0, 0)), np.inf, 0
        while True:
            if (missing := min(done + width, wanted) - size - len(block)) > 0 or not size:
                # Two cycles on a random vector damp what is far from the smallest eigenvectors.
                smooth = self._precondition(self._inner(self._precondition(pencil.random(max(missing, 1)))))
                block = space.xp.vstack([block, smooth])
            block = orthonormalised(space, self._inner, block, locked, V[:size])[0]
            last, size = size, size + len(block)
            V[last:size] = block
            H[:size, last:size] = gram(space, V[:size], pencil.K(block)) if len(block) else 0
            thetas, vectors = np.linalg.eigh(H[:size, :size], UPLO="U")
            values = thetas / (1 - self._c * thetas)

            # The leading pairs that have converged are passed over, until a whole block of others is in hand.
            while True:
                targets = np.arange(done, min(done + width, wanted, size))
                rows = combined(space, vectors[:, targets], V[:size])
                masses, block = pencil.M(rows), pencil.K(rows)
                block -= space.xp.asarray(values[targets, None]) * masses
                if len(locked):
                    # The residuals of the locked pairs show in these, and cannot be lowered here.
                    block -= self._inner(combined(space, gram(space, locked, block), locked))
                allowed = pencil.allowed(
                    values[targets],
                    rows,
                    masses,
                    abs(values[: done + 1]).max() if bar is None else abs(bar).max(),
                )
                if bar is not None:
                    distances = abs(values[targets, None] - bar).min(axis=1)
                    allowed = np.maximum(allowed, LEAST_COMPONENT * distances * norms(space, masses))
                del rows, masses
                ratios = norms(space, block) / np.maximum(allowed, np.finfo(float).tiny)
                is_open = ratios > 0.8  # The last Rayleigh-Ritz step may raise a residual a little.
                done += (passed := int(np.argmax(is_open)) if is_open.any() else len(targets))
                if is_open.any() or done >= min(wanted, size):
                    break
            first = ratios[is_open][0] if is_open.any() else 0.0
            best_so_far, since = (first, 0) if passed or first < best_so_far / 2 else (best_so_far, since + 1)
            if done >= wanted or size == last or since > STALL or not self._limits.step(done, wanted):
                rotate(space, vectors[:, : (count := min(wanted, size))], V[:size])
                return V[:count].copy()
            self._budget -= is_open.sum()
            if self._budget < 0 or (
                size >= wanted and not len(locked) and not self._are_wanted(values[:wanted])
            ):
                raise GivenUp
            block = block[space.xp.asarray(np.flatnonzero(is_open))] if not is_open.all() else block
            block = self._precondition(block) if len(block) else block

            current = vectors[:, targets[is_open]]
            if size + width > room:
                kept, others = vectors[:, : wanted + spare], vectors[:, wanted + spare :]
                directions = np.linalg.qr(others[: len(previous)].conj().T @ previous)[0]
                basis = np.hstack([kept, others @ directions])
                rotate(space, basis, V[:size])
                projected = (basis.conj().T @ vectors) * thetas @ (vectors.conj().T @ basis)
                size, current = basis.shape[1], basis.conj().T @ current
                H[:size, :size] = projected
            previous = current
