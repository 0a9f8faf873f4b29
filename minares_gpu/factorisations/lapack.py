"""LAPACK, through SciPy: Cholesky's factorisation of a dense matrix, or else Bunch and Kaufman's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core.loops import HostArray
from ..sparse.fill import Fill
from .library import Costs, Kind, Library, LibraryFailure


class Lapack(Library):
    name, package = "lapack", "scipy"
    factorisation, substitution = Costs(0, 0, 1.2e-8, 2.5e-11), Costs(0, 0, 1.5e-9, 0)
    is_dense = takes_hermitian = takes_complex_symmetric = True
    by_cholesky = False

    @staticmethod
    def load() -> Any:
        from scipy.linalg import lapack

        return lapack

    @classmethod
    def seconds(cls, kind: Kind, fill: Fill) -> float:
        """The factors are dense whatever the fill is."""
        is_in_class = kind.may_be_definite or not cls.by_cholesky
        return super().seconds(kind, Fill.dense(kind.rows)) if is_in_class else math.inf

    @classmethod
    def memory(cls, kind: Kind, fill: Fill) -> float:
        return 24 * kind.rows**2

    def _routine(self, name: str) -> Any:
        return getattr(self.load(), self._prefix + name)

    def factorise(self, matrix: HostArray, fill: Fill, *, is_hermitian: bool = True) -> None:
        """LAPACK stores by columns. So it is given the transpose, whose lower triangle is our upper one."""
        is_complex, self._pivots = matrix.dtype.kind == "c", None
        self._prefix, self._is_conjugate = "z" if is_complex else "d", is_complex and is_hermitian
        if self.by_cholesky:
            self._factors, info = self._routine("potrf")(matrix.T, lower=1, overwrite_a=1, clean=0)
        else:
            self._family = "he" if self._is_conjugate else "sy"
            room = int(self._routine(f"{self._family}trf_lwork")(len(matrix), lower=1)[0].real)
            self._factors, self._pivots, info = self._routine(f"{self._family}trf")(
                matrix.T, lower=1, lwork=room, overwrite_a=1
            )
        if info:
            raise LibraryFailure(f"pivot {info} is {'not positive' if self._pivots is None else 'zero'}")

    def solve(self, columns: HostArray) -> HostArray:
        b = columns.conj() if self._is_conjugate else columns
        if self._pivots is None:
            x = self._routine("potrs")(self._factors, b, lower=1)[0]
        else:
            x = self._routine(f"{self._family}trs")(self._factors, self._pivots, b, lower=1)[0]
        return x.conj() if self._is_conjugate else x

    def negatives(self) -> int:
        """LAPACK marks a pivot of two rows by negative indices. It has one eigenvalue of each sign."""
        if self._pivots is None:
            return 0
        in_block = self._pivots < 0
        return int(in_block.sum() // 2 + np.count_nonzero(self._factors.diagonal().real[~in_block] < 0))


class Cholesky(Lapack):
    factorisation, by_cholesky, takes_complex_symmetric = Costs(0, 0, 8e-9, 1.5e-11), True, False
