"""Effective resistances on a disconnected graph.

A unit current between two nodes is a consistent system if they are connected, and an inconsistent one if not.
One `Solver` serves all pairs.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

from minares_gpu import Solver, Status

# A ring of 100 resistors of one ohm, and apart from it a chain of 49.
ring = sp.diags_array([1.0] * 4, offsets=[-99, -1, 1, 99], shape=(100, 100))
chain = sp.diags_array([1.0] * 2, offsets=[-1, 1], shape=(50, 50))
solver = Solver(laplacian(sp.block_diag([ring, chain], format="csr")))


def resistance(source: int, sink: int) -> float:
    current = np.zeros(150)
    current[[source, sink]] = 1, -1
    result = solver.solve(current)
    return np.inf if result.status is Status.LEAST_SQUARES else current @ result.x


for source, sink, expected in [(0, 20, 20 * 80 / 100), (100, 149, 49), (0, 100, np.inf)]:
    ohms = resistance(source, sink)
    print(f"between {source} and {sink}: {ohms:.4f} ohms")
    assert np.isclose(ohms, expected)
