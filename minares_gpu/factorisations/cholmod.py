"""CHOLMOD (Chen, Davis, Hager and Rajamanickam), through scikit-sparse 0.4 or 0.5.

Its supernodal Cholesky factorisation is the fastest for a definite matrix. Its simplicial L D L^T does not
pivot, but takes a quasi-definite matrix too, and is the fastest where the factors are very sparse.
"""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray
from ..sparse.fill import Fill, count_fill
from .library import Costs, Kind, Library


class Cholmod(Library):
    name, package = "cholmod", "scikit-sparse"
    factorisation, substitution = Costs(2.5e-7, 3e-8, 1e-8, 2.5e-11), Costs(1e-8, 0, 2e-9, 0)
    simplicial = Costs(2e-7, 2e-8, 5e-9, 3.5e-10)
    takes_hermitian = True

    def __init__(self, kind: Kind) -> None:
        super().__init__(kind)
        self._factor: Any = None
        self._is_simplicial, self._is_old = not kind.may_be_definite, hasattr(self.load(), "analyze")

    @staticmethod
    def load() -> Any:
        from sksparse import cholmod

        return cholmod

    @classmethod
    def seconds(cls, kind: Kind, fill: Fill) -> float:
        if kind.may_be_definite:
            return super().seconds(kind, fill)
        return cls.simplicial.seconds(kind, fill) if kind.has_diagonal else math.inf

    def _lower(self, upper: Matrix) -> Matrix:
        """The upper triangle by rows is the conjugate of the lower one by columns."""
        import scipy.sparse as sp

        by_columns = sp.csc_matrix if self._is_old else sp.csc_array
        values = upper.data.conj() if upper.dtype.kind == "c" else upper.data
        return by_columns((values, upper.indices, upper.indptr), shape=upper.shape)

    def _analyse(self, lower: Matrix) -> None:
        """CHOLMOD itself tries nested dissection if the minimum degree ordering leaves much fill."""
        mode = "simplicial" if self._is_simplicial else "auto"
        if self._factor is not None and self._dtype == lower.dtype:
            return
        if self._is_old:
            self._factor = self.load().analyze(lower, mode=mode)
        else:
            self._factor = self.load().CholeskyFactor(
                lower, lower=True, order="default", supernodal_mode=mode
            )
        self._dtype: np.dtype[Any] = lower.dtype

    def count(self, upper: Matrix, whole: Matrix) -> Fill | None:
        self._analyse(self._lower(upper))
        return count_fill(whole, self._factor.P()) if self._is_old else Fill.of_columns(self._factor.colcount)

    def factorise(self, matrix: Matrix, fill: Fill, *, is_hermitian: bool = True) -> None:
        self._analyse(lower := self._lower(matrix))
        if self._is_old:
            self._factor.cholesky_inplace(lower)
        else:
            self._factor.factorize(lower, ldl=not self._factor.is_super)

    def solve(self, columns: HostArray) -> HostArray:
        if self._is_old:
            return self._factor.solve_A(columns)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns of a nearly singular matrix, which is no fault here.
            return self._factor.solve(columns)

    def negatives(self) -> int:
        if not self._is_old and self._factor.is_super:
            return 0
        pivots = self._factor.D() if self._is_old else self._factor.factor.diagonal()
        return int(np.count_nonzero(pivots.real < 0))
