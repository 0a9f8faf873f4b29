"""The Lanczos process with its whole basis kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engines.base import Engine, Update, Vector
from ..inputs.arrays import as_vector, conform
from ..inputs.operators import normalise
from ..methods.lanczos import END
from ..mpi.team import join
from ..options import integer, parse
from ..problem import prepare, working_dtype
from ..space import space_of, unit_vector


@dataclass(frozen=True, eq=False)
class Lanczos:
    """A V[:, :k] = V T, where T is (k + 1) x k, with `alpha` on its diagonal and `beta[1:]` beside it."""

    V: Any
    alpha: NDArray[Any]
    beta: NDArray[Any]


def _orthogonalise(engine: Engine, p: Vector, basis: list[Vector]) -> None:
    for _ in range(2):
        parts = engine.read(engine.combine((), [(v, p) for v in basis]))
        engine.combine([Update(p, -part, v) for v, part in zip(basis, parts, strict=True)])


def _steps(engine: Engine, first: Vector, steps: int, reorthogonalize: bool) -> tuple[list[Vector], Any, Any]:
    """The paper's Algorithm 1, on an operator with a norm near 1."""
    space, basis = engine.space, [first]
    alphas: list[float] = []
    betas: list[float] = [0.0]
    turned: list[Vector] = []  # dots are real, so a complex basis is needed times i as well
    a_norm = 1.0
    for _ in range(steps):
        v, p = basis[-1], engine.empty()
        (alpha,) = engine.read([engine.multiply(p, v, 1.0, betas[-1], basis[-2] if alphas else None)])
        engine.combine([Update(p, -alpha, v)])
        if reorthogonalize:
            turned += [engine.wrap(1j * v.data)] if space.is_complex else []
            _orthogonalise(engine, p, basis + turned)
        beta = engine.norm(p)
        if not np.isfinite(beta):
            raise ValueError(f"A returned NaN or infinity at step {len(alphas) + 1}.")
        a_norm = max(a_norm, abs(alpha), beta)
        ended = beta <= END * space.eps * a_norm
        engine.scale(p, 0.0 if ended else 1 / beta)
        basis.append(p)
        alphas.append(alpha)
        betas.append(0.0 if ended else beta)
        if ended:
            break
    return basis, np.array(alphas, space.scalar), np.array(betas, space.scalar)


def lanczos(
    A: Any,
    b: Any,
    steps: int,
    *,
    reorthogonalize: bool = False,
    check: bool = True,
    engine: str = "auto",
    comm: Any = None,
) -> Lanczos:
    """Take k <= `steps` steps of the Lanczos process on a Hermitian A, starting from b.

    Parameters
    ----------
    A, b, check, engine, comm
        As for `minares`.
    steps : int
    reorthogonalize : bool
        Keep V orthonormal to working precision, at a cost that grows with the square of `steps`.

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
    everyone = join(comm)
    with everyone.together():
        settings = parse("lanczos", {"check": check, "engine": engine}, ("check", "engine"))
        A, b, steps = normalise("A", A), as_vector("b", b), integer("steps", steps, 0)
        dtype = working_dtype(A, settings, b)
    everyone.require_same(steps=steps, reorthogonalize=reorthogonalize, check=check, dtype=dtype.name)
    space = space_of(b, dtype, everyone)
    with space.activate(), np.errstate(all="ignore"):
        with everyone.together():
            b = conform("b", b, space)
        problem = prepare(A, settings, space)
        space, worker = problem.space, problem.engine
        norm = space.norm(b)
        with worker.running():
            first = worker.wrap(unit_vector(space.cast(b), norm or 1.0, space))
            basis, alpha, beta = _steps(worker, first, steps if norm else 0, reorthogonalize)
        alpha, beta = np.ldexp(alpha, problem.a_exponent), np.ldexp(beta, problem.a_exponent)
        beta[0] = norm
        return Lanczos(space.xp.stack([v.data for v in basis], axis=1), alpha, beta)
