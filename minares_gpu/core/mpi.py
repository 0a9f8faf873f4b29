"""The communicator over mpi4py.

A rank that raised, or stopped, by itself would leave the others waiting. So it only notes its error or its
request to stop. The next collective call carries the note, after which all ranks act alike.
"""

from __future__ import annotations

import builtins
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..result import Status
from .communicator import Communicator

_REQUESTS = (Status.STOPPED, Status.TIME_LIMIT)


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, attribute: attribute[0].Free())


def _private(comm: Any) -> tuple[Any, int]:
    """Return a duplicate communicator, whose messages cannot meet the user's, and the ranks on this machine.

    MPI has few communicators to give, so the duplicate is kept on the original, and is freed with it.
    """
    from mpi4py import MPI

    if comm.Get_attr(_key()) is None:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        comm.Set_attr(_key(), (comm.Dup(), machine.size))
        machine.Free()
    return comm.Get_attr(_key())


class MpiCommunicator(Communicator):
    distributed = True

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Split_type") or not comm or comm.Is_inter():
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, but is {comm!r}.")
        self.mpi, self.local_ranks = _private(comm)
        self.rank, self.size = self.mpi.rank, self.mpi.size
        self._error: Exception | None = None
        self._request: Status | None = None
        self._stop: Status | None = None

    def sum(self, values: Sequence[float]) -> Sequence[float]:
        notes = [float(self._error is not None), *(float(self._request is request) for request in _REQUESTS)]
        mine = np.array([*notes, *values])
        everyone = np.empty_like(mine)
        self.mpi.Allreduce(mine, everyone)
        failed, stopped, late, *sums = everyone.tolist()
        if failed:
            self.allgather(None)
        if self._stop is None and (stopped or late):
            self._stop = Status.STOPPED if stopped else Status.TIME_LIMIT
        return sums

    def allgather(self, value: Any) -> list[Any]:
        error, self._error = self._error, None
        # The exception itself might not pickle, so its nearest built-in type and its text travel instead.
        kinds = (
            [] if error is None else [k.__name__ for k in type(error).__mro__ if k.__module__ == "builtins"]
        )
        everyone = self.mpi.allgather((value, kinds[:1], str(error)))
        if error is not None:
            raise error
        for rank, (_, kind, text) in enumerate(everyone):
            if kind:
                known = kind[0] in ("TypeError", "ValueError", "MemoryError")
                raise (getattr(builtins, kind[0]) if known else RuntimeError)(f"On rank {rank}: {text}")
        return [theirs for theirs, _, _ in everyone]

    def alltoall(self, parts: list[Any]) -> list[Any]:
        return self.mpi.alltoall(parts)

    def sum_array(self, shares: NDArray[Any]) -> NDArray[Any]:
        self.mpi.Allreduce(np.ascontiguousarray(shares), total := np.empty(shares.shape, shares.dtype))
        return total

    def fail(self, error: Exception) -> None:
        self._error = self._error or error

    def poll(self, request: Status | None) -> Status | None:
        self._request = request or self._request
        return self._stop

    def reset(self) -> None:
        self._request = self._stop = None


def communicator_of(comm: Any) -> Communicator:
    """Return the communicator for the option `comm`, which is mpi4py's, or None for this process alone."""
    return Communicator() if comm is None else MpiCommunicator(comm)
