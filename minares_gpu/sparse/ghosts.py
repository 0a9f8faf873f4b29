"""The entries of other ranks that this rank's rows refer to, and how to fetch them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.communicator import Communicator
from ..core.libraries import Array, module_of, to_host
from ..core.loops import HostArray


class Ghosts:
    """`wanted` are their global indices, ascending. Building this is collective; alone, it is trivial."""

    def __init__(self, comm: Communicator, size: int, wanted: HostArray) -> None:
        self.comm, self.size, self.wanted, self.count = comm, size, wanted, wanted.size
        starts = np.cumsum([0, *comm.allgather(size)])
        self.first, self.total = int(starts[comm.rank]), int(starts[-1])
        self._cuts = np.searchsorted(wanted, starts)
        parts = [wanted[a:b] - start for a, b, start in zip(self._cuts, self._cuts[1:], starts, strict=False)]
        self._sends = [(rank, places) for rank, places in enumerate(comm.alltoall(parts)) if places.size]
        self._sources = np.flatnonzero(np.diff(self._cuts)).tolist()

    @classmethod
    def none(cls, size: int) -> Ghosts:
        return cls(Communicator(), size, np.zeros(0, np.int64))

    @property
    def is_idle(self) -> bool:
        return not (self._sources or self._sends)

    def names(self) -> HostArray:
        """The global index of each own entry, and then of each ghost."""
        return np.append(np.arange(self.first, self.first + self.size), self.wanted)

    def post(self, *vectors: Array) -> tuple[HostArray, list[Any]]:
        """Start to fetch: where the ghosts will arrive, a column to a vector; and the requests to wait for.

        Entries on a GPU pass through the host, so MPI need not know of CUDA.
        """
        comm, cuts = self.comm.mpi, self._cuts
        ghosts = np.empty((self.count, len(vectors)), vectors[0].dtype)
        self._outgoing = [  # The outgoing buffers must outlive this call.
            (rank, np.column_stack([to_host(vector[places]) for vector in vectors]))
            for rank, places in self._sends
        ]
        requests = [comm.Irecv(ghosts[cuts[rank] : cuts[rank + 1]], rank) for rank in self._sources]
        return ghosts, requests + [comm.Isend(buffer, rank) for rank, buffer in self._outgoing]

    def fetch(self, values: Array) -> HostArray:
        """The ghosts of a vector, or of each column of an array."""
        ghosts, requests = self.post(*(values.T if values.ndim == 2 else [values]))
        for request in requests:
            request.Wait()
        return ghosts if values.ndim == 2 else ghosts[:, 0]

    def extended(self, values: Array) -> Array:
        """A vector, or the rows of an array, followed by their ghosts."""
        return np.concatenate([values, self.fetch(values)]) if self.comm.distributed else values

    def by_owner(self, values: HostArray) -> list[HostArray]:
        """Split an array with one value for each ghost by the ranks that own the ghosts."""
        return np.split(values, self._cuts[1:-1])

    def added_up(self, parts: list[HostArray], dtype: Any) -> HostArray:
        """This is the transpose of `fetch`.

        It sums, at each own entry, the values that other ranks have for that ghost.
        """
        total = np.zeros(self.size, dtype)
        for rank, places in self._sends:
            total[places] += parts[rank]
        return total

    def refresh(self, vector: Array) -> None:
        """Fetch the ghosts of some columns, into the room that they have after their own entries."""
        vector[self.size :] = module_of(vector).asarray(self.fetch(vector))

    def add_up(self, vector: Array) -> None:
        vector[:] = module_of(vector).asarray(self.comm.sum_array(to_host(vector)))

    def merged(self, group: HostArray, count: int) -> tuple[Ghosts, HostArray]:
        """The ghosts once every rank has put its entries in groups; and `group`, with the ghosts' appended.

        A negative group stands for none.
        """
        if not self.comm.distributed:
            return Ghosts.none(count), group
        first = sum(self.comm.allgather(count)[: self.comm.rank])
        theirs = self.fetch(np.where(group < 0, -1, group.astype(np.int64) + first))
        wanted = np.unique(theirs[theirs >= 0])
        local = np.where(theirs < 0, -1, count + np.searchsorted(wanted, theirs))
        return Ghosts(self.comm, count, wanted), np.append(group, local.astype(group.dtype))
