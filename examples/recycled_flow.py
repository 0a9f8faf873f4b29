"""The pressure of a flow whose source and sink circle slowly.

Each solve starts from the last eight solutions.
"""

import numpy as np

from minares_gpu import Solver, gallery

A = gallery.neumann(100, 100)
x, y = np.mgrid[-1:1:100j, -1:1:100j].reshape(2, -1)
warm, recycled = Solver(A, M="amg", rtol=1e-8), Solver(A, M="amg", rtol=1e-8, recycle=8)
pressure, iterations = None, np.zeros(2, int)

for angle in 0.01 * np.arange(100):
    u, v = 0.5 * np.cos(angle), 0.5 * np.sin(angle)
    b = np.exp(-10 * ((x - u) ** 2 + (y - v) ** 2)) - np.exp(-10 * ((x + u) ** 2 + (y + v) ** 2))
    first, second = warm.solve(b, x0=pressure), recycled.solve(b)
    pressure, iterations = first.x, iterations + np.array([first.iterations, second.iterations])
    assert np.linalg.norm(second.x - pressure) <= 1e-6 * np.linalg.norm(pressure)

print(f"{iterations[0]} iterations from a warm start, and {iterations[1]} with recycling")
assert iterations[1] < iterations[0] / 2
