"""Fast, verified solvers for symmetric systems that may be indefinite, singular or inconsistent.

The public interface is what this module exports, and `minares_gpu.gallery`. Every other module is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.4.0"

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "ConvergenceWarning",
    "Result",
    "Solver",
    "Status",
    "car",
    "cg",
    "cr",
    "eigenpair",
    "eigsh",
    "lanczos",
    "lstsq",
    "minares",
    "minres",
    "minres_qlp",
    "null_space",
    "null_vector",
    "pinv",
    "plot_history",
    "preconditioner",
    "rigid_body_modes",
    "singular_triplet",
]

if TYPE_CHECKING:
    from .eigen import eigsh
    from .least_squares import lstsq
    from .lending import preconditioner
    from .modes import rigid_body_modes
    from .plot import plot_history
    from .pseudoinverse import pinv
    from .result import AccuracyWarning, ConvergenceError, ConvergenceWarning, Result, Status
    from .solver import Solver, car, cg, cr, minares, minres, minres_qlp
    from .spectral import eigenpair, lanczos, null_space, null_vector, singular_triplet
else:

    def __getattr__(name: str) -> Any:
        """Names load on first use, so that the command can take charge of Ctrl-C before NumPy loads."""
        if name == "gallery":
            return importlib.import_module(".gallery", __name__)
        for module in (
            (
                "result",
                "solver",
                "pseudoinverse",
                "modes",
                "spectral",
                "eigen",
                "least_squares",
                "lending",
                "plot",
            )
            if name in __all__
            else ()
        ):
            if hasattr(home := importlib.import_module(f".{module}", __name__), name):
                return globals().setdefault(name, getattr(home, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "gallery"})
