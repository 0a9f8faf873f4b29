"""The cost model of M="auto" as a table, and the choices that it leads to."""

import logging
import math
import re
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from support import error

from minares_gpu import Solver, gallery, minares
from minares_gpu.cli.problems import flow, truss
from minares_gpu.preconditioners.costs import Demand, ProblemSize, Progress, pays_to_count, prefers_factors
from minares_gpu.sparse.fill import Fill

PLANE = ProblemSize(250_000, 1.75e6), Fill(1.1e7, 2.3e9, 500)
SOLID = ProblemSize(130_000, 1.9e6), Fill(7e7, 2e11, 50)
ON_GPU = PLANE[0]._replace(on_gpu=True), PLANE[1]
MULTIGRID = partial(Progress, weight=4.0, is_local=False)
TABLE = {
    "a quick run goes on": (PLANE, Demand(), Progress(8, 30), False),
    "a slow run on a deep graph is left at once": (PLANE, Demand(), Progress(16, 5000), True),
    "a slow start on a shallow graph is given time": (SOLID, Demand(), Progress(64, 1e5), False),
    "but not for ever": (SOLID, Demand(), Progress(4096, 1e5), True),
    "a run that is nearly done goes on": (SOLID, Demand(), Progress(8192, 500), False),
    "multigrid that converges serves one column": (PLANE, Demand(), MULTIGRID(8, 12), False),
    "multigrid that crawls is left": (PLANE, Demand(), MULTIGRID(32, 400), True),
    "many columns repay factors in 2-D": (PLANE, Demand(columns=64), MULTIGRID(8, 12), True),
    "but not in 3-D": (SOLID, Demand(columns=64), MULTIGRID(8, 12), False),
    "so do many solves": (PLANE, Demand(served=50), MULTIGRID(32, 60), True),
    "but not a first one": (PLANE, Demand(), MULTIGRID(32, 60), False),
    "a GPU iterates for longer": (ON_GPU, Demand(), Progress(16, 5000), False),
    "huge factors are never begun": (
        (SOLID[0], Fill(1e9, 1e13, 50)),
        Demand(),
        Progress(10**6, math.inf),
        False,
    ),
}


@pytest.mark.parametrize(
    ("steps", "needed", "expected"), [(8, 1e5, False), (64, 150, False), (64, 1e4, True), (1024, 150, True)]
)
def test_an_unknown_fill_is_counted_once_a_run_has_taken_or_promises_longer(steps, needed, expected):
    size = ProblemSize(1e5, 3.5e6)  # whose least factorisation is worth some 125 iterations
    assert pays_to_count(size, Demand(), MULTIGRID(steps, needed, weight=2.5)) is expected


@pytest.mark.parametrize("name", TABLE)
def test_the_choice_between_iterating_and_factorising(name):
    (size, fill), demand, run, expected = TABLE[name]
    assert prefers_factors(size, fill, demand, run) is expected
    assert prefers_factors(size, None, demand, run) or not expected


def shifted(A, shift):
    return sp.csr_array(A - shift * sp.eye_array(A.shape[0]))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: truss(50, 40)[0][80:, 80:], "amg"),
        (lambda: shifted(gallery.dirichlet(100, 100), 0.1), "direct"),
        (lambda: sp.csr_array(gallery.dirichlet(70, 70) @ gallery.dirichlet(70, 70)), "direct"),
        (lambda: shifted(gallery.dirichlet(26, 26, 26), 0.3), None),
        (lambda: sp.csr_array(flow(200, False)[:-1, :-1]), "saddle"),
    ],
)
def test_auto_chooses_by_the_kind_of_problem(rng, build, expected):
    A = build()
    result = minares(A, A @ (x := rng.standard_normal(A.shape[0])), M="auto", rtol=1e-11)
    assert result.preconditioner == expected
    assert result.iterations < 300 or expected is None
    assert error(result.x, x) < 1e-5


def test_many_columns_lead_to_a_factorisation(rng):
    A = gallery.dirichlet(100, 100)
    X, solver = rng.standard_normal((10_000, 64)), Solver(A, M="auto", rtol=1e-11)
    assert solver.solve(A @ X[:, 0]).preconditioner == "amg"
    result = solver.solve(A @ X)
    assert result.preconditioner == "direct"
    assert error(result.x, X) < 1e-8


def test_a_logger_tells_what_was_tried_and_why(caplog):
    with caplog.at_level(logging.INFO, "minares_gpu"):
        minares(shifted(gallery.dirichlet(60, 60), 0.1), np.cos(np.arange(3600.0) ** 2), M="auto")
    assert re.search(r"amg.*Passed over.*indefinite.*no preconditioner.*Left", caplog.text, re.DOTALL)
