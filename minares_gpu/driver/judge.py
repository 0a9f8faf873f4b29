"""Every decision of the driver, as pure functions of a few measured numbers."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from ..margins import (
    ACQUITTAL,
    AGREEMENT,
    AR_GAIN,
    EARLIEST,
    EXTENSION_AIM,
    FLOOR,
    GAIN,
    LEVEL,
    LIFT_SHARE,
    MAX_LIFTS,
    ONE_DIGIT,
    PATIENCE,
    RESTART_AIM,
    RUN_SHARE,
)
from ..result import Status


class Tolerances(NamedTuple):
    """What a solve was asked for."""

    r: float
    ar: float  # negative if off
    rcond: float
    range_share: float = 1.0  # of `r`: the tolerance for r's part in the range, if b has one outside it
    explicit_rcond: bool = False  # it then defines what is null; else it only raises a suspicion
    deflate: bool = False  # a null vector is taken out of the problem; else the iterates stay the method's
    min_norm: bool = True
    survey: bool = False  # null vectors that M or x0 may have put into x are to be looked for
    backward_stable: bool = False  # a residual at its rounding floor needs no restart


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
    least_rcond: float  # below which rounding, in the precision in which A was given, hides the spectrum
    correction: float = 0.0  # the Euclidean norm of M times that part
    null_defect: float = 0.0  # ||A M r|| / (||A|| ||M r||), if there is an M
    preconditioned: bool = False
    in_range: bool = False  # neither M nor x0 can have put a null vector into x
    nullity: int = 0  # null vectors that are known
    patience: float = math.inf  # the iterations that this M may promise to need, if there is another to try
    has_fallback: bool = False
    complete: bool = False  # they are all that there are
    unsounded: bool = False  # x may be far off along a slow mode that no run has met

    @property
    def inside(self) -> float:
        return max(self.r_norm**2 - self.outside**2, 0.0) ** 0.5

    @property
    def at_floor(self) -> bool:
        return self.outside <= FLOOR * self.noise


class Course(NamedTuple):
    """How the solve came to an x."""

    runs: int = 0
    suspect: bool = False  # the last run ended on the singularity test ...
    witnessed: bool = False  # ... and saw this very residual ...
    rcond: float = 0.0  # ... at this threshold
    examined: bool = False  # this residual has been polished, to see whether it is a null vector
    verified: bool = False  # one was, though it was not deflated
    acquittals: int = 0  # so many were not
    last_resort: bool = False  # one has been examined for want of anything else to try
    lifted: bool = False  # x has had its component along r removed
    lifts: int = 0
    surveyed: bool = False  # the null vectors in x have been looked for
    obstacle: Status | None = None  # a breakdown, or a limit that has been reached
    stalled: bool = False  # the last run promised to need more iterations than it may
    strikes: int = 0  # restarts in a row that did not gain


class Next(Enum):
    RUN = auto()
    EXAMINE = auto()
    LAST_RESORT = auto()
    LIFT = auto()
    SURVEY = auto()
    SWITCH = auto()


class Goal(NamedTuple):
    """Where a run may stop, relative to the weighted norm of the residual that it starts from."""

    r: float
    ar: float = -1.0
    floor: float = 0.0  # no goal for r may be set below this
    rcond: float = 0.0  # ||Ar|| / (||A|| ||r||) at which A looks singular; but the run goes on ...
    content: float = 0.0  # ... until the part of r in the range seems to be below this ...
    least_rcond: float = 0.0  # ... or that ratio is
    patience: float = math.inf


def judge(seen: Reading, course: Course, asked: Tolerances) -> Status | Next:
    """The status with which to end, or what to do next."""
    if not math.isfinite(seen.x_norm + seen.r_norm):
        return Status.NOT_FINITE
    if kept := promise(seen, course, asked):
        is_open = seen.unsounded or not (seen.in_range or seen.complete)
        unsure = asked.survey and seen.x_norm and is_open and not course.surveyed
        return Next.SURVEY if unsure and kept is not Status.A_RESIDUAL else kept
    if _trusts_rcond(course, asked) and _is_null(seen, course.witnessed, _rcond(seen, asked)):
        if asked.min_norm and not course.lifted:
            return Next.LIFT if course.lifts < MAX_LIFTS else Status.STAGNATED
        return Status.WEIGHTED_LEAST_SQUARES if seen.preconditioned else Status.LEAST_SQUARES

    may_examine = not (course.examined or seen.complete or _trusts_rcond(course, asked))
    if may_examine and (course.suspect or _is_null(seen, False, _thresholds(seen, course, asked)[1])):
        return Next.EXAMINE
    if (failure := _failure(seen, course, asked)) is None:
        return Next.SWITCH if course.stalled else Next.RUN
    if failure not in (Status.STAGNATED, Status.BAD_PRECONDITIONER) or seen.at_floor:
        return failure
    if may_examine and asked.deflate and not course.last_resort:
        return Next.LAST_RESORT
    return Next.SWITCH if seen.has_fallback else failure


def teaches(step: Next, asked: Tolerances) -> bool:
    """Whether the step may change the null space or M, which all columns share."""
    return step in (Next.SWITCH, Next.SURVEY) or (asked.deflate and step in (Next.EXAMINE, Next.LAST_RESORT))


def promise(seen: Reading, course: Course, asked: Tolerances) -> Status | None:
    """The tolerance that x meets, if any."""
    if seen.r_norm <= asked.r:
        return Status.SOLVED
    # Once restarts fail to gain, it is enough to meet `r`, or what rounding allows.
    exhausted = seen.outside <= asked.r or (seen.at_floor and seen.inside > max(asked.r, FLOOR * seen.noise))
    if seen.outside <= _room(seen, asked) or ((course.strikes or course.obstacle) and exhausted):
        return Status.LEAST_SQUARES
    return Status.A_RESIDUAL if seen.ar_norm <= asked.ar else None


def _failure(seen: Reading, course: Course, asked: Tolerances) -> Status | None:
    """The reason, if any, not to start another run."""
    if not math.isfinite(seen.weighted + seen.weighted_ar):
        return Status.NOT_FINITE
    if not seen.weighted:
        return Status.BAD_PRECONDITIONER
    if asked.backward_stable and seen.at_floor:
        return Status.STAGNATED
    return course.obstacle or (Status.STAGNATED if course.strikes >= PATIENCE else None)


def _trusts_rcond(course: Course, asked: Tolerances) -> bool:
    return not asked.deflate and (asked.explicit_rcond or course.verified)


def _rcond(seen: Reading, asked: Tolerances) -> float:
    return max(asked.rcond, seen.least_rcond)


def _thresholds(seen: Reading, course: Course, asked: Tolerances) -> tuple[float, float]:
    """`Goal.rcond` and `Goal.least_rcond`."""
    if seen.complete:
        return 0.0, 0.0
    if course.acquittals and not course.verified:
        return (seen.least_rcond * ACQUITTAL**course.acquittals,) * 2
    rcond = RUN_SHARE * _rcond(seen, asked)
    return rcond, rcond if asked.explicit_rcond else RUN_SHARE * seen.least_rcond


def _is_null(seen: Reading, witnessed: bool, rcond: float) -> bool:
    """Whether the residual is a null vector, to within rcond."""
    bound = rcond * seen.split_norm * seen.weighted
    # Any residual near the rounding floor would pass with the floor added, whatever A is. So that
    # allowance needs the method's word, and a residual that stands clear of the noise.
    if witnessed and seen.weighted > FLOOR * seen.weighted_noise:
        bound += FLOOR * seen.split_norm * seen.weighted_noise
    if not (seen.weighted > 0 and seen.weighted_ar <= bound):
        return False
    # A nearly singular M makes any A look singular, so M r must be a null vector of A itself.
    return seen.null_defect <= rcond**0.5 + FLOOR * seen.noise / seen.outside


def agrees(estimate: float, seen: Reading) -> bool:
    return abs(seen.weighted - estimate) <= AGREEMENT * seen.weighted


def reached_noise(least: float, start: Reading, end: Reading) -> bool:
    """Whether a run's estimate fell to the rounding floor, past which curvature says nothing of A."""
    # An x that has blown up has a floor that means nothing.
    return least <= FLOOR * max(
        start.weighted_noise, end.weighted_noise if end.weighted < start.weighted else 0.0
    )


def gains(new: Reading, best: Reading, share: float = GAIN) -> bool:
    level = new.weighted <= LEVEL * best.weighted + best.weighted_noise
    return new.weighted < share * best.weighted or (level and new.weighted_ar < AR_GAIN * best.weighted_ar)


def is_better(new: Reading, best: Reading) -> bool:
    """A small gain counts only if x has not grown for it."""
    return gains(new, best) or (gains(new, best, 1.0) and new.x_norm <= 2 * best.x_norm)


def run_goal(seen: Reading, course: Course, asked: Tolerances, eps: float) -> Goal:
    """One run cannot gain more than `eps`."""
    aim = RESTART_AIM if course.runs else 1.0
    floor = max(eps, ONE_DIGIT * min(1.0, seen.noise / seen.outside))
    r = max(aim * _room(seen, asked) / seen.outside, floor)
    ar = -1.0
    if asked.ar >= 0 and seen.ar_norm:
        ar = aim * asked.ar / seen.ar_norm * seen.weighted_ar / seen.weighted
    rcond, least = _thresholds(seen, course, asked)
    # A null vector that is to be deflated must be exact, and running on is the cheapest way there.
    return Goal(r, ar, floor, rcond, 0.0 if asked.deflate else r, least, seen.patience)


def _room(seen: Reading, asked: Tolerances) -> float:
    """The tolerance for the part of r outside the null space."""
    if seen.inside < GAIN * asked.r:  # a little more work then gives a solution
        return asked.r * (1 - (seen.inside / asked.r) ** 2) ** 0.5
    return asked.r * (asked.range_share if seen.inside else 1.0)


def lift_goal(seen: Reading, course: Course, eps: float, size: float) -> Goal:
    """For the run that mends what the correction has added to the residual, whose norm is `size`."""
    rcond = max(course.rcond / RUN_SHARE, seen.least_rcond)
    allowance = LIFT_SHARE * seen.split_norm * (rcond * seen.weighted + seen.weighted_noise)
    return Goal(eps, allowance / size, eps, RUN_SHARE * rcond, 0.0, RUN_SHARE * rcond)


def stalls(goal: Goal, step: int, before: tuple[float, float], now: tuple[float, float]) -> bool:
    """From the estimates of ||r|| and ||Ar|| now and halfway here: whether to leave this preconditioner.

    On an inconsistent system ||r|| levels off, and the run ends when ||Ar|| is down to rounding.
    """
    if step < EARLIEST * goal.patience:
        return False
    ends = goal.r, max(goal.least_rcond * now[0], goal.ar)
    needed = [
        step / 2 * math.log(end / new) / math.log(new / old) if 0 < new < old and end > 0 else math.inf
        for old, new, end in zip(before, now, ends, strict=True)
    ]
    return min(needed) > goal.patience


def extended(goal: Goal, r: float, ar: float, seen: Reading, last: Reading, asked: Tolerances) -> Goal | None:
    """Lower goals for a run whose estimates r and ar met them in M's norm, but whose x reads as `seen`.

    Unlike a restart, that keeps the Krylov space. It is sound for as long as the true norms keep falling.
    """
    if promise(seen, Course(), asked) or seen.at_floor:
        return None
    if ar <= goal.ar:
        if not seen.ar_norm <= GAIN * last.ar_norm:
            return None
        goal = goal._replace(ar=EXTENSION_AIM * ar * asked.ar / seen.ar_norm)
    elif not seen.outside <= GAIN * last.outside:
        return None
    return goal._replace(r=max(EXTENSION_AIM * r * _room(seen, asked) / seen.outside, goal.floor))
