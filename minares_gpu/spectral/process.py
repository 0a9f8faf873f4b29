"""The Lanczos process with its whole basis kept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.jit import compile_budget
from ..core.mpi import communicator_of
from ..core.options import integer
from ..core.space import space_of, unit_vector
from ..driver.prepared import parse_options, working_dtype
from ..driver.set_up import set_up
from ..engines import compile_budget_for
from ..engines.base import Engine, Update
from ..engines.store import Vector
from ..methods.lanczos import END
from ..operators.arrays import as_vector, conform
from ..operators.operator import normalise


@dataclass(frozen=True, eq=False)
class Lanczos:
    """A V[:, :k] = V T, where T is (k + 1) x k, with `alpha` on its diagonal and `beta[1:]` beside it."""

    V: Any
    alpha: NDArray[Any]
    beta: NDArray[Any]


def _orthogonalise(engine: Engine, p: Vector, pairs: list[tuple[Vector, Vector]]) -> None:
    for _ in range(2):
        parts = engine.read(engine.combine((), [(v, p) for _, v in pairs]))
        engine.combine([Update(p, -part, u) for (u, _), part in zip(pairs, parts, strict=True)])


def _precondition(engine: Engine, p: Vector) -> tuple[Vector, float]:
    """M p, and p's norm in M's inner product."""
    if engine.M is None:
        return p, engine.norm(p)
    (square,) = engine.read([engine.precondition(v := engine.empty(), p)])
    if square < -engine.space.eps * engine.norm(p) * engine.norm(v):
        raise ValueError("M is not positive definite.")
    return v, abs(square) ** 0.5


def _steps(engine: Engine, p: Vector, steps: int, reorthogonalize: bool) -> tuple[list[Vector], Any, Any]:
    """The paper's Algorithm 1, on an operator with a norm near 1. Each v is M times its u."""
    space, a_norm = engine.space, 1.0
    pairs: list[tuple[Vector, Vector]] = []
    times_i: list[tuple[Vector, Vector]] = []  # Dots are real, so a complex basis is needed times i as well.
    alphas: list[float] = []
    betas: list[float] = []
    while True:
        v, beta = _precondition(engine, p)
        if not np.isfinite(beta):
            raise ValueError(f"A returned NaN or infinity at step {len(alphas)}.")
        a_norm = max(a_norm, beta)
        ended = beta <= (END * space.eps * a_norm if alphas else 0.0)
        for vector in {p, v}:
            engine.scale(vector, 0.0 if ended else 1 / beta)
        pairs.append((u := p, v))
        betas.append(0.0 if ended else beta)
        if ended or len(alphas) == steps:
            return [v for _, v in pairs], np.array(alphas, space.scalar), np.array(betas, space.scalar)
        (alpha,) = engine.read(
            [engine.multiply(p := engine.empty(), v, 1.0, beta, pairs[-2][0] if alphas else None)]
        )
        engine.combine([Update(p, -alpha, u)])
        alphas.append(alpha)
        a_norm = max(a_norm, abs(alpha))
        if reorthogonalize:
            times_i += [(engine.wrap(1j * u.data), engine.wrap(1j * v.data))] if space.is_complex else []
            _orthogonalise(engine, p, pairs + times_i)


def lanczos(
    A: Any,
    b: Any,
    steps: int,
    *,
    reorthogonalize: bool = False,
    check: bool = True,
    engine: str = "auto",
    comm: Any = None,
    M: Any = None,
) -> Lanczos:
    """Take k <= `steps` steps of the Lanczos process on a Hermitian A, starting from b.

    Parameters
    ----------
    A, b, check, engine, comm
        As for `minares`.
    steps : int
    reorthogonalize : bool
        Keep V orthonormal to working precision, at a cost that grows with the square of `steps`.
    M : matrix, operator, function or name, optional
        With a preconditioner, M A V[:, :k] = V T and V^H inv(M) V = I, and ``beta[0]`` is b's norm in M.

    Returns
    -------
    Lanczos
        ``V``, of shape (n, k + 1), in b's library; and the NumPy arrays ``alpha`` (k) and ``beta`` (k + 1),
        with ``beta[0] = ||b||``. If the Krylov space ends, so does the process: the last beta and the last
        column of V are then zero.

    Examples
    --------
    >>> process = lanczos(np.diag([1.0, 3.0]), [1.0, 1.0], steps=5)
    >>> process.alpha.round(8), process.beta.round(8)
    (array([2., 2.]), array([1.41421356, 1.        , 0.        ]))
    """
    communicator = communicator_of(comm)
    with communicator.sharing_errors():
        settings = parse_options(
            "lanczos", {"check": check, "engine": engine, "M": M}, ("check", "engine", "M")
        )
        A, b, steps = normalise("A", A), as_vector("b", b), integer("steps", steps, 0)
        dtype = working_dtype(A, settings, b)
    communicator.require_same(steps=steps, reorthogonalize=reorthogonalize, check=check, dtype=dtype.name)
    space = space_of(b, dtype, communicator)
    with space.activate(), np.errstate(all="ignore"):
        with communicator.sharing_errors():
            b = conform("b", b, space)
        context = set_up(A, replace(settings, reformulates=False, needs_definite_m=True), space).context
        space, worker = context.space, context.engine
        norm = space.norm(b)
        with compile_budget(compile_budget_for(engine, space, worker.A, steps)), worker.running():
            first = worker.copy(worker.wrap(unit_vector(space.cast(b), norm or 1.0, space)))
            basis, alpha, beta = _steps(worker, first, steps, reorthogonalize)
        m_exponent = context.preconditioner.exponent
        root, exponent = 2.0 ** (m_exponent / 2), context.matrix.exponent + m_exponent
        beta = np.append(norm * root * beta[0], np.ldexp(beta[1:], exponent))
        return Lanczos(
            root * space.xp.stack([v.data for v in basis], axis=1), np.ldexp(alpha, exponent), beta
        )
