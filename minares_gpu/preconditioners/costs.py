"""What iterating and factorising cost, and which of them to choose: pure functions of a few numbers.

Seconds are those of a model, fitted on two CPU cores, so that a choice never depends on a clock. Only their
ratios matter. The figures for a GPU are reasoned from its bandwidth and its latency, not measured.
"""

from __future__ import annotations

from typing import NamedTuple

from ..sparse.fill import Fill

EARLIEST = 0.15  # of a factorisation's cost, spent before a rate is trusted: convergence may begin slowly
DEPTHS = 4  # times the depth of its graph: the iterations that a problem needs if its first ones are slow
UNKNOWN_FILL = 4  # times the least that a factorisation can cost: a usual one with its symbolic analysis
SOLVES = 3  # with the factors, for each right-hand side
SHARED = 0.25  # of its own cost: a solve with the factors as one of many columns
MOST_ITERATIONS = 50_000  # plain ones: no factorisation is begun that would cost more


class ProblemSize(NamedTuple):
    rows: float
    entries: float
    on_gpu: bool = False

    def iteration(self, weight: float = 1.0) -> float:
        """`weight` is the cost of an iteration with some M, in those with none. A cycle adds a fixed cost."""
        if self.on_gpu:
            return weight * (2e-5 + 1e-11 * self.entries + 7e-11 * self.rows)
        return weight * (1e-5 + 4e-10 * self.entries + 2e-9 * self.rows) + (1e-4 if weight > 2 else 0.0)

    def factorisation(self, fill: Fill | None = None) -> float:
        """Without the fill, that is a lower bound."""
        least = 3e-3 + 1.5e-6 * self.rows + 1e-7 * self.entries
        return least if fill is None else least + 1.2e-8 * fill.entries + fill.flops / 1.6e10

    def substitution(self, fill: Fill | None = None) -> float:
        return 1.5e-7 * self.rows + 3.5e-9 * (self.entries if fill is None else fill.entries)

    def memory(self, fill: Fill) -> float:
        """Bytes, at the peak of a factorisation."""
        return 32 * fill.entries + 120 * self.entries + 500 * self.rows


class Demand(NamedTuple):
    """What the preconditioner is to serve. A `Solver` is expected to serve as many solves again as it has."""

    columns: int = 1
    served: int = 0

    def by_factors(self, size: ProblemSize, fill: Fill | None) -> float:
        """Seconds for each right-hand side."""
        solves = SOLVES * size.substitution(fill) * max(SHARED, 1 / self.columns)
        return size.factorisation(fill) / max(self.columns, self.served) + solves


class Progress(NamedTuple):
    """Of a run."""

    steps: int
    needed: float  # the further steps that its rate of convergence promises
    weight: float = 1.0  # see `ProblemSize.iteration`
    is_local: bool = True  # whether information moves only to a row's neighbours in each step


def pays_to_count(size: ProblemSize, demand: Demand, run: Progress) -> bool:
    """Whether to count the fill by a symbolic analysis, which costs as much as the least factorisation.

    Only under a cycle can a run be trusted to be as short as it promises.
    """
    least, spent = size.factorisation() / size.iteration(run.weight), run.steps * max(demand)
    is_short = not run.is_local and run.needed * max(demand) <= UNKNOWN_FILL * least
    return spent > (least if is_short else EARLIEST * least)


def prefers_factors(size: ProblemSize, fill: Fill | None, demand: Demand, run: Progress) -> bool:
    """Whether to leave this run for a factorisation. If that is False without the fill, it is so with it."""
    if size.factorisation(fill) > MOST_ITERATIONS * size.iteration():
        return False
    worth = demand.by_factors(size, fill) / size.iteration(run.weight)
    # Later right-hand sides will need the steps that this one has taken, too.
    needed = run.needed + run.steps * (max(demand) > 1)
    if needed <= worth:
        return False
    return fill is None or not run.is_local or run.steps >= EARLIEST * worth or DEPTHS * fill.depth > worth
