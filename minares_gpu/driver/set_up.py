"""From the user's A and options to the context in which solves run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .. import engines
from ..core.deadline import Deadline
from ..core.jit import patience
from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..methods.spectrum import SpectralEstimates
from ..nullspace.basis import projected
from ..nullspace.context import SolveContext
from ..nullspace.given import initial_nullspace
from ..nullspace.modes import add_null_modes, checked_modes
from ..nullspace.refinement import null_test
from ..operators.distributed import operator_on
from ..operators.matrix import check_matrix
from ..operators.operator import Operator, WiderOutput, is_matrix
from ..preconditioners.amg.multigrid import MAX_MODES
from ..preconditioners.auto import chain_for
from ..preconditioners.chain import FallbackChain
from ..preconditioners.protocol import SetUp

# Plain iterations that a solve is expected to be worth before it begins: with no M, and with a named one.
PLAIN_WORK, NAMED_WORK = 16, 250


def expected_work(settings: Settings, columns: int = 1) -> float:
    if settings.m_finds_nullspace:
        return NAMED_WORK * (1 + columns) / 2
    return columns * min(PLAIN_WORK, math.inf if settings.maxiter is None else settings.maxiter)


class Kept(NamedTuple):
    """What a set-up can lend to another whose A has the same pattern. None of it is taken on trust."""

    chain: FallbackChain
    null_vectors: Sequence[Array] = ()
    defect: float = 0.0

    @classmethod
    def of(cls, context: SolveContext) -> Kept:
        basis = context.nullspace.basis[:: 1 + context.space.is_complex]
        return cls(context.chain, [z.data for z in basis], context.nullspace.defect)


class RecentSetUps:
    """The last few of a process: a training loop makes a new matrix and a new solver in each step."""

    LIMIT = 2

    def __init__(self) -> None:
        self._kept: dict[str, Kept] = {}

    def take(self, key: Any) -> Kept | None:
        return self._kept.pop(repr(key), None)

    def put(self, key: Any, context: SolveContext) -> None:
        self._kept[repr(key)] = Kept(context.chain)
        for oldest in list(self._kept)[: -self.LIMIT]:
            self._kept.pop(oldest, None)


recent_set_ups = RecentSetUps()


def _keep_null_vectors(context: SolveContext, earlier: Kept) -> None:
    """Those that pass the test for the new values too."""
    for z in map(context.engine.wrap, earlier.null_vectors):
        if null_test(context, z)[0]:
            context.nullspace = context.nullspace.plus(z, earlier.defect)


def _checked(
    given: Operator,
    operand: Any,
    settings: Settings,
    space: Space,
    deadline: Deadline,
    earlier: Kept | None,
) -> SolveContext:
    matrix, summary = check_matrix(operand, given, settings, space)
    nullspace, complete = initial_nullspace(matrix, summary, settings)
    del summary
    modes = None if settings.near_nullspace is None else checked_modes(settings.near_nullspace, space)
    if (
        modes is None
        and settings.gives_nullspace
        and settings.m_finds_nullspace
        and 1 < len(nullspace) <= MAX_MODES
    ):
        modes = checked_modes(space.xp.stack(nullspace.vectors(MAX_MODES), axis=1), space)
    setup = SetUp(matrix, deadline, modes=modes, may_float=len(nullspace) > 0 and not complete)
    chain = chain_for(setup, settings, partial(projected, nullspace), earlier.chain if earlier else None)

    name = settings.engine if space.total else "array"
    engine = engines.create(name, space, matrix.scaled, chain.current.M, low_memory=settings.block == 1)
    inexact = matrix.null_eps > space.eps or nullspace.defect > 0
    spectrum = SpectralEstimates(matrix.norm, matrix.norm, preconditioned=False)
    context = SolveContext(matrix, chain, engine, spectrum, nullspace.on(engine), complete, inexact)
    context.spectrum = context.first_estimates(matrix.norm)
    if not (complete or settings.gives_nullspace) and (
        chain.current.modes is not None or (earlier and earlier.null_vectors)
    ):
        with engine.running():
            add_null_modes(context)
            if earlier and settings.deflates:
                _keep_null_vectors(context, earlier)
    space.synchronise()  # a solve may run on another stream, and must not overtake the uploads
    return context


def set_up(
    operand: Any, settings: Settings, space: Space, started: float | None = None,
    earlier: Kept | None = None, columns: int = 1,
) -> SolveContext:  # fmt: skip
    """Check A and the null vectors, build M, and make the engine. No kernel runs before the checks pass.

    The time limit applies if the time at which a solve `started` is given.
    """
    given = operator_on("A", operand, space)
    given.shift = settings.shift
    try:
        with patience(engines.patience_for(settings.engine, space, given, expected_work(settings, columns))):
            return _checked(given, operand, settings, space, Deadline(space.comm, settings, started), earlier)
    except WiderOutput as found:
        if space.comm.distributed or is_matrix(operand):
            raise
        context = set_up(operand, settings, replace(space, dtype=found.dtype), started)
        context.engine.A.products += 1
        return context
