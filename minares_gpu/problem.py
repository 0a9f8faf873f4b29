"""From the user's A, M and null space to an engine that applies them, scaled to norms near 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from . import engines
from .engines.base import Engine
from .engines.nullspace import NullSpace
from .inputs import rows
from .inputs.arrays import as_array, numpy_dtype
from .inputs.null_vectors import NullVectors
from .inputs.operators import Operator, WiderOutput, declared_dtype, is_hierarchy, is_matrix, normalise
from .inputs.probe import NOISE, Probe
from .inputs.scaling import scaled
from .inputs.structure import Compiled, read_structure
from .libraries import Array, is_sparse, library_of, representable
from .margins import NULL
from .mpi.rows import operator_on
from .options import Settings
from .preconditioners.build import Builder
from .preconditioners.ladder import Ladder, Rung, rungs_for
from .preconditioners.pace import Pace
from .space import Space


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a solve that does not depend on b's values.

    The engine applies (A - shift I) / 2**a_exponent, and the sizes are those of that operator.
    """

    space: Space
    engine: Engine
    nullspace: NullSpace
    ladder: Ladder = field(default_factory=Ladder)
    complete: bool = False  # whether that is the whole null space
    inexact: bool = False  # whether its vectors are null to less than the working precision
    a_exponent: int = 0
    a_norm: float = 0.0  # a lower bound
    smallest: float = math.inf  # the least nonzero magnitude in the split spectrum that has been seen
    least_row: float = math.inf  # a mean norm of the rows, in which faint ones weigh the most
    shift: float = 0.0  # its magnitude
    null_eps: float = 0.0  # of the precision in which A was given, which decides what is null
    doubts: tuple[str, ...] = ()  # for the message of a solve that fails

    @property
    def sounded(self) -> bool:
        """Whether a solve with a random b has shown `smallest`, which is kept from no other."""
        return self.smallest < math.inf


def working_dtype(A: Any, settings: Settings, *vectors: Array) -> np.dtype[Any]:
    """The promotion of A's and b's dtypes, made complex if any other input is."""
    b, *others = vectors
    dtype = np.promote_types(numpy_dtype("b", b), declared_dtype("A", A) or np.float32)
    extra = [numpy_dtype("x0", other) for other in others]
    if (M := settings.M) is not None and not isinstance(M, str):
        extra.append(declared_dtype("M", normalise("M", M.levels[0].A if is_hierarchy(M) else M)) or dtype)
    if settings.gives_nullspace:
        given = settings.nullspace
        extra.append(numpy_dtype("nullspace", given if is_sparse(given) else as_array("nullspace", given)))
    dtype = np.promote_types(dtype, np.complex64) if any(other.kind == "c" for other in extra) else dtype
    return representable(dtype, library_of(b))


def _null_space(
    settings: Settings, A: Operator, a_norm: float, seen: rows.Rows | None, compiled: Compiled, space: Space
) -> tuple[NullSpace, bool]:
    """What the user or the matrix tells of it, and whether that is known to be all."""
    engine = engines.plain(space, A)
    if not settings.gives_nullspace:
        blocks, complete = (
            read_structure(A, a_norm, seen, compiled, space) if settings.deflates else (None, False)
        )
        return NullSpace(engine, blocks), complete and settings.rcond is None
    vectors = NullVectors(settings.nullspace, A, a_norm, settings.rcond or 0.0, space)
    # Mere rounding errors spread over all eigenvectors, and so tilt a null vector little.
    exact = vectors.defect <= NULL * max(space.team.gather(A.eps)) * a_norm
    nullspace = NullSpace(engine, vectors.blocks, defect=0.0 if exact else vectors.defect)
    for z in vectors.dense:
        nullspace = nullspace.plus(engine.wrap(z))
    return nullspace, False


def _ladder(builder: Builder, settings: Settings, nullspace: NullSpace, started: float | None) -> Ladder:
    if not isinstance(M := settings.M, str):
        return Ladder(None if M is None else builder.users(M, nullspace, settings.check))
    ladder = Ladder(None, builder, rungs_for(builder) if M == "auto" else [Rung(M, is_last=True)])
    ladder.climb(Pace(builder.space.team, settings, started))
    return ladder


def prepare(operand: Any, settings: Settings, space: Space, started: float | None = None) -> Problem:
    """Check and convert the normalised A and the options. No engine runs until all checks have passed.

    The time limit applies if the time at which a solve `started` is given.
    """
    try:
        return _prepare(operand, settings, space, started)
    except WiderOutput as found:
        if space.team.distributed or is_matrix(operand):
            raise
        problem = _prepare(operand, settings, replace(space, dtype=found.dtype), started)
        problem.engine.A.products += 1
        return problem


def _prepare(operand: Any, settings: Settings, space: Space, started: float | None) -> Problem:
    given = operator_on("A", operand, space)
    given.shift = settings.shift
    if not space.total:
        engine = engines.plain(space, given)
        return Problem(space, engine, NullSpace(engine))

    doubts: tuple[str, ...] = ()
    compiled, inspected = partial(engines.compiled, settings.engine, space, given), None
    if given.csr is not None and not (space.is_complex or space.team.distributed):
        inspected = compiled(lambda: rows.inspect(given, NOISE))
    if not inspected:
        probe = Probe(space)
        doubts = probe.require_hermitian(given) if settings.check else ()
    # Under the user's M, A's own sizes matter little, and an operator's products may be dear.
    steps = 1 if given.matrix is None and not isinstance(settings.M, str | None) else 2
    seen, (a_norm, least_row) = inspected or (None, probe.sizes(given, steps))
    A, exponent = scaled(given, a_norm, space)
    a_norm = space.ldexp(a_norm, -exponent)
    nullspace, complete = _null_space(settings, A, a_norm, seen, compiled, space)
    del inspected, seen
    ladder = _ladder(Builder(operand, given, A, exponent, space), settings, nullspace, started)

    engine = engines.create(settings.engine, space, A, ladder.current.M, frugal=settings.block == 1)
    null_eps = max(space.team.gather(given.eps)) if settings.rcond is None else space.eps
    return Problem(
        space,
        engine,
        nullspace.on(engine),
        ladder,
        complete=complete,
        inexact=null_eps > space.eps or nullspace.defect > 0,
        a_exponent=exponent,
        a_norm=a_norm,
        least_row=space.ldexp(least_row, -exponent),
        shift=space.ldexp(abs(settings.shift), -exponent),
        null_eps=null_eps,
        doubts=doubts + ladder.current.doubts,
    )
