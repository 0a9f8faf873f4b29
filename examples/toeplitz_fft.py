"""A rank-deficient Toeplitz least-squares problem, through an FFT operator.

The covariance of a sum of five sinusoids is a symmetric Toeplitz matrix of rank ten. It is never formed.
"""

import numpy as np
from scipy.linalg import matmul_toeplitz

from minares_gpu import minares

n = 4096
phases = np.outer(np.arange(n), [0.11, 0.35, 0.8, 1.3, 2.4])
powers = np.array([5.0, 3.0, 2.0, 1.0, 0.5])
column = np.cos(phases) @ powers
b = np.random.default_rng(0).standard_normal(n)

result = minares(lambda v: matmul_toeplitz(column, v), b)

# The matrix is F F^T, which gives the pseudoinverse in closed form.
inverse = np.linalg.pinv(np.hstack([np.cos(phases), np.sin(phases)]) * np.tile(powers**0.5, 2))
expected = inverse.T @ (inverse @ b)
error = np.linalg.norm(result.x - expected) / np.linalg.norm(expected)
print(
    f"{result.status.name} after {result.iterations} iterations; {error:.1e} from the pseudoinverse solution"
)
assert result.min_norm and error < 1e-7
