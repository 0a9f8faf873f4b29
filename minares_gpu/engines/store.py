"""Vectors, and who owns them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..libraries import Array


class Vector:
    """A box for an array, so that an update looks the same whether or not the library's arrays mutate."""

    __slots__ = ("address", "data")

    def __init__(self, data: Array, address: int = 0) -> None:
        self.data = data
        self.address = address  # of the first entry, on engines that have kernels


class Scope:
    """Owns the vectors that are taken while it is the innermost, and hands them back when it ends."""

    def __init__(self, outer: Scope | None, spare: list[Vector]) -> None:
        self.outer, self._spare = outer, spare
        self.owned: list[Vector] = []

    def keep(self, *vectors: Vector) -> None:
        """Let these outlive the scope: they pass to the one around it, or else to the caller."""
        if self.outer is not None:
            self.outer.owned += [vector for vector in self.owned if vector in vectors]
        self.owned = [vector for vector in self.owned if vector not in vectors]

    def drop_all_but(self, *vectors: Vector) -> None:
        self._spare += [vector for vector in self.owned if vector not in vectors]
        self.owned = [vector for vector in self.owned if vector in vectors]


class Store:
    """Reuses vectors, so that a solve allocates no more than it holds at once."""

    def __init__(self) -> None:
        self._spare: list[Vector] = []
        self._innermost: Scope | None = None

    def take(self, allocate: Callable[[], Vector]) -> Vector:
        vector = self._spare.pop() if self._spare else allocate()
        if self._innermost is not None:
            self._innermost.owned.append(vector)
        return vector

    @contextmanager
    def scope(self) -> Iterator[Scope]:
        self._innermost = scope = Scope(self._innermost, self._spare)
        try:
            yield scope
        finally:
            scope.drop_all_but()
            self._innermost = scope.outer
