"""Vectors, and who owns them."""

from __future__ import annotations

from collections.abc import Callable

from ..core.libraries import Array


class Vector:
    """A box for an array, so that an update looks the same whether or not the library's arrays mutate."""

    __slots__ = ("__weakref__", "address", "data")

    def __init__(self, data: Array, address: int = 0) -> None:
        self.data = data
        self.address = address  # Engines with kernels keep the address of the first entry here.


class Scope:
    """It owns the vectors that are taken while it is the innermost, and hands them back when it ends.

    A scope that `outlives` its `with` block may be entered again, and keeps its vectors until `release`.
    """

    def __init__(self, store: Store, *, outlives: bool = False) -> None:
        self.outer, self._store, self._outlives = None if outlives else store.innermost, store, outlives
        self.owned: list[Vector] = []
        self.is_renumbered = False  # See `Engine.renumber`.

    def __enter__(self) -> Scope:
        self._around, self._store.innermost = self._store.innermost, self
        return self

    def __exit__(self, *error: object) -> None:
        self._store.innermost = self._around
        if not self._outlives:
            self.release()

    def release(self) -> None:
        self._store.spare += self.owned
        self.owned = []

    def keep(self, *vectors: Vector) -> None:
        """Let these outlive the scope: they pass to the one around it, or else to the caller."""
        if self.outer is not None:
            self.outer.owned += [vector for vector in self.owned if vector in vectors]
        self.owned = [vector for vector in self.owned if vector not in vectors]

    def drop_all_but(self, *vectors: Vector) -> None:
        self._store.spare += [vector for vector in self.owned if vector not in vectors]
        self.owned = [vector for vector in self.owned if vector in vectors]


class Store:
    """Reuses vectors, so that a solve allocates no more than it holds at once."""

    def __init__(self) -> None:
        self.spare: list[Vector] = []
        self.innermost: Scope | None = None

    def take(self, allocate: Callable[[], Vector]) -> Vector:
        vector = self.spare.pop() if self.spare else allocate()
        if self.innermost is not None:
            self.innermost.owned.append(vector)
        return vector
