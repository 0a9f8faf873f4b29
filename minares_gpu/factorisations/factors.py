"""Factors of the equilibrated matrix plus a small diagonal, by the first library that proves sound."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..core.blas import threads_for
from ..core.kept import Kept
from ..core.locks import Lock
from ..core.loops import HostArray
from ..core.resources import has_room
from ..operators.matrix import SystemMatrix
from ..sparse.fill import NO_FILL, Fill, count_fill, guess_fill, is_expander, widest_front
from .cholmod import Cholmod
from .condensed import CondensingFeral
from .feral import Feral, MatchedFeral
from .lapack import Cholesky, Lapack
from .library import Kind, Library, LibraryFailure
from .mumps import Mumps
from .scaled import ScaledMatrix, complex_form, real_form

LIBRARIES: dict[str, type[Library]] = {one.name: one for one in (Lapack, Cholmod, Mumps, CondensingFeral)}
VARIANTS: tuple[type[Library], ...] = (Cholesky, Lapack, Cholmod, Mumps, MatchedFeral, CondensingFeral)

# Threshold pivoting leaves backward errors up to a hundredth of this. Factors with a larger one are accepted
# only if iterative refinement is seen to converge with them, within TEST_STEPS steps.
STABLE, TEST_STEPS = 1e-12, 3
# A random vector with entries of variance 1 is this short along a given direction once in 12,000.
VANISHED = 1e-4
# An expander is analysed only if this many seconds are at stake for each flop of its bound. The analysis
# alone takes a quarter of that.
ANALYSIS = 1e-10
MARGIN = 5  # The fill that is guessed for a mesh has been off by up to this factor.


class Dearer(Exception):
    """A library has given way, and the next would cost so much more that the choice should be made again."""


class _Holder:
    """The libraries' objects for one pattern. One of them holds the numbers of one `Factors` at a time."""

    def __init__(self) -> None:
        self.libraries: dict[tuple[object, ...], Library] = {}
        self.lock, self.holds = Lock(), object()

    def library(self, kind: Kind, chosen: type[Library], is_complex_form: bool = False) -> Library:
        if (key := (chosen, kind, is_complex_form)) not in self.libraries:
            self.libraries = {key: chosen(kind)}  # This frees the factors of any other.
        return self.libraries[key]


class Factors:
    """`solve` inverts A + S^-1 diag(shifts) S^-1, and `scaled_solve` inverts K + diag(shifts)."""

    def __init__(
        self, K: ScaledMatrix, shifts: HostArray | float, library: Library, holder: _Holder, fill: Fill,
        is_complex_form: bool = False,
    ) -> None:  # fmt: skip
        self.K, self.shifts, self.library, self._holder, self._fill = K, shifts, library, holder, fill
        self._is_complex_form = is_complex_form
        self._is_real_form = K.dtype.kind == "c" and not library.takes_hermitian
        self._token = object()
        self.once = Kept().once  # This stores what the factors' users work out from them.
        self.leftover: HostArray = None  # This is the error of a solve whose solution is a random vector.
        self.leftover_residual = 0.0  # This is the norm of K times that error.
        self.note = ""  # This tells which libraries gave way, and why.
        self._hold()

    def _hold(self) -> None:
        """Have the library hold these factors.

        It may hold those of later values by now, or none after a fork.
        """
        if self._holder.holds == (mine := (self._token, os.getpid())):
            return
        matrix, self._holder.holds = self.K.plus(self.shifts, dense=self.library.is_dense), object()
        matrix = complex_form(matrix) if self._is_complex_form else matrix
        with warnings.catch_warnings(), threads_for(self._fill.flops):
            warnings.simplefilter("ignore")  # A library may warn of a singular matrix, which is no fault.
            self.library.factorise(
                real_form(matrix) if self._is_real_form else matrix,
                self._fill,
                is_hermitian=not self._is_complex_form,
            )
        self._holder.holds = mine

    def _library_solve(self, b: HostArray) -> HostArray:
        with self._holder.lock:
            self._hold()
            with threads_for(4 * self._fill.entries * b.shape[1]):
                return self.library.solve(b)

    def scaled_solve(self, columns: HostArray) -> HostArray:
        K, b = self.K, np.multiply(columns, self.K.sign, order="C")
        if K.dtype.kind == "c":
            b = b.astype(np.complex128, copy=False)
            if not self._is_real_form:
                return self._library_solve(b)
            x = self._library_solve(np.stack([b.real, b.imag], axis=1).reshape(2 * K.size, -1))
            return x[::2] + 1j * x[1::2]
        # A real matrix takes the real and the imaginary parts as columns.
        parts = b.view(np.float64)
        if self._is_complex_form:
            x = self._library_solve(parts[::2] + 1j * parts[1::2])
            return np.stack([x.real, -x.imag], axis=1).reshape(parts.shape).view(b.dtype)
        return np.ascontiguousarray(self._library_solve(parts)).view(b.dtype)

    def solve(self, columns: HostArray, *, refines: bool = False) -> HostArray:
        """If it `refines`, it takes one step of iterative refinement on A itself."""
        x = self.scaled_solve(b := self.K.scales * columns)
        if refines:
            x += self.scaled_solve(b - self.K.scaled_product(x))
        x *= self.K.scales
        return x

    def negatives(self) -> int:
        """Return the number of negative eigenvalues of the factorised matrix."""
        with self._holder.lock:
            self._hold()
            count = self.library.negatives() // (1 + self._is_real_form)
        return count if self.K.sign > 0 else self.K.size - count

    @property
    def is_definite(self) -> bool:
        return not self._is_complex_form and self.negatives() in (0, self.K.size)

    def require_sound(self, random: HostArray, image: HostArray, must_be_stable: bool) -> None:
        """Solve for the `image` of a `random` vector, and raise unless the factors serve."""
        K, y = self.K, self.scaled_solve(image)
        self.leftover = error = random - y
        self.leftover_residual = norm(residual := K.scaled_product(error))
        backward = norm(residual - np.reshape(self.shifts, (-1, 1)) * y) / (
            norm(y) * norm(image) / norm(random)
        )
        if (backward <= STABLE or not norm(image)) and not self._is_complex_form:
            return
        for _ in range(0 if must_be_stable else TEST_STEPS):
            if norm(error) <= VANISHED:
                return
            residual = K.scaled_product(error := error - self.scaled_solve(residual))
        raise LibraryFailure(f"refinement does not converge with its factors, whose error is {backward:.0e}")


def norm(array: HostArray) -> np.float64:
    """Return the Frobenius norm. BLAS is avoided, since its threads take longer to wake than this takes."""
    parts = np.ascontiguousarray(array).view(np.float64).ravel()
    return np.sqrt(np.einsum("i,i", parts, parts))


class Factoriser:
    """It predicts what factors of one matrix would cost, and makes them. `preferred` names a library."""

    def __init__(
        self, matrix: SystemMatrix, kept: Kept, preferred: str | None = None, is_real_form: bool = False
    ) -> None:
        self._matrix, self._kept, self._preferred = matrix, kept, preferred
        self._failed: dict[type[Library], str] = {}  # These libraries have given way, for these reasons.
        self._is_indefinite = False
        self._is_real_form = is_real_form  # The matrix is the real form of a complex symmetric one.

    @cached_property
    def K(self) -> ScaledMatrix:
        K = ScaledMatrix(self._matrix, self._kept.within("factors"))
        K.kind = K.kind._replace(may_be_definite=K.kind.may_be_definite and not self._is_indefinite)
        return K

    def rule_out_definite(self) -> None:
        """The matrix is known to be indefinite, so Cholesky's method is neither priced nor tried."""
        if not self._is_indefinite:
            self._is_indefinite = True
            vars(self).pop("K", None)

    @property
    def _holder(self) -> _Holder:
        return self._kept.within("factors").once("holder", _Holder)

    def _sizes(self, library: type[Library], fill: Fill) -> tuple[Kind, Fill]:
        """Return the sizes of the work in real arithmetic. A real form has twice the rows."""
        kind, is_complex = self.K.kind, self.K.dtype.kind == "c"
        if not is_complex:
            return kind, fill
        if library.takes_hermitian:
            return kind, Fill(2 * fill.entries, 4 * fill.flops)
        return kind._replace(rows=2 * kind.rows, entries=4 * kind.entries), Fill(
            4 * fill.entries, 8 * fill.flops
        )

    def seconds(self, library: type[Library], fill: Fill) -> float:
        return library.seconds(*self._sizes(library, fill))

    def substitution(self, library: type[Library], fill: Fill) -> float:
        return library.substitution.seconds(
            *self._sizes(library, Fill.dense(self.K.size) if library.is_dense else fill)
        )

    def memory(self, library: type[Library], fill: Fill) -> float:
        return library.memory(*self._sizes(library, fill))

    def libraries(self, fill: Fill) -> list[type[Library]]:
        """Return those that load and take the matrix: the preferred one, and then the others by cost."""
        if (named := LIBRARIES.get(self._preferred or "")) and (failure := named.failure()):
            raise ValueError(
                f'library="{named.name}" needs the package {named.package}, which does not load ({failure}).'
            )
        costs = {one: self.seconds(one, fill) for one in VARIANTS}
        usable = [one for one in costs if costs[one] < math.inf and not one.failure()]
        usable = [one for one in usable if one not in self._failed] or usable
        return sorted(usable, key=lambda one: (one.name != self._preferred, costs[one]))

    def _count(self) -> Fill:
        """Count the fill by a library's symbolic analysis, which is kept for the factorisation."""
        upper = self.K.plus(0.0, dense=False)
        for chosen in [*self.libraries(NO_FILL), LIBRARIES["feral"]]:
            if chosen.is_dense or chosen.failure():
                continue
            takes_it = upper.dtype.kind != "c" or chosen.takes_hermitian
            library = self._holder.library(self.K.kind, chosen) if takes_it else chosen(self.K.kind)
            try:
                if fill := library.count(upper if takes_it else abs(upper), self.K.sparse_pattern()):
                    return fill
            except Exception:  # The library will be passed over again when it is asked to factorise.
                continue
        return Fill.dense(self.K.size)

    @property
    def guessed(self) -> Fill | None:
        """The fill of a mesh, from a breadth-first search."""
        return guess_fill(self.K.sparse_pattern(), self._front)

    @property
    def _front(self) -> float:
        return self._kept.once("front", lambda: widest_front(self.K.sparse_pattern()))

    def fill(self, enough: float, *, may_count: bool = True, at_stake: float = math.inf) -> Fill | None:
        """Return the fill by the cheapest means that tells it, or that shows a cost under `enough` seconds.

        Return None if counting it would cost more than the seconds that are `at_stake`.
        """
        if (fill := self._kept.get("fill")) is not None:
            return fill
        K, dense, first = self.K, Fill.dense(self.K.size), self.libraries(NO_FILL)[0]
        if (
            K.is_dense
            or first.is_dense
            or self.seconds(Cholesky if K.kind.may_be_definite else Lapack, dense)
            < self.seconds(first, NO_FILL)
        ):
            return dense
        can_count = has_room(self.memory(Feral, NO_FILL))
        # Where the analysis is quick and is not wasted, it is better than any guess.
        if first.reuses_count and self.seconds(first, NO_FILL) < enough / 4 and can_count:
            return self._kept.once("fill", self._count)
        A, guess = K.sparse_pattern(), self.guessed
        estimate = guess or self._kept.once(
            "bound", lambda: count_fill(A, np.argsort(np.diff(A.indptr), kind="stable"))
        )
        best = self.libraries(estimate or dense)[0]
        seconds = self.seconds(best, estimate or dense)
        # An estimate may be far too high. So it must not rule out factors narrowly, nor rule in dense ones.
        is_quick = self.seconds(first, NO_FILL) < enough and not (guess and guess.repays_dissection(A.nnz))
        is_narrow = is_quick and at_stake < seconds < MARGIN * at_stake
        is_decisive = not best.is_dense and (seconds < enough or (guess and not is_narrow))
        if (
            estimate
            and is_decisive
            and (seconds > at_stake or has_room(MARGIN * self.memory(Feral, estimate)))
        ):
            return estimate
        if estimate and ANALYSIS * estimate.flops > at_stake and is_expander(A, self._front):
            return None
        if not (may_count and can_count):
            return guess if guess or can_count else dense
        return self._kept.once("fill", self._count)

    def factorise(
        self, shifts_for: Callable[[float], HostArray | float], fill: Fill, *, must_be_stable: bool = False,
        slack: float = math.inf,
    ) -> Factors:  # fmt: skip
        """Factorise K + diag(shifts_for(size)), where `size` is the root mean square of K's row norms.

        Unless they `must_be_stable`, the factors may be inexact as long as iterative refinement converges. If
        a library gives way to one that costs over `slack` seconds more than twice as much, raise `Dearer`.
        """
        K, libraries = self.K, self.libraries(fill)
        random = (np.random.default_rng(0x464143).random((K.size, 1)) - 0.5).astype(K.dtype) * 12**0.5
        image = K.scaled_product(random)
        shifts = shifts_for(float(norm(image) / norm(random)) or 1.0)
        ways = [(one, False) for one in libraries]
        if self._is_real_form and not must_be_stable and libraries[0].takes_complex_symmetric:
            ways.insert(0, (libraries[0], True))
        # The library that served the last values of this pattern is asked first.
        ways.sort(key=lambda way: way != self._kept.get("way"))
        allowed = 2 * self.seconds(ways[0][0], fill) + slack
        for chosen, is_complex_form in ways:
            if self.seconds(chosen, fill) > allowed:
                raise Dearer(self._reasons())
            try:
                needed = self.memory(chosen, fill)
                if (chosen, is_complex_form) != self._kept.get("way") and not has_room(needed):
                    raise LibraryFailure(f"it needs at least {needed / 2**20:,.0f} MiB of memory")
                with self._holder.lock:
                    library = self._holder.library(self._sizes(chosen, fill)[0], chosen, is_complex_form)
                    factors = Factors(K, shifts, library, self._holder, fill, is_complex_form)
                    factors.require_sound(random, image, must_be_stable)
            except Exception as error:
                if not is_complex_form:
                    self._failed[chosen] = " ".join(str(error).split()) or type(error).__name__
            else:
                factors.note, self._kept["way"] = self._reasons(chosen.name), (chosen, is_complex_form)
                return factors
        raise LibraryFailure(self._reasons())

    def _reasons(self, except_for: str = "") -> str:
        named = {one.name: reason for one, reason in self._failed.items() if one.name != except_for}
        return "; ".join(f"{name} gave way ({reason})" for name, reason in named.items())

    def unpivoted(self, shifts: HostArray, fill: Fill) -> Factors:
        """Factorise as L D L^T with a diagonal D, which a quasi-definite matrix allows in any order."""
        kind = self._sizes(Feral, fill)[0]
        library = self._kept.once(("unpivoted", kind), lambda: Feral(kind, pivots=False))
        return Factors(self.K, shifts, library, _Holder(), fill)
