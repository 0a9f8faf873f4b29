"""The vibration modes of a steel plate that floats freely. It needs scikit-fem and matplotlib.

K is singular, and needs no shift: the three rigid motions come first, with a frequency of zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

from minares_gpu import eigsh, rigid_body_modes

mesh = skfem.MeshTri.init_lshaped().refined(4)
basis = skfem.Basis(mesh, skfem.ElementVector(mesh.elem()))
K = linear_elasticity(*lame_parameters(2.1e11, 0.3)).assemble(basis)
M = skfem.BilinearForm(lambda u, v, _: 7850 * dot(u, v)).assemble(basis)

w, V = result = eigsh(K, k=7, M=M, which="SA", near_nullspace=rigid_body_modes(mesh.p.T))

hertz = np.sqrt(abs(w)) / (2 * np.pi)
print(result.message, hertz.round(1))
assert result.converged and hertz[2] < 1e-5 * hertz[3]
assert np.allclose(V.T @ (M @ V), np.eye(7))

figure, panels = plt.subplots(1, 4, figsize=(9, 2.5), layout="constrained")
for axes, mode, frequency in zip(panels, V.T[3:], hertz[3:], strict=True):
    shifts = 0.2 * mode.reshape(-1, 2).T / abs(mode).max()
    axes.tripcolor(*(mesh.p + shifts), mesh.t.T, np.hypot(*shifts), shading="gouraud")
    axes.plot(*mesh.p[:, mesh.facets[:, mesh.boundary_facets()]], color="0.3", linewidth=0.7)
    axes.set(aspect="equal", title=f"{frequency:,.0f} Hz")
    axes.axis("off")
figure.savefig("free_modes.png", dpi=100)
plt.close(figure)
