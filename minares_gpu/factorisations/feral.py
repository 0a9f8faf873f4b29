"""feral: a multifrontal L D L^T with pivoting, in Rust. It is the one sparse library that pip installs."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.libraries import Matrix
from ..core.loops import HostArray, allowed_threads
from ..core.owner_thread import OwnerThread
from ..core.resources import THREAD_MEMORY, free_address_space, has_room
from ..sparse.fill import Fill
from ..sparse.triangular import Triangular
from .library import Costs, Kind, Library, LibraryFailure

PARALLEL_FROM = 30_000  # A matrix with this many entries repays the start of the library's threads.
PIVOT_THRESHOLD = 0.01  # This is the usual value. The library's own, 1e-8, loses up to six digits.
DELAYS = 30  # Delayed pivots have been seen to make the factors this many times as large as their count.
EXPORT_FROM = 8  # Our own substitution is three times as fast, and this many columns repay the export.


def _root_delays(kind: Kind, fill: Fill) -> float:
    """Return the factor by which zero pivots may raise the flops, if they are delayed up to the root.

    That matters only where the root holds a large share of the rows, as in a random
    graph. The factor is fitted.
    """
    return 1 if kind.has_diagonal else 1 + 3000 * fill.flops / Fill.dense(kind.rows).flops


class Feral(Library):
    name, package = "feral", "feral-solver"
    factorisation, substitution = Costs(1.5e-6, 1e-7, 1.2e-8, 1e-10), Costs(4e-8, 0, 3.5e-9, 0)
    reuses_count, matches = False, False
    repeated_share = 0.5  # Definite factors are exported to our own substitution.

    def __init__(self, kind: Kind, *, pivots: bool = True) -> None:
        super().__init__(kind)
        self._pivots = pivots
        self._owner: OwnerThread | None = None

    @staticmethod
    def load() -> Any:
        import feral

        return feral

    @classmethod
    def seconds(cls, kind: Kind, fill: Fill) -> float:
        delays = 1 if kind.may_be_definite else DELAYS * _root_delays(kind, fill)
        return super().seconds(kind, fill._replace(flops=delays * fill.flops))

    @classmethod
    def memory(cls, kind: Kind, fill: Fill) -> float:
        return 32 * fill.entries + 120 * kind.entries + 500 * kind.rows

    def _converted(self, upper: Matrix) -> Any:
        """The upper triangle by rows is the lower one by columns."""
        indices = upper.indptr.astype(np.int64), upper.indices.astype(np.int64)
        return self.load().CscMatrix(upper.shape[0], *indices, upper.data)

    def count(self, upper: Matrix, whole: Matrix) -> Fill | None:
        return Fill.of_columns(self.load().analyze(self._converted(upper), ordering="amd").col_counts)

    def _options(self, fill: Fill) -> dict[str, Any]:
        """The library ends the process if it runs out of memory, so nothing may need more than there is."""
        needed, threads = self.memory(self.kind, fill), allowed_threads()
        if (room := free_address_space() - needed) < THREAD_MEMORY:
            raise LibraryFailure("the limit on the address space leaves no room for its thread")
        is_parallel = (
            self.kind.entries >= PARALLEL_FROM and threads > 1 and room > (threads + 1) * THREAD_MEMORY
        )
        may_delay = self._pivots and not self.matches and not self.kind.may_be_definite
        return {
            "ordering": "metis" if fill.repays_dissection(self.kind.entries) else "amd",
            "scaling": "mc64" if self.matches else "none",
            "pivot_threshold": PIVOT_THRESHOLD,
            "static_pivoting": may_delay and not has_room(DELAYS * needed),
            "sqd_mode": not self._pivots,
            "parallel": is_parallel,
            "fma": True,
        }

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        """Put a question to the library's solver, which may be touched only by the thread that made it."""
        assert self._owner is not None
        return self._owner.run(lambda owned: question(owned["solver"]))

    def factorise(self, matrix: Matrix, fill: Fill, *, is_hermitian: bool = True) -> None:
        converted, make = self._converted(matrix), self.load().Solver
        if self._owner is None or not self._owner.is_alive:
            options, owner = self._options(fill), OwnerThread()
            owner.run(lambda owned: owned.update(solver=make(**options)))
            self._owner = owner
        self._solved = 0
        self._exported: Triangular | None = None
        if status := self._ask(lambda solver: int(solver.factor(converted)[0])):
            raise LibraryFailure(f"feral ended with its status {status}")

    def triangular(self) -> Triangular:
        """Return the factors themselves, which the library exports rightly only if it has not pivoted."""

        def export(solver: Any) -> tuple[Any, ...]:
            factors = solver.factors()
            return factors.l_csc(), factors.d_blocks()[0], factors.perm

        return Triangular.of(*self._ask(export))

    def _own_solve(self, columns: HostArray) -> HostArray:
        b = np.ascontiguousarray(columns[:, 0] if columns.shape[1] == 1 else columns)
        return self._ask(lambda solver: solver.solve(b)).reshape(columns.shape)

    def _checked_export(self, rows: int) -> Triangular | None:
        if self.matches or self.negatives():
            return None
        exported, trial = self.triangular(), np.cos(np.arange(rows) ** 2.0)[:, None]
        if (found := exported.compiled_solve(trial)) is None:
            return None
        right = self._own_solve(trial)
        return exported if abs(found - right).max() <= 1e-8 * abs(right).max() else None

    def solve(self, columns: HostArray) -> HostArray:
        before, self._solved = self._solved, self._solved + columns.shape[1]
        if before < EXPORT_FROM <= self._solved:
            self._exported = self._checked_export(len(columns))
        x = self._exported and self._exported.compiled_solve(np.ascontiguousarray(columns))
        return self._own_solve(columns) if x is None else x

    def negatives(self) -> int:
        return int(self._ask(lambda solver: solver.inertia.n_neg))


class MatchedFeral(Feral):
    """A weighted matching finds the pivots of an indefinite matrix that would otherwise be delayed.

    Its scaling ruins the accuracy if the matrix is structurally singular. The factors then fail their test.
    """

    matches, repeated_share = True, 1.0

    @classmethod
    def seconds(cls, kind: Kind, fill: Fill) -> float:
        # Pivots of two rows, which a zero on the diagonal needs, take a slower path through the library.
        slowed = fill._replace(flops=fill.flops * (1 if kind.has_diagonal else 2 * _root_delays(kind, fill)))
        return math.inf if kind.may_be_definite else cls.factorisation.seconds(kind, slowed)
