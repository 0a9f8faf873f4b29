"""Newton's method on a nonlinear Neumann problem: -div(grad u + (grad u)^3) = f, edge by edge on a grid.

Every Jacobian is a singular Laplacian on the same graph, so one Solver serves all steps.
"""

import numpy as np
import scipy.sparse as sp

from minares_gpu import Solver

side = 120
step, identity = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side), sp.eye_array(side)
gradient = sp.vstack([sp.kron(step, identity), sp.kron(identity, step)], "csr")

wave = np.cos(np.linspace(0, 2 * np.pi, side))
exact = 15 * np.outer(wave, wave).ravel()
f = gradient.T @ (gradient @ exact + (gradient @ exact) ** 3)

solver, u = Solver(gradient.T @ gradient, M="amg", rtol=1e-11), np.zeros(side**2)
for newton_step in range(20):
    slopes = gradient @ u
    residual = f - gradient.T @ (slopes + slopes**3)
    if np.linalg.norm(residual) < 1e-9 * np.linalg.norm(f):
        break
    jacobian = gradient.T @ sp.diags_array(1 + 3 * slopes**2) @ gradient
    solver.update(jacobian)
    # Solving for the next u itself, rather than for the step, lets the last u serve as a warm start.
    result = solver.solve(jacobian @ u + residual, x0=u)
    u = result.x
    print(f"step {newton_step}: residual {np.linalg.norm(residual):.1e}, {result.iterations} iterations")

assert np.allclose(u, exact - exact.mean(), atol=1e-6)
