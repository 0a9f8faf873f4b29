"""Stokes flow in a square cavity whose lid slides. It needs scikit-fem.

The matrix is a saddle point, and the pressure is known only up to a constant. No pressure need be pinned: the
solution of least norm has a pressure whose entries sum to zero.
"""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

from minares_gpu import minares

mesh = skfem.MeshTri.init_sqsymmetric().refined(4)
velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
B = -divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
K = sp.bmat([[vector_laplace.assemble(velocity), B.T], [B, None]], "csr")

walls, state = velocity.get_dofs(), np.zeros(K.shape[0])
sliding = walls.all("u^1")
x, y = velocity.doflocs[:, sliding]
state[sliding] = (y == 1) & (x > 0) & (x < 1)
A, b, state, unknown = skfem.condense(K, np.zeros(K.shape[0]), state, D=walls.all())

result = minares(A, b, M="saddle")

state[unknown] = result.x
flow, pressure = np.split(state, [velocity.N])
centre = flow[velocity.nodal_dofs[0, (mesh.p == 0.5).all(axis=0)]].item()
print(
    f"{result.status.name} after {result.iterations} iterations; the velocity at the centre is {centre:.4f}"
)
assert abs(B @ flow).max() < 1e-7
assert abs(pressure.mean()) < 1e-7
assert abs(centre + 0.205) < 0.003  # its value for creeping flow
