"""The search space of the block iteration, and the projection of K onto it.

A new block is stored as it comes, and is orthonormalised only in a small matrix of coordinates. That halves
the passes over the basis. The vectors themselves are orthonormalised if they are nearly dependent.
"""

from __future__ import annotations

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.space import Space
from .rows import Map, combined, gram, orthonormalised, projected, subtract

GROWTH = 30  # The coordinates may magnify the rounding errors of the stored vectors by this factor.
REFRESH = 8  # Those errors add up, so the inner products and H are computed anew after so many restarts.


class Basis:
    """The columns of `_coordinates` combine the stored rows into vectors that are orthonormal in `inner`.

    `H` is K in the basis of those vectors, and all coefficients refer to them. The basis holds up to `room`
    vectors. It stays orthogonal to the `locked` ones, and to those that have left it, at most `leavers`.
    """

    def __init__(self, space: Space, K: Map, inner: Map, locked: Array, room: int, leavers: int) -> None:
        self._space, self._K, self._inner, self._locked = space, K, inner, locked
        self._store = space.xp.empty((leavers + room, space.size), dtype=space.dtype)
        self._gone = self._restarts = 0
        self.H = np.zeros((0, 0), space.dtype)
        self._take_rows_as_basis(0)

    def __len__(self) -> int:
        return len(self.H)

    def _take_rows_as_basis(self, count: int) -> None:
        self._coordinates, self._lengths = np.eye(count, dtype=self._space.dtype), np.ones(count)

    @property
    def _rows(self) -> Array:
        return self._store[self._gone : self._gone + len(self._coordinates)]

    @property
    def deflated(self) -> list[Array]:
        return [rows for rows in (self._locked, self._store[: self._gone]) if len(rows)]

    def combined(self, coefficients: HostArray, out: Array = None) -> Array:
        return combined(self._space, self._coordinates @ coefficients, self._rows, out)

    def _deflate(self, block: Array) -> HostArray:
        """Remove the parts along the deflated vectors, in place, and return their squared norms."""
        removed = np.zeros(len(block))
        for rows in self.deflated:
            subtract(self._space, block, parts := projected(self._space, rows, self._inner, block), rows)
            removed += (abs(parts) ** 2).sum(axis=0)
        return removed

    def _extend_coordinates(self, rows: Array, removed: HostArray) -> bool:
        """Take in the last of these rows by Gram-Schmidt in coordinates, and tell whether that was safe."""
        old, size = self._coordinates, len(self)
        across, own = np.vsplit(gram(self._space, rows, self._inner(rows[size:])), [size])
        parts, lengths = old.conj().T @ across, np.sqrt(own.diagonal().real + removed)
        if not np.isfinite(scaled := (own - parts.conj().T @ parts) / lengths / lengths[:, None]).all():
            return False
        values, vectors = np.linalg.eigh(scaled)
        if values[0] < GROWTH**-2:
            return False
        new = np.vstack([-old @ parts, np.eye(len(own))]) @ (vectors / np.sqrt(values) / lengths[:, None])
        if np.linalg.norm((lengths := np.r_[self._lengths, lengths])[:, None] * new, 2) > GROWTH:
            return False
        self._coordinates, self._lengths = np.hstack([np.pad(old, [(0, len(own)), (0, 0)]), new]), lengths
        return True

    def extend(self, block: Array) -> None:
        """Add the independent directions of a block, which is overwritten."""
        space, size, free = self._space, len(self), self._store[self._gone :]
        removed = self._deflate(block)
        free[size : size + len(block)] = block
        if not (size and self._extend_coordinates(free[: size + len(block)], removed)):
            self.combined(np.eye(size), free)
            block = orthonormalised(space, self._inner, block, *self.deflated, free[:size])[0]
            free[size : size + len(block)] = block
            self._take_rows_as_basis(size + len(block))
        if len(block):
            mixed = self._coordinates.conj().T @ gram(space, self._rows, self._K(self._rows[size:]))
            # Each new vector combines the new rows by `own`, and the old vectors by `old`.
            own = self._coordinates[size:, size:]
            old = np.linalg.solve(self._coordinates[:size, :size], self._coordinates[:size, size:])
            across = mixed[:size] @ own + self.H @ old
            corner = mixed[size:] @ own + across.conj().T @ old
            self.H = np.block([[self.H, across], [across.conj().T, (corner + corner.conj().T) / 2]])

    def restart(self, kept: HostArray, leaving: int) -> None:
        """Keep the combinations with these orthonormal coefficients. The first `leaving` leave the basis."""
        self.combined(kept, self._store[self._gone :])
        kept, self._gone, self._restarts = kept[:, leaving:], self._gone + leaving, self._restarts + 1
        self.H = kept.conj().T @ self.H @ kept
        self._take_rows_as_basis(len(self))
        if len(self) and not self._restarts % REFRESH:
            self._deflate(rows := self._rows)
            values, vectors = np.linalg.eigh(projected(self._space, rows, self._inner, rows))
            # Löwdin's orthonormalisation moves the vectors least, so the caller's coefficients stay valid.
            self._coordinates = root = vectors / np.sqrt(values) @ vectors.conj().T
            self.H = root @ projected(self._space, rows, self._K, rows) @ root

    def final(self, coefficients: HostArray) -> Array:
        """Return the vectors that have left the basis, followed by these combinations."""
        self.restart(coefficients, coefficients.shape[1])
        return self._store[: self._gone].copy()
