"""T, which is whichever of B and B^H is tall, scaled by a power of two to a norm near 1."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.libraries import Array, is_sparse
from ..core.space import Space, exponent_of
from ..operators.operator import convert_matrix, is_matrix
from ..operators.rectangular import products_of
from ..sparse.algebra import product, transposed
from ..sparse.bsr import Bsr

POWER_STEPS = 3  # They give the norm to within a small factor, which is all that is needed of it.
MOST_FILL = 100  # T^H T is formed if that takes at most this many multiplications for each entry of T.
SMALL = 1e7  # It is also formed if it cannot have more entries than this.
DENSE = 0.5  # With this share of nonzeros, a sparse matrix takes about as much memory as a dense array.
FEW = 100  # A preconditioner may leave out so many dense rows. Each costs an iteration or more.
# Forming T^H T is dear if it takes so many multiplications for each entry of T, and so many in all.
DEAR_FILL, DEAR = 3, 1e6
TRIAL = 16  # If it is dear, a trial of at most so many iterations tells whether T is well conditioned.
RATE = 0.6  # To pass the trial, the residual must fall by this factor in each iteration, on average.
EXCUSED = 2  # The residual may lag so many iterations behind that rate.


class Tall:
    """`space` is that of T's argument, which is the smaller side. `damp` and `norm` are in T's units."""

    def __init__(self, B: Any, damp: float, space: Space) -> None:
        self.is_b, self.rows, columns = B.shape[0] >= B.shape[1], max(B.shape), min(B.shape)
        self.space, self.products, self.exponent = replace(space, size=columns, total=columns), 0, 0
        self._matrix = convert_matrix("B", B, space) if is_matrix(B) else None
        products = products_of(B if self._matrix is None else self._matrix, space)
        self._forward, self._adjoint = products if self.is_b else products[::-1]
        v, norm = self.space.random(np.random.default_rng(0)), 0.0
        for step in range(2 * POWER_STEPS if columns else 0):
            if not (size := space.norm(v)) > 0:
                break
            norm = space.norm(v := (self.adjoint if step % 2 else self.forward)(v / size))
        if not math.isfinite(norm):
            raise ValueError("B's products must be finite, but they hold NaN or infinity.")
        self.exponent = exponent_of(max(norm, damp))
        self.norm, self.damp = math.ldexp(norm, -self.exponent), math.ldexp(damp, -self.exponent)

    def _scaled(self, image: Array) -> Array:
        self.products += 1
        return self.space.scaled(self.space.cast(image), -self.exponent)

    def forward(self, v: Array) -> Array:
        return self._scaled(self._forward(v))

    def adjoint(self, u: Array) -> Array:
        return self._scaled(self._adjoint(u))

    def normal(self, v: Array) -> Array:
        """Multiply by T^H T + damp^2 I, which is never formed here."""
        return self.adjoint(self.forward(v)) + self.damp**2 * v

    @property
    def is_on_host(self) -> bool:
        return self._matrix is not None and self.space.library == "numpy"

    def on_host(self) -> Any:
        """Return T as a matrix of NumPy or SciPy. An operator is applied to each column of the identity."""
        if self._matrix is None:
            units = (np.eye(1, self.space.size, j, self.space.dtype)[0] for j in range(self.space.size))
            return np.array([self.forward(unit) for unit in units]).T
        return self.space.scaled(self._matrix if self.is_b else self._matrix.conj().T, -self.exponent)

    @cached_property
    def _lengths(self) -> Array:
        """These are the numbers of entries in the rows of a sparse T."""
        B, xp = self._matrix, self.space.xp
        assert B is not None
        lengths = B.indptr[1:] - B.indptr[:-1] if self.is_b else xp.bincount(B.indices, minlength=self.rows)
        return xp.astype(lengths, xp.float64)

    def is_cheaper_unformed(self) -> bool:
        """Tell whether T is so well conditioned that iterating costs less than forming T^H T would."""
        space = self.space
        if not (self.is_on_host and is_sparse(self._matrix)):
            return False
        if np.sum(self._lengths**2) < max(DEAR_FILL * self._lengths.sum(), DEAR):
            return False
        p = r = self.adjoint(space.cast(np.random.default_rng(0).standard_normal(self.rows)))
        first = rho = space.dot(r, r)
        gain = 1.0  # The steps are CG's, and this is the factor by which MINRES would have reduced r^H r.
        for step in range(1, TRIAL + 1):
            if not (curvature := space.dot(p, image := self.normal(p))) > 0:
                return False
            r = r - rho / curvature * image
            last, rho = rho, space.dot(r, r)
            if rho <= first * RATE ** (2 * TRIAL):
                break
            if (gain := gain + first / rho) * RATE ** (2 * (step - EXCUSED)) < 1:
                return False
            p = r + rho / last * p
        return True

    def gram_of_sparse_rows(self) -> Any:
        """Return T^H T + damp^2 I without T's dense rows, or None unless those are few."""
        import scipy.sparse as sp

        if not (self.is_on_host and is_sparse(self._matrix)):
            return None
        entries = self._lengths.sum()
        is_kept = self._lengths**2 <= entries
        if np.sum(~is_kept) > FEW or np.sum(self._lengths[is_kept] ** 2) > MOST_FILL * entries:
            return None
        T = self.on_host().tocsr()[is_kept]
        return T.conj().T.tocsr() @ T + self.damp**2 * sp.eye_array(self.space.size, dtype=self.space.dtype)

    def gram(self) -> Any:
        """Return T^H T, or None if T's entries are not known or a few dense rows would fill the product."""
        B, space, xp = self._matrix, self.space, self.space.xp
        if B is None or space.library not in ("numpy", "cupy"):
            return None
        if not is_sparse(B):
            B = space.scaled(B, -self.exponent)
            return B.conj().T @ B if self.is_b else B @ B.conj().T
        is_dense_anyway = space.size**2 <= max(MOST_FILL * B.nnz / 10, SMALL)
        if not is_dense_anyway and float(xp.sum(self._lengths**2)) > MOST_FILL * B.nnz:
            return None
        if space.library == "numpy":
            T = self.on_host()
            gram = T.conj().T.tocsr() @ T.tocsr()
            return gram.toarray() if gram.nnz > DENSE * space.size**2 else gram
        T = Bsr.of(B).with_values(space.scaled(B.data, -self.exponent))
        T = T if self.is_b else transposed(T.with_values(T.data.conj()))
        return _gram_on_device(T)


def _gram_on_device(T: Bsr) -> Any:
    """The device multiplies only real matrices. Factors of one pattern give products of one pattern."""
    left = transposed(T)
    if T.blocks.dtype.kind != "c":
        return product(left, T).to_csr()
    (rr, ri), (ir, ii) = (
        [product(left.with_values(one), T.with_values(other)) for other in (T.data.real, T.data.imag)]
        for one in (left.data.real, left.data.imag)
    )
    return rr.with_values(rr.data + ii.data + 1j * (ri.data - ir.data)).to_csr()
