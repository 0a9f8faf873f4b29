"""How far x may be from A^+ b: the residual, over the least eigenvalue that the runs have seen."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engines.base import Update
from ..margins import FAINT, RUN_SHARE
from ..result import Status
from .knowledge import Knowledge
from .outline import Outcome
from .system import Iterate


class Estimates(NamedTuple):
    error: float | None
    cond: float | None


def _faint_rows(known: Knowledge, iterate: Iterate) -> tuple[float, float]:
    """The error's norm, from each residual entry over its row's norm; and the least eigenvalue that suggests.

    Equations on a tiny scale can be far off while ||r|| and the Krylov space show nothing of it. Unit rows in
    a stiffness matrix have eigenvalues of their own size. Constraints beside a heavy Hessian have far smaller
    ones, those of a Schur complement, which two Lanczos steps from the faint rows bring out.
    """
    engine, space, xp = known.engine, known.space, known.space.xp
    norms = known.row_norms()
    inverses = xp.where(norms > 0, 1 / norms, xp.zeros_like(norms))
    distance = iterate.seen.outside * space.norm(engine.array(iterate.residual.r) * inverses)
    with engine.scope():
        v, p, q = engine.copy(engine.wrap(known.random().data * inverses)), engine.empty(), engine.empty()
        known.nullspace.purify(v)
        (alpha,) = engine.read([engine.multiply(p, v)])
        engine.combine([Update(p, -alpha, v)])
        beta = engine.normalise(p)
        (alpha_next,) = engine.read([engine.multiply(q, p)])
    row = math.hypot(alpha, beta)
    least = min(row, abs(alpha - beta**2 / alpha_next)) if abs(alpha_next) > row else row
    return (distance * row / least, least) if least else (distance, math.inf)


def estimate(known: Knowledge, outcome: Outcome, b_norm: float, by_rcond: bool) -> Estimates:
    """`by_rcond` tells that r was taken for a null vector as it stands."""
    status, iterate, course, _ = outcome
    seen, smallest, eps = iterate.seen, known.smallest, known.space.eps
    if not seen.x_norm and seen.outside <= eps * b_norm:
        return Estimates(0.0, None)
    if not (0 < smallest < math.inf and 0 < seen.x_norm < math.inf and math.isfinite(seen.r_norm)):
        return Estimates(None, None)
    largest = max(known.largest, known.split_norm, smallest)
    if status is Status.WEIGHTED_LEAST_SQUARES or (by_rcond and not course.lifted):
        return Estimates(None, float(largest / smallest))  # x is not meant to be A^+ b

    # A computed residual may be small by the luck of its rounding, and that of A blurs a null vector.
    noise = seen.noise * (known.problem.null_eps / eps if known.nullspace else 1.0) / known.space.total**0.5
    if by_rcond:
        defect = max(course.rcond / RUN_SHARE * known.a_norm, eps * known.a_norm)
        distance = (defect * seen.outside / smallest + seen.noise) / smallest
    elif seen.preconditioned:
        spread = seen.correction / seen.outside if seen.outside else known.ladder.current.norm
        distance = spread * (seen.outside + noise) / smallest
        if known.may_miss_a_mode(b_norm, seen.x_norm):
            distance = max(distance, _faint_rows(known, iterate)[0])
    else:
        distance = (seen.outside + noise) / smallest
        if known.problem.least_row**2 < FAINT * known.a_norm * smallest:
            by_rows, least = _faint_rows(known, iterate)
            distance, smallest = max(distance, by_rows), min(smallest, least)
    if known.nullspace.defect:
        # A tilted null vector takes a part of x with it, and lets a part of b's null component in.
        inverse = 1 / smallest
        if seen.preconditioned:
            inverse = max(seen.x_norm / b_norm, seen.correction / (seen.outside or 1.0) / smallest)
        distance += known.nullspace.defect * inverse * (seen.x_norm + inverse * seen.inside)
    return Estimates(float(distance / seen.x_norm), float(largest / smallest))
