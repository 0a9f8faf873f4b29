"""The search for null vectors that b did not lead to, by further solves."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..core.libraries import Array, to_host
from ..core.thresholds import LEAST_COMPONENT, MAX_FACTORED, MAX_LISTED, MAX_STEPS, NULL_ROUNDINGS, PROGRESS
from ..engines.base import Update
from ..engines.store import Vector
from .context import SolveContext
from .refinement import Refinement, null_test

FEW = 24  # entries of a null vector that is found exactly


class NullSpaceSearch:
    """`solve(b, rtol)` deflates until b is in the range, and tells whether it got to the end.

    `finished` tells whether every such solve has.
    """

    def __init__(self, refinement: Refinement, solve: Callable[[Array, float], bool]) -> None:
        self._refinement, self._context, self._solve = refinement, refinement.context, solve
        self.finished = True

    def random_probe(self, random: Array) -> bool:
        """A random vector has a part along every eigenvector. Returns whether that gave a new null vector."""
        context, before = self._context, len(self._context.nullspace)
        context.spectrum.probed = True
        self.finished &= self._solve(random, LEAST_COMPONENT / context.space.total**0.5)
        return len(context.nullspace) > before

    def find_all(self, limit: int, draw: Callable[[], Array]) -> None:
        """Find all null vectors, or more than `limit`, from the random vectors that `draw` returns."""
        context = self._context
        while self.finished and not context.complete and len(context.nullspace) <= limit:
            context.complete = not self.random_probe(draw()) and self.finished

    def find_those_in(self, x: Vector) -> None:
        """x is of least norm once A y = x is consistent. With no M, one null vector always makes it so."""
        context = self._context
        if context.engine.M is not None:
            self.find_all(len(context.initial_nullspace) + MAX_LISTED, lambda: context.products.random().data)
        if self.finished and not context.complete:
            self.finished = self._solve(context.engine.array(x), self._refinement.angle)


def _made_exact(context: SolveContext, z: Vector) -> bool:
    """If z has few large entries, replace it by the null vector of just those columns of A.

    Rounding does not tilt that towards tiny eigenvalues. Repeated sites of a spline give such vectors.
    """
    space, engine, xp = context.space, context.engine, context.space.xp
    entries = engine.array(z)
    support = to_host(xp.flatnonzero(abs(entries) > space.eps**0.25 * space.peak(entries)))
    if support.size > FEW or space.scalar is not float:
        return False
    columns = []
    for j in support.tolist():
        engine.multiply(image := engine.empty(), engine.wrap(space.cast(xp.arange(space.size) == j)))
        columns.append(to_host(engine.array(image)))
    _, values, vectors = np.linalg.svd(np.linalg.qr(np.column_stack(columns), "r"))
    null, exact = vectors[values <= NULL_ROUNDINGS * context.matrix.null_eps * values[0]], space.zeros()
    exact[xp.asarray(support)] = space.from_host(null.conj().T @ (null @ to_host(entries)[support]))
    if not (space.norm(exact) > 0.9 and null_test(context, engine.wrap(exact))[0]):
        return False
    engine.assign(z, engine.wrap(exact))
    return True


def find_by_factors(refinement: Refinement) -> bool:
    """Find the whole null space by inverse iteration; or return False, if it is too large or unclear.

    With the factors F of a slightly shifted A, the map I - F A keeps null vectors and all but removes the
    others. So a random vector vanishes under it, unless a null vector is left, to which it then tends.
    """
    context, engine = refinement.context, refinement.context.engine
    for _ in range(MAX_FACTORED + 1):
        with engine.scope():
            random, image, step = context.products.random(), engine.empty(), engine.empty()
            z, size, last = engine.copy(random), 1.0, math.inf
            for steps in range(MAX_STEPS):
                engine.multiply(image, z)
                engine.precondition(step, image)
                engine.combine([Update(z, -1.0, step)])
                if (size := size * context.nullspace.orthonormalise_against(z)) <= LEAST_COMPONENT:
                    return True
                # This product estimates the trace of the map, which is the nullity, to within about `size`.
                if not steps and size * (engine.dot(random, z) - 2) > MAX_FACTORED:
                    return False
                is_null, defect, _ = refinement.test(z)
                is_settled, last = steps > 0 and not defect < PROGRESS * last, defect
                if steps and (refinement.sparsify(z) or (is_null and (is_settled or steps > 1))):
                    context.nullspace = context.nullspace.plus(
                        z, 0.0 if _made_exact(context, z) else context.space.eps
                    )
                    break
            else:
                return False
    return False
