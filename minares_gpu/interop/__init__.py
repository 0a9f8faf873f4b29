"""PyTorch and JAX: zero-copy views of their arrays, and derivatives. Neither is imported unless in use."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..core.libraries import library_of
from ..driver.prepared import PreparedSolver
from ..operators.operator import is_matrix
from .framework_solver import FrameworkSolver


def prepared_solver(A: Any, method: str, options: Mapping[str, Any], **internal: Any) -> PreparedSolver:
    """Return a prepared solver. Unless A is a NumPy, SciPy or CuPy matrix, it may involve PyTorch or JAX."""
    is_plain = library_of(A) in ("numpy", "cupy") and is_matrix(A)
    return (PreparedSolver if is_plain else FrameworkSolver)(A, method, options, **internal)
