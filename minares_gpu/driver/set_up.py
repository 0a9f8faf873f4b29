"""From the user's A and options to the context in which solves run."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .. import engines
from ..core.blas import load_early
from ..core.deadline import Deadline
from ..core.jit import compile_budget
from ..core.kept import Kept
from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..factorisations.factors import Factoriser
from ..methods.spectrum import SpectralEstimates
from ..nullspace.context import SolveContext, first_estimates
from ..nullspace.deflation import Deflation, projected
from ..nullspace.given import initial_deflation
from ..nullspace.modes import checked_modes, count_nearly_null, with_null_modes
from ..nullspace.refinement import null_test
from ..nullspace.rounding import RandomProducts
from ..operators.distributed import operator_on
from ..operators.matrix import check_matrix
from ..operators.operator import Operator, WiderOutput, is_matrix
from ..preconditioners.amg.multigrid import MAX_MODES
from ..preconditioners.choice import Choice, first_choice, for_new_values
from ..preconditioners.facts import MeasuredFacts
from ..preconditioners.protocol import SetUp
from .status import Evidence

# Before it begins, a solve is expected to be worth so many plain iterations, with no M and with a named one.
PLAIN_WORK, NAMED_WORK = 16, 250


def expected_work(settings: Settings, columns: int = 1) -> float:
    if settings.m_finds_nullspace:
        return NAMED_WORK * (1 + columns) / 2
    return columns * min(PLAIN_WORK, math.inf if settings.maxiter is None else settings.maxiter)


class Witness(NamedTuple):
    """What a probe has shown, and what tells whether that still holds for other values of A."""

    y: Array  # This is the probe's solution, which is rich in A's slowest modes.
    quotient: float  # This is y^H A y.
    nonzeros: int
    nullity: int
    spectrum: SpectralEstimates
    cycle: Any  # The probe was made with this preconditioner.

    @classmethod
    def of(cls, context: SolveContext, y: Array) -> Witness:
        engine, space, csr = context.engine, context.space, context.matrix.given.csr
        with engine.scope():
            (quotient,) = engine.read([engine.multiply(engine.empty(), engine.wrap(y))])
        nonzeros = int(space.comm.sum([0 if csr is None else int(space.xp.count_nonzero(csr.data))])[0])
        return cls(y, quotient, nonzeros, len(context.deflation), context.spectrum, context.preconditioner)

    def holds_for(self, context: SolveContext) -> bool:
        """The cycle is kept only while the diagonal drifts little.

        No link may be cut, nor a slow mode slowed.
        """
        if context.preconditioner is not self.cycle:
            return False
        now = Witness.of(context, self.y)
        return now[2:4] == self[2:4] and abs(now.quotient - self.quotient) <= abs(self.quotient) / 2


class Prepared(NamedTuple):
    """A finished set-up. The last fields serve a solve that moves on to another preconditioner."""

    context: SolveContext
    choice: Choice
    evidence: Evidence
    setup: SetUp
    facts: MeasuredFacts
    exact: Deflation  # These null vectors were given or read off the matrix, and not found by solving.

    def keep(self, *, with_null_vectors: bool) -> Prepared:
        """Store the choice and the null vectors for the next set-up on the same pattern."""
        known, choice = self.context.deflation, for_new_values(self.choice, self.context.matrix)
        self.setup.kept["choice"] = choice
        if with_null_vectors:
            self.setup.kept["null vectors"] = known.dense_vectors(), known.defect
        return self._replace(choice=choice)


def _with_earlier_vectors(context: SolveContext, vectors: list[Array], defect: float) -> Deflation:
    """Deflate each earlier null vector that is still null for the new values."""
    known = context.deflation
    for z in map(context.engine.wrap, vectors):
        if null_test(context, z)[0]:
            known = known.plus(z, defect, is_found=True)
    return known


def _with_what_is_known(context: SolveContext, settings: Settings, kept: Kept) -> SolveContext:
    """Add the modes and the earlier null vectors that are null now, and what an earlier probe showed."""
    if not (context.deflation.complete or settings.gives_nullspace or settings.assume):
        context = replace(context, deflation=with_null_modes(context))
        if settings.deflates and not context.is_direct and "null vectors" in kept:
            context = replace(context, deflation=_with_earlier_vectors(context, *kept["null vectors"]))
    if settings.xtol is None and (witness := kept.get("witness")) and witness.holds_for(context):
        spectrum = replace(witness.spectrum, a_norm=context.spectrum.a_norm)
        context = replace(context, deflation=replace(context.deflation, complete=True), spectrum=spectrum)
    else:
        kept.pop("witness", None)
    return context


def _checked(
    given: Operator, operand: Any, settings: Settings, space: Space, deadline: Deadline, kept: Kept
) -> Prepared:
    matrix, summary = check_matrix(operand, given, settings, space)
    known = initial_deflation(matrix, summary, settings)
    del summary
    modes = None if settings.near_nullspace is None else checked_modes(settings.near_nullspace, space)
    if (
        modes is None
        and settings.gives_nullspace
        and settings.m_finds_nullspace
        and 1 < len(known) <= MAX_MODES
    ):
        modes = checked_modes(space.xp.stack(known.vectors(MAX_MODES), axis=1), space)
    setup = SetUp(
        matrix, deadline, kept, Factoriser(matrix, kept, settings.library, settings.is_real_form), modes,
        may_float=bool(known) and not known.complete, is_nonsingular=bool(settings.assume) and not known,
    )  # fmt: skip
    choice = first_choice(setup, facts := MeasuredFacts(setup, settings), settings, partial(projected, known))

    name, preconditioner = settings.engine if space.total else "array", choice.preconditioner
    engine = engines.create(name, space, matrix.scaled, preconditioner.M, low_memory=settings.block == 1)
    spectrum, products = first_estimates(preconditioner, matrix.norm), RandomProducts(engine, matrix.shift)
    context = SolveContext(matrix, engine, preconditioner, known.on(engine), spectrum, products)
    if preconditioner.modes is not None or modes is not None or "null vectors" in kept or "witness" in kept:
        with engine.running():
            context = _with_what_is_known(context, settings, kept)
            if settings.near_nullspace is not None and modes is not None and not settings.gives_nullspace:
                matrix.measured["nearly null"] = count_nearly_null(context, modes)
    space.synchronise()  # A solve may run on another stream, and must not overtake the uploads.
    return Prepared(context, choice, Evidence(), setup, facts, known)


def set_up(
    operand: Any, settings: Settings, space: Space, started: float | None = None,
    kept: Kept | None = None, columns: int = 1,
) -> Prepared:  # fmt: skip
    """Check A and the null vectors, build M, and make the engine. No kernel runs before the checks pass.

    The time limit applies if the time at which a solve `started` is given.
    """
    with space.comm.sharing_errors():
        load_early()
    given = operator_on("A", operand, space)
    given.shift = settings.shift
    try:
        with compile_budget(
            engines.compile_budget_for(settings.engine, space, given, expected_work(settings, columns))
        ):
            deadline = Deadline(space.comm, settings, started)
            return _checked(given, operand, settings, space, deadline, Kept() if kept is None else kept)
    except WiderOutput as found:
        if space.comm.distributed or is_matrix(operand):
            raise
        prepared = set_up(operand, settings, replace(space, dtype=found.dtype), started)
        prepared.context.engine.A.products += 1
        return prepared
