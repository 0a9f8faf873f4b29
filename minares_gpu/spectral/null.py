"""A basis of the null space."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

from ..core.jit import compile_budget
from ..core.libraries import Array
from ..core.options import integer
from ..driver.prepared import parse_options
from ..driver.set_up import expected_work, set_up
from ..driver.solve import Driver
from ..engines import compile_budget_for
from ..result import ConvergenceWarning
from .workspace import workspace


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
    settings, limit = parse_options("null_space", options, options), integer("limit", limit, 0)
    settings = replace(settings, reformulates=False, lists_nullspace=True)
    with workspace(A, v0, rng, comm, settings, limit=limit) as (A, space, draws):
        prepared = set_up(A, settings, space)
        space, worker = prepared.context.space, prepared.context.engine
        with (
            compile_budget(compile_budget_for(engine, space, worker.A, expected_work(settings))),
            worker.running(),
        ):
            driver = Driver(prepared, worker, settings, time.perf_counter())
            driver.find_all(
                driver.column("minares", settings, space.zeros()), limit, lambda: space.random(draws)
            )
            context = driver.context
            vectors = context.deflation.vectors(limit)
            residual = max((worker.product_norm(worker.wrap(z)) for z in vectors), default=0.0)
        basis = space.xp.stack(vectors or [space.zeros()], axis=1)[:, : len(vectors)]
    if not driver.evidence.search_finished:
        message = "A solve did not finish, so there may be more null vectors. Raise maxiter, or pass an M."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    complete = (context.deflation.complete or not space.total) and len(context.deflation) <= limit
    return NullBasis(
        basis=basis, complete=complete, residual=float(space.ldexp(residual, context.matrix.exponent))
    )
