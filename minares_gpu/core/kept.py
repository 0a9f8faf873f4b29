"""The one store for everything that outlives a set-up: aggregates, orderings, symbolic factors and so on.

A store belongs to one sparsity pattern. A set-up for new values on that pattern takes what it finds there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

RECENT = 2  # A process keeps this many stores, which is enough for a training loop with two operators.


class Kept(dict[Any, Any]):
    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return the part that is stored under `key`, and compute it first if there is none."""
        return self[key] if key in self else self.setdefault(key, compute())

    def within(self, key: Any) -> Kept:
        """Return a separate store for one user, such as a multigrid for one diagonal block."""
        return self.once(key, Kept)


recent = Kept()


def shared_store(key: str) -> Kept:
    """Return the store that solvers with this key share. A training loop makes a new solver in each step."""
    recent[key] = store = recent.pop(key, None) or Kept()
    for oldest in list(recent)[:-RECENT]:
        recent.pop(oldest, None)
    return store
