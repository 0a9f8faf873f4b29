"""The null space of a factorised matrix, by inverse iteration."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..core.libraries import to_host
from ..core.thresholds import LEAST_COMPONENT, MAX_FACTORED, MAX_STEPS, NULL_ROUNDINGS, PROGRESS
from ..engines.base import Update
from ..engines.store import Vector
from .context import SolveContext
from .deflation import Deflation
from .refinement import null_test, sparsify

FEW = 24  # A null vector with at most this many large entries is found exactly, at a product for each.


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


def find_by_factors(context: SolveContext) -> Deflation | None:
    """Find the whole null space by inverse iteration; or return None, if it is too large or unclear.

    With the factors F of a slightly shifted A, the map I - F A keeps null vectors and all but removes the
    others. So a random vector vanishes under it, unless a null vector is left, to which it then tends.
    """
    engine, known, inverse = context.engine, context.deflation, context.preconditioner.inverse
    assert inverse is not None
    for _ in range(MAX_FACTORED + 1):
        with engine.scope():
            random, image = context.products.random(), engine.empty()
            z, size, last = engine.copy(random), 1.0, math.inf
            for steps in range(MAX_STEPS):
                engine.multiply(image, z)
                step = engine.wrap(inverse(engine.stack([image]))[0])
                engine.combine([Update(z, -1.0, step)])
                if (size := size * known.orthonormalise_against(z)) <= LEAST_COMPONENT:
                    return replace(known, complete=True)
                # This product estimates the trace of the map, which is the nullity, to within about `size`.
                if not steps and size * (engine.dot(random, z) - 2) > MAX_FACTORED:
                    return None
                is_null, defect, _ = null_test(context, z)
                is_settled, last = steps > 0 and not defect < PROGRESS * last, defect
                if steps and (sparsify(context, z) or (is_null and (is_settled or steps > 1))):
                    known = known.plus(
                        z, 0.0 if _made_exact(context, z) else context.space.eps, is_found=True
                    )
                    break
            else:
                return None
    return None
