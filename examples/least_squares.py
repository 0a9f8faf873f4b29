"""Rectangular least squares, min ||d - B y||, through its saddle-point form.

[[I, B], [B^T, 0]] [r; y] = [d; 0] says that r = d - B y and B^T r = 0. If B's columns are dependent, that
matrix is singular, and its solution of least norm holds the least y.
"""

import numpy as np
import scipy.sparse as sp

from minares_gpu import minares

rng = np.random.default_rng(0)
teams, games = 300, 2000
home, away = (sp.eye_array(teams, format="csr")[rng.integers(teams, size=games)] for _ in range(2))
B = home - away  # a game measures the difference of two ratings, so their mean is undetermined
margins = B @ rng.standard_normal(teams) + 0.3 * rng.standard_normal(games)

K = sp.bmat([[sp.eye_array(games), B], [B.T, None]], "csr")
result = minares(K, np.pad(margins, (0, teams)), M="saddle")

ratings = result.x[games:]
print(f"{result.status.name} after {result.iterations} iterations; the best rating is {ratings.max():.3f}")
assert np.allclose(ratings, np.linalg.lstsq(B.toarray(), margins, rcond=1e-10)[0], atol=1e-6)
