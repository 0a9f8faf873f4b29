"""How far x may be from A^+ b.

The first estimate is the residual over the least eigenvalue that the runs have seen. It cannot see a mode
that no run has met, so three tests look for those: of small rows, of weakly tied pieces, and a probe.
"""

from __future__ import annotations

import math
from dataclasses import replace

from ..core.libraries import Array
from ..core.thresholds import (
    DOUBTFUL,
    FLOOR,
    LARGE_ROWS_DOMINATE,
    LEAST_PROBE,
    ROW_SLACK,
    RUN_SHARE,
    SMALL_ROW_SHARE,
)
from ..engines.base import Engine, Update
from ..engines.store import Vector
from ..methods import METHODS
from ..methods.runner import Goal, unit_residual
from ..methods.spectrum import SpectralEstimates
from ..nullspace.context import SolveContext
from ..nullspace.sparse_basis import Constant
from ..result import CONVERGED, Status
from ..sparse.pieces import Pieces
from ..sparse.segments import sum_by_label
from .column import Column
from .dense_error import dense_error, is_small_and_hard
from .residuals import Iterate

PIECE_STEPS = 30


def _small_rows(context: SolveContext, iterate: Iterate) -> tuple[float, float]:
    """The error's norm, from each residual entry over its row's norm; and the least eigenvalue that suggests.

    Equations on a tiny scale can be far off while ||r|| and the Krylov space show nothing of it. Unit rows in
    a stiffness matrix have eigenvalues of their own size. Constraints beside a large Hessian have far smaller
    ones, those of a Schur complement, which two Lanczos steps from the small rows bring out.
    """
    engine, space, xp = context.engine, context.space, context.space.xp
    norms = context.products.row_norms()
    inverses = xp.where(norms > 0, 1 / norms, xp.zeros_like(norms))
    distance = iterate.residual.size * space.norm(engine.array(iterate.residual.r) * inverses)
    with engine.scope():
        v = engine.copy(engine.wrap(context.products.random().data * inverses))
        context.deflation.orthonormalise_against(v)
        (alpha,) = engine.read([engine.multiply(p := engine.empty(), v)])
        engine.combine([Update(p, -alpha, v)])
        beta = engine.normalise(p)
        (alpha_next,) = engine.read([engine.multiply(engine.empty(), p)])
    row = math.hypot(alpha, beta)
    least = min(row, abs(alpha - beta**2 / alpha_next)) if abs(alpha_next) > row else row
    return (distance * row / least, least) if least else (distance, math.inf)


def _on_pieces(context: SolveContext, r: Array, pieces: Pieces, steps: int) -> float:
    """The squared norm of the correction that is constant on each piece, from some steps of Jacobi's PCG.

    With no step, each piece moves against its ties alone, as if its neighbours stood still.
    """
    (labels, weights, ties, _), space, A = pieces, context.space, context.matrix.scaled
    r = sum_by_label(labels, r, weights.size)
    p = r / ties
    y, square, product, sign = 0 * p, float((weights * abs(p) ** 2).sum()), (r.conj() * p).real.sum(), 0.0
    for _ in range(steps):
        v = space.cast(p[labels])
        q = sum_by_label(labels, A.scale * (A(v) - A.shift * v), weights.size)
        if not (curvature := float((p.conj() * q).real.sum())) * (sign := sign or curvature) > 0:
            break
        y, r, before = y + product / curvature * p, r - product / curvature * q, product
        if not (product := (abs(r) ** 2 / ties).sum()) > 1e-6 * before:
            break
        p = r / ties + product / before * p
    return max(square, float((weights * abs(y) ** 2).sum()))


def _along_weak_pieces(context: SolveContext, iterate: Iterate, steps: int) -> float:
    r, comm = context.engine.array(iterate.residual.r), context.space.comm
    cuts = context.matrix.weak_pieces
    steps = 0 if comm.distributed else steps // max(len(cuts), 1)
    squares = max((_on_pieces(context, r, pieces, steps) for pieces in cuts), default=0.0)
    return comm.sum([squares])[0] ** 0.5 * iterate.residual.size


def _on_loose_pieces(context: SolveContext, iterate: Iterate) -> float:
    """The error on pieces whose ties are as small as A's rounding errors, so that A leaves x open there.

    Multigrid and factorisations do solve for such a piece, unless it has been taken for a null vector.
    """
    matrix, nullspace, M, norms = (
        context.matrix,
        context.deflation,
        context.preconditioner,
        iterate.measured.norms,
    )
    is_global = M.modes is not None or (isinstance(nullspace.sparse, Constant) and not nullspace.basis)
    is_in_doubt = (M.traits.leaves_slow_modes and not context.deflation.complete) or (
        nullspace and not is_global
    )
    cuts = matrix.weak_pieces if is_in_doubt and matrix.least_entry < ROW_SLACK * matrix.null_eps else []
    if not (rows := context.space.comm.sum([max((pieces.loose_rows for pieces in cuts), default=0.0)])[0]):
        return 0.0
    peak = context.space.peak(context.engine.array(iterate.x))
    return min(max(rows**0.5 * peak, norms.null_part / matrix.null_eps), norms.x)


def _rounding_of_product(context: SolveContext, x: Vector) -> Vector:
    """A vector like the rounding error of A x, row by row, outside the null space."""
    engine, random = context.engine, context.products.random
    engine.multiply(terms := engine.empty(), engine.wrap(random().data * engine.array(x)))
    noise = engine.copy(engine.wrap(random().data * engine.array(terms)), context.matrix.null_eps)
    context.deflation.remove_from(noise)
    return noise


def _preconditioned_noise(context: SolveContext, x: Vector) -> float:
    with (engine := context.deflated()).scope():
        engine.precondition(z := engine.empty(), _rounding_of_product(context, x))
        return engine.norm(z)


def _by_factors(context: SolveContext, iterate: Iterate) -> float:
    """The length of one more step of refinement, and what the tilt of the null vectors could add to it."""
    engine = context.engine
    norms = iterate.measured.norms
    with engine.scope():
        r = _rounding_of_product(context, iterate.x)
        engine.combine(
            [
                Update(
                    r,
                    iterate.residual.size,
                    iterate.residual.r,
                    0.5 * context.space.eps / context.matrix.null_eps,
                )
            ]
        )
        (step,) = context.invert([r])
        distance = engine.norm(step)
        if context.deflation.basis and context.deflation.defect:
            z = engine.zeros()
            engine.combine([Update(z, 1.0, one) for one in context.deflation.basis])
            engine.multiply(r, z)
            context.deflation.remove_from(r)
            (step,) = context.invert([r])
            distance += engine.norm(step) * norms.x
            if norms.null_part > FLOOR * norms.noise:
                (r,) = context.invert([step])
                distance += engine.norm(r) * norms.null_part
    return distance


def _least_error(engine: Engine, r: Vector, spectrum: SpectralEstimates) -> float:
    """For a residual that a run has left along its slowest modes: ||M r|| over their eigenvalue."""
    _, z, size = unit_residual(engine, r, engine.normalise(r))
    if not 0 < size < math.inf:
        return 0.0
    (rayleigh,) = engine.read([engine.multiply(image := engine.empty(), z)])
    value = unit_residual(engine, image, engine.normalise(image)).size
    if not spectrum.is_indefinite:  # the Rayleigh quotient is then the sharper bound
        value = max(abs(rayleigh), value**2 / spectrum.split_norm)
    return size * engine.norm(z) / min(value or math.inf, spectrum.smallest)


class ErrorEstimate:
    """Of the iterates of one solve. `runner` is that of the probe."""

    def __init__(self, context: SolveContext, column: Column, by_rcond: bool) -> None:
        self._system, self._context, self._monitor = column.system, context, column.monitor
        self._runner, self._column = column.runner._replace(method=METHODS["minares"]), column
        self._by_rcond = by_rcond
        self._probed = 0  # iterations so far

    def _may_miss_a_mode(self, x_norm: float) -> bool:
        """If b lies mostly in rows of large scale, a small ||r|| says little about the other rows."""
        matrix = self._context.matrix
        dominated = self._system.b_norm > LARGE_ROWS_DOMINATE * matrix.small_row_norm * x_norm
        return matrix.is_uneven and dominated and not self._context.spectrum.probed

    def _probe(self, iterate: Iterate) -> float:
        """Solve for the error itself, in no more iterations than the solve took, and return its norm.

        A slow mode that b hides makes up far more of the residual, if it matters to the error.
        """
        context, monitor, engine = self._context, self._monitor, self._context.deflated()
        allowed, size = max(monitor.iterations, LEAST_PROBE) - self._probed, iterate.residual.size
        if allowed <= 0 or not 0 < size < math.inf:
            return 0.0
        with engine.scope(), monitor.auxiliary(iterate.x, counted=False, limit=allowed):
            before, r = monitor.iterations, engine.copy(iterate.residual.r)
            residual = unit_residual(engine, r, size * engine.normalise(r))
            eps, least = context.product_eps(context.space.eps), RUN_SHARE * context.least_rcond
            goal = Goal(eps**0.5, rcond=least, least_rcond=least)
            seen = replace(context.spectrum)
            result = self._runner.run(engine, seen, eps, engine.zeros(), residual, goal)
            self._probed += monitor.iterations - before
            if result.singular or result.breakdown:
                return 0.0
            context.deflation.remove_from(result.x)
            engine.multiply(left := engine.empty(), result.x, -1.0, -size, iterate.residual.r)
            return engine.norm(result.x) + _least_error(engine, left, seen)

    def __call__(self, status: Status) -> tuple[float | None, float | None]:
        """The relative error and the condition number. `by_rcond`: r was taken for a null vector."""
        iterate, state, by_rcond = self._column.current, self._column.state, self._by_rcond
        context, b_norm, (norms, weighted, known) = self._context, self._system.b_norm, iterate.measured
        spectrum, matrix, eps = context.spectrum, context.matrix, context.space.eps
        smallest = spectrum.smallest
        if not norms.x and norms.deflated <= eps * b_norm:
            return 0.0, None
        if (
            context.is_direct
            and context.deflation.complete
            and 0 < norms.x < math.inf
            and math.isfinite(norms.r)
        ):
            return float(
                max(_by_factors(context, iterate), _on_loose_pieces(context, iterate)) / norms.x
            ), 1.0
        if not (0 < smallest < math.inf and 0 < norms.x < math.inf and math.isfinite(norms.r)):
            return None, None
        largest, root_n = max(spectrum.largest, spectrum.split_norm, smallest), context.space.total**0.5
        if status is Status.WEIGHTED_LEAST_SQUARES or (by_rcond and not state.corrected):
            return None, float(largest / smallest)  # x is not meant to be A^+ b

        # A computed residual may be small by the luck of its rounding, and that of A blurs a null vector.
        noise = norms.noise * (matrix.null_eps / eps if context.deflation else 1.0) / root_n
        looks_further = context.preconditioner.traits.leaves_slow_modes and not by_rcond
        if by_rcond:
            defect = max(state.candidate.rcond / RUN_SHARE * spectrum.a_norm, eps * spectrum.a_norm)
            distance = (defect * norms.deflated / smallest + norms.noise) / smallest
        elif known.preconditioned:
            distance = weighted.mr / smallest
            if FLOOR * noise > norms.deflated:
                moved = noise * context.preconditioner.norm  # M's norm may be far larger than is known
                if moved * root_n**2 > eps**0.5 * norms.x * smallest:
                    moved = _preconditioned_noise(context, iterate.x)
                distance += moved * max(1.0, 1 / (root_n * smallest))
            if looks_further and self._may_miss_a_mode(norms.x) and iterate.residual.size > 0:
                distance = max(distance, _small_rows(context, iterate)[0])
        else:
            distance = (norms.deflated + noise) / smallest
            if matrix.small_row_norm**2 < SMALL_ROW_SHARE * spectrum.a_norm * smallest:
                by_rows, least = _small_rows(context, iterate)
                distance, smallest = max(distance, by_rows), min(smallest, least)
        if (
            looks_further
            and iterate.residual.size > 0
            and not (spectrum.probed and context.deflation.complete)
        ):
            if (along := _along_weak_pieces(context, iterate, 0)) > distance:
                steps = min(PIECE_STEPS, self._monitor.iterations // 3)
                distance, self._probed = (
                    max(along, _along_weak_pieces(context, iterate, steps)),
                    self._probed + steps,
                )
            if status in CONVERGED and distance < DOUBTFUL * norms.x and self._may_miss_a_mode(norms.x):
                distance = max(distance, self._probe(iterate))
        is_trusted = status in CONVERGED and not by_rcond and distance < DOUBTFUL * norms.x
        if is_trusted and is_small_and_hard(context, largest / smallest):
            distance = max(distance, dense_error(context, self._system, iterate))
        distance = max(distance, _on_loose_pieces(context, iterate))
        if context.deflation.defect:
            # A tilted null vector takes a part of x with it, and lets a part of b's null component in.
            inverse = 1 / smallest
            if known.preconditioned:
                inverse = max(norms.x / b_norm, weighted.mr / (norms.deflated or 1.0) / smallest)
            distance += context.deflation.defect * inverse * (norms.x + inverse * norms.null_part)
        return float(distance / norms.x), float(largest / smallest)
