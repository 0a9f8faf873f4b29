"""How far x may be from A^+ b.

The error is A^+ r, plus what rounding and inexact null vectors add. It is first bounded, by the residual over
the least eigenvalue that the runs have seen. Where that bound is too large to settle the matter, the error is
measured instead, by solving for it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from ..core.thresholds import FLOOR, NULL_ROUNDINGS, ONE_DIGIT, ROW_SLACK, RUN_SHARE
from ..engines.base import Update
from ..engines.store import Vector
from ..factorisations.factors import norm
from ..methods import METHODS
from ..methods.runner import Goal, unit_residual
from ..nullspace.context import SolveContext
from ..nullspace.sparse_basis import Constant
from .column import Column

# This takes a vector in the range and an accuracy. It returns about A^+ v, and a bound of what is missing.
Solve: TypeAlias = Callable[[Vector, float], tuple[Vector, float]]

# One random vector understates a norm by more than this factor once in four times, and by
# ten times it once in 40.
CHANCE = 3


def _rounding_of_product(context: SolveContext, x: Vector, eps: float) -> Vector:
    """Return a vector like the rounding error of A x, row by row."""
    engine, random = context.engine, context.products.random
    engine.multiply(terms := engine.empty(), engine.wrap(random().data * engine.array(x)))
    return engine.copy(engine.wrap(random().data * engine.array(terms)), eps)


def _inverse_norm(context: SolveContext, column: Column) -> float:
    """Estimate ||A^+||. Under an M, the spectrum is that of M A, and only solutions tell of A's own."""
    (norms, weighted, known), smallest = column.current.measured, context.spectrum.smallest
    if not known.preconditioned:
        return 1 / smallest
    return max(
        context.spectrum.inverse_norm,
        norms.x / column.system.b_norm,
        weighted.mr / (norms.deflated or 1.0) / smallest,
    )


def _by_residual(context: SolveContext, column: Column, smallest: float) -> float:
    (norms, weighted, known), engine = column.current.measured, context.deflated()
    eps, root_n = context.space.eps, context.space.total**0.5
    # A computed residual may be small by the luck of its rounding, and the rounding of A blurs a null vector.
    noise = norms.noise * (context.matrix.null_eps / eps if context.deflation else 1.0) / root_n
    if not known.preconditioned:
        return (norms.deflated + noise) / smallest
    moved = noise * context.preconditioner.norm if FLOOR * noise > norms.deflated else 0.0
    if moved * root_n**2 > eps**0.5 * norms.x * smallest:  # M's norm may be far larger than is known.
        with engine.scope():
            context.deflation.remove_from(
                r := _rounding_of_product(context, column.current.x, context.matrix.null_eps)
            )
            engine.precondition(z := engine.empty(), r)
            moved = engine.norm(z)
    return weighted.mr / smallest + moved * max(1.0, 1 / (root_n * smallest))


def _by_factors(context: SolveContext, column: Column) -> float:
    """The factors' test solve has an error and a residual, whose ratio estimates ||A^+||_F / sqrt(n)."""
    factors, (x, residual, (norms, _, _)) = context.preconditioner.factors, column.current
    assert factors is not None
    if context.deflation.defect or not factors.leftover_residual:
        return math.inf
    scales, engine = context.space.from_host(factors.K.scales[:, 0]), context.engine
    gain = factors.once("gain", lambda: _unscaled_leftover(context)) / factors.leftover_residual
    scaled = residual.size * engine.norm(engine.wrap(scales * engine.array(residual.r)))
    noise = context.space.eps * engine.norm(engine.wrap(engine.array(x) / scales))
    return CHANCE * gain * (context.space.total**0.5 * scaled + noise) if norms.x else 0.0


def _unscaled_leftover(context: SolveContext) -> float:
    factors, engine = context.preconditioner.factors, context.engine
    assert factors is not None
    error = factors.K.scales * factors.leftover
    if not context.deflation:
        return float(norm(error))
    with engine.scope():
        return context.deflation.orthonormalise_against(
            engine.copy(engine.wrap(context.space.from_host(error[:, 0])))
        )


def bounded_error(context: SolveContext, column: Column, smallest: float) -> float:
    """Return a bound of ||x - A^+ b||, given the least eigenvalue. With factors, that value is not needed."""
    if context.is_direct:
        return _by_factors(context, column)
    norms, inverse = column.current.measured.norms, _inverse_norm(context, column)
    # An inexact null vector takes a part of x with it, and lets a part of b's null component into the range.
    by_null_vectors = context.deflation.defect * inverse * (norms.x + inverse * norms.null_part)
    return _by_residual(context, column, smallest) + by_null_vectors


def by_the_papers_rule(context: SolveContext, column: Column) -> float:
    """Return that bound for an x whose whole residual was taken for a null vector, to within rcond."""
    spectrum, norms = context.spectrum, column.current.measured.norms
    defect = max(column.state.candidate.rcond / RUN_SHARE, context.space.eps) * spectrum.a_norm
    return (defect * norms.deflated / spectrum.smallest + norms.noise) / spectrum.smallest


def left_open(context: SolveContext, column: Column) -> float:
    """Return the size of what rounding leaves undetermined in x, because it blurs the rank of A.

    That is all of x if null vectors were found by iterating, and some rows are so small that their
    eigenvalues could pass for null too. Otherwise it is x on components whose couplings are as small as the
    rounding of A's entries. Multigrid and factors do solve for such a component, unless it counts as null.
    """
    matrix, known, M = context.matrix, context.deflation, context.preconditioner
    is_found = known.defect or context.spectrum.is_singular
    if is_found and not (context.is_direct or column.monitor.settings.gives_nullspace):
        # A Schur complement has the square of its rows' share.
        share = (NULL_ROUNDINGS * context.space.eps) ** (0.5 if context.spectrum.is_indefinite else 1)
        least = share * context.spectrum.a_norm
        # The harmonic mean of the rows' norms is known already, and is at most n times the least of them.
        may_be_smaller = matrix.small_row_norm < least * context.space.total
        if may_be_smaller and context.products.least_row_norm < least:
            return column.current.measured.norms.x
    is_global = M.modes is not None or (not known.basis and [*map(type, known.blocks)] == [Constant])
    is_in_doubt = (M.traits.leaves_slow_modes and not known.is_laplacian) or (known and not is_global)
    if not (
        is_in_doubt and matrix.least_entry < ROW_SLACK * matrix.null_eps and matrix.weak_couplings.loose_rows
    ):
        return 0.0
    norms, peak = column.current.measured.norms, context.space.peak(context.engine.array(column.current.x))
    return min(max(matrix.weak_couplings.loose_rows**0.5 * peak, norms.null_part / matrix.null_eps), norms.x)


def _solver(context: SolveContext, column: Column) -> Solve:
    engine, runner = context.deflated(), column.runner._replace(method=METHODS["minares"])
    eps, spectrum = context.product_eps(context.space.eps), context.spectrum
    # A residual may pass for null only if it lies well below every eigenvalue that has been seen.
    seen = ONE_DIGIT * spectrum.smallest / max(spectrum.largest, spectrum.split_norm)
    least = min(RUN_SHARE * context.least_rcond, seen)

    def by_iterations(v: Vector, accuracy: float) -> tuple[Vector, float]:
        residual = unit_residual(engine, v, context.deflation.orthonormalise_against(v))
        if not 0 < residual.size < math.inf:
            return engine.zeros(), residual.size and math.inf
        bound = residual.size * engine.norm(residual.z) / context.spectrum.smallest
        if bound <= accuracy:
            return engine.zeros(), bound
        goal = Goal(max(accuracy / bound, eps), rcond=least, least_rcond=least)
        result = context.run(runner, engine, engine.zeros(), residual, goal)
        context.deflation.remove_from(result.x)
        # Rounding errors have a part in the null space, which stays in the residual and
        # adds nothing to A^+ v.
        return result.x, 0.0 if result.singular else bound * result.estimate / residual.size

    def by_factors(v: Vector, accuracy: float) -> tuple[Vector, float]:
        context.deflation.remove_from(v)
        return context.invert([v])[0], 0.0

    return by_factors if context.is_direct else by_iterations


def measured_error(context: SolveContext, column: Column, accuracy: float) -> float:
    """Return ||x - A^+ b|| as further solves show it, to within `accuracy`."""
    engine, known, solve = context.engine, context.deflation, _solver(context, column)
    x, residual, (norms, _, _) = column.current
    inverse, distance = 1.0 if context.is_direct else _inverse_norm(context, column), 0.0
    with engine.scope():
        # The computed residual is uncertain by its own rounding errors, so a sample of those is added.
        r = _rounding_of_product(context, x, context.space.eps / 2)
        engine.combine([Update(r, residual.size, residual.r)])
        if known.defect and norms.null_part > FLOOR * norms.noise:
            # What was taken for b's null component has the part A^+ A r in the range.
            engine.multiply(image := engine.empty(), column.system.b_minus_a(x))
            engine.multiply(image, residual.r, -residual.size, -1.0, image)
            in_range, missing = solve(image, accuracy / inverse)
            engine.combine([Update(r, 1.0, in_range)])
            distance += inverse * missing
        error, missing = solve(r, accuracy)
        distance += engine.norm(error) + missing
        if known.defect:
            # A A^+ x lies in the true range, so its part along the vectors that were
            # taken for null is an error.
            y, missing = solve(engine.copy(x), accuracy / known.defect)
            engine.multiply(image := engine.empty(), y)
            known.remove_from(kept := engine.copy(image))
            engine.combine([Update(image, -1.0, kept)])
            distance += engine.norm(image) + known.defect * missing
    return distance
