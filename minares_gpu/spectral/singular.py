"""Singular triplets of B, as eigenpairs of the operator [[0, B], [B^H, 0]]."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.communicator import Communicator
from ..core.libraries import Array, is_sparse
from ..core.options import real
from ..core.space import Space, space_of
from ..operators.arrays import numpy_dtype
from ..operators.distributed import operator_on
from ..operators.operator import convert_matrix, is_matrix, normalise, stand_in
from ..operators.probe import Probe
from ..operators.rectangular import products_of
from .eigen import Outcome, announce
from .search import Search


@dataclass(frozen=True, eq=False, kw_only=True)
class SingularTriplet(Outcome):
    """Unit vectors `u` and `v`. `residual` is the norm of (B v - value u, B^H u - value v)."""

    value: float
    u: Any = field(repr=False)
    v: Any = field(repr=False)


class _Augmented:
    """Its eigenvalues are the singular values, their negatives, and a zero for each spare row or column."""

    def __init__(self, B: Any, space: Space) -> None:
        self._space, self._rows = space, B.shape[0]
        self._forward, self._adjoint = products_of(
            convert_matrix("B", B, space) if is_matrix(B) else B, space
        )

    def split(self, vector: Array) -> list[Array]:
        return [vector[: self._rows], vector[self._rows :]]

    def __call__(self, vector: Array) -> Array:
        xp, (u, v) = self._space.xp, self.split(vector)
        return xp.concat([self._forward(v), self._adjoint(u)])

    def only(self, side: int, vector: Array) -> Array:
        """The vector with its other side set to zero."""
        xp = self._space.xp
        return xp.concat(
            [half if k == side else xp.zeros_like(half) for k, half in enumerate(self.split(vector))]
        )


def _assembled(B: Any) -> Any:
    import scipy.sparse

    return scipy.sparse.bmat([[None, B], [B.conj().T, None]], format="csr")


def _sides(search: Search, augmented: _Augmented, guess: float, noise: Array, short: int) -> list[Array]:
    """Vectors whose own sides are u and v, with zeros on the other."""
    # A start on the short side has no part in the spare zeros, but rounding may let them in.
    start = search.unit(augmented.only(short, noise))
    pair = search.nearest(guess, start)
    if guess and abs(pair.value) <= search.tolerance:
        pair = search.nearest(0.0, start)
    vectors = [pair.vector, pair.vector]
    if abs(pair.value) <= search.tolerance:  # The two sides of a zero are unrelated.
        vectors[1 - short] = search.nearest(0.0, search.unit(augmented.only(1 - short, noise))).vector
    units = [search.unit(augmented.only(side, vector)) for side, vector in enumerate(vectors)]
    return [
        search.unit(augmented.only(side, noise)) if unit is None else unit for side, unit in enumerate(units)
    ]


def singular_triplet(
    B: Any,
    value: float,
    *,
    rng: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    check: bool = True,
    engine: str = "auto",
    M: Any = None,
) -> SingularTriplet:
    """Find the singular value of B that is nearest to `value`, and its left and right vectors.

    Parameters
    ----------
    B : matrix or operator, shape (m, n)
        An operator needs ``shape``, and ``matvec`` and ``rmatvec``, or ``@`` and ``.T``.
    value : float
    check : bool
        Probe that an operator's two products are adjoint.
    rng, rtol, maxiter, engine
        As for `eigenpair`.
    M : matrix, operator, function or name, optional
        A preconditioner for [[0, B], [B^H, 0]] - value I, of size m + n. A name needs a SciPy sparse B.

    Returns
    -------
    SingularTriplet
        ``value``, ``u``, ``v``, ``residual``, ``converged``, ``message`` and ``solves``.

    Examples
    --------
    >>> round(singular_triplet([[3.0, 0.0], [0.0, 5.0], [4.0, 0.0], [0.0, 12.0]], 11.0, rng=0).value, 8)
    13.0
    """
    B, value = normalise("B", B), real("value", value, 0)
    if not hasattr(B, "shape"):
        raise TypeError("B has no shape. Wrap its products in a scipy.sparse.linalg.LinearOperator.")
    rows, columns = B.shape
    if not (rows and columns):
        raise ValueError(f"B has shape {(rows, columns)}, and so no singular values.")
    like = stand_in("B", B, rows + columns)
    space = space_of(like, numpy_dtype("B", like), Communicator())
    with space.activate(), np.errstate(all="ignore"):
        augmented = _Augmented(B, space)
        operator = operator_on("B", augmented, space)
        if Probe(space).defect(operator) > operator.eps**0.5 and check:
            raise ValueError("B's rmatvec is not the adjoint of its matvec. Mend it, or pass check=False.")
        whole = (
            _assembled(B) if isinstance(M, str) and is_sparse(B) and space.library == "numpy" else augmented
        )
        search = Search(whole, space, rtol, {"maxiter": maxiter, "check": False, "engine": engine, "M": M})
        wanted, search.rtol = search.rtol, search.rtol / 2  # Each side is scaled up to a unit vector.
        u, v = _sides(
            search, augmented, value, space.random(np.random.default_rng(rng)), int(columns <= rows)
        )
        value = space.dot(u, augmented(v))
        u, value = (-u, -value) if value < 0 else (u, value)
        residual, search.rtol = space.norm(augmented(u + v) - value * (u + v)), wanted
        u, v = augmented.split(u + v)
    return announce(SingularTriplet(value=float(value), u=u, v=v, **search.outcome(residual)))
