"""The driver's decisions, as a table of numbers with no vectors. ||A|| and ||b|| are 1."""

from math import inf, nan

import pytest

from minares_gpu import Status
from minares_gpu.driver.stopping import (
    Action,
    Measurement,
    NullCandidate,
    ProblemState,
    ResidualNorms,
    RestartState,
    Tolerances,
    WeightedNorms,
    decide,
    gains,
    run_goal,
)

DEFAULT = Tolerances(r=1e-8, ar=-1.0, rcond=4e-11, deflate=True)
EXPLICIT = DEFAULT._replace(explicit_rcond=True, deflate=False)
WEIGHTED = DEFAULT._replace(deflate=False)


def measured(r, ar=None, deflated=None, noise=1e-15, x=1.0, weighted=None, null_defect=0.0, **known):
    ar, deflated = r / 2 if ar is None else ar, r if deflated is None else deflated
    in_m = deflated if weighted is None else weighted, ar if deflated == r else deflated / 2
    return Measurement(
        ResidualNorms(x, r, ar, deflated, noise),
        WeightedNorms(*in_m, noise, 1.0, 7e-15, null_defect=null_defect),
        ProblemState(**known),
    )


def state(**fields):
    candidate = {name: fields.pop(name) for name in vars(NullCandidate()) if name in fields}
    return RestartState(**fields, candidate=NullCandidate(**candidate))


NULL, NEARLY_NULL = measured(0.5, ar=1e-16), measured(0.5, ar=1e-12)
TABLE = {
    "a small residual": (measured(9e-9), {}, DEFAULT, Status.SOLVED),
    "a residual just too large": (measured(1.1e-8), {}, DEFAULT, Action.RUN),
    "success outranks a limit": (measured(9e-9), {"obstacle": Status.TIME_LIMIT}, DEFAULT, Status.SOLVED),
    "a limit": (measured(1e-3), {"obstacle": Status.TIME_LIMIT}, DEFAULT, Status.TIME_LIMIT),
    "small outside the null space": (measured(0.5, deflated=9e-9), {}, DEFAULT, Status.LEAST_SQUARES),
    "a solution within reach": (measured(1.1e-8, deflated=9e-9), {}, DEFAULT, Action.RUN),
    "the test on Ar": (measured(0.5, ar=1e-7), {}, DEFAULT._replace(ar=1e-6), Status.A_RESIDUAL),
    "a residual that looks null is only a candidate": (NULL, {}, DEFAULT, Action.TEST_RESIDUAL),
    "so is one that the method reports": (NEARLY_NULL, {"suspected": True}, DEFAULT, Action.TEST_RESIDUAL),
    "the old threshold means nothing": (NEARLY_NULL, {}, DEFAULT, Action.RUN),
    "a rejected candidate": (NULL, {"tested": True, "rejections": 1}, DEFAULT, Action.RUN),
    "nothing is left to find": (
        measured(0.5, ar=1e-16, complete=True),
        {"suspected": True},
        DEFAULT,
        Action.RUN,
    ),
    "an explicit rcond is believed": (NEARLY_NULL, {}, EXPLICIT, Action.CORRECT_NORM),
    "and x is then corrected once": (NEARLY_NULL, {"corrected": True}, EXPLICIT, Status.LEAST_SQUARES),
    "or never": (NEARLY_NULL, {}, EXPLICIT._replace(min_norm=False), Status.LEAST_SQUARES),
    "corrections that keep failing": (NEARLY_NULL, {"corrections": 4}, EXPLICIT, Status.STAGNATED),
    "a verified weighted residual": (
        measured(0.5, ar=1e-12, preconditioned=True),
        {"verified": True, "corrected": True},
        WEIGHTED,
        Status.WEIGHTED_LEAST_SQUARES,
    ),
    "a singular M is not a singular A": (measured(0.5, ar=1e-16, null_defect=0.1), {}, EXPLICIT, Action.RUN),
    "stuck at the floor": (measured(1e-6, noise=1e-6), {"stagnant": 3}, DEFAULT, Status.STAGNATED),
    "the same, but inconsistent": (
        measured(0.5, deflated=1e-6, noise=1e-6),
        {"stagnant": 1},
        DEFAULT,
        Status.LEAST_SQUARES,
    ),
    "stuck far above it": (measured(0.5), {"stagnant": 3}, DEFAULT, Action.TEST_BEST_RESIDUAL),
    "and for good": (measured(0.5), {"stagnant": 3, "last_resort": True}, DEFAULT, Status.STAGNATED),
    "M is not positive": (measured(0.5, weighted=0.0), {}, WEIGHTED, Status.BAD_PRECONDITIONER),
    "NaN": (measured(nan), {}, DEFAULT, Status.NOT_FINITE),
    "an infinite x": (measured(0.0, x=inf), {}, DEFAULT, Status.NOT_FINITE),
}


@pytest.mark.parametrize("case", TABLE)
def test_the_decision(case):
    now, fields, asked, decision = TABLE[case]
    assert decide(now, state(**fields), asked) is decision


def test_a_level_residual_gains_only_through_ar():
    assert gains(measured(0.5, ar=1e-6).weighted, measured(0.5, ar=1e-5).weighted)
    assert not gains(measured(0.6, ar=1e-6).weighted, measured(0.5, ar=1e-5).weighted)
    assert not gains(measured(0.49).weighted, measured(0.5).weighted)


def test_a_run_is_not_asked_for_more_than_rounding_allows():
    assert run_goal(measured(1.0), state(), DEFAULT, 1e-16).r == 1e-8
    assert run_goal(measured(1e-6, noise=1e-6), state(runs=1), DEFAULT, 1e-16).r == 0.1
