"""The Lanczos process (the paper's Algorithm 1), preconditioned, and taken a block of steps at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

from ..engines.base import Engine, IterationGraph
from ..engines.scalars import Scalar
from ..engines.store import Vector
from .run import Run

# Step k: alpha_k, beta_{k+1}, and beta_k v_k. The vector is valid until the next step is asked for.
Column: TypeAlias = tuple[float, float, Vector]

# The process ends when beta falls to this many rounding errors of a product.
END = 4


def _steps(
    vectors: Sequence[tuple[Vector, ...]], engine: Engine, square: Scalar, square_old: Scalar
) -> list[Scalar]:
    """Take some steps, given the squared norms of p and p_old.

    Each returns dot(z, A z) / beta and the next squared norm.

    No pass is spent on normalising: p_k has norm beta_k, z_k = M p_k is beta_k v_k, and the factors go into
    the next product.
    """
    quotient, norm, norm_old = engine.quotient, engine.sqrt(square), engine.sqrt(square_old)
    scalars: list[Scalar] = []
    for z, p, p_old, z_new, p_new in vectors:
        dot = engine.multiply(p_new, z, quotient(1.0, norm), quotient(norm, norm_old), p_old)
        square = engine.precondition(z_new, p_new, quotient(dot, square), p)
        norm, norm_old = engine.sqrt(square), norm
        scalars += (dot, square)
    return scalars


def _vector_rotation(run: Run) -> list[tuple[Vector, ...]]:
    """The vectors of each step. One block uses them in order and the next in reverse, and so on."""
    row = [run.z, run.vector(), *(run.engine.empty() for _ in range(run.block - 1))]
    z = [row[1], *row, *row[-2::-1]]
    p = z if run.engine.M is None else [run.vector(), run.r] * (run.block + 1)
    return [(z[k], p[k], p[k - 1], z[k + 1], p[k + 1]) for k in range(1, 2 * run.block + 1)]


def lanczos(run: Run, before_overwrite: Callable[[], None] = lambda: None) -> Iterator[Column]:
    """Yield the columns of T. A beta of 0 ends the process, and is followed by columns of zeros.

    Within a block, the scalars stay with the engine. The vectors of a block all stay valid until
    `before_overwrite` is called.
    """
    engine, rotation, end = run.engine, _vector_rotation(run), END * run.eps
    stride = run.block if engine.runs_ahead else 1
    groups = [rotation[first : first + stride] for first in range(0, len(rotation), stride)]
    graphs = [(IterationGraph(partial(_steps, group), stride), group) for group in groups]
    note_alpha, note_beta = run.t.alphas.append, run.t.betas.append
    square, square_old, beta = 1.0, 0.0, 0.0  # Here beta is the entry of T above alpha.

    for taken, (graph, group) in zip(itertools.count(0, stride), itertools.cycle(graphs)):
        if not taken % run.block:
            before_overwrite()
        values = iter(engine.execute(graph, (square, square_old)))
        for vectors, dot, square_next in zip(group, values, values, strict=False):
            alpha, square, square_old = dot / (beta or 1.0), square_next, square
            beta_next = square**0.5 if 0 <= square < math.inf else run.root(square)
            if not (column := beta * beta + alpha * alpha + square) <= run.a_norm * run.a_norm:
                run.a_norm = run.root(column)
            beta = beta_next if beta_next > end * run.a_norm and beta_next > end else 0.0
            note_alpha(alpha)
            note_beta(beta)
            yield alpha, beta, vectors[0]
            while not beta:
                yield 0.0, 0.0, vectors[0]
