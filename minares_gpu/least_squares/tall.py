"""T, which is whichever of B and B^H is tall, scaled by a power of two to a norm near 1."""

from __future__ import annotations

import math
from dataclasses import replace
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

    def gram(self) -> Any:
        """Return T^H T, or None if T's entries are not known or a few dense rows would fill the product."""
        B, space, xp = self._matrix, self.space, self.space.xp
        if B is None or space.library not in ("numpy", "cupy"):
            return None
        if not is_sparse(B):
            B = space.scaled(B, -self.exponent)
            return B.conj().T @ B if self.is_b else B @ B.conj().T
        lengths = B.indptr[1:] - B.indptr[:-1] if self.is_b else xp.bincount(B.indices, minlength=self.rows)
        is_dense_anyway = space.size**2 <= max(MOST_FILL * B.nnz / 10, SMALL)
        if not is_dense_anyway and float(xp.sum(xp.astype(lengths, xp.float64) ** 2)) > MOST_FILL * B.nnz:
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
