"""Where a spectral function works, given that it has no right-hand side to tell."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..core.mpi import communicator_of
from ..core.options import Settings
from ..core.space import Space, space_of
from ..driver.prepared import working_dtype
from ..operators.arrays import as_vector
from ..operators.operator import normalise, require_square, stand_in


@contextmanager
def workspace(
    A: Any, v0: Any, rng: Any, comm: Any, settings: Settings, **same: Any
) -> Iterator[tuple[Any, Space, np.random.Generator]]:
    """The normalised A, its space, and this rank's random numbers. Ranks must agree on `same`."""
    communicator = communicator_of(comm)
    with communicator.sharing_errors():
        A = normalise("A", A)
        if not communicator.distributed:
            require_square("A", A)
        if v0 is None and not hasattr(A, "shape"):
            raise TypeError("A has no shape, so its size is unknown. Pass a random vector as v0.")
        like = stand_in("A", A, A.shape[0]) if v0 is None else as_vector("v0", v0)
        dtype = working_dtype(A, settings, like)
        draws = np.random.default_rng(rng).spawn(communicator.rank + 1)[-1]
    communicator.require_same(dtype=dtype.name, **same)
    space = space_of(like, dtype, communicator)
    with space.activate(), np.errstate(all="ignore"):
        yield A, space, draws
