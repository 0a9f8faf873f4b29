"""Iterative refinement (Wilkinson), which replaces the Krylov method under a direct factorisation."""

from __future__ import annotations

import math
from typing import Any

from ..engines.base import Update
from .run import Estimates, Run

CONTRACTION = 0.5  # a step that leaves more of the residual than this has met the rounding floor


def iterative_refinement(run: Run) -> Estimates:
    """The engine has no M, so norms are Euclidean; but it can `invert` A on its range."""
    engine: Any = run.engine
    r, correction, before, r_norm = run.r, run.vector(), math.inf, 1.0
    yield r_norm, engine.product_norm(r)
    while 0 < r_norm < CONTRACTION * before:
        engine.invert(correction, r)
        engine.combine([Update(run.x, 1.0, correction)])
        engine.multiply(r, correction, -1.0, -1.0, r)
        before, r_norm = r_norm, run.root(engine.read([engine.precondition(r, r)])[0])
        yield r_norm, engine.product_norm(r)
