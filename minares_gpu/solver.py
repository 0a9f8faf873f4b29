"""The public solvers."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack

import numpy as np  # noqa: F401 (the examples use it)

from .core.libraries import uncompiled
from .core.options import BLOCK_DOC, OPTIONS_DOC, LanczosOptions, Options, integer
from .driver.messages import warn_of
from .driver.prepared import PreparedSolver
from .interop import prepared_solver
from .methods import LANCZOS_METHODS
from .result import Result

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Solver:
    """Solves many systems with one A, which is checked and converted, and workspace allocated, only once.

    A is not copied. After changing it in place, call `update`. Threads that share a solver take turns.

    Parameters
    ----------
    A : matrix, operator or function
    method : {"minares", "car", "minres", "minres_qlp", "cr", "cg"}
    recycle : int
        Start each solve that has no x0 from the best combination of this many earlier solutions.
    **options
        Those of the function of that name.

    Examples
    --------
    >>> solver = Solver([[2.0, 0.0], [0.0, -4.0]])
    >>> solver.solve([2.0, 2.0]).x.round(8)
    array([ 1. , -0.5])
    """

    def __init__(
        self, A: Any, method: str = "minares", *, recycle: int = 0, **options: Unpack[LanczosOptions]
    ) -> None:
        self._prepared = prepared_solver(A, method, options, recycle=integer("recycle", recycle, 0))
        self._options: dict[str, Any] = {**options, "recycle": recycle} if recycle else {**options}
        self._prepared.prepare()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Solver, **self._options), (self._prepared.A, self._prepared.method)

    def solve(self, b: Any, x0: Any = None) -> Result:
        """Solve A x = b, starting from x0. b may have several columns."""
        return uncompiled(_solve)(self._prepared, b, x0)

    def update(self, A: Any, shift: float | None = None) -> None:
        """Take new values of A, and perhaps a new shift. A may be the old matrix, changed in place.

        If its pattern is the same, all that the pattern alone decides is kept, for as long as it serves. If
        A is refused, the solver still has the old one.
        """
        self._prepared.update(A, shift)
        self._options = self._options if shift is None else {**self._options, "shift": shift}


def _solve(prepared: PreparedSolver, b: Any, x0: Any) -> Result:
    warn_of(result := prepared.solve(b, x0), prepared.settings)
    return result


def _solve_once(A: Any, b: Any, x0: Any, method: str, options: Mapping[str, Any]) -> Result:
    return _solve(prepared_solver(A, method, options), b, x0)


_PARAMETERS = """\
Parameters
----------
A : matrix, operator or function
    Symmetric or Hermitian: a dense array, a sparse matrix, anything with ``@``, or ``v -> A v``. A matrix
    may also have rows that fix a value, and for the MINRES family it may be complex symmetric.
b : array, shape (n,) or (n, k)
    Each column is a solve of its own, and they share the passes over A. The shape (n, 1) counts as (n,).
x0 : array or "Mb", optional
    A first guess, of the same shape. "Mb" stands for M b, as in SciPy.

Returns
-------
Result
    It unpacks like SciPy's, as ``x, info``. If it is not converged, a `ConvergenceWarning` says why.

Other Parameters
----------------
"""


def _documented(function: _Function) -> _Function:
    """Put the parameters that the solvers share into a docstring, before its examples."""
    summary, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("Examples\n")
    shared = _PARAMETERS + OPTIONS_DOC + (BLOCK_DOC if function.__name__ in LANCZOS_METHODS else "")
    function.__doc__ = f"{summary.rstrip()}\n\n{shared}\n{heading}{examples}".rstrip() + "\n"
    return function


@_documented
def minares(A: Any, b: Any, x0: Any = None, **options: Unpack[LanczosOptions]) -> Result:
    """Solve a symmetric system that may be indefinite, singular or inconsistent, by MINARES.

    Each iterate minimises ||Ar|| over the Krylov space. If there is no solution, the result is the
    least-squares solution of least norm.

    Examples
    --------
    >>> result = minares(np.diag([1.0, 2.0, -4.0, 0.0]), np.ones(4))
    >>> result.status.name, bool(np.allclose(result.x, [1, 0.5, -0.25, 0]))
    ('LEAST_SQUARES', True)
    """
    return uncompiled(_solve_once)(A, b, x0, "minares", options)


@_documented
def car(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by CAR, whose iterates are those of MINARES.

    Examples
    --------
    >>> x, info = car([[-2.0, 1.0], [1.0, -2.0]], [1.0, 1.0])
    >>> x.round(8), info
    (array([-1., -1.]), 0)
    """
    return uncompiled(_solve_once)(A, b, x0, "car", options)


@_documented
def minres(A: Any, b: Any, x0: Any = None, **options: Unpack[LanczosOptions]) -> Result:
    """Solve a symmetric system by MINRES, which minimises ||r||. If it may be inconsistent, use `minares`."""
    return uncompiled(_solve_once)(A, b, x0, "minres", options)


@_documented
def minres_qlp(A: Any, b: Any, x0: Any = None, **options: Unpack[LanczosOptions]) -> Result:
    """Solve a symmetric system by MINRES-QLP, which forms MINRES's iterates from orthonormal directions."""
    return uncompiled(_solve_once)(A, b, x0, "minres_qlp", options)


@_documented
def cr(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by conjugate residuals, whose iterates are those of MINRES."""
    return uncompiled(_solve_once)(A, b, x0, "cr", options)


@_documented
def cg(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by conjugate gradients, which minimise the error in A's norm."""
    return uncompiled(_solve_once)(A, b, x0, "cg", options)
