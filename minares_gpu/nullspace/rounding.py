"""The rounding error of a product, measured by products with random vectors so that operators work too."""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from ..core.libraries import Array
from ..core.space import Space
from ..core.thresholds import DRAWS, NULL_ROUNDINGS, RAYLEIGH_ROUNDINGS
from ..engines.base import Engine
from ..engines.store import Vector


def is_rounding(defect: Any, rayleigh: Any, rounding: Any, space: Space) -> Any:
    """The null-vector test: of a unit z with this ||Az|| and z^H A z, given its product's rounding error.

    They are numbers, or arrays with one for each vector.
    """
    allowed = (RAYLEIGH_ROUNDINGS + NULL_ROUNDINGS / space.total**0.5) * rounding
    return (defect <= NULL_ROUNDINGS * rounding) & (rounding < np.inf) & (abs(rayleigh) <= allowed)


class RandomProducts:
    def __init__(self, engine: Engine, shift: float) -> None:
        self._engine, self._space, self._shift, self._draws = engine, engine.space, shift, itertools.count()
        self._long_row_factor = 0.0

    def random(self) -> Vector:
        """Return a vector whose entries have a variance of 1.

        On the host, it does not depend on how ranks share the rows.
        """
        space, bits = self._space, np.random.PCG64([0x4E554C, next(self._draws)])
        bits.advance(space.first * (1 + space.is_complex))
        entries = space.random(np.random.Generator(bits))
        return self._engine.wrap(entries * (6 if space.is_complex else 12) ** 0.5)

    def row_norms(self) -> Array:
        """Estimate each row's norm, from products with random vectors."""
        engine, squares = self._engine, 0.0
        with engine.scope():
            image = engine.empty()
            for _ in range(DRAWS):
                engine.multiply(image, self.random())
                squares = squares + self._space.xp.abs(engine.array(image)) ** 2
        return (squares / DRAWS) ** 0.5

    @cached_property
    def least_row_norm(self) -> float:
        """Empty rows do not count."""
        xp, norms = self._space.xp, self.row_norms()
        return 1 / (self._space.peak(xp.where(norms > 0, 1 / norms, xp.zeros_like(norms))) or 1.0)

    def magnitude(self, v: Vector, draws: int = DRAWS) -> float:
        """How large the terms of A v are before they cancel; eps times that is the product's rounding error.

        Random weights on v keep them from cancelling. If only a few entries of v count, they may cancel all
        the same, by chance; hence the `draws`.
        """
        engine = self._engine
        weighted = (engine.wrap(self.random().data * engine.array(v)) for _ in range(draws))
        return max(map(engine.product_norm, weighted)) + self._shift * engine.norm(v)

    def long_row_factor(self, a_norm: float) -> float:
        """Return ||A|| over the largest row norm.

        If long rows add up, as in a kernel matrix, |A| |v| exceeds `magnitude` by that factor.
        """
        if not self._long_row_factor:
            self._long_row_factor = max(1.0, a_norm / (self._space.peak(self.row_norms()) or math.inf))
        return self._long_row_factor
