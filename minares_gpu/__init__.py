"""Fast, verified solvers for symmetric systems that may be indefinite, singular or inconsistent.

The public interface is what this module exports, and `minares_gpu.gallery`. Every other module is internal.
"""

from .plot import plot_history
from .result import ConvergenceWarning, Result, Status
from .solver import Solver, car, cg, cr, minares, minres, minres_qlp
from .spectral import eigenpair, lanczos, null_space, null_vector, singular_triplet

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Solver",
    "Status",
    "car",
    "cg",
    "cr",
    "eigenpair",
    "lanczos",
    "minares",
    "minres",
    "minres_qlp",
    "null_space",
    "null_vector",
    "plot_history",
    "singular_triplet",
]
