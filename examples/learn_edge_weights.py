"""Recover the conductances of a network from measured potentials, by gradient descent through the solve.

The Laplacian is singular, and stays so as the weights change. pinv gives the potentials of mean zero.
"""

import warnings

import numpy as np
import scipy.sparse as sp
import torch

from minares_gpu import gallery, pinv

warnings.filterwarnings("ignore", "Sparse")  # PyTorch calls its sparse tensors a beta
torch.manual_seed(0)

links = sp.triu(gallery.neumann(8, 8), 1).tocoo()
tail, head = torch.tensor(np.array([links.row, links.col]), dtype=torch.int64)
places = torch.stack([torch.cat([tail, head, tail, head]), torch.cat([tail, head, head, tail])])


def potentials(weights: torch.Tensor, currents: torch.Tensor) -> torch.Tensor:
    L = torch.sparse_coo_tensor(places, torch.cat([weights, weights, -weights, -weights]))
    return pinv(L, M="auto") @ currents


truth = torch.randn(links.nnz, dtype=torch.float64).mul(0.5).exp()
currents = torch.randn(64, 12, dtype=torch.float64)  # twelve experiments
measured = potentials(truth, currents)

logarithms = torch.zeros_like(truth, requires_grad=True)
optimiser = torch.optim.Adam([logarithms], lr=0.1)
for _ in range(120):
    optimiser.zero_grad()
    misfit = potentials(logarithms.exp(), currents) - measured
    (misfit[tail] - misfit[head]).square().sum().backward()
    optimiser.step()

worst = (logarithms.detach().exp() / truth - 1).abs().max()
print(f"All {links.nnz} conductances are recovered to within {worst:.2%}.")
assert worst < 0.02
