"""Structures, saddle points and indefinite problems by scikit-fem, with what an expert knows of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from minares_gpu import rigid_body_modes


class Application(NamedTuple):
    A: Any
    kind: str  # which of PETSc's configurations suits it
    null: Any  # an orthonormal basis of the null space, perhaps with no columns
    modes: Any = None

    def in_range(self, v: Any) -> Any:
        return v - self.null @ (self.null.T @ v)


def _application(A: Any, kind: str, null: Any = None, modes: Any = None) -> Application:
    A = sp.csr_array((A + A.T) / 2)
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return Application(A, kind, np.zeros((A.shape[0], 0)) if null is None else np.linalg.qr(null)[0], modes)


def box(*cells: int, bricks: bool = False) -> Any:
    """Of square cells, with a last side of length 1."""
    import skfem

    kinds = (skfem.MeshQuad, skfem.MeshHex) if bricks else (skfem.MeshTri, skfem.MeshTet)
    return kinds[len(cells) - 2].init_tensor(*(np.arange(count + 1) / cells[-1] for count in cells))


def body(mesh: Any, clamped: bool = False, element: Any = None, contrast: float = 1.0) -> Application:
    """Linear elasticity with Poisson's ratio 0.3. The right half is `contrast` times as stiff as the left."""
    import skfem
    from skfem.helpers import ddot, sym_grad, trace

    is_linear_simplex = element is None and mesh.t.shape[0] == mesh.dim() + 1
    order = 1 if is_linear_simplex else 3 if element is None else 4
    basis = skfem.Basis(mesh, skfem.ElementVector(element or mesh.elem()), intorder=order)

    def energy(u: Any, v: Any, w: Any) -> Any:
        strain, test, young = sym_grad(u), sym_grad(v), np.where(w.x[0] > mesh.p[0].mean(), contrast, 1.0)
        return young / 1.3 * (ddot(strain, test) + 0.75 * trace(strain) * trace(test))

    A, modes = skfem.BilinearForm(energy).assemble(basis), rigid_body_modes(basis.doflocs[:, :: mesh.dim()].T)
    if not clamped:
        return _application(A, "elasticity", modes, modes)
    free = np.flatnonzero(basis.doflocs[0] > 0)
    return _application(A[free][:, free], "elasticity", None, modes[free])


def stokes(mesh: Any) -> Application:
    """Taylor and Hood's elements in a closed cavity, whose pressure floats."""
    import skfem
    from skfem.models.general import divergence
    from skfem.models.poisson import vector_laplace

    quadratic = skfem.ElementTriP2() if mesh.dim() == 2 else skfem.ElementTetP2()
    velocity = skfem.Basis(mesh, skfem.ElementVector(quadratic), intorder=2)
    free = velocity.complement_dofs(velocity.get_dofs())
    H = vector_laplace.assemble(velocity)[free][:, free]
    B = -divergence.assemble(velocity, velocity.with_element(mesh.elem()))[:, free]
    pressure = np.arange(sum(B.shape)) >= free.size
    return _application(sp.bmat([[H, B.T], [B, None]]), "stokes", 1.0 * pressure[:, None])


def darcy(mesh: Any) -> Application:
    """Raviart and Thomas's lowest elements."""
    import skfem
    from skfem.helpers import div, dot

    elements = (
        (skfem.ElementTriRT0, skfem.ElementTriP0)
        if mesh.dim() == 2
        else (skfem.ElementTetRT0, skfem.ElementTetP0)
    )
    flux = skfem.Basis(mesh, elements[0](), intorder=2)
    H = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(flux)
    B = skfem.BilinearForm(lambda u, p, _: p * div(u)).assemble(flux, flux.with_element(elements[1]()))
    return _application(sp.bmat([[H, B.T], [B, None]]), "darcy")


def anisotropic(mesh: Any, ratio: float = 1e-3, degrees: float = 30) -> Application:
    import skfem

    axis = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    tensor = ratio * np.eye(2) + (1 - ratio) * np.outer(axis, axis)
    form = skfem.BilinearForm(lambda u, v, _: np.einsum("i...,ij,j...", u.grad, tensor, v.grad))
    A = form.assemble(skfem.Basis(mesh, mesh.elem(), intorder=1))
    return _application(A, "scalar", np.ones((A.shape[0], 1)))


def _clamped(form: Any, basis: Any) -> Application:
    import skfem

    free = basis.complement_dofs(basis.get_dofs())
    return _application(skfem.BilinearForm(form).assemble(basis)[free][:, free], "direct")


def plate(mesh: Any) -> Application:
    import skfem
    from skfem.helpers import dd, ddot

    return _clamped(lambda u, v, _: ddot(dd(u), dd(v)), skfem.Basis(mesh, skfem.ElementTriMorley()))


def maxwell(mesh: Any, square: float) -> Application:
    import skfem
    from skfem.helpers import curl, dot

    basis = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2)
    return _clamped(lambda u, v, _: dot(curl(u), curl(v)) - square * dot(u, v), basis)


def helmholtz(mesh: Any, square: complex) -> Application:
    """`square` is that of the wave number."""
    import skfem
    from skfem.models.poisson import laplace, mass

    basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
    return _application(laplace.assemble(basis) - square * mass.assemble(basis), "direct")


def wide(share: float = 1.0) -> dict[str, Callable[[], Application]]:
    """With about `share` times 90,000 to 360,000 unknowns."""

    def mesh(*cells: int) -> Any:
        return box(*(max(round(count * share ** (1 / len(cells))), 2) for count in cells))

    return {
        "free body 3-D": lambda: body(mesh(64, 32, 32)),
        "clamped body 3-D": lambda: body(mesh(64, 32, 32), clamped=True),
        "free body 2-D": lambda: body(mesh(600, 300)),
        "anisotropic 2-D": lambda: anisotropic(mesh(600, 600)),
        "Stokes 2-D": lambda: stokes(mesh(150, 150)),
        "Stokes 3-D": lambda: stokes(mesh(16, 16, 16)),
        "Darcy 3-D": lambda: darcy(mesh(22, 22, 22)),
        "plate": lambda: plate(mesh(300, 300)),
        "Helmholtz 2-D": lambda: helmholtz(mesh(500, 500), 2000),
        "Helmholtz 3-D": lambda: helmholtz(mesh(50, 50, 50), 150),
        "Maxwell 3-D": lambda: maxwell(mesh(24, 24, 24), 30),
    }
