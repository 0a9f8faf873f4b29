"""From the user's A, M and null space to an engine that applies them, scaled to norms near 1.

Scaling is by powers of two, so it is exact. It is what lets the methods square norms and compare them with
eps, whatever the units of the problem.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import engines
from .engines.base import Engine, Vector
from .engines.nullspace import NullSpace
from .inputs.arrays import as_array, numpy_dtype
from .inputs.jacobi import jacobi
from .inputs.null_vectors import NullVectors
from .inputs.operators import (
    Operator,
    WiderOutput,
    as_operator,
    declared_dtype,
    is_matrix,
    normalise,
    simplify,
)
from .inputs.probe import Probe
from .inputs.structure import read_structure
from .libraries import Array, is_sparse
from .margins import NULL
from .options import Settings
from .space import Space, exponent_of


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about a solve that does not depend on b's values.

    The engine applies (A - shift I) / 2**a_exponent and M / 2**m_exponent. The norms are lower bounds, of
    those scaled operators; `split_norm` is that of M^(1/2) A M^(1/2), on which the methods in effect work.
    """

    space: Space
    engine: Engine
    nullspace: NullSpace
    complete: bool = False  # whether that is the whole null space
    needs_guard: bool = False  # whether rounding or M could carry a method into it
    a_exponent: int = 0
    m_exponent: int = 0
    a_norm: float = 0.0
    m_norm: float = 1.0
    split_norm: float = 0.0
    smallest: float = math.inf  # the least nonzero magnitude in the split spectrum that has been seen
    least_row: float = math.inf  # a mean norm of the rows, in which faint ones weigh the most
    shift: float = 0.0  # its magnitude, scaled like A
    null_eps: float = 0.0  # of the precision in which A was given, which decides what is null
    doubts: tuple[str, ...] = ()  # for the message of a solve that fails


def working_dtype(A: Any, settings: Settings, *vectors: Array) -> np.dtype[Any]:
    """The promotion of A's and b's dtypes, made complex if any other input is."""
    b, *others = vectors
    dtype = np.promote_types(numpy_dtype("b", b), declared_dtype("A", A) or np.float32)
    extra = [numpy_dtype("x0", other) for other in others]
    if settings.M is not None and not isinstance(settings.M, str):
        extra.append(declared_dtype("M", normalise("M", settings.M)) or dtype)
    if settings.gives_nullspace:
        given = settings.nullspace
        extra.append(numpy_dtype("nullspace", given if is_sparse(given) else as_array("nullspace", given)))
    return np.promote_types(dtype, np.complex64) if any(other.kind == "c" for other in extra) else dtype


def operator_on(name: str, operand: Any, space: Space) -> Operator:
    """The operator of a normalised operand, on one process or across many."""
    if space.team.distributed:
        from .mpi.rows import distributed_operator

        return distributed_operator(name, operand, space)
    return as_operator(name, operand, space)


def _scale(operator: Operator, norm: float, space: Space) -> tuple[Operator, int]:
    """The operator with a norm in [1, 2), and the exponent that was taken out."""
    exponent = exponent_of(norm)
    if abs(exponent) <= 3 * space.safe_exponent // 2:
        return replace(operator, scale=2.0**-exponent), exponent

    # Near the ends of the dtype's range, the bare product of a tiny or a huge vector would be lost.
    def apply(vector: Array) -> Array:
        vector = space.scaled(vector, -exponent // 2)
        product = operator(vector) - operator.shift * vector
        return space.scaled(product, -exponent - (-exponent // 2))

    return Operator(operator.name, apply, eps=operator.eps, products=operator.products), exponent


def _null_space(settings: Settings, A: Operator, a_norm: float, space: Space) -> tuple[NullSpace, bool]:
    """What the user or the matrix tells of it, and whether that is known to be all."""
    engine = engines.plain(space, A)
    if not settings.gives_nullspace:
        blocks, complete = read_structure(A, a_norm, space) if settings.deflates else (None, False)
        return NullSpace(engine, blocks), complete and settings.rcond is None
    vectors = NullVectors(settings.nullspace, A, a_norm, settings.rcond or 0.0, space)
    # Mere rounding errors spread over all eigenvectors, and so tilt a null vector little.
    exact = vectors.defect <= NULL * max(space.team.gather(A.eps)) * a_norm
    nullspace = NullSpace(engine, vectors.blocks, defect=0.0 if exact else vectors.defect)
    for z in vectors.dense:
        nullspace = nullspace.plus(engine.wrap(z))
    return nullspace, False


def _off(nullspace: NullSpace, M: Operator) -> Operator:
    """M between two projections that remove the null space: nothing else of it is ever used."""
    if not nullspace or M.diagonal is not None:
        return M

    def project(array: Array) -> Array:
        nullspace.remove_from(y := nullspace.engine.copy(Vector(array)))
        return y.data

    return Operator(M.name, lambda v: project(M(project(v))), eps=M.eps, scale=M.scale)


def prepare(operand: Any, settings: Settings, space: Space) -> Problem:
    """Check and convert the normalised A and the options. No kernel runs until all checks have passed."""
    try:
        return _prepare(operand, settings, space)
    except WiderOutput as found:
        if space.team.distributed or is_matrix(operand):
            raise
        problem = _prepare(operand, settings, replace(space, dtype=found.dtype))
        problem.engine.A.products += 1
        return problem


def _prepare(operand: Any, settings: Settings, space: Space) -> Problem:
    probe = Probe(space)
    given = operator_on("A", operand, space)
    given.shift = settings.shift
    if not space.total:
        engine = engines.plain(space, given)
        return Problem(space, engine, NullSpace(engine))
    doubts = probe.require_hermitian(given) if settings.check else ()
    a_norm, least_row = probe.sizes(given)
    A, a_exponent = _scale(given, a_norm, space)
    a_norm = split_norm = space.ldexp(a_norm, -a_exponent)

    nullspace, complete = _null_space(settings, A, a_norm, space)

    M, m_exponent, m_norm = None, 0, 1.0
    if settings.M is not None:
        if isinstance(settings.M, str):
            M, excess = jacobi(given, operand, space)
        else:
            M, excess = simplify(operator_on("M", normalise("M", settings.M), space), space), 0
            if settings.check:
                doubts += probe.require_hermitian(_off(nullspace, M))
        m_norm = probe.norm(_off(nullspace, M))
        M, m_exponent = _scale(M, m_norm, space)
        split_norm = probe.split_norm(A, _off(nullspace, M))
        balance = max(exponent_of(split_norm), -space.safe_exponent // 2)
        M.scale *= 2.0**-balance
        split_norm = space.ldexp(split_norm, -balance)
        m_norm = space.ldexp(m_norm, -m_exponent - balance)
        m_exponent += balance - excess

    engine = engines.create(settings.engine, space, A, M, frugal=settings.block == 1)
    null_eps = max(space.team.gather(given.eps)) if settings.rcond is None else space.eps
    foreign_m = M is not None and not all(space.team.gather(M.diagonal is not None))
    return Problem(
        space,
        engine,
        nullspace.on(engine),
        complete=complete,
        needs_guard=foreign_m or null_eps > space.eps or nullspace.defect > 0,
        a_exponent=a_exponent,
        m_exponent=m_exponent,
        a_norm=a_norm,
        m_norm=m_norm,
        split_norm=split_norm,
        least_row=space.ldexp(least_row, -a_exponent),
        shift=space.ldexp(abs(settings.shift), -a_exponent),
        null_eps=null_eps,
        doubts=doubts,
    )
