"""The stopping criteria, and the choice of the next step: pure functions of a few measured numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ..core.thresholds import (
    AGREEMENT,
    AR_GAIN,
    CORRECTION_SHARE,
    EXTENSION_AIM,
    FLOOR,
    GAIN,
    LEVEL,
    MAX_CORRECTIONS,
    MAX_STAGNANT,
    ONE_DIGIT,
    REJECTION_FACTOR,
    RESTART_AIM,
    RUN_SHARE,
)
from ..methods.runner import Goal
from ..result import Status


class Tolerances(NamedTuple):
    """What a solve was asked for."""

    r: float
    ar: float  # It is negative if there is no such test.
    rcond: float
    # If b has a part outside the range, r's part inside must meet this share of `r`.
    range_share: float = 1.0
    explicit_rcond: bool = False  # Then rcond defines what is null. Otherwise it only triggers a test.
    deflate: bool = False  # Null vectors are projected out. Otherwise the iterates stay the method's own.
    min_norm: bool = True
    search: bool = False  # The null vectors that M or x0 may have put into x are looked for.
    backward_stable: bool = False  # The solve stops at the rounding floor, without further restarts.
    angle: float = 0.0  # Null vectors are wanted to within this angle.
    splits: bool = False  # A null vector is split into one for each connected component.
    error: float = 0.0  # The solve aims at this relative error, unless it is 0.
    requires_error: bool = False  # A success must meet that aim.
    accepts_floor: bool = False  # No tolerance for the residual was given, so one that is rounding will do.
    check: bool = False  # The estimate of the error is checked by the probe.
    is_repeated: bool = False  # The set-up serves many right-hand sides, so each one's own cost matters.


class ResidualNorms(NamedTuple):
    """These are Euclidean norms, of an x and of its true residual r."""

    x: float
    r: float
    ar: float
    deflated: float  # This is the norm of r's part outside the known null space.
    noise: float  # This is the rounding error of r.

    @property
    def null_part(self) -> float:
        return max(self.r**2 - self.deflated**2, 0.0) ** 0.5

    @property
    def at_floor(self) -> bool:
        return self.deflated <= FLOOR * self.noise


class WeightedNorms(NamedTuple):
    """The deflated residual r as a method sees it, in M's inner product."""

    r: float
    ar: float  # This is the norm of A M r.
    noise: float
    a: float  # This is the norm of M^(1/2) A M^(1/2).
    least_rcond: float  # Below this value of ar / (a r), rounding hides the spectrum.
    mr: float = 0.0  # This is the Euclidean norm of M r.
    null_defect: float = 0.0  # With an M, this is ||A M r|| / (||A|| ||M r||), in Euclidean norms.


class ProblemState(NamedTuple):
    """What was known of A and M when a residual was measured."""

    preconditioned: bool = False
    nullity: int = 0  # So many null vectors were known.
    complete: bool = False  # They were known to be all.


class Measurement(NamedTuple):
    norms: ResidualNorms
    weighted: WeightedNorms
    known: ProblemState


@dataclass
class NullCandidate:
    """The evidence on whether the current residual is a null vector."""

    suspected: bool = False  # The last run ended because A looked singular.
    rcond: float = 0.0  # It looked so at this threshold.
    confirmed: bool = False  # That run's estimate of ||r|| agrees with the true norm.
    tested: bool = False  # Refinement has been tried on this residual.
    verified: bool = False  # It has given a null vector, which the options forbid to deflate.
    rejections: int = 0  # It has failed on so many residuals.
    last_resort: bool = False  # It has been tried on the best residual, for want of anything else.


@dataclass
class RestartState:
    runs: int = 0
    stagnant: int = 0  # So many restarts in a row did not gain.
    obstacle: Status | None = None  # This is a breakdown, or a limit that has been reached.
    corrected: bool = False  # Since its last run, x has had the minimum-norm correction.
    corrections: int = 0
    candidate: NullCandidate = field(default_factory=NullCandidate)


class Action(Enum):
    RUN = auto()
    TEST_RESIDUAL = auto()  # The test is whether it is a null vector.
    TEST_BEST_RESIDUAL = auto()
    CORRECT_NORM = auto()


def decide(now: Measurement, state: RestartState, asked: Tolerances) -> Status | Action:
    """Return the status with which to end, or what to do next."""
    (norms, _, known), candidate = now, state.candidate
    if not math.isfinite(norms.x + norms.r):
        return Status.NOT_FINITE
    if status := tolerance_met(norms, state, asked):
        return status
    trusts_rcond = not asked.deflate and (asked.explicit_rcond or candidate.verified)
    if trusts_rcond and _looks_null(now, candidate.confirmed, max(asked.rcond, now.weighted.least_rcond)):
        if asked.min_norm and not state.corrected:
            return Action.CORRECT_NORM if state.corrections < MAX_CORRECTIONS else Status.STAGNATED
        return Status.WEIGHTED_LEAST_SQUARES if known.preconditioned else Status.LEAST_SQUARES

    may_test = not (candidate.tested or known.complete or trusts_rcond)
    if may_test and (candidate.suspected or _looks_null(now, False, _rconds(now, candidate, asked)[1])):
        return Action.TEST_RESIDUAL
    if (failure := _failure(now, state, asked)) is None:
        return Action.RUN
    if failure not in (Status.STAGNATED, Status.BAD_PRECONDITIONER) or norms.at_floor:
        return failure
    if may_test and asked.deflate and not candidate.last_resort:
        return Action.TEST_BEST_RESIDUAL
    return failure


def tolerance_met(norms: ResidualNorms, state: RestartState, asked: Tolerances) -> Status | None:
    if norms.r <= asked.r:
        return Status.SOLVED
    # Once restarts fail to gain, it is enough for the deflated residual to meet `r`, or to be rounding alone.
    inconsistent = norms.null_part > max(asked.r, FLOOR * norms.noise)
    good_enough = norms.deflated <= asked.r or (norms.at_floor and inconsistent)
    if norms.deflated <= _deflated_tolerance(norms, asked) or (
        (state.stagnant or state.obstacle) and good_enough
    ):
        return Status.LEAST_SQUARES
    return Status.A_RESIDUAL if norms.ar <= asked.ar else None


def _deflated_tolerance(norms: ResidualNorms, asked: Tolerances) -> float:
    if norms.null_part < GAIN * asked.r:  # A little more work then gives a solution.
        return asked.r * (1 - (norms.null_part / asked.r) ** 2) ** 0.5
    return asked.r * (asked.range_share if norms.null_part else 1.0)


def _failure(now: Measurement, state: RestartState, asked: Tolerances) -> Status | None:
    """Return the reason, if any, not to start another run."""
    if not math.isfinite(now.weighted.r + now.weighted.ar):
        return Status.NOT_FINITE
    if not now.weighted.r:
        return Status.BAD_PRECONDITIONER
    if asked.backward_stable and now.norms.at_floor:
        return Status.STAGNATED
    return state.obstacle or (Status.STAGNATED if state.stagnant >= MAX_STAGNANT else None)


def _rconds(now: Measurement, candidate: NullCandidate, asked: Tolerances) -> tuple[float, float]:
    """Return `Goal.rcond` and `Goal.least_rcond`."""
    least = now.weighted.least_rcond
    if now.known.complete:
        return 0.0, 0.0
    if candidate.rejections and not candidate.verified:
        return (least * REJECTION_FACTOR**candidate.rejections,) * 2
    rcond = RUN_SHARE * max(asked.rcond, least)
    return rcond, rcond if asked.explicit_rcond else RUN_SHARE * least


def _looks_null(now: Measurement, confirmed: bool, rcond: float) -> bool:
    """Whether ||Ar|| <= rcond ||A|| ||r||."""
    norms, weighted, _ = now
    bound = rcond * weighted.a * weighted.r
    # With the rounding floor added to the bound, any residual near that floor would pass, whatever A is. So
    # it is added only if the method has confirmed the residual, and the residual is well above the floor.
    if confirmed and weighted.r > FLOOR * weighted.noise:
        bound += FLOOR * weighted.a * weighted.noise
    if not (weighted.r > 0 and weighted.ar <= bound):
        return False
    # A nearly singular M makes any A look singular, so M r must be a null vector of A itself.
    return weighted.null_defect <= rcond**0.5 + FLOOR * norms.noise / norms.deflated


def agrees(estimate: float, weighted: WeightedNorms) -> bool:
    return abs(weighted.r - estimate) <= AGREEMENT * weighted.r


def reached_noise(least: float, start: WeightedNorms, end: WeightedNorms) -> bool:
    """Tell whether a run's estimate fell to the rounding floor, past which curvature says nothing of A."""
    # If the residual has grown, x has blown up, and the floor at the end means nothing.
    return least <= FLOOR * max(start.noise, end.noise if end.r < start.r else 0.0)


def gains(new: WeightedNorms, best: WeightedNorms, share: float = GAIN) -> bool:
    level = new.r <= LEVEL * best.r + best.noise
    return new.r < share * best.r or (level and new.ar < AR_GAIN * best.ar)


def is_better(new: Measurement, best: Measurement) -> bool:
    """A small gain counts only if x has not grown for it."""
    return gains(new.weighted, best.weighted, 1.0 if new.norms.x <= 2 * best.norms.x else GAIN)


def run_goal(now: Measurement, state: RestartState, asked: Tolerances, eps: float) -> Goal:
    """One run cannot reduce the residual by more than `eps`."""
    (norms, weighted, _), aim = now, RESTART_AIM if state.runs else 1.0
    floor = max(eps, ONE_DIGIT * min(1.0, norms.noise / norms.deflated))
    r = max(aim * _deflated_tolerance(norms, asked) / norms.deflated, floor)
    ar = aim * asked.ar / norms.ar * weighted.ar / weighted.r if asked.ar >= 0 and norms.ar else -1.0
    rcond, least = _rconds(now, state.candidate, asked)
    # A null vector that is to be deflated must be exact, and running on is the cheapest way there.
    return Goal(r, ar, floor, rcond, 0.0 if asked.deflate else r, least)


def correction_goal(weighted: WeightedNorms, rcond: float, eps: float, size: float) -> Goal:
    """Return the goal of the run that removes the minimum-norm correction's residual, of norm `size`."""
    rcond = max(rcond / RUN_SHARE, weighted.least_rcond)
    allowance = CORRECTION_SHARE * weighted.a * (rcond * weighted.r + weighted.noise)
    return Goal(eps, allowance / size, eps, RUN_SHARE * rcond, 0.0, RUN_SHARE * rcond)


def extended_goal(
    goal: Goal, r: float, ar: float, now: ResidualNorms, last: ResidualNorms, asked: Tolerances
) -> Goal | None:
    """A lower goal for a run whose estimates r and ar have met it in M's norm, while the true norms have not.

    Unlike a restart, that keeps the Krylov space. It is sound for as long as the true norms keep falling.
    """
    if tolerance_met(now, RestartState(), asked) or now.at_floor:
        return None
    if ar <= goal.ar:
        if not now.ar <= GAIN * last.ar:
            return None
        goal = goal._replace(ar=EXTENSION_AIM * ar * asked.ar / now.ar)
    elif not now.deflated <= GAIN * last.deflated:
        return None
    return goal._replace(
        r=max(EXTENSION_AIM * r * _deflated_tolerance(now, asked) / now.deflated, goal.floor)
    )


def improvement_goal(now: Measurement, asked: Tolerances, reduction: float) -> Goal:
    """Return the goal of a run that is to lower the error.

    M's norm may fall though the Euclidean one is at its floor.
    """
    rcond, least = _rconds(now, NullCandidate(), asked)
    return Goal(reduction, -1.0, reduction, rcond, 0.0, least)
