"""A singular triplet of a rectangular operator: the differences of neighbouring entries."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from minares_gpu import singular_triplet

n, guess = 200, 0.5
B = LinearOperator(
    (n - 1, n), matvec=np.diff, rmatvec=lambda u: -np.diff(u, prepend=0, append=0), dtype=float
)

triplet = singular_triplet(B, guess, rng=0)

values = 2 * np.sin(np.pi * np.arange(1, n) / (2 * n))
print(f"singular value {triplet.value:.10f}, with a residual of {triplet.residual:.1e}")
assert np.isclose(triplet.value, values[abs(values - guess).argmin()], rtol=1e-12)
assert np.allclose(np.diff(triplet.v), triplet.value * triplet.u)
