"""Unroll a sheet of points by the smallest eigenvectors of their graph, L x = lambda D x.

It needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from minares_gpu import eigsh

rng, count, neighbours = np.random.default_rng(0), 5000, 10
angle, height = np.sqrt(rng.uniform(25, 160, count)), rng.uniform(0, 45, count)
points = np.column_stack([angle * np.cos(angle), angle * np.sin(angle), height])
nearest = KDTree(points).query(points, neighbours + 1)[1][:, 1:]
links = sp.csr_array(
    (np.ones(nearest.size), nearest.ravel(), neighbours * np.arange(count + 1)), (count, count)
)
W = links + links.T
D = sp.diags_array(W.sum(axis=1))

w, V = result = eigsh(D - W, k=3, M=D, which="SA")

print(result.message, w)
assert abs(np.corrcoef(V[:, 1], angle)[0, 1]) > 0.95  # The first coordinate runs along the roll.

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
left.scatter(*points.T[:2], c=angle, s=3)
left.set(title="The points, seen along the roll's axis", aspect="equal")
right.scatter(*V.T[1:], c=angle, s=3)
right.set(title="The second and third eigenvectors", xticks=[], yticks=[])
figure.savefig("spectral_embedding.png", dpi=100)
plt.close(figure)
