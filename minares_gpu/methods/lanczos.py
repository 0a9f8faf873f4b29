"""The Lanczos process (the paper's Algorithm 1), preconditioned, and taken a block of steps at a time."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeAlias

from ..engines.base import Scalar, Vector
from .run import Run

# Step k: alpha_k, beta_{k+1}, and beta_k v_k. The vector is valid until the next step is asked for.
Column: TypeAlias = tuple[float, float, Vector]

# The process ends when beta falls to this many rounding errors of a product.
END = 4


def lanczos(run: Run, before_overwrite: Callable[[], None] = lambda: None) -> Iterator[Column]:
    """Yield the columns of T. A beta of 0 ends the process, and is followed by columns of zeros.

    No pass is spent on normalising: p_k has norm beta_k, z_k = M p_k is beta_k v_k, and the factors go into
    the next product. Within a block, the scalars stay with the engine. The vectors of a block all stay
    valid until `before_overwrite` is called.
    """
    engine = run.engine
    multiply, precondition, quotient, sqrt = (
        engine.multiply, engine.precondition, engine.quotient, engine.sqrt
    )  # fmt: skip
    ring = deque([run.z, *(run.vector() for _ in range(run.block))])
    p, p_old = run.r, ring[-1] if engine.M is None else run.vector()
    square, norm, norm_old = 1.0, 1.0, 0.0  # of p and p_old, as the engine has them
    beta = 0.0  # the entry of T above alpha
    stride = run.block if engine.runs_ahead else 1

    for taken in itertools.count(0, stride):
        if not taken % run.block:
            before_overwrite()
        vectors: list[Vector] = []
        scalars: list[Scalar] = []
        for _ in range(stride):
            z, z_new = ring[0], ring[1]
            p_new = z_new if engine.M is None else p_old
            dot = multiply(p_new, z, quotient(1.0, norm), quotient(norm, norm_old), p_old)
            square = precondition(z_new, p_new, quotient(dot, square), p)
            p, p_old, norm, norm_old = p_new, p, sqrt(square), norm
            ring.rotate(-1)
            vectors.append(z)
            scalars += (dot, square)

        values = engine.read(scalars)
        for z, dot, beta_square in zip(vectors, values[::2], values[1::2], strict=True):
            alpha, beta_next = dot / (beta or 1.0), run.root(beta_square)
            column_norm = run.root(beta * beta + alpha * alpha + beta_next * beta_next)
            if column_norm > run.a_norm:
                run.a_norm = column_norm
            if beta_next <= END * run.eps * max(run.a_norm, 1.0):
                run.t.append(alpha, 0.0)
                yield alpha, 0.0, z
                while True:
                    yield 0.0, 0.0, z
            run.t.append(alpha, beta_next)
            yield alpha, beta_next, z
            beta = beta_next
