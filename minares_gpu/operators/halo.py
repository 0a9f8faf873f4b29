"""The part of a product that needs entries of other ranks."""

from __future__ import annotations

import numpy as np

from ..core.libraries import Array, Matrix, module_of, sparse_like, to_host
from ..core.loops import HostArray
from ..core.space import Space
from ..sparse.ghosts import Ghosts


class Halo:
    """Exchanges exactly the entries that some row refers to, while the local block is being multiplied.

    `coupling` is a SciPy matrix with the local rows `rows`, and a column for each of the `ghosts`.
    """

    def __init__(self, space: Space, ghosts: Ghosts, rows: HostArray, coupling: Matrix) -> None:
        self._space, self.ghosts, self.rows, self.coupling = space, ghosts, rows, coupling
        self._rows = space.xp.asarray(rows)
        self._coupling = sparse_like(coupling, self._rows)

    def links(self, labels: HostArray) -> HostArray:
        """Return the distinct pairs of a row's label and a ghost's label that a nonzero entry joins, as two
        rows.
        """
        rows, ghosts = self.coupling.nonzero()
        return np.unique([labels[self.rows[rows]], self.ghosts.fetch(labels)[ghosts]], axis=1)

    def transposed_parts(self, v: Array) -> list[HostArray]:
        """Return, for each rank, what this rank's rows add to its entries of A^T v."""
        own = to_host(v[self._rows])
        return self.ghosts.by_owner(self.coupling.T @ own if self.ghosts.count else own[:0])

    def send(self, *vectors: Array) -> None:
        self._incoming, self._requests = self.ghosts.post(*vectors)

    def add_to(self, y: Array, factor: float, v: Array, column: int = 0) -> float:
        """Add `factor` times the rest of the product to y, and return what that adds to dot(v, y)."""
        for request in self._requests:
            request.Wait()
        if not self.ghosts.count:
            return 0.0
        rest = factor * (self._coupling @ module_of(v).asarray(self._incoming[:, column]))
        y[self._rows] += rest
        return self._space.scalar((v[self._rows].conj() * rest).real.sum())
