"""Null vectors and eigenpairs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..core.libraries import Array
from ..core.options import Settings, real
from ..core.thresholds import LEAST_COMPONENT
from ..operators.arrays import as_vector, conform
from ..result import ConvergenceWarning, Status
from .search import Search
from .workspace import workspace


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    residual: float
    converged: bool
    message: str = field(repr=False)
    solves: int  # So many linear systems were solved.


@dataclass(frozen=True, eq=False, kw_only=True)
class NullVector(Outcome):
    """A unit `vector`, or None if none was found. `residual` is ||A vector||, or infinity."""

    vector: Any = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenpair(Outcome):
    """A unit `vector`. `residual` is ||A vector - value vector||."""

    value: float
    vector: Any = field(repr=False)


_Outcome = TypeVar("_Outcome", bound=Outcome)


def announce(outcome: _Outcome) -> _Outcome:
    if not outcome.converged:
        warnings.warn(outcome.message, ConvergenceWarning, stacklevel=3)
    return outcome


@contextmanager
def _searching(
    A: Any, v0: Any, rng: Any, rtol: float | None, options: dict[str, Any]
) -> Iterator[tuple[Search, Array]]:
    """A search on A's device, and the unit vector to start it from."""
    with workspace(A, v0, rng, options["comm"], Settings(M=options["M"]), rtol=rtol) as (A, space, draws):
        with space.comm.sharing_errors():
            start = space.random(draws) if v0 is None else conform("v0", as_vector("v0", v0), space)
        search = Search(A, space, rtol, options)
        if (start := search.unit(start)) is None:
            raise ValueError("v0 is zero. Leave it out." if space.total else "A is empty.")
        yield search, start


def null_vector(
    A: Any,
    *,
    v0: Any = None,
    rng: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    check: bool = True,
    engine: str = "auto",
    comm: Any = None,
    M: Any = None,
) -> NullVector:
    """Find a null vector of a Hermitian A, as the least-squares residual of A x = v0.

    Parameters
    ----------
    A, check, engine, comm, M
        As for `minares`.
    v0 : array, optional
        The result is its projection on the null space. By default it is random; a function A needs one.
    rng : numpy.random.Generator or seed, optional
    rtol : float
        Accept a unit z with ||Az|| <= rtol ||A||. The default is eps**0.6.
    maxiter : int
        Limit on the iterations of the solve.

    Returns
    -------
    NullVector
        ``vector``, ``residual``, ``converged``, ``message`` and ``solves``. If A is nonsingular, ``vector``
        is None, ``converged`` is False, and a `ConvergenceWarning` says that there is no null vector.

    Examples
    --------
    >>> abs(null_vector([[1.0, -1.0], [-1.0, 1.0]], rng=0).vector).round(4)
    array([0.7071, 0.7071])
    """
    options = {"maxiter": maxiter, "check": check, "engine": engine, "comm": comm, "M": M}
    with _searching(A, v0, rng, rtol, options) as (search, start):
        space = search.space
        result, leftover = search.solver(0.0, min(space.eps**0.5, LEAST_COMPONENT / space.total**0.5))(start)
        candidates = [unit for unit in map(search.unit, (leftover, result.x)) if unit is not None]
        residual, vector = min(
            ((space.norm(search.apply(z)), z) for z in candidates), key=lambda pair: pair[0]
        )
    fields = search.outcome(residual)
    solved = result.status is Status.SOLVED or (
        result.status is Status.STAGNATED and result.r_norm <= 0.01 / space.total**0.5
    )
    if solved and not fields["converged"]:
        cause = (
            "A is nonsingular: it has no null vector" if v0 is None else "v0 has no part in a null space of A"
        )
        fields |= {
            "residual": np.inf,
            "message": f"{cause}. For the vector nearest to one, use eigenpair(A, 0).",
        }
        vector = None
    return announce(NullVector(vector=vector, **fields))


def eigenpair(
    A: Any,
    value: float,
    *,
    v0: Any = None,
    rng: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    check: bool = True,
    engine: str = "auto",
    comm: Any = None,
    M: Any = None,
) -> Eigenpair:
    """Find the eigenvalue of a Hermitian A that is nearest to `value`, and its eigenvector.

    An exact eigenvalue takes one solve. A guess takes a few, of inverse and Rayleigh quotient iteration.

    Parameters
    ----------
    A, check, engine, comm, M
        As for `minares`.
    value : float
    v0 : array, optional
        Where to start; an eigenvector that it has no part of is not found. By default it is random; a
        function A needs one.
    rng : numpy.random.Generator or seed, optional
    rtol : float
        Stop when ||Av - value v|| <= rtol ||A||. The default is eps**0.6.
    maxiter : int
        Limit on the iterations of each solve.

    Returns
    -------
    Eigenpair
        ``value``, ``vector``, ``residual``, ``converged``, ``message`` and ``solves``.

    Examples
    --------
    >>> round(eigenpair(np.diag([1.0, 2.0, 4.0, 8.0]), 3.5, rng=0).value, 8)
    4.0
    """
    value = real("value", value)
    options = {"maxiter": maxiter, "check": check, "engine": engine, "comm": comm, "M": M}
    with _searching(A, v0, rng, rtol, options) as (search, start):
        value, vector, residual = search.nearest(value, start)
    return announce(Eigenpair(value=float(value), vector=vector, **search.outcome(residual)))
