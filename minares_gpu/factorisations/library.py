"""What a factorisation library must offer."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

from ..core.libraries import Matrix
from ..core.loops import HostArray
from ..sparse.fill import Fill


class LibraryFailure(Exception):
    """A library cannot factorise this matrix."""


class Kind(NamedTuple):
    """What is known of a Hermitian matrix before it is factorised."""

    rows: int
    entries: float
    may_be_definite: bool  # Its diagonal has one sign, and no zero.
    has_diagonal: bool  # Its diagonal has no zero, so it may be quasi-definite.


class Costs(NamedTuple):
    """A model of a library's seconds on two cores, which is linear in these four sizes."""

    per_row: float
    per_entry: float  # This is for each entry of A, and is mostly the ordering's.
    per_fill: float  # This is for each entry of L.
    per_flop: float

    def seconds(self, kind: Kind, fill: Fill) -> float:
        sizes = kind.rows, kind.entries, fill.entries, fill.flops
        return sum(rate * size for rate, size in zip(self, sizes, strict=True))


class Library(ABC):
    """One object serves one sparsity pattern, and holds the factors of its latest values.

    A matrix comes as its upper triangle in CSR with the whole diagonal stored, or as a dense array if the
    library `is_dense`. It is in double precision, and if it may be definite, its diagonal is positive.
    """

    name: ClassVar[str]
    package: ClassVar[str]  # This is what a user installs.
    factorisation: ClassVar[Costs]
    substitution: ClassVar[Costs]
    repeated_share = 1.0  # Each of many substitutions is predicted to cost this share of a single one.
    is_dense = False
    takes_hermitian = False  # Otherwise a complex Hermitian matrix is given in its real form.
    takes_complex_symmetric = False
    reuses_count = True  # The analysis that `count` makes also serves `factorise`.

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    @staticmethod
    @abstractmethod
    def load() -> Any:
        """Import the library, and return its module."""

    @classmethod
    @functools.cache
    def failure(cls) -> str | None:
        """Return why the library cannot be used, or None if it can."""
        try:
            cls.load()
        except Exception as error:
            return f"{type(error).__name__}: {error}".splitlines()[0]
        return None

    @classmethod
    def seconds(cls, kind: Kind, fill: Fill) -> float:
        """Predict the time to analyse and factorise. It is infinite for a matrix that is not in its class."""
        return cls.factorisation.seconds(kind, fill)

    @classmethod
    def memory(cls, kind: Kind, fill: Fill) -> float:
        """Predict the bytes that are in use at the peak of a factorisation."""
        return 20 * fill.entries + 60 * kind.entries + 250 * kind.rows

    def count(self, upper: Matrix, whole: Matrix) -> Fill | None:
        """Analyse a matrix, whose `whole` pattern is given too.

        Return its fill, or None if that is unknown.
        """
        return None

    @abstractmethod
    def factorise(self, matrix: Matrix, fill: Fill, *, is_hermitian: bool = True) -> None:
        """Factorise, with the earlier analysis if there is one. Raise any exception on failure."""

    @abstractmethod
    def solve(self, columns: HostArray) -> HostArray:
        """Solve for columns of the matrix's dtype, which may be overwritten."""

    @abstractmethod
    def negatives(self) -> int:
        """Return the number of negative eigenvalues, which the factors show by Sylvester's law of inertia."""
