"""What every stage of a solve reads: A, the engine, the preconditioner, the deflation and the spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.libraries import to_host
from ..core.space import Space
from ..core.thresholds import LEAST_RCOND, MAX_DEFLATED
from ..engines.base import Engine
from ..engines.store import Vector
from ..methods.runner import Extend, Goal, Residual, Runner, RunResult
from ..methods.spectrum import SpectralEstimates
from ..operators.matrix import SystemMatrix
from ..operators.operator import diagonal_of
from ..preconditioners.protocol import Preconditioner
from .components import Components
from .deflation import DeflatedEngine, Deflation
from .rounding import RandomProducts


def first_estimates(preconditioner: Preconditioner, a_norm: float) -> SpectralEstimates:
    """Return what is known of the spectrum before any run with this preconditioner."""
    if preconditioner.M is None:
        return SpectralEstimates(a_norm, a_norm, preconditioned=False)
    return SpectralEstimates(a_norm, preconditioner.split_norm, preconditioned=True)


@dataclass(frozen=True, eq=False)
class SolveContext:
    """Runs refine `spectrum` in place, so each stage is given a `private` copy of it."""

    matrix: SystemMatrix
    engine: Engine
    preconditioner: Preconditioner
    deflation: Deflation
    spectrum: SpectralEstimates
    products: RandomProducts

    @property
    def space(self) -> Space:
        return self.engine.space

    @property
    def is_direct(self) -> bool:
        return self.preconditioner.traits.is_direct

    @property
    def components(self) -> Components | None:
        """The connected components of a sparse A. The first use is collective."""
        A, space = self.matrix.scaled, self.space
        if not all(space.comm.allgather(A.csr is not None)):
            return None
        return self.matrix.measured.once(
            "components", lambda: Components(A, 2 * abs(diagonal_of(A, space)), space)
        )

    @property
    def bodies(self) -> int:
        """The number of connected components with more than one row, and at least 1."""
        parts = self.components
        return max(parts.how_many(parts.rows > 1), 1) if parts else 1

    def private(self) -> SolveContext:
        return replace(self, spectrum=replace(self.spectrum))

    def for_call(self, engine: Engine) -> SolveContext:
        """Return the context of a new call, which inherits the deflation and what a random probe showed."""
        seen, known = self.spectrum, self.deflation
        smallest = seen.smallest if seen.probed or known.complete else math.inf
        first = first_estimates(self.preconditioner, self.matrix.norm)
        return SolveContext(
            self.matrix,
            engine,
            self.preconditioner,
            replace(known.on(engine), found=0, inexact=known.inexact or known.found > 0),
            replace(first, smallest=smallest, probed=seen.probed, inverse_norm=seen.inverse_norm),
            RandomProducts(engine, self.matrix.shift),
        )

    def product_eps(self, eps: float) -> float:
        """Return the relative rounding error of a product, which a shift enlarges by cancellation."""
        return eps * (1 + self.matrix.shift / (self.spectrum.a_norm or math.inf))

    @property
    def least_rcond(self) -> float:
        """Below this share of the norm, rounding in the precision in which A was given hides the spectrum."""
        return LEAST_RCOND * self.product_eps(self.matrix.null_eps) * self.preconditioner.rounding_gain

    def deflated(self) -> Engine:
        """Return the engine for a method to run on. It projects in every iteration, if that is needed.

        A right-hand side outside the null space keeps a method outside it. That fails only if the null
        vectors are inexact, as those found by solving are, or if M is unsound on them.
        """
        traits, known = self.preconditioner.traits, self.deflation
        unsound = not traits.sound_on_nullspace or (traits.amplifies_row_rounding and self.matrix.is_uneven)
        needed = known and (known.inexact or unsound or 0 < known.found <= MAX_DEFLATED)
        return DeflatedEngine(self.engine, known) if needed else self.engine

    def run(
        self, runner: Runner, engine: Engine, base: Vector, residual: Residual, goal: Goal,
        extend: Extend | None = None,
    ) -> RunResult:  # fmt: skip
        eps = self.product_eps(self.space.eps)
        return runner.run(engine, self.spectrum, eps, base, residual, goal, extend)

    def invert(self, vectors: list[Vector]) -> list[Vector]:
        """Apply the factors of A to some vectors in its range, and return new vectors in the range."""
        engine, space, factors = self.engine, self.space, self.preconditioner.factors
        assert factors is not None
        columns = to_host(engine.array(vectors[0])[None] if len(vectors) == 1 else engine.stack(vectors)).T
        solved = factors.solve(columns.astype(np.complex128 if space.is_complex else np.float64, copy=False))
        images = [engine.copy(engine.wrap(space.from_host(column))) for column in solved.T]
        for image in images:  # The factors magnify a vector's rounding errors along null vectors vastly.
            self.deflation.remove_from(image, twice=True)
        return images
