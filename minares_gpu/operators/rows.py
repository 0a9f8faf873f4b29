"""A's entries, from which preconditioners are set up: on A's device, or under MPI on the host."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..core.space import Space
from ..sparse.algebra import assembled, plus_diagonal
from ..sparse.bsr import Bsr, as_indices
from ..sparse.ghosts import Ghosts
from ..sparse.segments import bounds_of
from .operator import Operator

SAMPLE = 256  # So many random rows tell the kind of a matrix, and cost nothing to bring from a GPU.


class Sample(NamedTuple):
    """The entries of some rows, on the host. `rows` counts from 0 within the sample."""

    rows: HostArray
    own: HostArray  # This is the column of each entry's diagonal.
    columns: HostArray
    values: HostArray


class Rows(NamedTuple):
    """This rank's rows of A, with the ghosts' columns last. The solver works on scale (A - shift I)."""

    entries: Bsr
    ghosts: Ghosts
    scale: float = 1.0
    shift: float = 0.0
    eps: float = float(np.finfo(float).eps)

    @classmethod
    def assembled(cls, rows: Array, columns: Array, values: Array, ghosts: Ghosts) -> Rows:
        """Assemble entries whose rows and columns may both be ghosts.

        Each goes to the rank that has its row.
        """
        size, comm = ghosts.size, ghosts.comm
        if not comm.distributed:
            return cls(assembled(rows, columns, values, (size, size)), ghosts)
        rows, columns = ghosts.names()[rows], ghosts.names()[columns]
        owners = np.searchsorted(np.cumsum(comm.allgather(size)), rows, "right")
        sent = [[array[owners == rank] for array in (rows, columns, values)] for rank in range(comm.size)]
        rows, columns, values = map(np.concatenate, zip(*comm.alltoall(sent), strict=True))
        is_ghost = (columns < ghosts.first) | (columns >= ghosts.first + size)
        ghosts = Ghosts(comm, size, np.unique(columns[is_ghost]))
        columns = np.where(is_ghost, size + np.searchsorted(ghosts.wanted, columns), columns - ghosts.first)
        return cls(assembled(rows - ghosts.first, columns, values, (size, size + ghosts.count)), ghosts)

    def shifted(self) -> Bsr:
        """Return scale (A - shift I), with new values in double precision."""
        A = self.entries
        A = replace(A, blocks=A.blocks.astype(np.complex128 if A.blocks.dtype.kind == "c" else np.float64))
        A = plus_diagonal(A, A.xp.full(A.shape[0], -self.shift)) if self.shift else A
        A.blocks[...] *= self.scale
        return A

    def sample(self) -> Sample:
        """Return some random rows of A, with neither shift nor scale."""
        A, size = self.entries, self.entries.shape[0]
        picked = (
            np.unique(np.random.default_rng(0).integers(size, size=SAMPLE))
            if size > SAMPLE
            else np.arange(size)
        )
        first, last = to_host(A.indptr[A.xp.asarray(np.array([picked, picked + 1], np.int32))]).astype(
            np.int64
        )
        rows = np.repeat(np.arange(picked.size), last - first)
        places = (last - np.cumsum(last - first))[rows] + np.arange(rows.size)
        places = A.xp.asarray(places.astype(A.indptr.dtype))
        return Sample(rows, picked[rows], to_host(A.indices[places]), to_host(A.data[places]))

    def part(self, mask: Array) -> Rows:
        """The diagonal block of the rows for which `mask` holds, if there is no shift. It is collective."""
        A, xp = self.entries, self.entries.xp
        places = as_indices(xp.where(mask, bounds_of(mask)[:-1], -1))
        ghosts, places = self.ghosts.merged(places, count := int(mask.sum()))
        A = replace(A, indices=places.take(A.indices))
        A = A.kept((A.indices >= 0) & mask.take(A.rows()))
        indptr = xp.concatenate([A.indptr[xp.flatnonzero(mask)], A.indptr[-1:]])
        return self._replace(
            entries=Bsr((count, count + ghosts.count), indptr, A.indices, A.blocks), ghosts=ghosts
        )


def has_rows(A: Operator, space: Space) -> bool:
    return all(space.comm.allgather(A.matrix is not None and space.library in ("numpy", "cupy")))


def _with_halo(A: Operator, space: Space) -> tuple[Bsr, Ghosts]:
    import scipy.sparse as sp

    csr = sp.csr_array(to_host(A.matrix))
    ghosts = Ghosts(space.comm, space.size, np.zeros(0, np.int64) if A.halo is None else A.halo.ghosts.wanted)
    if A.halo is not None:
        entries = A.halo.coupling.tocoo()
        beyond = sp.csr_array(
            (entries.data, (A.halo.rows[entries.row], entries.col)), (space.size, ghosts.count)
        )
        csr = sp.csr_array(sp.hstack([csr, beyond]))
    return Bsr.of(csr), ghosts


def require_rows(name: str, A: Operator, space: Space) -> None:
    """Raise unless A's entries are known, which the preconditioner with this name needs."""
    if not has_rows(A, space):
        raise TypeError(
            f'M="{name}" needs the entries of A, as a matrix of NumPy, SciPy or CuPy; or of PyTorch or JAX, '
            'without engine="array". For an operator, pass an M of your own, or M="auto".'
        )


def rows_of_operator(A: Operator, scale: float, space: Space) -> Rows:
    """Return the rows of an operator, as real ones if they have no imaginary part. The call is collective."""
    entries, ghosts = (
        _with_halo(A, space) if space.comm.distributed else (Bsr.of(A.matrix), Ghosts.none(space.size))
    )
    blocks = entries.blocks
    if space.is_complex and not any(space.comm.allgather(bool((blocks.imag != 0).any()))):
        blocks = blocks.real.copy()
    if space.scalar is np.longdouble:
        blocks = blocks.astype(np.complex128 if blocks.dtype.kind == "c" else np.float64)
    eps = max(*space.comm.allgather(A.eps), float(np.finfo(float).eps))
    return Rows(replace(entries, blocks=blocks), ghosts, scale, float(A.shift), eps)
