"""The effective resistance of every edge of a large graph, from a few random projections.

With the incidence matrix B and the weights W, the resistance of edge e is the squared norm of row e of
B pinv(L) B^T W^(1/2). A random projection to k columns keeps those norms (Spielman and Srivastava), so one
solve with k right-hand sides gives them all, to about sqrt(2 / k).
"""

import numpy as np
import scipy.sparse as sp

from minares_gpu import gallery, pinv

L = gallery.power_law(30_000, contrast=10)
links = sp.triu(-L, 1).tocoo()
edges, k = np.arange(links.nnz), 64
B = sp.csr_array((np.repeat([1.0, -1.0], links.nnz), (np.tile(edges, 2), np.append(links.row, links.col))))
P = pinv(L, M="auto", rtol=1e-6)

signs = np.random.default_rng(0).choice([-1.0, 1.0], (links.nnz, k)) / k**0.5
potentials = P @ (B.T @ (links.data[:, None] ** 0.5 * signs))
resistances = ((B @ potentials) ** 2).sum(axis=1)

# Foster's theorem gives their weighted sum, and a unit current through an edge its exact resistance.
total = links.data @ resistances
currents = B[edges[:: links.nnz // 15]].T.toarray()
exact = (currents * (P @ currents)).sum(axis=0)
typical = np.median(abs(resistances[:: links.nnz // 15] / exact - 1))
print(f"{links.nnz:,} edges: weighted sum {total:,.0f} of {L.shape[0] - 1:,}, typical error {typical:.0%}")
assert abs(total / (L.shape[0] - 1) - 1) < 0.01 and typical < 0.3
