"""A sparse L D L^T of the equilibrated A, by the library feral, and what is known of its cost beforehand."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.deadline import OutOfTime
from ..core.libraries import Array, Matrix, to_host
from ..core.loops import HostArray, allowed_threads
from ..core.owner_thread import OwnerThread
from ..core.resources import free_memory
from ..core.space import Space
from ..operators.matrix import SystemMatrix
from ..operators.operator import Operator
from ..operators.rows import Rows, require_rows
from ..sparse.bsr import Bsr
from ..sparse.fill import Fill, guess_fill
from ..sparse.triangular import Triangular
from .costs import MOST_ITERATIONS, ProblemSize
from .diagonal import ruiz
from .protocol import SetUp, Unsuitable

PARALLEL_FROM = 30_000  # entries of A that repay starting threads
THREAD_MEMORY = 80 * 2**20  # bytes of address space that a thread's stack and heap take
QUICK = 2000  # iterations
MARGIN = 5  # by which a guess of the memory may be short


@functools.cache
def library_failure() -> str | None:
    try:
        import feral  # noqa: F401
    except Exception as error:
        return f"{type(error).__name__}: {error}".splitlines()[0]
    return None


def _upper_triangle(A: Matrix, diagonal: HostArray) -> Any:
    """Of A plus a diagonal, for the library. By rows it is the lower triangle by columns."""
    import feral
    import scipy.sparse as sp

    entries = Bsr.of(A)
    upper = entries.kept(entries.indices >= entries.rows()).to_scipy() + sp.diags_array(
        diagonal, format="csr"
    )
    upper.sort_indices()
    return feral.CscMatrix(
        A.shape[0], upper.indptr.astype(np.int64), upper.indices.astype(np.int64), upper.data
    )


def _real_form(A: Matrix) -> Matrix:
    """A complex matrix acts on real and imaginary parts in turn."""
    import scipy.sparse as sp

    if A.dtype.kind != "c":
        return A
    blocks = np.stack([A.data.real, -A.data.imag, A.data.imag, A.data.real], axis=1).reshape(-1, 2, 2)
    return sp.bsr_array((blocks, A.indices, A.indptr), (2 * A.shape[0],) * 2).tocsr()


class FactorCosts:
    """The fill of a matrix: guessed if its graph is like a mesh, and counted only when that is not enough."""

    def __init__(self, matrix: SystemMatrix) -> None:
        A, space, self._matrix = matrix.given, matrix.space, matrix
        entries = space.comm.sum([space.size * space.total if A.csr is None else A.csr.nnz])[0]
        parts = 1 + space.is_complex
        self.size = ProblemSize(parts * space.total, parts**2 * entries, space.library == "cupy")
        self.is_possible = space.comm.size == 1

    def _pattern(self) -> Matrix:
        return _real_form(self._matrix.rows("direct").entries.to_scipy())

    @cached_property
    def guessed(self) -> Fill | None:
        dense = Fill.dense(int(self.size.rows))
        if self.size.factorisation(dense) < 3 * self.size.factorisation():
            return dense
        return guess_fill(self._pattern())

    @property
    def is_quick(self) -> bool:
        """Whether it is known to cost under QUICK iterations."""
        worth = QUICK * self.size.iteration()
        return (
            self.size.factorisation() < worth
            and self.guessed is not None
            and self.size.factorisation(self.guessed) < worth
        )

    @property
    def _threads_memory(self) -> float:
        return THREAD_MEMORY * (1 + allowed_threads() * (self.size.entries >= PARALLEL_FROM))

    @property
    def has_room_to_count(self) -> bool:
        return self.size.memory(Fill(0.0, 0.0)) + self._threads_memory <= free_memory()

    @cached_property
    def counted(self) -> Fill:
        import feral

        A = abs(self._pattern())
        counts = np.asarray(
            feral.analyze(_upper_triangle(A, np.ones(A.shape[0])), ordering="amd").col_counts, float
        )
        return Fill(float(counts.sum()), float((counts**2).sum()))

    def require_affordable(self, name: str, setup: SetUp) -> Fill:
        """A factorisation cannot be interrupted, and ends the process if it runs out of memory."""
        size, remedy = self.size, 'Use M="auto", "amg" or "equilibrate".'
        if not self.is_possible:
            raise Unsuitable(
                f'M="{name}" needs the whole matrix on one process, so it cannot take comm=. {remedy}'
            )
        if failure := library_failure():
            raise Unsuitable(
                f'M="{name}" needs the package feral-solver, which does not load ({failure}). {remedy}'
            )
        require_rows(name, setup.matrix.given, setup.matrix.space)
        free = free_memory() - self._threads_memory
        fill = Fill(size.entries / 2, 0.0)  # the least that can be
        if size.memory(fill) <= free:
            is_safe = self.guessed is not None and MARGIN * size.memory(self.guessed) <= free
            is_tiny = (
                size.memory(dense := Fill.dense(int(size.rows))) <= free and size.factorisation(dense) < 0.2
            )
            fill = self.guessed if self.guessed and is_safe else dense if is_tiny else self.counted
        if size.memory(fill) > free:
            raise Unsuitable(
                f'M="{name}" needs at least {(size.memory(fill) + self._threads_memory) / 2**20:,.0f} MiB of '
                f"memory for this matrix, but only {max(free_memory(), 0) / 2**20:,.0f} MiB are free. "
                f"{remedy}"
            )
        if setup.is_automatic and size.factorisation(fill) > MOST_ITERATIONS * size.iteration():
            raise Unsuitable("The factors would cost too much.")
        if size.factorisation(fill) / max(allowed_threads() / 2, 1.5) > setup.deadline.remaining():
            raise Unsuitable("The factors would take too long.") if setup.is_automatic else OutOfTime
        return fill


class Factorisation:
    """Of S A S + E, where S equilibrates and E is a small diagonal. New values keep the symbolic analysis."""

    def __init__(self, size: ProblemSize, fill: Fill, *, pivots: bool) -> None:
        # Nested dissection takes long to find, and pays only for large fronts.
        is_large = size.factorisation(fill) > 20 * size.factorisation()
        self._options = {
            "ordering": "metis" if is_large else "amd", "sqd_mode": not pivots, "scaling": "none",
            "fma": True, "parallel": size.entries >= PARALLEL_FROM and allowed_threads() > 1,
        }  # fmt: skip
        self._owner: OwnerThread | None = None

    @classmethod
    def of(cls, name: str, setup: SetUp, *, pivots: bool) -> Factorisation:
        return cls(setup.costs.size, setup.costs.require_affordable(name, setup), pivots=pivots)

    def factorise(self, rows: Rows, small: float) -> Factors | None:
        """None if the library gives up. E has the signs of A's diagonal, and entries near `small`."""
        A = rows.shifted().moved(to_host)
        scales = ruiz(A, rows.ghosts)
        A.blocks[:, 0, 0] *= scales.take(A.rows()) * scales.take(A.indices)
        scales = np.repeat(scales, 2) if A.blocks.dtype.kind == "c" else scales
        diagonal = (matrix := _real_form(A.to_scipy())).diagonal()
        # A zero diagonal is taken for a constraint's, with the other sign than the rest. Random sizes keep
        # the additions from cancelling each other.
        signs = np.where(diagonal != 0, np.sign(diagonal), -1.0 if diagonal.sum() >= 0 else 1.0)
        upper = _upper_triangle(matrix, small * signs * np.random.default_rng(0).uniform(0.5, 1, signs.size))
        del A, matrix
        counts = self.ask(upper, lambda solver: (solver.inertia.n_pos, solver.inertia.n_neg))
        return counts and Factors(self, upper, scales, max(counts) == scales.size, 1 if counts[0] else -1)

    def ask(self, upper: Any, question: Callable[[Any], Any]) -> Any:
        """Of the library's solver, once that holds the factors of this matrix; None if there are none.

        It may hold those of later values by now; or none, in a forked child.
        """
        import feral

        options = self._options

        def work(owned: dict[str, Any]) -> Any:
            if "solver" not in owned:
                owned["solver"] = feral.Solver(**options)
            if owned.get("matrix") is not upper:
                owned["matrix"] = None
                try:
                    if owned["solver"].factor(upper)[0]:
                        return None
                except feral.FeralError:
                    return None
                owned["matrix"] = upper
            return question(owned["solver"])

        if self._owner is None or not self._owner.is_alive:
            self._owner = OwnerThread()
        return self._owner.run(work)


class Factors(NamedTuple):
    """For one set of values."""

    factorisation: Factorisation
    upper: Any
    scales: HostArray
    is_definite: bool
    sign: int  # of the pivots, if it is

    def _ask(self, question: Callable[[Any], Any]) -> Any:
        return self.factorisation.ask(self.upper, question)

    def solve(self, columns: HostArray) -> HostArray:
        """With the equilibrated matrix."""
        return self._ask(
            lambda solver: solver.solve(columns[:, 0] if columns.shape[1] == 1 else columns)
        ).reshape(columns.shape)

    def triangular(self) -> Triangular:
        """The factors themselves, which the library exports rightly only if it has not pivoted."""

        def export(solver: Any) -> tuple[Any, ...]:
            factors = solver.factors()
            return factors.l_csc(), factors.d_blocks()[0], factors.perm

        return Triangular.of(*self._ask(export))

    def operator(self, solve: Callable[[HostArray], HostArray], space: Space) -> Operator:
        """S solve(S v). A vector on a GPU visits the host. A real matrix takes complex parts as columns."""
        scales = self.scales[:, None, None]

        def apply_all(vectors: Array) -> Array:
            host = np.ascontiguousarray(to_host(vectors)).view(space.real_dtype)
            parts = host.reshape(len(vectors), len(scales), -1).transpose(1, 0, 2)
            x = solve(np.multiply(parts, scales, dtype=np.float64, order="C").reshape(len(scales), -1))
            result = np.empty_like(host)
            np.multiply(
                x.reshape(parts.shape),
                scales,
                out=result.reshape(len(vectors), len(scales), -1).transpose(1, 0, 2),
            )
            return space.from_host(result.view(space.dtype))

        return Operator("M", lambda vector: apply_all(vector[None])[0], eps=space.eps, apply_all=apply_all)
