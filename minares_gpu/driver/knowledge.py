"""What a solve has learnt of A. Its runs, and the side solves that it makes, all add to it."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from ..engines.base import Engine, Vector
from ..engines.nullspace import Deflated
from ..libraries import Array
from ..margins import DRAWS, GUARDED, LEAST_RCOND, LOPSIDED, UNEVEN
from ..preconditioners.pace import Pace
from ..problem import Problem


class Knowledge:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.engine, self.space = problem, problem.engine, problem.space
        self.nullspace, self.complete = problem.nullspace, problem.complete
        self.ladder, self.a_norm = problem.ladder, problem.a_norm  # norms are known from below
        self.split_norm = self.ladder.current.split_norm
        self.largest = 0.0  # a closer bound than `split_norm`
        self.smallest = problem.smallest  # from above: the least nonzero magnitude in the split spectrum
        self.sounded = problem.sounded
        self.used_m = self.engine.M is not None
        self._draws, self._switches, self._coherence = itertools.count(), 0, 0.0
        self.learn()

    def product_eps(self, eps: float) -> float:
        """The relative rounding error of a product, which a shift enlarges by cancellation."""
        return eps * (1 + self.problem.shift / (self.a_norm or math.inf))

    @property
    def least_rcond(self) -> float:
        return LEAST_RCOND * self.product_eps(self.problem.null_eps) * self.ladder.current.blur

    @property
    def edition(self) -> tuple[int, int]:
        """When this changes, as another column may make it, a measured residual is out of date."""
        return len(self.nullspace), self._switches

    def learn(self, split_norm: float = 0.0, a_norm: float = 0.0, smallest: float = math.inf) -> None:
        self.a_norm = max(self.a_norm, a_norm if a_norm < math.inf else 0.0)
        self.split_norm, self.smallest = max(self.split_norm, split_norm), min(self.smallest, smallest)
        if self.engine.M is None:
            self.a_norm = self.split_norm = max(self.a_norm, self.split_norm)

    def switch(self, pace: Pace) -> None:
        """Move to the next preconditioner, and forget what held for the last."""
        self._switches += 1
        self.ladder.climb(pace)
        self.engine.use(self.ladder.current.M)
        self.used_m |= self.engine.M is not None
        self.split_norm, self.largest, self.smallest = self.ladder.current.split_norm, 0.0, math.inf
        self.learn()

    @property
    def is_uneven(self) -> bool:
        return self.problem.least_row < UNEVEN * self.problem.a_norm

    def may_miss_a_mode(self, b_norm: float, x_norm: float) -> bool:
        """Whether a run could meet its tolerance without meeting the slowest modes, as of a stiff inclusion.

        That is so where heavy rows make up b, and M leaves those modes slow: a scaling does, and so does the
        shift in a factorisation. A solve with a random b ends the doubt.
        """
        leaves_them = self.ladder.current.name in ("jacobi", "equilibrate", "ldl")
        is_lopsided = self.is_uneven and b_norm > LOPSIDED * self.problem.least_row * x_norm
        return leaves_them and is_lopsided and not self.sounded

    def lasting(self, engine: Engine) -> Problem:
        """The problem on that engine, with the null space that is now known."""
        inexact = self.problem.inexact or len(self.nullspace) > len(self.problem.nullspace)
        return replace(
            self.problem,
            engine=engine,
            nullspace=self.nullspace.on(engine),
            complete=self.complete,
            inexact=inexact,
            smallest=self.smallest,
        )

    def guarded(self) -> Engine:
        """The engine for a method to run on.

        A right-hand side outside the null space keeps a method outside it. That fails only if the null
        vectors are inexact, as found ones are, or if M is unsound on them.
        """
        found = len(self.nullspace) - len(self.problem.nullspace)
        # Where rows differ vastly in scale, the rounding of the largest hides in the null space, and
        # multigrid brings it out.
        uneven = self.ladder.current.name == "amg" and self.is_uneven
        unsafe = self.problem.inexact or uneven or not self.ladder.current.trusted or 0 < found <= GUARDED
        needed = len(self.nullspace) and unsafe
        return Deflated(self.engine, self.nullspace) if needed else self.engine

    def random(self) -> Vector:
        """Entries with a variance of 1. On the host, they do not depend on how ranks share the rows."""
        space, bits = self.space, np.random.PCG64([0x4E554C, next(self._draws)])
        bits.advance(sum(space.team.gather(space.size)[: space.team.rank]) * (1 + space.is_complex))
        return self.engine.wrap(
            space.random(np.random.Generator(bits)) * (6 if space.is_complex else 12) ** 0.5
        )

    def gain(self, v: Vector) -> float:
        with self.engine.scope():
            self.engine.multiply(image := self.engine.empty(), v)
            return self.engine.norm(image)

    def row_norms(self) -> Array:
        """Estimates, from a few random products."""
        engine, squares = self.engine, 0.0
        with engine.scope():
            image = engine.empty()
            for _ in range(DRAWS):
                engine.multiply(image, self.random())
                squares = squares + self.space.xp.abs(engine.array(image)) ** 2
        return (squares / DRAWS) ** 0.5

    def coherence(self) -> float:
        """By how much |A| |v| exceeds `magnitude` at least, because rows are long and their terms add up.

        That is so in a covariance or a kernel matrix, whose norm is far above that of any row.
        """
        if not self._coherence:
            self._coherence = max(1.0, self.a_norm / (self.space.peak(self.row_norms()) or math.inf))
        return self._coherence

    def magnitude(self, v: Vector, draws: int = DRAWS) -> float:
        """How large the terms of A v are before they cancel; eps times that is the product's rounding error.

        Random weights keep them from cancelling, on any kind of operator. If only a few entries of v count,
        they may cancel all the same, by luck; hence the `draws`.
        """
        engine = self.engine
        weighted = (engine.wrap(self.random().data * engine.array(v)) for _ in range(draws))
        return max(map(self.gain, weighted)) + self.problem.shift * engine.norm(v)
