"""From the user's A, M and null space to an engine that applies them, scaled to norms near 1.

Scaling is by powers of two, so it is exact. It is what lets the methods square norms and compare them with
eps, whatever the units of the problem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import engines
from .engines.base import Engine
from .engines.deflated import Deflated, NullSpace
from .inputs.arrays import as_array, conform, numpy_dtype
from .inputs.jacobi import jacobi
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
from .libraries import Array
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
    nullspace: NullSpace | None
    a_exponent: int
    m_exponent: int
    a_norm: float
    m_norm: float
    split_norm: float
    shift: float  # its magnitude, scaled like A


def working_dtype(A: Any, settings: Settings, *vectors: Array) -> np.dtype[Any]:
    """The promotion of A's and b's dtypes, made complex if any other input is."""
    b, *others = vectors
    dtype = np.promote_types(numpy_dtype("b", b), declared_dtype("A", A) or np.float32)
    extra = [numpy_dtype("x0", other) for other in others]
    if settings.M is not None and not isinstance(settings.M, str):
        extra.append(declared_dtype("M", normalise("M", settings.M)) or dtype)
    if settings.nullspace is not None:
        extra.append(numpy_dtype("nullspace", as_array("nullspace", settings.nullspace)))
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


def _null_vectors(settings: Settings, A: Operator, a_norm: float, space: Space) -> list[Array]:
    """The nonzero columns of `nullspace`, scaled to norms near 1, once they are seen to be null vectors."""
    with space.team.together():
        given = as_array("nullspace", settings.nullspace)
        if given.ndim not in (1, 2):
            raise ValueError(f"nullspace must have shape (n,) or (n, k), but has shape {tuple(given.shape)}.")
        raw = [given] if given.ndim == 1 else [given[:, j] for j in range(given.shape[1])]
        columns = [conform("nullspace", column, space) for column in raw]
    space.team.require_same(**{"The number of null vectors": len(columns)})
    rounding = 100 * space.eps * A.scale * abs(A.shift)
    vectors = []
    for j, column in enumerate(columns):
        if not (peak := space.peak(column)):
            continue
        z = space.scaled(column, -exponent_of(peak))
        z = z / space.norm(z)
        residual = A.scale * space.norm(A(z) - A.shift * z)
        if not residual <= max(space.eps**0.5, settings.rcond or 0.0) * a_norm + rounding:
            raise ValueError(
                f"Column {j} of nullspace is not a null vector of A: ||Az|| / (||A|| ||z||) is about "
                f"{residual / (a_norm or 1):.1e}. Leave it out; null_vector(A) finds one if there is one."
            )
        vectors.append(z)
    if columns and not vectors and space.total:
        raise ValueError("nullspace is zero. Pass nonzero null vectors, or leave it out.")
    return vectors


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
        return Problem(space, engines.create("array", space, given, None), None, 0, 0, 0.0, 1.0, 0.0, 0.0)
    if settings.check:
        probe.require_hermitian(given, 1 / 2)
    a_norm = probe.norm(given)
    A, a_exponent = _scale(given, a_norm, space)
    a_norm = split_norm = space.ldexp(a_norm, -a_exponent)

    M, m_exponent, m_norm = None, 0, 1.0
    if settings.M is not None:
        if isinstance(settings.M, str):
            M, excess = jacobi(given, operand, space)
        else:
            M, excess = simplify(operator_on("M", normalise("M", settings.M), space), space), 0
            if settings.check:  # less strictly: a preconditioner may well be computed inexactly
                probe.require_hermitian(M, 1 / 3)
        m_norm = probe.norm(M)
        M, m_exponent = _scale(M, m_norm, space)
        split_norm = probe.split_norm(A, M)
        balance = max(exponent_of(split_norm), -space.safe_exponent // 2)
        M.scale *= 2.0**-balance
        split_norm = space.ldexp(split_norm, -balance)
        m_norm = space.ldexp(m_norm, -m_exponent - balance)
        m_exponent += balance - excess

    null_vectors = [] if settings.nullspace is None else _null_vectors(settings, A, a_norm, space)
    engine = engines.create(settings.engine, space, A, M, frugal=settings.block == 1)
    nullspace = None
    if null_vectors:
        with engine.running():
            nullspace = NullSpace(engine, null_vectors)
        if M is not None:
            engine = Deflated(engine, nullspace)
    shift = space.ldexp(abs(settings.shift), -a_exponent)
    return Problem(space, engine, nullspace, a_exponent, m_exponent, a_norm, m_norm, split_norm, shift)
