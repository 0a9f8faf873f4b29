"""MUMPS (Amestoy, Duff, Koster and L'Excellent), through python-mumps: a multifrontal L D L^T with pivoting.

It takes real symmetric and complex symmetric matrices, but no complex Hermitian ones.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..core.libraries import Matrix
from ..core.locks import Lock
from ..core.loops import HostArray
from ..sparse.fill import Fill
from .library import Costs, Kind, Library, LibraryFailure

# These are the numbers of MUMPS's jobs, controls and results, as its manual gives them.
ANALYSE, FACTORISE, SOLVE = 1, 2, 3
MATCHING, ORDERING, SCALING, PAIRING, SPARE_ROOM, TREE_THREADS = 6, 7, 8, 12, 14, 48
MINIMUM_DEGREE, AUTOMATIC = 0, 7
STATUS, NEGATIVES, ENTRIES, FLOPS = 1, 12, 20, 1
OUT_OF_ROOM = (-8, -9)
# Delayed pivots may enlarge the factors by these percentages, in turn. Beyond that,
# another library does better.
ROOMS = (100, 400)

_lock = Lock()  # MUMPS keeps state in Fortran modules, which all its instances share.


class Mumps(Library):
    name, package = "mumps", "python-mumps"
    factorisation, substitution = Costs(7e-7, 4e-8, 1.5e-8, 4e-11), Costs(1.5e-7, 0, 3e-9, 0)
    takes_complex_symmetric = True

    def __init__(self, kind: Kind) -> None:
        super().__init__(kind)
        self._instance: Any = None

    @staticmethod
    def load() -> Any:
        """The wrapper's own `Context` is avoided, since it spreads a matrix over all ranks of a job."""
        from mumps import _mumps

        return _mumps

    def _call(self, job: int) -> int:
        self._instance.job = job
        with _lock:
            self._instance.call()
        return int(self._instance.infog[STATUS])

    def _require(self, status: int) -> None:
        if status < 0:
            raise LibraryFailure(f"MUMPS ended with its error {status}")

    def _analyse(self, upper: Matrix, ordering: int) -> None:
        """MUMPS reads the entries in place, so the arrays are kept, and new values are copied into them."""
        library = self.load()
        if self._instance is not None and (self._values.dtype, self._ordering) == (upper.dtype, ordering):
            self._values[:] = upper.data
            return
        rows = np.repeat(np.arange(1, upper.shape[0] + 1, dtype=library.int_dtype), np.diff(upper.indptr))
        self._places = rows, (upper.indices + 1).astype(library.int_dtype, copy=False)
        self._values: HostArray = upper.data.copy()
        self._ordering: int = ordering
        mpi = sys.modules.get("mpi4py.MPI")
        alone = [mpi.COMM_SELF] if mpi and mpi.COMM_WORLD.size > 1 else []
        with _lock:
            self._instance = (library.zmumps if upper.dtype.kind == "c" else library.dmumps)(False, 2, *alone)
        self._instance.set_assembled_matrix(upper.shape[0], *self._places, self._values)
        # A zero on the diagonal is paired with a neighbour before the ordering, or its
        # pivot would be delayed.
        controls = (
            {MATCHING: 0, PAIRING: 1, SCALING: 0} if self.kind.has_diagonal else {MATCHING: 5, PAIRING: 2}
        )
        # Threads over the tree would need the same number of threads in the analysis and the factorisation.
        for control, value in (controls | {ORDERING: ordering, TREE_THREADS: 0}).items():
            self._instance.icntl[control] = value
        if (status := self._call(ANALYSE)) < 0:
            self._instance = None
        self._require(status)

    def count(self, upper: Matrix, whole: Matrix) -> Fill | None:
        self._analyse(upper, MINIMUM_DEGREE)
        entries = self._instance.infog[ENTRIES]  # A negative number counts millions.
        return Fill(float(entries if entries >= 0 else -1e6 * entries), self._instance.rinfog[FLOPS])

    def factorise(self, matrix: Matrix, fill: Fill, *, is_hermitian: bool = True) -> None:
        self._analyse(matrix, AUTOMATIC if fill.repays_dissection(self.kind.entries) else MINIMUM_DEGREE)
        for room in ROOMS:
            self._instance.icntl[SPARE_ROOM] = room
            if (status := self._call(FACTORISE)) not in OUT_OF_ROOM:
                break
        self._require(status)

    def solve(self, columns: HostArray) -> HostArray:
        self._instance.set_dense_rhs(x := np.asfortranarray(columns))
        self._require(self._call(SOLVE))
        return x

    def negatives(self) -> int:
        return int(self._instance.infog[NEGATIVES])
