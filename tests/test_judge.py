"""The driver's decisions, as a table of numbers with no vectors. ||A|| and ||b|| are 1."""

from math import inf, nan

import pytest

from minares_gpu import Status
from minares_gpu.driver.judge import Course, Next, Reading, Tolerances, gains, judge, run_goal

DEFAULT = Tolerances(r=1e-8, ar=-1.0, rcond=4e-11, deflate=True)
EXPLICIT = DEFAULT._replace(explicit_rcond=True, deflate=False)
WEIGHTED = DEFAULT._replace(deflate=False)


def reading(r, ar=None, outside=None, noise=1e-15, **others):
    ar, outside = r / 2 if ar is None else ar, r if outside is None else outside
    weighted_ar = ar if outside == r else outside / 2
    return Reading(1.0, r, ar, outside, noise, outside, weighted_ar, noise, 1.0, 7e-15)._replace(**others)


NULL, NEARLY_NULL = reading(0.5, ar=1e-16), reading(0.5, ar=1e-12)
TABLE = {
    "a small residual": (reading(9e-9), {}, DEFAULT, Status.SOLVED),
    "a residual just too large": (reading(1.1e-8), {}, DEFAULT, Next.RUN),
    "success outranks a limit": (reading(9e-9), {"obstacle": Status.TIME_LIMIT}, DEFAULT, Status.SOLVED),
    "a limit": (reading(1e-3), {"obstacle": Status.TIME_LIMIT}, DEFAULT, Status.TIME_LIMIT),
    "small outside the null space": (reading(0.5, outside=9e-9), {}, DEFAULT, Status.LEAST_SQUARES),
    "a solution within reach": (reading(1.1e-8, outside=9e-9), {}, DEFAULT, Next.RUN),
    "the test on Ar": (reading(0.5, ar=1e-7), {}, DEFAULT._replace(ar=1e-6), Status.A_RESIDUAL),
    "a residual that looks null is only a suspect": (NULL, {}, DEFAULT, Next.EXAMINE),
    "so is the method's word": (NEARLY_NULL, {"suspect": True}, DEFAULT, Next.EXAMINE),
    "the old threshold means nothing": (NEARLY_NULL, {}, DEFAULT, Next.RUN),
    "an acquitted residual": (NULL, {"examined": True, "acquittals": 1}, DEFAULT, Next.RUN),
    "nothing is left to find": (NULL._replace(complete=True), {"suspect": True}, DEFAULT, Next.RUN),
    "an explicit rcond is believed": (NEARLY_NULL, {}, EXPLICIT, Next.LIFT),
    "and x is then lifted once": (NEARLY_NULL, {"lifted": True}, EXPLICIT, Status.LEAST_SQUARES),
    "or never": (NEARLY_NULL, {}, EXPLICIT._replace(min_norm=False), Status.LEAST_SQUARES),
    "lifts that keep failing": (NEARLY_NULL, {"lifts": 4}, EXPLICIT, Status.STAGNATED),
    "a verified weighted residual": (
        NEARLY_NULL._replace(preconditioned=True),
        {"verified": True, "lifted": True},
        WEIGHTED,
        Status.WEIGHTED_LEAST_SQUARES,
    ),
    "a singular M is not a singular A": (NULL._replace(null_defect=0.1), {}, EXPLICIT, Next.RUN),
    "M may have left null vectors in x": (reading(9e-9), {}, DEFAULT._replace(survey=True), Next.SURVEY),
    "stuck at the floor": (reading(1e-6, noise=1e-6), {"strikes": 3}, DEFAULT, Status.STAGNATED),
    "the same, but inconsistent": (
        reading(0.5, outside=1e-6, noise=1e-6),
        {"strikes": 1},
        DEFAULT,
        Status.LEAST_SQUARES,
    ),
    "stuck far above it": (reading(0.5), {"strikes": 3}, DEFAULT, Next.LAST_RESORT),
    "and for good": (reading(0.5), {"strikes": 3, "last_resort": True}, DEFAULT, Status.STAGNATED),
    "M is not positive": (reading(0.5, weighted=0.0), {}, WEIGHTED, Status.BAD_PRECONDITIONER),
    "NaN": (reading(nan), {}, DEFAULT, Status.NOT_FINITE),
    "an infinite x": (reading(0.0, x_norm=inf), {}, DEFAULT, Status.NOT_FINITE),
}


@pytest.mark.parametrize("case", TABLE)
def test_the_verdict(case):
    seen, course, asked, verdict = TABLE[case]
    assert judge(seen, Course(**course), asked) is verdict


def test_a_level_residual_gains_only_through_ar():
    assert gains(reading(0.5, ar=1e-6), reading(0.5, ar=1e-5))
    assert not gains(reading(0.6, ar=1e-6), reading(0.5, ar=1e-5))
    assert not gains(reading(0.49), reading(0.5))


def test_a_run_is_not_asked_for_more_than_rounding_allows():
    assert run_goal(reading(1.0), Course(), DEFAULT, 1e-16).r == 1e-8
    assert run_goal(reading(1e-6, noise=1e-6), Course(runs=1), DEFAULT, 1e-16).r == 0.1
