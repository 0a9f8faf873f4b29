"""Ratings from the margins of games: a rectangular least-squares problem whose matrix lacks full rank."""

import numpy as np
import scipy.sparse as sp

from minares_gpu import lstsq

rng = np.random.default_rng(0)
teams, games = 300, 2000
home, away = (sp.eye_array(teams, format="csr")[rng.integers(teams, size=games)] for _ in range(2))
B = home - away  # A game measures the difference of two ratings, so their mean is undetermined.
margins = B @ rng.standard_normal(teams) + 0.3 * rng.standard_normal(games)

result = lstsq(B, margins)

print(f"{result.message} The nullity is {result.nullity}, and the best rating is {result.x.max():.3f}.")
assert np.allclose(result.x, np.linalg.lstsq(B.toarray(), margins, rcond=1e-10)[0], atol=1e-6)
