"""The processes that share a solve. This base class serves a single process; `mpi` has the one for MPI."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from numpy.typing import NDArray

from ..result import Status


class Communicator:
    """Sums and decisions over all processes. Every method but `fail` and `poll` is collective."""

    rank, size = 0, 1
    local_ranks = 1  # So many of the processes are on this machine, and share its cores.
    distributed = False
    mpi: Any = None

    def sum(self, values: Sequence[float]) -> Sequence[float]:
        return values

    def sum_array(self, shares: NDArray[Any]) -> NDArray[Any]:
        return shares

    def allgather(self, value: Any) -> list[Any]:
        """Return the `value` of every rank, in their order."""
        return [value]

    def alltoall(self, parts: list[Any]) -> list[Any]:
        """Send each rank its part, and return the part that each has sent."""
        return parts

    def fail(self, error: Exception) -> None:
        """Have `error` raised everywhere, at the next collective call at the latest."""
        raise error

    def poll(self, request: Status | None) -> Status | None:
        """Note this rank's reason to stop, if any, and return the one that all ranks know by now."""
        return request

    def reset(self) -> None:
        """Forget the reasons to stop that an earlier solve left."""

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Wrap local work, so that an error on one rank is raised on all."""
        try:
            yield
        except Exception as error:
            self.fail(error)
        self.sum(())

    def require_same(self, **values: Any) -> None:
        """Raise unless all ranks have the same values.

        Otherwise they could take different paths and wait for ever.
        """
        everyone = self.allgather(values)
        for name in values if self.distributed else ():
            found = [theirs[name] for theirs in everyone]
            if any(value != found[0] for value in found):
                raise ValueError(f"{name} must be the same on every rank, but is {found}.")
