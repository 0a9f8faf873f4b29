"""What the runs of one call share: A, M, the spectral estimates and the deflation space."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..core.deadline import Deadline
from ..core.thresholds import LEAST_RCOND, MAX_DEFLATED
from ..engines.base import Engine
from ..engines.store import Vector
from ..methods.iterative_refinement import iterative_refinement
from ..methods.runner import Extend, Goal, Residual, Runner, RunResult
from ..methods.spectrum import SpectralEstimates
from ..operators.matrix import SystemMatrix
from ..preconditioners.chain import FallbackChain
from .basis import DeflatedEngine, DirectEngine, NullSpace
from .rounding import RandomProducts


@dataclass(eq=False)
class SolveContext:
    """Every run, for b or for a null vector, reads this and adds to it."""

    matrix: SystemMatrix
    chain: FallbackChain
    engine: Engine
    spectrum: SpectralEstimates
    nullspace: NullSpace
    complete: bool  # whether that is the whole null space
    inexact: bool  # whether the vectors with which the call began are null to less than the working precision

    def __post_init__(self) -> None:
        self.space, self.products = self.engine.space, RandomProducts(self.engine, self.matrix.shift)
        self.initial_nullspace, self._switches = self.nullspace, 0
        self.used_m = False  # whether a run has, which may have put null vectors into x

    def fork(self, engine: Engine) -> SolveContext:
        """A context for another call, which inherits the null space and what a random probe has shown."""
        seen = self.spectrum
        smallest = seen.smallest if seen.probed or self.complete else math.inf
        spectrum = replace(self.first_estimates(self.matrix.norm), smallest=smallest, probed=seen.probed)
        inexact = self.inexact or self.found > 0
        return replace(
            self, engine=engine, spectrum=spectrum, nullspace=self.nullspace.on(engine), inexact=inexact
        )

    @property
    def is_direct(self) -> bool:
        return self.chain.current.traits.is_direct

    def first_estimates(self, a_norm: float) -> SpectralEstimates:
        if self.chain.current.M is None or self.is_direct:
            return SpectralEstimates(a_norm, a_norm, preconditioned=False)
        return SpectralEstimates(a_norm, self.chain.current.split_norm, preconditioned=True)

    @property
    def found(self) -> int:
        """How many null vectors this call has found."""
        return len(self.nullspace) - len(self.initial_nullspace)

    @property
    def version(self) -> tuple[int, int, bool]:
        """When this changes, perhaps through another column, a measured residual is out of date."""
        return len(self.nullspace), self._switches, self.is_direct and self.complete

    def product_eps(self, eps: float) -> float:
        """The relative rounding error of a product, which a shift enlarges by cancellation."""
        return eps * (1 + self.matrix.shift / (self.spectrum.a_norm or math.inf))

    @property
    def least_rcond(self) -> float:
        """Below this share of the norm, rounding in the precision in which A was given hides the spectrum."""
        return LEAST_RCOND * self.product_eps(self.matrix.null_eps) * self.chain.current.rounding_gain

    def switch(self, deadline: Deadline) -> None:
        """Move to the next preconditioner, and forget the estimates that held for the last."""
        self._switches += 1
        self.chain.advance(deadline)
        self.engine.use(self.chain.current.M)
        self.spectrum = self.first_estimates(self.spectrum.a_norm)

    def deflated(self) -> Engine:
        """The engine for a method to run on: one that projects in every iteration, if that is needed.

        A right-hand side outside the null space keeps a method outside it. That fails only if the null
        vectors are inexact, as found ones are, or if M is unsound on them.
        """
        if self.is_direct:
            return DirectEngine(self.engine, self.nullspace)
        traits = self.chain.current.traits
        unsound = not traits.sound_on_nullspace or (traits.amplifies_row_rounding and self.matrix.is_uneven)
        needed = len(self.nullspace) and (self.inexact or unsound or 0 < self.found <= MAX_DEFLATED)
        return DeflatedEngine(self.engine, self.nullspace) if needed else self.engine

    def run(
        self, runner: Runner, engine: Engine, base: Vector, residual: Residual, goal: Goal,
        extend: Extend | None = None,
    ) -> RunResult:  # fmt: skip
        self.used_m |= self.engine.M is not None
        runner = runner._replace(method=iterative_refinement) if self.is_direct else runner
        return runner.run(
            engine, self.spectrum, self.product_eps(self.space.eps), base, residual, goal, extend
        )
