"""`lstsq`, with the checks of its arguments."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.communicator import Communicator
from ..core.libraries import Array, library_of, untracked
from ..core.options import real
from ..core.space import space_of
from ..driver.messages import warn_of
from ..driver.prepared import parse_options, working_dtype
from ..driver.results import combined
from ..interop.views import ZeroCopyView
from ..operators.arrays import as_columns
from ..operators.operator import normalise
from ..result import Result, with_x
from .refinement import Refinement
from .tall import Tall

OPTIONS = "rtol", "atol", "xtol", "maxiter", "time_limit", "M", "library", "engine", "progress"


def _by_columns(refinement: Refinement, c: Array, adjoint: bool, started: float | None) -> Result:
    if c.ndim == 1:
        return refinement.solve(c, adjoint=adjoint, started=started)
    xp, count = refinement.T.space.xp, c.shape[1]
    vectors = [c[:, j] for j in range(count)] or [xp.sum(c, axis=1)]
    columns = [refinement.solve(vector, adjoint=adjoint, started=started) for vector in vectors]
    x, matvecs = xp.stack([one.x for one in columns], axis=1)[:, :count], sum(one.matvecs for one in columns)
    return with_x(combined(replace(columns[0], matvecs=matvecs), tuple(columns[:count])), x)


def solve_least_squares(B: Any, c: Any, damp: float, options: dict[str, Any]) -> Result:
    """This is `lstsq` without its warnings."""
    started = time.perf_counter()
    settings = parse_options("lstsq", {"M": "auto"} | options, OPTIONS)
    if not isinstance(settings.M, str | None):
        raise TypeError("M must be the name of a preconditioner for the normal equations, or None.")
    settings = replace(settings, nullspace=None if settings.M is None else "auto", check=False)
    with untracked():
        damp, B, c = real("damp", damp, 0), normalise("B", B), as_columns("c", c)
        if not hasattr(B, "shape"):
            raise TypeError("B must be a matrix, or an operator with a shape and an adjoint.")
        if c.shape[0] != B.shape[0]:
            raise ValueError(f"B has shape {tuple(B.shape)}, but c has {c.shape[0]} rows.")
        view = ZeroCopyView.of(B)
        refinement: Refinement | None = None

        def solve(given: Array, adjoint: bool = False, started: float | None = None) -> Result:
            nonlocal refinement
            with untracked(), view.context() if view else nullcontext(), np.errstate(all="ignore"):
                rhs = view.vectors(given, None)[0] if view else given
                if refinement is None:
                    operand = view.operand("B", B) if view else B
                    space = space_of(rhs, working_dtype(operand, settings, rhs), Communicator())
                    refinement = Refinement(Tall(operand, damp, space), settings)
                if not math.isfinite(refinement.T.space.peak(rhs)):
                    raise ValueError("c must be finite, but holds NaN or infinity.")
                with refinement.T.space.activate():
                    result = _by_columns(refinement, rhs, adjoint, started)
                return with_x(result, view.back(result.x, given)) if view else result

    result = solve(c, started=started)
    return _with_gradients(result, B, c, damp, solve) if library_of(c) == "torch" else result


def _with_gradients(result: Result, B: Any, c: Array, damp: float, solve: Callable[..., Result]) -> Result:
    from ..interop.torch_least_squares import attached

    return with_x(result, attached(result, B, c, damp, solve))


def lstsq(B: Any, c: Any, damp: float = 0.0, **options: Any) -> Result:
    """Minimise ||c - B x||^2 + damp^2 ||x||^2, and among the minimisers return the x of least norm.

    Parameters
    ----------
    B : matrix or operator, shape (m, n)
        It may have any shape and rank. An operator needs ``rmatvec`` or ``.T``.
    c : array, shape (m,) or (m, k)
    damp : float
    rtol, atol : float
        The status is SOLVED if ||r|| <= max(atol, rtol ||c||), and LEAST_SQUARES if
        ||B^H r|| <= rtol ||B|| ||r||, where r = c - B x. By default rtol is sqrt(eps).
    xtol, maxiter, time_limit, library, engine, progress
        As for `minares`.
    M : str or None
        The preconditioner of the normal equations. It is "auto" by default.

    Returns
    -------
    Result
        Its ``ar_norm`` is ||B^H r - damp^2 x||, and its ``nullity`` is that of B.

    Examples
    --------
    >>> result = lstsq([[1.0, 1.0], [1.0, 1.0], [0.0, 0.0]], [1.0, 3.0, 5.0])
    >>> result.status.name, result.x.round(8)
    ('LEAST_SQUARES', array([1., 1.]))
    """
    result = solve_least_squares(B, c, damp, options)
    warn_of(result, parse_options("lstsq", options, OPTIONS))
    return result
