"""A bracket that floats in space, pushed at one end. It needs scikit-fem and matplotlib.

The load is unbalanced, so K u = f has no solution. The least-squares solution is the deformation of the body
as it accelerates ("inertia relief", for equal masses at the nodes), and the residual is the inertial force.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

from minares_gpu import Status, minares, rigid_body_modes

mesh = skfem.MeshTri.init_lshaped().refined(5)
K = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(
    skfem.Basis(mesh, skfem.ElementVector(mesh.elem()))
)
modes, end = rigid_body_modes(mesh.p.T), mesh.p[0] == 1
load = np.outer(end / end.sum(), [0.0, -0.03]).ravel()

result = minares(K, load, M="auto", near_nullspace=modes)

print(f"{result.status.name} after {result.iterations} iterations, with an error near {result.error:.0e}")
inertia = modes @ np.linalg.lstsq(modes, load, rcond=None)[0]
assert result.status is Status.LEAST_SQUARES
assert np.allclose(load - K @ result.x, inertia, atol=1e-9)
assert np.allclose(modes.T @ result.x, 0)  # no rigid motion is left in x

shifts = result.x.reshape(-1, 2).T
figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
axes.plot(*mesh.p[:, mesh.facets[:, mesh.boundary_facets()]], color="0.3", linewidth=0.7)
colours = axes.tripcolor(*(mesh.p + shifts), mesh.t.T, np.hypot(*shifts), shading="gouraud")
axes.annotate("", (1.15, -0.8), (1.15, -0.3), arrowprops={"arrowstyle": "->"})
axes.set(aspect="equal", xlim=(-1.2, 1.3), title="A free body under an unbalanced load")
figure.colorbar(colours, label="displacement")
figure.savefig("free_body.png", dpi=100)
plt.close(figure)
