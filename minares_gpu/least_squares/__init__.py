"""Least squares for a rectangular matrix, as a thin layer over the symmetric solver.

`forms` holds the ways to solve the normal equations, and `refinement` corrects x on the true residual.
"""

from .interface import lstsq

__all__ = ["lstsq"]
