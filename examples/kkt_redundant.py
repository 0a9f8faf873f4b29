"""A KKT system with redundant constraints: minimise x^T H x / 2 - g^T x subject to C x = d.

The multipliers are not unique, so a factorisation would fail. MINARES returns the smallest.
"""

import numpy as np

from minares_gpu import gallery, minares

variables = 500
K = gallery.kkt(variables, constraints=150, redundant=20)
H, C = K[:variables, :variables], K[variables:, :variables]
rng = np.random.default_rng(0)
g, d = rng.standard_normal(variables), C @ rng.standard_normal(variables)

result = minares(K, np.concatenate([g, d]), rtol=1e-10)

x, multipliers = np.split(result.x, [variables])
print(
    f"{result.status.name} after {result.iterations} iterations; ||Cx - d|| = {np.linalg.norm(C @ x - d):.1e}"
)
assert result.min_norm and np.allclose(C @ x, d)
assert np.allclose(multipliers, np.linalg.lstsq(C.T.toarray(), g - H @ x, rcond=1e-10)[0])
