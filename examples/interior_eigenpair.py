"""A mode from inside the spectrum of a rectangular membrane, with no factorisation."""

import numpy as np

from minares_gpu import eigenpair, gallery

shape, guess = (24, 31), 1.0

pair = eigenpair(gallery.dirichlet(*shape), guess, rng=0)

spectrum = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in shape)).ravel()
print(f"eigenvalue {pair.value:.10f}, with a residual of {pair.residual:.1e}, after {pair.solves} solves")
assert pair.converged and np.isclose(pair.value, spectrum[abs(spectrum - guess).argmin()], rtol=1e-12)
