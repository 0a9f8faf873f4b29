"""Our preconditioners, as operators for other people's solvers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .core.communicator import Communicator
from .core.libraries import Array, library_of
from .core.space import space_of
from .driver.blocks import RowProducts
from .driver.prepared import parse_options, working_dtype
from .operators.operator import is_matrix, normalise, require_square, stand_in
from .preconditioners.table import preconditioner_names


def preconditioner(A: Any, M: str = "auto", *, near_nullspace: Any = None, engine: str = "auto") -> Any:
    """Set up a Hermitian positive definite approximation of inv(A), or of inv(|A|) if A is indefinite.

    Parameters
    ----------
    A : matrix of NumPy, SciPy or CuPy
    M : {"auto", "amg", "saddle", "ldl", "direct", "equilibrate", "jacobi"}
        "auto" takes the one that is predicted to be cheapest. "direct" stands for "ldl", which is definite.
    near_nullspace, engine
        As for `minares`.

    Returns
    -------
    LinearOperator
        It is SciPy's or CuPy's, as A is. Its attribute ``name`` tells which preconditioner it is.

    Examples
    --------
    >>> from scipy.sparse.linalg import cg
    >>> from minares_gpu import gallery
    >>> A = gallery.dirichlet(60, 60)
    >>> cg(A, np.ones(3600), M=preconditioner(A, "amg"), maxiter=20)[1]
    0
    """
    if not isinstance(M, str):
        raise TypeError(f"M must be one of {', '.join(map(repr, preconditioner_names()))}, but is {M!r}.")
    options = {"M": M, "near_nullspace": near_nullspace, "engine": engine}
    settings = parse_options("preconditioner", options, options)
    settings = replace(settings, reformulates=False, needs_definite_m=True, needs_m=True)
    require_square("A", A := normalise("A", A))
    if not (is_matrix(A) and library_of(A) in ("numpy", "cupy")):
        raise TypeError(
            "A preconditioner is made from A's entries, so A must be a matrix of NumPy, SciPy or CuPy."
        )
    like = stand_in("A", A, A.shape[0])
    space = space_of(like, working_dtype(A, settings, like), Communicator())
    with space.activate(), np.errstate(all="ignore"):
        products = RowProducts(A, settings, space)

    def matmat(columns: Array) -> Array:
        if columns.dtype.kind == "c" and not space.is_complex:
            return matmat(columns.real) + 1j * matmat(columns.imag)
        with np.errstate(all="ignore"):
            return products.precondition(columns.reshape(space.size, -1).T).T.reshape(columns.shape)

    if space.library == "cupy":
        from cupyx.scipy.sparse.linalg import LinearOperator
    else:
        from scipy.sparse.linalg import LinearOperator
    operator = LinearOperator(
        A.shape, matvec=matmat, rmatvec=matmat, matmat=matmat, rmatmat=matmat, dtype=space.dtype
    )
    operator.name = products.context.preconditioner.name
    return operator
