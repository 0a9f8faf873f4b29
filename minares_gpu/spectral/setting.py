"""Where a spectral function works, given that it has no right-hand side to tell."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..inputs.arrays import as_vector
from ..inputs.operators import normalise, require_square, stand_in
from ..mpi.team import join
from ..options import Settings
from ..problem import working_dtype
from ..space import Space, space_of


@contextmanager
def setting(
    A: Any, v0: Any, rng: Any, comm: Any, settings: Settings, **same: Any
) -> Iterator[tuple[Any, Space, np.random.Generator]]:
    """The normalised A, its space, and this rank's random numbers. Ranks must agree on `same`."""
    team = join(comm)
    with team.together():
        A = normalise("A", A)
        if not team.distributed:
            require_square("A", A)
        if v0 is None and not hasattr(A, "shape"):
            raise TypeError("A has no shape, so its size is unknown. Pass a random vector as v0.")
        like = stand_in("A", A, A.shape[0]) if v0 is None else as_vector("v0", v0)
        dtype = working_dtype(A, settings, like)
        draws = np.random.default_rng(rng).spawn(team.rank + 1)[-1]
    team.require_same(dtype=dtype.name, **same)
    space = space_of(like, dtype, team)
    with space.activate(), np.errstate(all="ignore"):
        yield A, space, draws
