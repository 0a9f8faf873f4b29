"""The team of an MPI communicator.

A rank that raised, or stopped, by itself would leave the others waiting. So it only notes its error or its
wish, and the note rides on the next collective call, after which all ranks act alike.
"""

from __future__ import annotations

import builtins
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..result import Status
from ..team import Team

_WISHES = (Status.STOPPED, Status.TIME_LIMIT)


@functools.cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, attribute: attribute[0].Free())


def _private(comm: Any) -> tuple[Any, int]:
    """A duplicate, whose messages cannot meet the user's, and the number of ranks on this machine.

    MPI has few communicators to give, so the duplicate is kept on the original, and is freed with it.
    """
    from mpi4py import MPI

    if comm.Get_attr(_key()) is None:
        machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        comm.Set_attr(_key(), (comm.Dup(), machine.size))
        machine.Free()
    return comm.Get_attr(_key())


class MpiTeam(Team):
    distributed = True

    def __init__(self, comm: Any) -> None:
        if not hasattr(comm, "Split_type") or not comm or comm.Is_inter():
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, but is {comm!r}.")
        self.comm, self.neighbours = _private(comm)
        self.rank = self.comm.rank
        self._error: Exception | None = None
        self._wish: Status | None = None
        self._stop: Status | None = None

    def sum(self, values: Sequence[float]) -> Sequence[float]:
        notes = [float(self._error is not None), *(float(self._wish is wish) for wish in _WISHES)]
        mine = np.array([*notes, *values])
        everyone = np.empty_like(mine)
        self.comm.Allreduce(mine, everyone)
        failed, stopped, late, *sums = everyone.tolist()
        if failed:
            self.gather(None)
        if self._stop is None and (stopped or late):
            self._stop = Status.STOPPED if stopped else Status.TIME_LIMIT
        return sums

    def gather(self, value: Any) -> list[Any]:
        error, self._error = self._error, None
        # The exception itself might not pickle, so its nearest built-in type and its text travel instead.
        kinds = (
            [] if error is None else [k.__name__ for k in type(error).__mro__ if k.__module__ == "builtins"]
        )
        everyone = self.comm.allgather((value, kinds[:1], str(error)))
        if error is not None:
            raise error
        for rank, (_, kind, text) in enumerate(everyone):
            if kind:
                known = kind[0] in ("TypeError", "ValueError", "MemoryError")
                raise (getattr(builtins, kind[0]) if known else RuntimeError)(f"On rank {rank}: {text}")
        return [theirs for theirs, _, _ in everyone]

    def swap(self, parts: list[Any]) -> list[Any]:
        return self.comm.alltoall(parts)

    def sum_array(self, shares: NDArray[Any]) -> NDArray[Any]:
        self.comm.Allreduce(np.ascontiguousarray(shares), total := np.empty(shares.shape, shares.dtype))
        return total

    def fail(self, error: Exception) -> None:
        self._error = self._error or error

    def poll(self, wish: Status | None) -> Status | None:
        self._wish = wish or self._wish
        return self._stop

    def reset(self) -> None:
        self._wish = self._stop = None


def join(comm: Any) -> Team:
    """The team of an mpi4py communicator, or of this process alone."""
    return Team() if comm is None else MpiTeam(comm)
