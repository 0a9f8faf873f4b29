"""The plan of M="auto" as a table, and the choices that it leads to."""

import logging
import math
import re
from dataclasses import dataclass, field

import drawn
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import error

from minares_gpu import Solver, gallery, minares
from minares_gpu.cli.problems import flow
from minares_gpu.preconditioners.amg.multigrid import Multigrid
from minares_gpu.preconditioners.auto import End, Trial, is_over_budget, plan
from minares_gpu.preconditioners.costs import Demand, FactorCosts, ProblemSize
from minares_gpu.preconditioners.diagonal import Equilibration
from minares_gpu.preconditioners.direct import Direct, Shifted
from minares_gpu.preconditioners.protocol import Preconditioner as Plain
from minares_gpu.preconditioners.table import PRECONDITIONERS


@dataclass
class Facts:
    """By default, they are those of a 2-D mesh on which an iteration takes a millisecond."""

    factorisation: float = 1.0
    candidates: tuple = (Plain, Equilibration, Multigrid, Direct, Shifted)
    size: ProblemSize = field(default_factory=lambda: ProblemSize(250_000, 1.25e6))
    demand: Demand = field(default_factory=Demand)
    named: type | None = None
    spread: float = 1.0
    hidden_nullity: int = 0
    depth: float = 0.0

    def factors(self, limit):
        return FactorCosts(self.factorisation, self.factorisation / 100)


def failed(*candidates):
    return [Trial(candidate, End.FAILED) for candidate in candidates]


NO_CYCLE = failed(Multigrid)
PLANS = {
    "multigrid comes before dear factors": (Facts(), [], Multigrid),
    "cheap factors come first": (Facts(0.05), [], Direct),
    "a name is obeyed": (Facts(0.05, named=Equilibration), [], Equilibration),
    "even rows are not scaled": (Facts(), NO_CYCLE, Plain),
    "uneven rows are": (Facts(spread=1e4), NO_CYCLE, Equilibration),
    "a slow run gives way to factors": (Facts(), [*NO_CYCLE, Trial(Plain, spent=0.3, promised=5)], Direct),
    "a large null space needs an M that commutes": (
        Facts(),
        [*NO_CYCLE, Trial(Plain, spent=0.9, promised=9, nullity=500)],
        Shifted,
    ),
    "a run is taken up again if the newcomer promises more": (
        Facts(1e3),
        [Trial(Multigrid, spent=0.1, promised=0.4), Trial(Plain, spent=0.5, promised=3)],
        Multigrid,
    ),
    "a failure is not the end while others are left": (
        Facts(1e3),
        failed(Multigrid, Plain, Equilibration),
        Direct,
    ),
    "nothing is tried twice after failing": (Facts(), failed(*Facts.candidates), None),
}
BUDGETS = {
    "a quick run goes on": (Facts(), Trial(Plain, spent=0.05, promised=0.1), False),
    "a slow start is given time": (Facts(), Trial(Plain, spent=0.02, promised=1e3), False),
    "but not for ever": (Facts(), Trial(Plain, spent=0.3, promised=1e3), True),
    "a slow start on a deep mesh is left at once": (
        Facts(depth=500),
        Trial(Plain, spent=0.02, promised=1e3),
        True,
    ),
    "a run that is nearly done goes on": (Facts(), Trial(Plain, spent=8, promised=0.5), False),
    "many columns repay factors": (Facts(demand=Demand(64)), Trial(Plain, spent=0.05, promised=0.1), True),
    "factors finish what costs less than they did": (
        Facts(),
        Trial(Direct, spent=1, promised=0.9, nullity=3),
        False,
    ),
}


@pytest.mark.parametrize("name", PLANS)
def test_the_next_candidate(name):
    facts, trials, expected = PLANS[name]
    assert plan(facts, trials) is expected


@pytest.mark.parametrize("name", BUDGETS)
def test_when_a_candidate_is_left(name):
    facts, now, expected = BUDGETS[name]
    assert is_over_budget(facts, NO_CYCLE, now) is expected


def shifted(A, shift):
    return sp.csr_array(A - shift * sp.eye_array(A.shape[0]))


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: gallery.dirichlet(30, 30, 30), "amg"),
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
    A = gallery.dirichlet(200, 200)
    X, solver = rng.standard_normal((40_000, 64)), Solver(A, M="auto", rtol=1e-11)
    assert solver.solve(A @ X[:, 0]).preconditioner == "amg"
    result = solver.solve(A @ X)
    assert result.preconditioner == "direct"
    assert error(result.x, X) < 1e-8


def test_the_attempts_and_a_logger_tell_what_was_tried_and_why(caplog):
    with caplog.at_level(logging.INFO, "minares_gpu"):
        result = minares(
            shifted(gallery.dirichlet(220, 220), 0.1), np.cos(np.arange(220.0**2) ** 2), M="auto"
        )
    assert re.search(r"amg.*Passed over.*indefinite.*no preconditioner.*Left", caplog.text, re.DOTALL)
    assert [one.preconditioner for one in result.attempts] == ["amg", None, "direct"]
    assert sum(one.iterations for one in result.attempts) == result.iterations
    assert result.nullity == 0


def test_cholesky_is_not_tried_once_an_iteration_has_shown_both_signs(rng):
    A = shifted(gallery.dirichlet(3000), 0.3).toarray()
    result = minares(A, A @ (x := rng.standard_normal(3000)), M="auto")
    assert [(one.preconditioner, one.library) for one in result.attempts] == [
        (None, None),
        ("direct", "lapack"),
    ]
    assert "gave way" not in result.attempts[-1].outcome
    assert error(result.x, x) < 1e-9


@pytest.mark.filterwarnings("ignore::minares_gpu.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(2 * len(drawn.FAMILIES)))
def test_auto_is_right_and_never_far_behind_in_work(seed):
    """Work is counted in products by A, each weighted by the cost of an iteration with its M."""
    _, A, b = drawn.draw(seed, (200, 600))
    xtol, expected = 1e-6 if np.finfo(A.dtype).eps < 1e-10 else 1e-2, drawn.dense_answer(A, b)
    ours, plain = (minares(A, b, M=M, xtol=xtol) for M in ("auto", None))
    assert ours.converged or not plain.converged
    if ours.converged and expected is not None:
        least = 1e-3 * np.linalg.norm(b) / abs(A).max()  # If b is all but null, so small an x is rounding.
        assert np.linalg.norm(ours.x - expected) <= 30 * xtol * max(np.linalg.norm(expected), least)
    weight = max(PRECONDITIONERS.get(one.preconditioner, Plain).traits.weight for one in ours.attempts)
    slack = 0.2 / ProblemSize(len(b), A.size).iteration()
    assert weight * ours.matvecs <= (3 * plain.matvecs + slack if plain.converged else math.inf)


def test_a_singular_operator_has_no_entries_to_look_at(rng):
    A, b = gallery.neumann(12, 12), rng.standard_normal(144)
    result = minares(aslinearoperator(A), b, M="auto")
    assert result.converged
    assert error(result.x, np.linalg.pinv(A.toarray()) @ b) <= 1e-6
