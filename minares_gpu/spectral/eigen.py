"""Null vectors and eigenpairs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..inputs.arrays import as_vector, conform
from ..inputs.operators import normalise, require_square, stand_in
from ..libraries import Array
from ..mpi.team import join
from ..options import Settings, real
from ..problem import working_dtype
from ..result import ConvergenceWarning, Status
from ..space import space_of
from .search import Search


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    residual: float
    converged: bool
    message: str = field(repr=False)
    solves: int  # linear systems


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
    A: Any, v0: Any, rng: Any, rtol: float | None, **options: Any
) -> Iterator[tuple[Search, Array]]:
    """A search on A's device, and the unit vector to start it from."""
    everyone = join(options["comm"])
    with everyone.together():
        A = normalise("A", A)
        if not everyone.distributed:
            require_square("A", A)
        if v0 is None and not hasattr(A, "shape"):
            raise TypeError("A has no shape, so its size is unknown. Pass a random vector as v0.")
        like = stand_in("A", A, A.shape[0]) if v0 is None else as_vector("v0", v0)
        dtype = working_dtype(A, Settings(), like)
    everyone.require_same(dtype=dtype.name, rtol=rtol)
    space = space_of(like, dtype, everyone)
    with space.activate(), np.errstate(all="ignore"):
        with everyone.together():
            own_rng = np.random.default_rng(rng).spawn(everyone.rank + 1)[-1]
            start = space.random(own_rng) if v0 is None else conform("v0", like, space)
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
) -> NullVector:
    """Find a null vector of a Hermitian A, as the least-squares residual of A x = v0.

    Parameters
    ----------
    A, check, engine, comm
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
    with _searching(A, v0, rng, rtol, maxiter=maxiter, check=check, engine=engine, comm=comm) as (
        search,
        start,
    ):
        space = search.space
        # A random vector has about 1 / sqrt(n) of its length in any one direction, and rarely 1e-4 of that.
        result, leftover = search.solver(0.0, min(space.eps**0.5, 1e-4 / space.total**0.5))(start)
        candidates = [unit for unit in map(search.unit, (leftover, result.x)) if unit is not None]
        residual, vector = min(
            ((space.norm(search.apply(z)), z) for z in candidates), key=lambda pair: pair[0]
        )
    converged, message = search.verdict(residual)
    solved = result.status is Status.SOLVED or (
        result.status is Status.STAGNATED and result.r_norm <= 0.01 / space.total**0.5
    )
    if solved and not converged:
        cause = (
            "A is nonsingular: it has no null vector" if v0 is None else "v0 has no part in a null space of A"
        )
        vector, residual, message = (
            None,
            np.inf,
            f"{cause}. For the vector nearest to one, use eigenpair(A, 0).",
        )
    return announce(
        NullVector(
            vector=vector,
            residual=float(residual),
            converged=converged,
            message=message,
            solves=search.solves,
        )
    )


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
) -> Eigenpair:
    """Find the eigenvalue of a Hermitian A that is nearest to `value`, and its eigenvector.

    An exact eigenvalue takes one solve. A guess takes a few, of inverse and Rayleigh quotient iteration.

    Parameters
    ----------
    A, check, engine, comm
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
    with _searching(A, v0, rng, rtol, maxiter=maxiter, check=check, engine=engine, comm=comm) as (
        search,
        start,
    ):
        value, vector, residual = search.nearest(value, start)
    converged, message = search.verdict(residual)
    return announce(
        Eigenpair(
            value=float(value), vector=vector, residual=float(residual), converged=converged, message=message,
            solves=search.solves,
        )
    )  # fmt: skip
