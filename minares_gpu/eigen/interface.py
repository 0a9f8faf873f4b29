"""`eigsh`: its arguments, and its result."""

from __future__ import annotations

import math
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.blas import threads_for
from ..core.deadline import Deadline
from ..core.jit import compile_budget
from ..core.loops import HostArray
from ..core.options import Settings, integer, real
from ..core.progress import draw
from ..driver.prepared import parse_options
from ..operators.arrays import as_vector, conform
from ..operators.operator import declared_dtype, normalise
from ..result import ConvergenceWarning
from ..spectral.workspace import workspace
from .pencil import Pencil, without_b
from .request import MODES, WHICH, Limits, Request
from .search import Search
from .ways import Found, Givens

# This matches an M that stands for the solver's option, and not for the mass.
OPTION = re.compile(r'\bM(?=="| must be (?!positive semi)| has shape)')


@dataclass(frozen=True, eq=False, kw_only=True)
class Eigenpairs:
    """The result of `eigsh`. It unpacks like SciPy's, as ``w, V``.

    Attributes
    ----------
    values : array, shape (k,)
        In ascending order.
    vectors : array, shape (n, k)
        Orthonormal in M's inner product.
    residuals : NumPy array, shape (k,)
        The norms of A x - lambda M x, computed from the result.
    converged : bool
        Whether every pair meets the tolerance, and none that is wanted is missing.
    message, method : str
    """

    values: Any
    vectors: Any = field(repr=False)
    residuals: HostArray = field(repr=False)
    converged: bool
    message: str = field(repr=False)
    method: str

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, self.vectors))

    def __getitem__(self, index: int) -> Any:
        return (self.values, self.vectors)[index]

    def __len__(self) -> int:
        return 2


def _request(k: Any, which: Any, sigma: Any, mode: Any, has_m: bool, givens: Givens) -> Request:
    for name, value, choices in (("which", which, WHICH), ("mode", mode, MODES)):
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    if isinstance(sigma, complex) and not sigma.imag:
        sigma = sigma.real
    if sigma is None and givens.OPinv is not None:
        raise ValueError("OPinv is the inverse of A - sigma M, so it needs sigma.")
    if givens.Minv is not None and (sigma is not None or not has_m):
        raise ValueError("Minv serves only with an M and no sigma. Leave it out.")
    if sigma == 0 and mode != "normal":
        raise ValueError(
            f'With mode="{mode}", sigma must not be zero, since every eigenvalue then maps to 1.'
        )
    # SciPy ignores the mode if there is no sigma.
    return Request(
        integer("k", k, 1),
        which,
        None if sigma is None else real("sigma", sigma),
        "normal" if sigma is None else mode,
    )


@contextmanager
def _renaming_the_option() -> Iterator[None]:
    """The solver's errors call the preconditioner M, which here is the mass."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if (words := without_b(OPTION.sub("preconditioner", str(error)))) == str(error):
            raise
        raise (ValueError if isinstance(error, ValueError) else TypeError)(words) from None


def _search(pencil: Pencil, request: Request, settings: Settings, limits: Limits, givens: Givens) -> Found:
    """Search in the pencil's units, and return the pairs in the user's."""
    k_unit, m_unit = pencil.units
    request = replace(request, sigma=request.sigma and request.sigma / k_unit * m_unit)
    with _renaming_the_option(), compile_budget(pencil.stiffness.compile_budget):
        found = Search(pencil, request, settings, limits, givens).run()
    if k_unit == m_unit == 1:
        return found
    pairs, root = found.pairs, (k_unit if pencil.is_buckling else m_unit) ** 0.5
    pairs = pairs._replace(
        values=pairs.values * k_unit / m_unit,
        rows=pairs.rows / root,
        residuals=pairs.residuals / root * k_unit,
    )
    return found._replace(pairs=pairs)


def _message(found: Found, limits: Limits) -> str:
    pairs = found.pairs
    poor, count = int((~pairs.converged).sum()), len(pairs.values)
    if found.proof and not poor:
        return f"Converged: {count} pair{'s' * (count > 1)} by {found.method}, and {found.proof}."
    fault = (
        f"{poor} of {count} pairs do not meet the tolerance" if poor else "a wanted eigenvalue may be missing"
    )
    remedy = limits.reached or "Loosen tol, or pass another preconditioner."
    return f"Not converged: {fault}, by {found.method}. {remedy}"


def _without_vectors(values: HostArray, which: str) -> HostArray:
    """Return the order in which SciPy gives eigenvalues alone."""
    keys = abs(values) if which in ("LM", "SA") else -abs(values) if which == "SM" else values
    return np.argsort(keys, kind="stable")


def eigsh(
    A: Any, k: int = 6, M: Any = None, sigma: float | None = None, which: str = "LM", v0: Any = None,
    ncv: int | None = None, maxiter: int | None = None, tol: float = 0, return_eigenvectors: bool = True,
    Minv: Any = None, OPinv: Any = None, mode: str = "normal", rng: Any = None, *,
    preconditioner: Any = "auto", near_nullspace: Any = None, progress: bool = False,
    time_limit: float | None = None, comm: Any = None, engine: str = "auto", library: str | None = None,
) -> Any:  # fmt: skip
    """Find k eigenpairs of A x = lambda M x, for a Hermitian A and a positive semidefinite M.

    The arguments up to `rng` are SciPy's, with its meanings. A may be singular, and no eigenvalue is missed:
    that is proved by the inertia where there are factors, and is otherwise checked from a fresh random start.

    Parameters
    ----------
    A, M : matrix or operator, of NumPy, SciPy or CuPy
    k : int
    sigma : float, optional
        With the default `which`, the eigenvalues nearest to sigma are found. It may be an eigenvalue itself.
    which : {"LM", "SM", "LA", "SA", "BE"}
        Largest or smallest, in magnitude or algebraically, or half from each end. With sigma, that refers to
        1 / (lambda - sigma), or to what `mode` puts in its place.
    v0 : array, optional
        A vector to start from. A function A needs one, to tell its size.
    ncv : int, optional
        The size of the Lanczos basis.
    maxiter : int, optional
        Limit on the restarts of the Lanczos method, or the steps of the block iteration. The default is 10 n.
    tol : float
        A pair has converged when its residual is at most tol |lambda| ||M x||, or is mere rounding.
    return_eigenvectors : bool
        If False, only the array of eigenvalues is returned, in SciPy's order.
    Minv, OPinv : matrix or operator, optional
        Your own inverses of M and of A - sigma M.
    mode : {"normal", "buckling", "cayley"}
    rng : numpy.random.Generator or seed, optional
        By default the seed is fixed.
    preconditioner : name, matrix or operator
        It is the option M of `minares`. "direct" asks for shift and invert with factors.
    near_nullspace, progress, time_limit, comm, engine, library
        As for `minares`.

    Returns
    -------
    Eigenpairs
        It unpacks as ``w, V``, and also has ``residuals``, ``converged``, ``message`` and ``method``. If it
        is not converged, a `ConvergenceWarning` says why.

    Examples
    --------
    >>> w, V = eigsh(np.diag([0.0, 0.0, 3.0, 8.0]), 3, M=np.diag([1.0, 1.0, 3.0, 2.0]), sigma=0)
    >>> w.round(8)
    array([0., 0., 1.])
    """
    started = time.perf_counter()
    givens = Givens(Minv, OPinv, None if ncv is None else integer("ncv", ncv, 1))
    request, tol = _request(k, which, sigma, mode, M is not None, givens), real("tol", tol, 0, 1)
    options = {
        "M": preconditioner, "near_nullspace": near_nullspace, "progress": progress, "time_limit": time_limit,
        "engine": engine, "library": library, "comm": comm,
    }  # fmt: skip
    with _renaming_the_option():
        settings = replace(parse_options("eigsh", options, options), reformulates=False, progress=False)
    M = None if M is None else normalise("M", M)
    with workspace(
        A, v0, 0 if rng is None else rng, comm, replace(settings, M=M), k=k, which=which, sigma=sigma, tol=tol
    ) as (A, given, draws):
        if given.library not in ("numpy", "cupy"):
            raise TypeError(
                f"eigsh takes arrays of NumPy, SciPy or CuPy, but these belong to {given.library}."
            )
        if request.k > given.total:
            raise ValueError(f"k is {k}, but A has only {given.total} rows, and so no more eigenvalues.")
        dtype = np.promote_types(given.dtype, (M is not None and declared_dtype("M", M)) or np.float32)
        space = replace(given, dtype=np.dtype(np.complex128 if dtype.kind == "c" else np.float64))
        with space.comm.sharing_errors():
            givens = givens._replace(v0=None if v0 is None else conform("v0", as_vector("v0", v0), space))
        maxiter = max(10 * space.total, 1000) if maxiter is None else integer("maxiter", maxiter, 1)
        limits = Limits(space.comm, Deadline(space.comm, settings, started), maxiter, progress)
        # Between our own threads' turns, a BLAS's threads would only spin and be in their way. A dense A
        # is multiplied by the BLAS itself.
        with threads_for(math.inf if isinstance(A, np.ndarray) else 0):
            pencil = Pencil(A, M, settings, space, tol, request.k, draws)
            pencil.is_buckling = request.mode == "buckling"
            pencil.require_definite_inner_product()
            found = _search(pencil, request, settings, limits, givens)
        if len(found.pairs.values) < request.k and not limits.reached:
            raise ValueError(
                f"k is {k}, but M is singular, and only {len(found.pairs.values)} eigenvalues are finite."
            )
        order = (
            np.argsort(found.pairs.values)
            if return_eigenvectors
            else _without_vectors(found.pairs.values, which)
        )
        pairs = found.pairs if (np.diff(order) == 1).all() else found.pairs.take(order, space)
        result = Eigenpairs(
            values=space.xp.asarray(pairs.values.astype(np.finfo(dtype).dtype)),
            vectors=pairs.rows.T.astype(dtype, copy=False),
            residuals=pairs.residuals,
            converged=bool(found.proof and pairs.converged.all()),
            message=_message(found, limits),
            method=found.method,
        )
    if limits.draws:
        draw(1.0, "converged" if result.converged else "not converged", end="\n")
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result if return_eigenvectors else result.values
