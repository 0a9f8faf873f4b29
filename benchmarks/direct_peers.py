"""Direct solvers as their users call them. Each returns a function that solves with its factors."""

from __future__ import annotations

import importlib.util
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

Solve = Callable[[Any], Any]


def cholmod(A: Any) -> Solve:
    """Its simplicial L D L^T takes a quasi-definite matrix, which the default mode may refuse."""
    from sksparse import cholmod as library

    by_columns = sp.csc_matrix((A.data.conj(), A.indices, A.indptr), A.shape)
    if not hasattr(library, "analyze"):
        factorise = library.cho_factor if (A.diagonal().real > 0).all() else library.ldl_factor
        return factorise(sp.csc_array(by_columns)).solve
    return library.cholesky(by_columns, mode="auto" if (A.diagonal().real > 0).all() else "simplicial")


def mumps(A: Any) -> Solve:
    import mumps as library

    context = library.Context()
    context.set_matrix(A, symmetric=A.dtype.kind == "f" or not (A != A.T).nnz)
    context.factor()
    return context.solve


def feral(A: Any, ordering: str = "amd") -> Solve:
    import feral as library

    solver = library.Solver(ordering=ordering)
    solver.factor(library.from_scipy(sp.csc_matrix(A), symmetric="full"))
    return solver.solve


def installed() -> dict[str, Callable[..., Solve]]:
    peers = {"CHOLMOD": ("sksparse", cholmod), "MUMPS": ("mumps", mumps), "feral": ("feral", feral)}
    return {name: peer for name, (module, peer) in peers.items() if importlib.util.find_spec(module)}


def refined(factorise: Callable[[Any], Solve], A: Any, b: Any, rtol: float) -> Any:
    """Return x once its residual meets rtol, after at most three corrections.

    Return None if the peer fails.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solve, x, r = factorise(A), 0, b
            for _ in range(4):
                x = x + solve(r.copy())
                if np.linalg.norm(r := b - A @ x) <= rtol * np.linalg.norm(b):
                    return x
    except Exception:  # Each library has its own errors for a matrix that it does not take.
        pass
    return None
