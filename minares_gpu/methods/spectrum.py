"""What the runs so far have shown of the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass
class SpectralEstimates:
    """All but `a_norm` and `inverse_norm` refer to the preconditioned matrix, M^(1/2) A M^(1/2)."""

    a_norm: float  # This is a lower bound of ||A||.
    split_norm: float  # This is a lower bound of the largest magnitude of an eigenvalue.
    preconditioned: bool
    smallest: float = math.inf  # This is an upper bound of the least nonzero magnitude of an eigenvalue.
    largest: float = 0.0  # This is a closer bound than `split_norm`, for the condition number.
    is_indefinite: bool = False
    # A solve with a random b, which meets every eigenvector, has informed the estimates.
    probed: bool = False
    inverse_norm: float = 0.0  # This is the norm of the probe's solution, which is about ||A^+||_F.
    is_plainly_indefinite: bool = False  # No rounding error could account for either sign.
    is_singular: bool = False  # The probe has led to a null vector.

    def __post_init__(self) -> None:
        self.include()

    def merge(self, other: SpectralEstimates) -> None:
        """Add what other runs with the same preconditioner have shown."""
        self.include(other.split_norm, other.a_norm, other.smallest)
        self.largest = max(self.largest, other.largest)
        self.is_indefinite |= other.is_indefinite

    def include(self, split_norm: float = 0.0, a_norm: float = 0.0, smallest: float = math.inf) -> None:
        self.a_norm = max(self.a_norm, a_norm if a_norm < math.inf else 0.0)
        self.split_norm, self.smallest = max(self.split_norm, split_norm), min(self.smallest, smallest)
        if not self.preconditioned:
            self.a_norm = self.split_norm = max(self.a_norm, self.split_norm)
