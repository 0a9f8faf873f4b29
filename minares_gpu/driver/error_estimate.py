"""How far x may be from A^+ b: the residual, over the least eigenvalue that the runs have seen."""

from __future__ import annotations

import math

from ..core.thresholds import RUN_SHARE, SMALL_ROW_SHARE
from ..engines.base import Update
from ..nullspace.context import SolveContext
from ..result import Status
from .residuals import Iterate, System
from .stopping import RestartState


def _small_rows(context: SolveContext, iterate: Iterate) -> tuple[float, float]:
    """The error's norm, from each residual entry over its row's norm; and the least eigenvalue that suggests.

    Equations on a tiny scale can be far off while ||r|| and the Krylov space show nothing of it. Unit rows in
    a stiffness matrix have eigenvalues of their own size. Constraints beside a large Hessian have far smaller
    ones, those of a Schur complement, which two Lanczos steps from the small rows bring out.
    """
    engine, space, xp = context.engine, context.space, context.space.xp
    norms = context.products.row_norms()
    inverses = xp.where(norms > 0, 1 / norms, xp.zeros_like(norms))
    distance = iterate.measured.norms.deflated * space.norm(engine.array(iterate.residual.r) * inverses)
    with engine.scope():
        v = engine.copy(engine.wrap(context.products.random().data * inverses))
        context.nullspace.orthonormalise_against(v)
        (alpha,) = engine.read([engine.multiply(p := engine.empty(), v)])
        engine.combine([Update(p, -alpha, v)])
        beta = engine.normalise(p)
        (alpha_next,) = engine.read([engine.multiply(engine.empty(), p)])
    row = math.hypot(alpha, beta)
    least = min(row, abs(alpha - beta**2 / alpha_next)) if abs(alpha_next) > row else row
    return (distance * row / least, least) if least else (distance, math.inf)


def estimate_error(
    system: System, iterate: Iterate, state: RestartState, status: Status, by_rcond: bool
) -> tuple[float | None, float | None]:
    """The relative error and the condition number. `by_rcond` tells that r was taken for a null vector."""
    context, b_norm, eps, (norms, weighted, known) = (
        system.context,
        system.b_norm,
        system.space.eps,
        iterate.measured,
    )
    spectrum, matrix, smallest = context.spectrum, context.matrix, context.spectrum.smallest
    if not norms.x and norms.deflated <= eps * b_norm:
        return 0.0, None
    if not (0 < smallest < math.inf and 0 < norms.x < math.inf and math.isfinite(norms.r)):
        return None, None
    largest = max(spectrum.largest, spectrum.split_norm, smallest)
    if status is Status.WEIGHTED_LEAST_SQUARES or (by_rcond and not state.corrected):
        return None, float(largest / smallest)  # x is not meant to be A^+ b

    # A computed residual may be small by the luck of its rounding, and that of A blurs a null vector.
    noise = norms.noise * (matrix.null_eps / eps if context.nullspace else 1.0) / context.space.total**0.5
    if by_rcond:
        defect = max(state.candidate.rcond / RUN_SHARE * spectrum.a_norm, eps * spectrum.a_norm)
        distance = (defect * norms.deflated / smallest + norms.noise) / smallest
    elif known.preconditioned:
        m_norm = weighted.mr / norms.deflated if norms.deflated else context.chain.current.norm
        distance = m_norm * (norms.deflated + noise) / smallest
        if context.may_miss_a_mode(b_norm, norms.x):
            distance = max(distance, _small_rows(context, iterate)[0])
    else:
        distance = (norms.deflated + noise) / smallest
        if matrix.small_row_norm**2 < SMALL_ROW_SHARE * spectrum.a_norm * smallest:
            by_rows, least = _small_rows(context, iterate)
            distance, smallest = max(distance, by_rows), min(smallest, least)
    if context.nullspace.defect:
        # A tilted null vector takes a part of x with it, and lets a part of b's null component in.
        inverse = 1 / smallest
        if known.preconditioned:
            inverse = max(norms.x / b_norm, weighted.mr / (norms.deflated or 1.0) / smallest)
        distance += context.nullspace.defect * inverse * (norms.x + inverse * norms.null_part)
    return float(distance / norms.x), float(largest / smallest)
