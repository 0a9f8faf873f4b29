"""The public solvers."""

from __future__ import annotations

import functools
import inspect
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, Unpack

import numpy as np

from . import engines
from .driver.answer import answer
from .driver.knowledge import Knowledge
from .inputs.arrays import as_columns, conform
from .inputs.operators import is_matrix, normalise, require_square, stand_in
from .libraries import Array
from .methods import LANCZOS_METHODS, METHODS
from .mpi.team import join
from .options import BLOCK_DOC, OPTIONS_DOC, LanczosOptions, Options, parse
from .problem import Problem, prepare, working_dtype
from .result import ConvergenceWarning, Result, Status
from .space import Space, space_of

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Solver:
    """Solves many systems with one A, which is checked and converted, and workspace allocated, only once.

    A is not copied: leave it unchanged for as long as the solver is in use. Threads that share a solver
    take turns.

    Parameters
    ----------
    A : matrix, operator or function
    method : {"minares", "car", "minres", "minres_qlp", "cr", "cg"}
    **options
        Those of the function of that name.

    Examples
    --------
    >>> solver = Solver([[2.0, 0.0], [0.0, -4.0]])
    >>> solver.solve([2.0, 2.0]).x.round(8)
    array([ 1. , -0.5])
    """

    def __init__(self, A: Any, method: str = "minares", **options: Unpack[LanczosOptions]) -> None:
        self._configure(A, method, options)
        # A matrix tells what its vectors will be like, so its faults can be raised here and now.
        if is_matrix(self._A) and not self._team.distributed:
            like = stand_in("A", self._A, self._A.shape[0])
            space = space_of(like, working_dtype(self._A, self._settings, like), self._team)
            del like
            with space.activate(), np.errstate(all="ignore"):
                self._problem_for(space)

    def _configure(self, A: Any, method: str, options: Any) -> None:
        self._team = join(options.get("comm"))
        with self._team.together():
            if method not in METHODS:
                raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, but is {method!r}.")
            allowed = LanczosOptions if method in LANCZOS_METHODS else Options
            self._settings = settings = parse(method, options, tuple(allowed.__annotations__))
            self._A = normalise("A", A)
            if not self._team.distributed:
                require_square("A", self._A)
        shared = (
            "rtol",
            "atol",
            "ar_rtol",
            "ar_atol",
            "rcond",
            "shift",
            "maxiter",
            "min_norm",
            "check",
            "block",
        )
        self._team.require_same(
            method=method,
            **{name: getattr(settings, name) for name in shared},
            M="none" if settings.M is None else settings.M if isinstance(settings.M, str) else "given",
            nullspace="given" if settings.gives_nullspace else str(settings.nullspace).lower(),
        )
        self._method, self._options = method, options
        self._problem: Problem | None = None
        self._turn = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Solver, **self._options), (self._A, self._method)

    def solve(self, b: Any, x0: Any = None) -> Result:
        """Solve A x = b, starting from x0."""
        return _warn(self._solve(b, x0))

    def _problem_for(self, space: Space, started: float | None = None) -> Problem:
        """The problem that was prepared last, if it fits."""

        def kind(of: Space) -> tuple[Any, ...]:
            return of.library, of.size, of.dtype, str(of.device)

        if not all(self._team.gather(self._problem is not None and self._kind == kind(space))):
            self._problem = None  # frees the old workspace first
            self._problem = prepare(self._A, self._settings, space, started)
            self._kind: tuple[Any, ...] = kind(space)
        assert self._problem is not None
        return self._problem

    def _solve(self, b: Any, x0: Any = None) -> Result:
        started = time.perf_counter()
        with self._turn, np.errstate(all="ignore"):
            self._team.reset()
            with self._team.together():
                vectors = _right_hand_sides(b, x0)
                dtype = working_dtype(self._A, self._settings, *vectors.values())
            columns = tuple(vectors["b"].shape[1:])
            self._team.require_same(
                dtype=dtype.name, x0="none" if x0 is None else "given", **{"The shape of b's rows": columns}
            )
            space = space_of(vectors["b"], dtype, self._team)
            with space.activate():
                with self._team.together():
                    vectors = {name: conform(name, vector, space) for name, vector in vectors.items()}
                earlier, products = self._problem, self._problem.engine.A.products if self._problem else 0
                problem = self._problem_for(space, started)
                return self._answer(problem, started, products if problem is earlier else 0, vectors)

    def _answer(self, problem: Problem, started: float, products: int, vectors: dict[str, Array]) -> Result:
        with problem.engine.running(*vectors["b"].shape[1:]):
            if vectors["b"].ndim == 1:
                known, vectors = (
                    Knowledge(problem),
                    {name: problem.space.cast(v) for name, v in vectors.items()},
                )
                result = answer(known, self._method, self._settings, started, products, **vectors)
            else:
                from .driver.columns import Columns

                columns = Columns(problem, self._method, self._settings, started)
                known, result = columns.known, columns.answer(products, **vectors)
        engines.note_products(problem.engine, result.matvecs)
        if problem.ladder.overdue:
            self._problem = None
        elif known.complete and not problem.complete:  # a survey need not be repeated
            self._problem = known.lasting(problem.engine)
        return result


def _right_hand_sides(b: Any, x0: Any) -> dict[str, Array]:
    b = as_columns("b", b)
    if x0 is None:
        return {"b": b}
    if (x0 := as_columns("x0", x0)).shape[1:] != b.shape[1:]:
        raise ValueError(f"x0 must have b's shape, {tuple(b.shape)}, but has shape {tuple(x0.shape)}.")
    return {"b": b, "x0": x0}


def quiet_solver(
    A: Any, method: str, backward_stable: bool = False, /, **options: Any
) -> Callable[..., Result]:
    """A `Solver.solve` that gives no warning, and sets nothing up before it has seen b."""
    solver = Solver.__new__(Solver)
    solver._configure(A, method, options)
    solver._settings = replace(solver._settings, backward_stable=backward_stable)
    return solver._solve


def _warn(result: Result) -> Result:
    if not result.converged and result.status is not Status.STOPPED:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


_PARAMETERS = """\
Parameters
----------
A : matrix, operator or function
    Symmetric or Hermitian: a dense array, a sparse matrix, anything with ``@``, or ``v -> A v``.
b : array, shape (n,) or (n, k)
    Each column is a solve of its own, and they share the passes over A. The shape (n, 1) counts as (n,).
x0 : array, optional
    A first guess, of the same shape.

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
    return _warn(quiet_solver(A, "minares", **options)(b, x0))


@_documented
def car(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by CAR, whose iterates are those of MINARES.

    Examples
    --------
    >>> x, info = car([[-2.0, 1.0], [1.0, -2.0]], [1.0, 1.0])
    >>> x.round(8), info
    (array([-1., -1.]), 0)
    """
    return _warn(quiet_solver(A, "car", **options)(b, x0))


@_documented
def minres(A: Any, b: Any, x0: Any = None, **options: Unpack[LanczosOptions]) -> Result:
    """Solve a symmetric system by MINRES, which minimises ||r||. If it may be inconsistent, use `minares`."""
    return _warn(quiet_solver(A, "minres", **options)(b, x0))


@_documented
def minres_qlp(A: Any, b: Any, x0: Any = None, **options: Unpack[LanczosOptions]) -> Result:
    """Solve a symmetric system by MINRES-QLP, which forms MINRES's iterates from orthonormal directions."""
    return _warn(quiet_solver(A, "minres_qlp", **options)(b, x0))


@_documented
def cr(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by conjugate residuals, whose iterates are those of MINRES."""
    return _warn(quiet_solver(A, "cr", **options)(b, x0))


@_documented
def cg(A: Any, b: Any, x0: Any = None, **options: Unpack[Options]) -> Result:
    """Solve a definite system by conjugate gradients, which minimise the error in A's norm."""
    return _warn(quiet_solver(A, "cg", **options)(b, x0))
