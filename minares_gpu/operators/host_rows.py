"""A's entries on the host, where every set-up takes place."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.libraries import Matrix, to_host
from ..core.space import Space
from ..sparse.ghosts import Ghosts
from .operator import Operator


class HostRows(NamedTuple):
    """This rank's rows of A, with the ghosts' columns last. The solver works on scale (A - shift I)."""

    csr: Matrix
    ghosts: Ghosts
    scale: float
    shift: float
    eps: float

    def shifted(self) -> Matrix:
        """scale (A - shift I) itself, in double precision."""
        import scipy.sparse as sp

        csr = self.csr.astype(np.complex128 if self.csr.dtype.kind == "c" else np.float64)
        return self.scale * (sp.csr_array(csr - self.shift * sp.eye_array(*csr.shape)) if self.shift else csr)


def has_rows(A: Operator, space: Space) -> bool:
    return all(space.comm.allgather(A.matrix is not None and space.library in ("numpy", "cupy")))


def host_rows(name: str, A: Operator, scale: float, space: Space) -> HostRows:
    """A complex matrix with no imaginary part comes back real. It is collective."""
    import scipy.sparse as sp

    if not has_rows(A, space):
        raise TypeError(
            f'M="{name}" needs the entries of A, as a matrix of NumPy, SciPy or CuPy; or of PyTorch or JAX, '
            'without engine="array". For an operator, pass an M of your own, or M="auto".'
        )
    csr, ghosts = sp.csr_array(to_host(A.matrix)), Ghosts(space.comm, space.size, np.zeros(0, np.int64))
    if space.comm.distributed:
        ghosts = Ghosts(space.comm, space.size, ghosts.wanted if A.halo is None else A.halo.ghosts.wanted)
    if A.halo is not None:
        entries = A.halo.coupling.tocoo()
        beyond = sp.csr_array(
            (entries.data, (A.halo.rows[entries.row], entries.col)), (space.size, ghosts.count)
        )
        csr = sp.csr_array(sp.hstack([csr, beyond]))
    if space.is_complex and not any(space.comm.allgather(bool(csr.data.imag.any()))):
        csr = sp.csr_array((csr.data.real.copy(), csr.indices, csr.indptr), csr.shape)
    if space.scalar is np.longdouble:
        csr = csr.astype(np.complex128 if csr.dtype.kind == "c" else np.float64)
    return HostRows(
        csr, ghosts, scale, float(A.shift), max(*space.comm.allgather(A.eps), float(np.finfo(float).eps))
    )
