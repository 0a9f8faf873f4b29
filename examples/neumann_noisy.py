"""A Neumann problem with noisy data.

The sources of an insulated plate must sum to zero, and measured ones never quite do. MINARES needs no repair
of the data and no pinned node: it returns the best fit, with zero mean.
"""

import numpy as np

from minares_gpu import Status, gallery, minares

side = 120
A = gallery.neumann(side, side)
centres = (np.arange(side) + 0.5) / side
temperature = np.outer(np.cos(np.pi * centres), np.cos(2 * np.pi * centres)).ravel()
noise = 1e-5 * np.random.default_rng(0).standard_normal(side**2)

result = minares(A, A @ temperature + noise)

error = np.linalg.norm(result.x - temperature) / np.linalg.norm(temperature)
print(f"{result.status.name} after {result.iterations} iterations; the noise costs an error of {error:.1e}")
assert result.status is Status.LEAST_SQUARES and error < 1e-3
assert np.isclose(result.r_norm, abs(noise.mean()) * side)  # only the imbalance is left unexplained
