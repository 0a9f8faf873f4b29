"""The same call on a GPU: CuPy in, CuPy out. It needs the extra "cuda12" or "cuda13"."""

import cupy
import cupyx.scipy.sparse
import numpy as np

from minares_gpu import gallery, minares

A = cupyx.scipy.sparse.csr_matrix(gallery.neumann(12, 12, 12))
b = cupy.asarray(np.random.default_rng(0).standard_normal(12**3))

result = minares(A, b)

print(f"{result.status.name} on the {result.engine} engine after {result.iterations} iterations")
assert isinstance(result.x, cupy.ndarray)
assert np.allclose((A @ result.x).get(), b.get() - b.get().mean(), atol=1e-7)
