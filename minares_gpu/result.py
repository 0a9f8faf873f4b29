"""What a solve returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from numpy.typing import NDArray


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without converging. The text is the result's message."""


class Status(Enum):
    """Why a solve ended. The first four are promises, checked on the returned x."""

    SOLVED = "solved"
    LEAST_SQUARES = "least_squares"
    WEIGHTED_LEAST_SQUARES = "weighted_least_squares"
    A_RESIDUAL = "a_residual"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"
    STAGNATED = "stagnated"
    NOT_DEFINITE = "not_definite"
    BAD_PRECONDITIONER = "bad_preconditioner"
    NOT_FINITE = "not_finite"


_CONVERGED = {Status.SOLVED, Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES, Status.A_RESIDUAL}
_BREAKDOWNS = {Status.NOT_DEFINITE, Status.BAD_PRECONDITIONER, Status.NOT_FINITE}

_MESSAGES = {
    Status.SOLVED: "Solved: {residual} meets the tolerance.",
    Status.LEAST_SQUARES: (
        "A is singular to within rcond and b is outside its range, so x is a least-squares solution, with "
        "{residual}. If A is only ill-conditioned, lower rcond or pass a preconditioner M."
    ),
    Status.WEIGHTED_LEAST_SQUARES: (
        "A is singular to within rcond and b is outside its range, so x minimises the residual in M's norm, "
        "with {residual}. For the ordinary least-squares solution, pass all of A's null vectors as "
        "nullspace=, or drop M."
    ),
    Status.A_RESIDUAL: (
        "||Ar|| meets its tolerance, with {residual}. For the minimum-norm solution, leave ar_rtol and "
        "ar_atol at 0."
    ),
    Status.MAX_ITERATIONS: (
        "Not converged: the iteration limit was reached at {residual}. Raise maxiter, loosen rtol, or pass "
        "a preconditioner M."
    ),
    Status.TIME_LIMIT: (
        "Not converged: the time limit was reached at {residual}. Raise time_limit, or go on with "
        "x0=result.x."
    ),
    Status.STOPPED: "Stopped by the monitor at {residual}. To go on, pass x0=result.x.",
    Status.STAGNATED: (
        "Not converged: rounding errors keep the residual at {residual}, and restarts no longer lower it. "
        "Loosen rtol, use a wider dtype, or pass a better preconditioner M."
    ),
    Status.NOT_DEFINITE: (
        "Not converged at {residual}: A shows curvature of both signs, or none, and this method needs a "
        "definite matrix. Use minares."
    ),
    Status.BAD_PRECONDITIONER: (
        "Not converged at {residual}: M is not positive definite. Pass one that is, even if A is "
        'indefinite; M="jacobi" always is.'
    ),
    Status.NOT_FINITE: (
        "Not converged: a product returned NaN or infinity, or x overflows its dtype. Check the operators A "
        "and M, or rescale the system."
    ),
}


def explain(status: Status, method: str, relative_residual: float) -> str:
    """The message of a result: what happened, and what to do about it."""
    message = _MESSAGES[status].format(residual=f"||r||/||b|| = {relative_residual:.2e}")
    if method != "minares" and status in (Status.STAGNATED, Status.MAX_ITERATIONS):
        message += " If the system may be inconsistent, use minares."
    return message


class Step(NamedTuple):
    """What `monitor` is shown: the method's estimates, in M's norm if there is an M."""

    iteration: int
    r_norm: float
    ar_norm: float


@dataclass(frozen=True, eq=False)
class History:
    """The method's estimates from iteration 0 on, in M's norm if there is an M."""

    r_norm: NDArray[Any]
    ar_norm: NDArray[Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. It unpacks like SciPy's, as ``x, info``.

    ``info`` is 0 when `converged`, -1 after a breakdown, and otherwise the number of iterations (at least 1).

    Attributes
    ----------
    x : array, shape (n,)
        The solution, in b's array library and on its device.
    status : Status
    message : str
        What happened, and the remedy if one is needed.
    iterations : int
        All iterations, those of restarts and of the minimum-norm correction included.
    matvecs : int
        All products by A in this call, those of checks included.
    r_norm, ar_norm : float
        The Euclidean norms of r = b - Ax and of Ar, recomputed from `x`.
    a_norm : float
        An estimate of ||A - shift I|| from below.
    min_norm : bool
        Whether `x` is known to be the solution of least norm.
    method, engine : str
        What ran.
    history : History or None
    """

    x: Any = field(repr=False)
    status: Status
    message: str = field(repr=False)
    iterations: int
    matvecs: int
    r_norm: float
    ar_norm: float
    a_norm: float
    min_norm: bool
    method: str
    engine: str
    history: History | None = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether `status` is one of the four promises."""
        return self.status in _CONVERGED

    def __iter__(self) -> Iterator[Any]:
        yield self.x
        yield 0 if self.converged else -1 if self.status in _BREAKDOWNS else max(self.iterations, 1)

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]
