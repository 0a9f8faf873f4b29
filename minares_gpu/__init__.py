"""Fast, verified solvers for symmetric systems that may be indefinite, singular or inconsistent.

The public interface is what this module exports, and `minares_gpu.gallery`. Every other module is internal.
"""

from typing import Any

from .plot import plot_history
from .pseudoinverse import pinv
from .result import ConvergenceError, ConvergenceWarning, Result, Status
from .solver import Solver, car, cg, cr, minares, minres, minres_qlp
from .spectral import eigenpair, lanczos, null_space, null_vector, singular_triplet

__version__ = "0.2.0"

__all__ = [
    "ConvergenceError",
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
    "pinv",
    "plot_history",
    "singular_triplet",
]


def __getattr__(name: str) -> Any:
    if name != "gallery":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import importlib

    return importlib.import_module(f"{__name__}.gallery")  # it needs SciPy, which is slow to import
