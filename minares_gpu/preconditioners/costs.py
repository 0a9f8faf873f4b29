"""The one unit in which all work is counted: the seconds of a model, fitted on two CPU cores.

So no choice depends on a clock, and only the ratios matter. The figures for a GPU are reasoned from its
bandwidth and its latency, not measured. The libraries' own costs are in `factorisations/`.
"""

from __future__ import annotations

from typing import NamedTuple

CHEAP = 0.1  # Two factorisations that cost this much stay within the 0.2 s that auto may lose in any case.


class ProblemSize(NamedTuple):
    rows: float
    entries: float
    on_gpu: bool = False

    def iteration(self, weight: float = 1.0) -> float:
        """`weight` is the cost of an iteration with some M, in those with none. A cycle adds a fixed cost."""
        if self.on_gpu:
            return weight * (2e-5 + 1e-11 * self.entries + 7e-11 * self.rows)
        return weight * (1e-5 + 4e-10 * self.entries + 2e-9 * self.rows) + (1e-4 if weight > 2 else 0.0)

    def least_factorisation(self) -> float:
        """No library analyses and factorises a sparse matrix of this size in less time."""
        return 2e-7 * self.rows + 4e-8 * self.entries


class FactorCosts(NamedTuple):
    factorisation: float
    solve: float


class Demand(NamedTuple):
    """What the preconditioner is to serve. A `Solver` is expected to serve as many solves again as it has."""

    columns: int = 1
    served: int = 0

    @property
    def sharers(self) -> int:
        """So many right-hand sides share the cost of a set-up."""
        return max(self)
