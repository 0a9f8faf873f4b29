"""The part of a product that needs entries of other ranks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..libraries import Array, to_host
from ..space import Space


class Halo:
    """Exchanges exactly the entries that some row refers to, while the local block is being multiplied.

    `coupling` has the local rows `rows`, and the global columns `ghosts`, in ascending order. Rank r owns the
    entries from `starts[r]` to `starts[r + 1]`. Building a halo is collective. Entries on a GPU pass through
    the host, so MPI need not know of CUDA.
    """

    def __init__(self, space: Space, comm: Any, starts: Any, rows: Any, ghosts: Any, coupling: Any) -> None:
        self._space, self._comm, self.coupling = space, comm, coupling
        self._ghosts = np.empty(ghosts.size, space.dtype)
        cuts = np.searchsorted(ghosts, starts[1:-1])
        asked = comm.alltoall(
            [part - start for part, start in zip(np.split(ghosts, cuts), starts, strict=False)]
        )
        self._receives = [(rank, part) for rank, part in enumerate(np.split(self._ghosts, cuts)) if part.size]
        self._sends = [(rank, space.xp.asarray(places)) for rank, places in enumerate(asked) if places.size]
        self.rows, self._rows = rows, space.xp.asarray(rows)
        self._requests: list[Any] = []

    @property
    def is_idle(self) -> bool:
        return not (self._receives or self._sends)

    def exchange(self, values: Any) -> Any:
        """The ghosts' entries of a NumPy array with one for each row. For set-up, not for iterations."""
        sends = [self._comm.isend(values[to_host(places)], rank) for rank, places in self._sends]
        parts = [self._comm.recv(source=rank) for rank, _ in self._receives]
        for request in sends:
            request.wait()
        return np.concatenate([values[:0], *parts])

    def links(self, labels: Any) -> Any:
        """The distinct pairs of a row's label and a ghost's that a nonzero entry joins, as two rows."""
        rows, ghosts = self.coupling.nonzero()
        return np.unique([labels[self.rows[rows]], self.exchange(labels)[ghosts]], axis=1)

    def send(self, v: Array) -> None:
        self._outgoing = [
            (rank, to_host(v[places])) for rank, places in self._sends
        ]  # must outlive the sends
        self._requests = [self._comm.Irecv(buffer, rank) for rank, buffer in self._receives]
        self._requests += [self._comm.Isend(buffer, rank) for rank, buffer in self._outgoing]

    def add_to(self, y: Array, factor: float, v: Array) -> float:
        """Add `factor` times the rest of the product to y, and return what that adds to dot(v, y)."""
        for request in self._requests:
            request.Wait()
        if not self._receives:
            return 0.0
        rest = factor * (self.coupling @ self._ghosts)
        y[self._rows] += self._space.from_host(rest)
        return self._space.scalar((to_host(v[self._rows]).conj() * rest).real.sum())
