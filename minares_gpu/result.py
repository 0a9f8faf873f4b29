"""What a solve returns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from numpy.typing import NDArray


class ConvergenceWarning(RuntimeWarning):
    """A solve ended without converging. The text is the result's message."""


class AccuracyWarning(RuntimeWarning):
    """A solve that was given no tolerance met its residual, but the estimated error of x is over 1e-2."""


class ConvergenceError(RuntimeError):
    """A solve that has no status to return did not converge. Its `result` is attached."""

    def __init__(self, result: Result, prefix: str = "") -> None:
        super().__init__(result, prefix)
        self.result = result

    def __str__(self) -> str:
        return self.args[1] + self.result.message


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
    SINGULAR = "singular"


CONVERGED = {Status.SOLVED, Status.LEAST_SQUARES, Status.WEIGHTED_LEAST_SQUARES, Status.A_RESIDUAL}
_BREAKDOWNS = {Status.NOT_DEFINITE, Status.BAD_PRECONDITIONER, Status.NOT_FINITE, Status.SINGULAR}


class Step(NamedTuple):
    """What `monitor` is shown: the method's estimates, in M's norm if there is an M."""

    iteration: int
    r_norm: float
    ar_norm: float


class ColumnStep(Step):
    """The same for one of several right-hand sides. It still unpacks as three numbers."""

    column: int

    @classmethod
    def of(cls, step: Step, column: int) -> ColumnStep:
        new = cls(*step)
        new.column = column
        return new


@dataclass(frozen=True, eq=False)
class History:
    """The method's estimates from iteration 0 on, in M's norm if there is an M."""

    r_norm: NDArray[Any]
    ar_norm: NDArray[Any]


@dataclass(frozen=True)
class Attempt:
    """One preconditioner that a solve tried. `seconds` include its set-up and its checks."""

    preconditioner: str | None
    iterations: int
    seconds: float
    outcome: str
    library: str | None = None  # A factorisation was made by this library.


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. It unpacks like SciPy's, as ``x, info``.

    ``info`` is 0 when `converged`, -1 after a breakdown, and otherwise the number of iterations (at least 1).

    Attributes
    ----------
    x : array, shape (n,) or (n, k)
        The solution, in b's array library and on its device.
    status : Status
    message : str
        What happened, and the remedy if one is needed.
    iterations : int
        All iterations, those of restarts and of the minimum-norm correction included.
    matvecs : int
        All products by A in this call, those of checks included.
    r_norm, ar_norm : float
        The Euclidean norms of r = b - Ax and of A^H r, recomputed from `x`.
    a_norm : float
        An estimate of ||A - shift I|| from below.
    min_norm : bool
        Whether `x` is known to be the solution of least norm.
    method, engine : str
        What ran.
    history : History or None
    error : float or None
        An estimate of ||x - pinv(A) b|| / ||x||, apart from null components unless `min_norm` is set.
    cond : float or None
        An estimate of the condition number on the range, of the system with M if there is one.
    preconditioner : str or None
        The one in use at the end: its name, or "user".
    columns : tuple of Result, or None
        For b of shape (n, k), each column's own result. The whole then has the worst status, the largest
        `iterations`, `error` and `cond`, and Frobenius norms.
    attempts : tuple of Attempt
        What was tried, in order: each has a `preconditioner`, `iterations`, `seconds` and an `outcome`.
    nullity : int or None
        The dimension of the null space that the answer assumes; None if it was not counted.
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
    error: float | None = None
    cond: float | None = None
    preconditioner: str | None = None
    columns: tuple[Result, ...] | None = field(default=None, repr=False)
    attempts: tuple[Attempt, ...] = field(default=(), repr=False)
    nullity: int | None = None

    @property
    def converged(self) -> bool:
        """Whether `status` is one of the four promises."""
        return self.status in CONVERGED

    def __iter__(self) -> Iterator[Any]:
        yield self.x
        yield 0 if self.converged else -1 if self.status in _BREAKDOWNS else max(self.iterations, 1)

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]


def with_x(result: Result, x: Any) -> Result:
    """The same result, with x in another form."""
    columns = result.columns and tuple(replace(one, x=x[:, j]) for j, one in enumerate(result.columns))
    return replace(result, x=x, columns=columns)
