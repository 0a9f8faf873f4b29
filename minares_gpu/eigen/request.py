"""Which eigenvalues are wanted, in SciPy's terms, and the limits of the search for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.communicator import Communicator
from ..core.deadline import Deadline
from ..core.loops import HostArray
from ..core.progress import draw

WHICH, MODES = ("LM", "SM", "LA", "SA", "BE"), ("normal", "buckling", "cayley")


class GivenUp(Exception):
    """Another method would have been cheaper, or the smallest pairs are not the wanted ones."""


@dataclass(frozen=True)
class Request:
    k: int
    which: str
    sigma: float | None
    mode: str

    def transformed(self, values: HostArray) -> HostArray:
        """With a sigma, `which` refers to these functions of the eigenvalues."""
        if (sigma := self.sigma) is None:
            return values
        tops = {"normal": 1.0, "buckling": values, "cayley": values + sigma}[self.mode]
        return tops / np.where(values == sigma, np.finfo(float).tiny, values - sigma)

    def ranked(self, values: HostArray) -> HostArray:
        """Return the places of the eigenvalues, with the most wanted first."""
        keys = self.transformed(values)
        if self.which != "BE":
            return np.argsort(
                {"LM": -abs(keys), "SM": abs(keys), "LA": -keys, "SA": keys}[self.which], kind="stable"
            )
        order, turn = np.argsort(keys), np.arange(len(keys))
        return order[np.where(turn % 2, turn // 2, -1 - turn // 2)]

    def are_as_wanted(self, old: HostArray, new: HostArray, margin: float) -> bool:
        """Tell whether two sets of eigenvalues agree. By magnitude, either side of sigma or zero will do."""
        if self.which in ("LM", "SM") and self.mode == "normal":
            old, new = (abs(values - (self.sigma or 0.0)) for values in (old, new))
        return len(old) == len(new) and bool(abs(np.sort(old) - np.sort(new)).max() <= margin)

    @property
    def has_intervals(self) -> bool:
        """Tell whether the wanted eigenvalues fill the ends of the spectrum, or an interval around sigma."""
        return self.sigma is None or (self.mode == "normal" and self.which in ("LM", "LA", "SA"))

    def intervals(self, wanted: HostArray) -> list[tuple[float, float]] | None:
        """Return the intervals in which no other eigenvalue may lie, or None if they are not known."""
        if (sigma := self.sigma) is None:
            least, reach = abs(wanted).min(), abs(wanted).max()
            return {
                "SA": [(-np.inf, wanted.max())],
                "LA": [(wanted.min(), np.inf)],
                "SM": [(-reach, reach)],
                "LM": [(-np.inf, -least), (least, np.inf)],
            }[self.which]
        offsets, reach = wanted - sigma, abs(wanted - sigma).max()
        is_one_sided = {"LA": offsets.min() > 0, "SA": offsets.max() < 0}.get(self.which, True)
        if not (self.has_intervals and is_one_sided):
            return None
        return [(sigma - reach * (self.which != "LA"), sigma + reach * (self.which != "SA"))]


class Limits:
    """It counts the iterations of all runs.

    If a limit has ended the search, `reached` tells the user what to do about it.
    """

    def __init__(self, comm: Communicator, deadline: Deadline, maxiter: int, draws: bool) -> None:
        self._comm, self.deadline, self._maxiter = comm, deadline, maxiter
        self.draws = draws and comm.rank == 0
        self.iterations, self.reached = 0, ""

    def step(self, done: int, wanted: int, *, counts: bool = True) -> bool:
        """Note an iteration, and tell whether the search may go on. It is collective."""
        self.iterations += counts
        if any(self._comm.allgather(self.deadline.remaining() <= 0)):
            self.reached = "Raise time_limit."
        elif self.iterations >= self._maxiter:
            self.reached = "Raise maxiter."
        if self.draws:
            draw(done / wanted, f"{done} of {wanted} pairs")
        return not self.reached
