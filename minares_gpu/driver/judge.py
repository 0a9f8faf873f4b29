"""Every decision of the driver, as pure functions of a few measured numbers, and every margin."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from ..result import Status

LEAST_RCOND = 32  # rounding errors of a product: the least rcond that a method's estimates surely reach
FLOOR = 10  # rounding errors of a residual: how far from zero rounding alone may leave it
AGREEMENT = 0.1  # between an estimate and the true ||r||, for the method to have seen that residual

GAIN = 0.9  # a restart gains if it brings ||r|| below this share of the best so far ...
LEVEL, AR_GAIN = 1.01, 0.5  # ... or keeps ||r|| level, as an inconsistent system must, and halves ||Ar||
PATIENCE = 3  # restarts in a row that may fail to gain; the first may be on its way to mend a drifted run
MAX_LIFTS = 4  # minimum-norm corrections that may fail their check

RESTART_AIM = 0.5  # of the tolerance, or rounding could leave a restart just short once more
EXTENSION_AIM = 0.8  # the same for a run that goes on, whose estimates have just been seen to hold
ONE_DIGIT = 0.1  # all that a run is asked for near the rounding floor
RUN_SHARE, LIFT_SHARE = 0.5, 0.2  # of rcond, for a run and for the minimum-norm correction after it


class Tolerances(NamedTuple):
    """What a solve was asked for."""

    r: float
    ar: float  # negative if off
    rcond: float
    min_norm: bool = True
    backward_stable: bool = False


class Reading(NamedTuple):
    """What the true residual of an x shows. Weighted norms are in M's inner product."""

    x_norm: float
    r_norm: float
    ar_norm: float
    outside: float  # the norm of r's part outside the known null space
    noise: float  # the rounding error of r
    weighted: float  # the norm of that part as a method sees it ...
    weighted_ar: float  # ... that of A M times it ...
    weighted_noise: float  # ... and its rounding error
    split_norm: float  # of M^(1/2) A M^(1/2)
    eps: float  # the relative rounding error of a product
    null_defect: float = 0.0  # ||A M r|| / (||A|| ||M r||), if there is an M
    preconditioned: bool = False


class Course(NamedTuple):
    """How the solve came to an x."""

    singular: bool = False  # the last run ended on the singularity test, and saw this residual
    lifted: bool = False  # x has had its component along r removed
    obstacle: Status | None = None  # a breakdown, or a limit that has been reached
    strikes: int = 0  # restarts in a row that did not gain
    lifts: int = 0


class Next(Enum):
    RUN = auto()
    LIFT = auto()


class Goal(NamedTuple):
    """Where a run may stop, relative to the weighted norm of the residual that it starts from."""

    r: float
    ar: float
    floor: float  # no goal for r may be set below this
    rcond: float


def judge(seen: Reading, course: Course, asked: Tolerances) -> Status | Next:
    """The status with which to end, or what to do next."""
    kept = promise(seen, course.singular, asked)
    needs_lift = asked.min_norm and not course.lifted and seen.outside > asked.r
    if kept in (Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES) and needs_lift:
        return Next.LIFT if course.lifts < MAX_LIFTS else Status.STAGNATED
    if kept:
        return kept
    if not math.isfinite(seen.x_norm + seen.r_norm + seen.weighted + seen.weighted_ar):
        return Status.NOT_FINITE
    if not seen.weighted:
        return Status.BAD_PRECONDITIONER
    if asked.backward_stable and seen.outside <= FLOOR * seen.noise:
        return Status.STAGNATED
    return course.obstacle or (Next.RUN if course.strikes < PATIENCE else Status.STAGNATED)


def promise(seen: Reading, singular: bool, asked: Tolerances) -> Status | None:
    """The promise that x keeps, if any. A least-squares x may still hold null components."""
    if not math.isfinite(seen.x_norm + seen.r_norm):
        return None
    if seen.r_norm <= asked.r:
        return Status.SOLVED
    if seen.outside <= asked.r:
        return Status.LEAST_SQUARES
    if seen.ar_norm <= asked.ar:
        return Status.A_RESIDUAL
    if _is_null(seen, singular, rcond_of(seen, asked)):
        return Status.WEIGHTED_LEAST_SQUARES if seen.preconditioned else Status.LEAST_SQUARES
    return None


def rcond_of(seen: Reading, asked: Tolerances) -> float:
    return max(asked.rcond, LEAST_RCOND * seen.eps)


def _ar_floor(seen: Reading) -> float:
    """How far rounding alone may lift the true weighted ||Ar||."""
    return FLOOR * seen.split_norm * seen.weighted_noise


def _is_null(seen: Reading, singular: bool, rcond: float) -> bool:
    """Whether the residual is a null vector, to within rcond."""
    bound = rcond * seen.split_norm * seen.weighted
    # Any residual near the rounding floor would pass with the floor added, whatever A is. So that
    # allowance needs the method's word, and a residual that stands clear of the noise.
    if singular and seen.weighted > FLOOR * seen.weighted_noise:
        bound += _ar_floor(seen)
    if not (seen.weighted > 0 and seen.weighted_ar <= bound):
        return False
    # A nearly singular M makes any A look singular, so M r must be a null vector of A itself.
    return seen.null_defect <= rcond**0.5 + FLOOR * seen.noise / seen.outside


def agrees(estimate: float, seen: Reading) -> bool:
    return abs(seen.weighted - estimate) <= AGREEMENT * seen.weighted


def gains(new: Reading, best: Reading, share: float = GAIN) -> bool:
    level = new.weighted <= LEVEL * best.weighted + best.weighted_noise
    return new.weighted < share * best.weighted or (level and new.weighted_ar < AR_GAIN * best.weighted_ar)


def is_better(new: Reading, best: Reading) -> bool:
    """A small gain counts only if x has not grown for it."""
    return gains(new, best) or (gains(new, best, 1.0) and new.noise <= 2 * best.noise)


def run_goal(seen: Reading, asked: Tolerances, eps: float, is_first: bool) -> Goal:
    """One run cannot gain more than `eps`."""
    aim = 1.0 if is_first else RESTART_AIM
    floor = max(eps, ONE_DIGIT * min(1.0, seen.noise / seen.outside))
    ar = -1.0
    if asked.ar >= 0 and seen.ar_norm:
        ar = aim * asked.ar / seen.ar_norm * seen.weighted_ar / seen.weighted
    return Goal(max(aim * asked.r / seen.outside, floor), ar, floor, RUN_SHARE * rcond_of(seen, asked))


def lift_goal(seen: Reading, asked: Tolerances, eps: float, size: float) -> Goal:
    """For the run that mends what the correction has added to the residual, whose norm is `size`."""
    rcond = rcond_of(seen, asked)
    allowance = LIFT_SHARE * (rcond * seen.split_norm * seen.weighted + _ar_floor(seen) / FLOOR)
    return Goal(eps, allowance / size, eps, RUN_SHARE * rcond)


def extended(goal: Goal, r: float, ar: float, size: float, seen: Reading, asked: Tolerances) -> Goal | None:
    """Lower goals for a run whose estimates r and ar met them in M's norm, but whose x reads as `seen`.

    Unlike a restart, that keeps the Krylov space. It is sound while the estimates are within a factor of 2.
    """
    if promise(seen, False, asked) or not 0 < seen.weighted <= 2 * size * r:
        return None
    if ar <= goal.ar:
        if not seen.weighted_ar <= 2 * size * ar:
            return None
        goal = goal._replace(ar=EXTENSION_AIM * ar * asked.ar / seen.ar_norm)
    return goal._replace(r=max(EXTENSION_AIM * r * asked.r / seen.outside, goal.floor))
