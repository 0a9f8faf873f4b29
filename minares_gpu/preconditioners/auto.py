"""Which preconditioner to try next, and when to leave it: pure functions of facts and of the attempts so far.

Every candidate has a predicted cost, for each right-hand side. Until it has run, that is what its
kind usually costs. Afterwards it is what the run promised, and at least twice what was spent. `plan`
takes the cheapest candidate, and its budget is the cost of the next cheapest. So a candidate is left
only for one that is predicted to be cheaper, and is taken up again if the newcomer overruns its
promise. Since the budgets double, the total stays within a constant factor of the best candidate's
cost, however wrong the predictions are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeAlias

from .costs import CHEAP, Demand, FactorCosts, ProblemSize
from .direct import Direct
from .ldl import DefiniteLdl
from .protocol import Preconditioner

Candidate: TypeAlias = type[Preconditioner]

# A run's rate is believed for this many times the work that it has done, since convergence may begin slowly.
HORIZON = 7
# Scaling rows whose sizes are within this ratio gains less than a search for null vectors may cost.
EVEN = 10
SURE = 3  # The cost of cheap factors is known, while an iteration often costs this many times the usual.
LAST_RESORT = 50_000  # A candidate that is unlikely to help is taken to cost this many iterations.


class End(Enum):
    """How an attempt, or one stage of it, has ended."""

    CONVERGED = auto()
    NULL_CANDIDATE = auto()
    OVER_BUDGET = auto()
    FAILED = auto()


class Trial(NamedTuple):
    """An attempt so far. Its costs are for each right-hand side, and include its set-up and its checks."""

    candidate: Candidate
    end: End = End.OVER_BUDGET
    spent: float = 0.0
    promised: float = 0.0  # This is the further cost to the end.
    nullity: float = 0.0  # About so many null vectors were seen to be missing.


class Facts(Protocol):
    """What `plan` may ask about a solve."""

    demand: Demand

    @property
    def candidates(self) -> Sequence[Candidate]:
        """Those that may serve, as far as is known without setting them up."""

    @property
    def named(self) -> Candidate | None: ...

    @property
    def size(self) -> ProblemSize: ...

    @property
    def spread(self) -> float:
        """The ratio of the highest to the lowest peak of the rows that are not empty."""

    @property
    def hidden_nullity(self) -> int:
        """The null vectors that the structure of A announces, but does not show."""

    @property
    def depth(self) -> float:
        """The number of links across A's graph if that is a mesh's, and otherwise 0."""

    def factors(self, limit: float) -> FactorCosts | None:
        """Return the costs of factors, or None if factorising would plainly take over `limit` seconds."""


def _untried_cost(facts: Facts, candidate: Candidate, nullity: float, limit: float) -> float:
    """Predict what a candidate will cost from what its kind usually does. See `Facts.factors` for `limit`."""
    traits, size, demand = candidate.traits, facts.size, facts.demand
    steps = traits.usual_steps + nullity * traits.steps_per_null_vector
    if not traits.factorises:
        if traits.commutes and nullity and not facts.named:
            # This is the one iteration that a null space does not slow down, so it is tried early.
            steps /= HORIZON
        elif facts.named or (traits.leaves_slow_modes and traits.commutes != (facts.spread <= EVEN)):
            steps = LAST_RESORT
        return steps * size.iteration(traits.weight)
    if (costs := facts.factors(limit * demand.sharers)) is None:
        return math.inf
    is_redundant = (traits.commutes and not nullity) or (
        candidate is DefiniteLdl and Direct in facts.candidates
    )
    cost = costs.factorisation / demand.sharers + steps * costs.solve / demand.columns**0.5
    return cost + is_redundant * LAST_RESORT * size.iteration()


def _believed(facts: Facts, trial: Trial) -> float:
    """Return as much of a run's promise as can be trusted.

    With factors it is calculated, not extrapolated.
    """
    horizon, traits = HORIZON * trial.spent, trial.candidate.traits
    if trial.promised > horizon and traits.leaves_slow_modes:
        # Information crosses a mesh one link a step, so a run that starts slowly will cross it a few times.
        horizon = max(horizon, 4 * facts.depth * facts.size.iteration(traits.weight))
    return trial.promised if traits.is_direct else min(trial.promised, horizon)


def _predictions(facts: Facts, trials: Sequence[Trial], limit: float = math.inf) -> dict[Candidate, float]:
    """Predict each candidate's cost.

    Factors are not analysed if they could not beat the others, or `limit`.
    """
    latest = {trial.candidate: trial for trial in trials}
    nullity = max([facts.hidden_nullity, *(trial.nullity for trial in trials)])
    costs: dict[Candidate, float] = {}
    for candidate in sorted(facts.candidates, key=lambda one: one.traits.factorises):
        if (trial := latest.get(candidate)) is None:
            costs[candidate] = _untried_cost(
                facts,
                candidate,
                nullity,
                min([limit, *(max(cost, min(SURE * cost, CHEAP)) for cost in costs.values())]),
            )
        elif trial.end is not End.FAILED:
            costs[candidate] = trial.spent + max(_believed(facts, trial), trial.spent)
    return costs


def plan(facts: Facts, trials: Sequence[Trial]) -> Candidate | None:
    """Return the candidate to try next, or None if all have failed."""
    if facts.named and not trials:
        return facts.named
    # A factorisation cannot be interrupted. So unless it is cheap, some iterations first
    # show that it is needed.
    waits = Preconditioner in facts.candidates and not any(trial.spent for trial in trials)
    cheap = 0.0 if facts.size.on_gpu else CHEAP  # Even to price factors, a GPU would copy A to the host.
    costs = _predictions(facts, trials, cheap if waits else math.inf)
    factorising = [one for one in costs if one.traits.factorises]
    if waits and len(factorising) < len(costs):
        for one in factorising:
            costs[one] = costs[one] / SURE if costs[one] <= cheap else math.inf
    return min(costs, key=costs.__getitem__, default=None)


def is_over_budget(facts: Facts, trials: Sequence[Trial], now: Trial) -> bool:
    """Tell whether another candidate is predicted to cost less than the running one has still to spend."""
    if now.promised * facts.demand.sharers < CHEAP / HORIZON:
        return False  # No change could save enough to be worth its overhead.
    if now.candidate.traits.is_direct and now.promised <= now.spent:
        return False  # This promise is calculated, and keeping it at most doubles the cost.
    believed = _believed(facts, now)
    others = _predictions(facts, [*trials, now._replace(end=End.FAILED)], believed)
    return min(others.values(), default=math.inf) < believed
