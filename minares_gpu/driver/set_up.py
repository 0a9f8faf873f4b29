"""From the user's A and options to the context in which solves run."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .. import engines
from ..core.deadline import Deadline
from ..core.jit import compile_budget
from ..core.kept import Kept
from ..core.options import Settings
from ..core.space import Space
from ..nullspace.context import SolveContext, first_estimates
from ..nullspace.deflation import Deflation, projected
from ..nullspace.given import initial_deflation
from ..nullspace.modes import checked_modes, with_null_modes
from ..nullspace.refinement import null_test
from ..nullspace.rounding import RandomProducts
from ..operators.distributed import operator_on
from ..operators.matrix import check_matrix
from ..operators.operator import Operator, WiderOutput, is_matrix
from ..operators.rows import has_rows
from ..preconditioners.amg.multigrid import MAX_MODES
from ..preconditioners.auto import Facts
from ..preconditioners.choice import Choice, first_choice, for_new_values
from ..preconditioners.factorisation import FactorCosts
from ..preconditioners.protocol import SetUp

# Plain iterations that a solve is expected to be worth before it begins: with no M, and with a named one.
PLAIN_WORK, NAMED_WORK = 16, 250


def expected_work(settings: Settings, columns: int = 1) -> float:
    if settings.m_finds_nullspace:
        return NAMED_WORK * (1 + columns) / 2
    return columns * min(PLAIN_WORK, math.inf if settings.maxiter is None else settings.maxiter)


class Prepared(NamedTuple):
    """A finished set-up. `setup` and `facts` serve a solve that moves on to another preconditioner."""

    context: SolveContext
    choice: Choice
    setup: SetUp
    facts: Facts

    def keep(self, *, with_null_vectors: bool) -> Prepared:
        """Store the choice and the null vectors for the next set-up on the same pattern."""
        known, choice = self.context.deflation, for_new_values(self.choice, self.context.matrix)
        self.setup.kept["choice"] = choice
        if with_null_vectors:
            self.setup.kept["null vectors"] = known.dense_vectors(), known.defect
        return self._replace(choice=choice)


def _with_earlier_vectors(context: SolveContext, vectors: list[Any], defect: float) -> Deflation:
    """Deflate each earlier null vector that is still null for the new values."""
    known = context.deflation
    for z in map(context.engine.wrap, vectors):
        if null_test(context, z)[0]:
            known = known.plus(z, defect, is_found=True)
    return known


def _checked(
    given: Operator, operand: Any, settings: Settings, space: Space, deadline: Deadline, kept: Kept
) -> Prepared:
    matrix, summary = check_matrix(operand, given, settings, space)
    known, earlier = initial_deflation(matrix, summary, settings), kept.get("null vectors", ((), 0.0))
    del summary
    modes = None if settings.near_nullspace is None else checked_modes(settings.near_nullspace, space)
    if (
        modes is None
        and settings.gives_nullspace
        and settings.m_finds_nullspace
        and 1 < len(known) <= MAX_MODES
    ):
        modes = checked_modes(space.xp.stack(known.vectors(MAX_MODES), axis=1), space)
    is_named = isinstance(settings.M, str) and (settings.M != "auto" or has_rows(given, space))
    costs = FactorCosts(matrix) if is_named and space.total else None
    setup = SetUp(matrix, deadline, kept, costs, modes, may_float=len(known) > 0 and not known.complete)
    choice = first_choice(setup, facts := Facts(setup, settings), settings, partial(projected, known))

    name, preconditioner = settings.engine if space.total else "array", choice.preconditioner
    engine = engines.create(name, space, matrix.scaled, preconditioner.M, low_memory=settings.block == 1)
    spectrum, products = first_estimates(preconditioner, matrix.norm), RandomProducts(engine, matrix.shift)
    context = SolveContext(matrix, engine, preconditioner, known.on(engine), spectrum, products)
    if not (known.complete or settings.gives_nullspace) and (preconditioner.modes is not None or earlier[0]):
        with engine.running():
            context = replace(context, deflation=with_null_modes(context))
            if settings.deflates:
                context = replace(context, deflation=_with_earlier_vectors(context, *earlier))
    space.synchronise()  # A solve may run on another stream, and must not overtake the uploads.
    return Prepared(context, choice, setup, facts)


def set_up(
    operand: Any, settings: Settings, space: Space, started: float | None = None,
    kept: Kept | None = None, columns: int = 1,
) -> Prepared:  # fmt: skip
    """Check A and the null vectors, build M, and make the engine. No kernel runs before the checks pass.

    The time limit applies if the time at which a solve `started` is given.
    """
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
