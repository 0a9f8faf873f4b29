"""A basis of the null space."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

from ..driver.answer import surveyor
from ..driver.knowledge import Knowledge
from ..libraries import Array
from ..options import integer, parse
from ..problem import prepare
from ..result import ConvergenceWarning
from .setting import setting


@dataclass(frozen=True, eq=False, kw_only=True)
class NullBasis:
    """Orthonormal null vectors, as the columns of `basis`. `residual` is the largest ||A z|| among them."""

    basis: Array = field(repr=False)
    complete: bool
    residual: float


def null_space(
    A: Any,
    *,
    M: Any = None,
    limit: int = 64,
    rng: Any = None,
    v0: Any = None,
    maxiter: int | None = None,
    check: bool = True,
    engine: str = "auto",
    comm: Any = None,
) -> NullBasis:
    """Find an orthonormal basis of the null space of a Hermitian A.

    Null vectors that a sparse matrix shows by itself cost no solve. Each other one costs about three.

    Parameters
    ----------
    A, M, check, engine, comm
        As for `minares`.
    limit : int
        The most vectors to return.
    rng : numpy.random.Generator or seed, optional
    v0 : array, optional
        Any vector of the kind that A takes. A function A needs one, to tell its size and array library.
    maxiter : int
        Limit on the iterations of each solve.

    Returns
    -------
    NullBasis
        ``basis``, of shape (n, k); ``complete``, whether it spans the whole null space; and ``residual``. If
        a solve fails, a `ConvergenceWarning` says so.

    Examples
    --------
    >>> import numpy as np
    >>> found = null_space(np.diag([2.0, 0.0, -1.0, 0.0]), rng=0)
    >>> found.basis.shape, found.complete
    ((4, 2), True)
    """
    options = {"M": M, "nullspace": "auto", "maxiter": maxiter, "check": check, "engine": engine}
    settings, limit = parse("null_space", options, options), integer("limit", limit, 0)
    with setting(A, v0, rng, comm, settings, limit=limit) as (A, space, draws):
        known = Knowledge(prepare(A, settings, space))
        space, worker = known.space, known.engine
        with worker.running():
            survey = surveyor(known, settings, time.perf_counter())
            survey.complete(limit, lambda: space.random(draws))
            vectors = known.nullspace.vectors(limit)
            residual = max((known.gain(worker.wrap(z)) for z in vectors), default=0.0)
        basis = space.xp.stack(vectors or [space.zeros()], axis=1)[:, : len(vectors)]
    if not survey.settled:
        message = "A solve did not finish, so there may be more null vectors. Raise maxiter, or pass an M."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    complete = (known.complete or not space.total) and len(known.nullspace) <= limit
    return NullBasis(
        basis=basis, complete=complete, residual=float(space.ldexp(residual, known.problem.a_exponent))
    )
