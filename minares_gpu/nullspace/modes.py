"""Null vectors at no cost: a preconditioner's modes that pass the null-vector test on a connected body."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.libraries import Array, is_sparse, library_of, to_host
from ..core.space import Space
from ..core.thresholds import MAX_DEFLATED
from ..operators.arrays import as_columns, conform
from ..operators.operator import diagonal_of
from ..sparse.bsr import Bsr, as_indices
from ..sparse.orthonormal import orthonormal_on_groups
from ..sparse.segments import bounds_of, sum_by_label
from .components import local_components
from .context import SolveContext
from .deflation import Deflation
from .refinement import null_parts, null_test
from .sparse_basis import SparseColumns


def checked_modes(given: Any, space: Space) -> Array:
    """The option `near_nullspace`, as real columns of doubles with peaks of 1. Zero ones are dropped."""
    with space.comm.sharing_errors():
        given = given.toarray() if is_sparse(given) else given
        if library_of(modes := as_columns("near_nullspace", given)) == "numpy" and space.library == "cupy":
            modes = space.xp.asarray(modes)
        if space.library not in ("numpy", "cupy"):
            return None  # Nothing can be set up from them.
        if modes.ndim == 2 and modes.shape[1] == space.size != modes.shape[0]:
            raise ValueError(
                f"near_nullspace has shape {modes.shape}, but needs a mode in each column. Transpose it."
            )
        dtype = np.dtype(np.complex128 if modes.dtype.kind == "c" else np.float64)
        modes = conform("near_nullspace", modes, replace(space, dtype=dtype)).astype(dtype, copy=False)
    xp, modes = space.xp, modes[:, None] if modes.ndim == 1 else modes
    space.comm.require_same(**{"near_nullspace's columns and kind": (modes.shape[1], dtype.kind)})
    modes = xp.hstack([modes.real, modes.imag]) if dtype.kind == "c" else modes
    own = to_host(abs(modes).max(axis=0)) if space.size else np.zeros(modes.shape[1])
    if not (used := np.flatnonzero(peaks := np.max(space.comm.allgather(own), axis=0))).size:
        return None
    modes = (modes if used.size == peaks.size else modes[:, xp.asarray(used)]) / xp.asarray(peaks[used])
    return to_host(modes) if space.comm.distributed else modes  # They go where the rows are.


def _verdicts(context: SolveContext, basis: Array, labels: Array, count: int) -> Array:
    """Tell for each body and each column whether the column's part on that body is a unit null vector."""
    space = context.space

    def dots(u: Array, v: Array) -> Array:
        return space.sum(sum_by_label(labels, (u.conj() * v).real, count))

    return space.xp.stack([null_parts(context, space.cast(column), dots)[0] for column in basis.T], axis=1)


def with_null_modes(context: SolveContext) -> Deflation:
    """Return the deflation with those modes as well. The ranks of a distributed matrix count as one body."""
    modes = context.preconditioner.modes
    A = context.matrix.scaled
    space = context.space
    known = context.deflation
    if modes is None or known.complete or A.csr is None:
        return known
    xp, modes = space.xp, space.xp.asarray(modes)
    count, labels = 1, xp.zeros(space.size, dtype=np.int32)
    if not space.comm.distributed:
        count, labels = local_components(A, 2 * abs(diagonal_of(A, space)))
    for _ in range(2):  # The Gram matrix squares the condition number, and a second pass mends that.
        modes = orthonormal_on_groups(modes[:, None], labels, count, space.sum)[0][:, 0]
    if space.comm.distributed:
        known = replace(known, by_components=False)
    passed = _verdicts(context, modes, labels, count)
    if (found := int(passed.sum())) <= MAX_DEFLATED:
        for body, j in zip(*(to_host(places).tolist() for places in xp.nonzero(passed)), strict=True):
            known = known.plus(context.engine.wrap(space.cast(modes[:, j] * (labels == body))))
    elif found > len(known):
        places = xp.where(passed, bounds_of(passed.ravel())[:-1].reshape(passed.shape), -1)[labels]
        indptr = xp.arange(space.size + 1, dtype=np.int32) * modes.shape[1]
        columns = Bsr((space.size, found), indptr, as_indices(places.ravel()), modes.reshape(-1, 1, 1))
        # The vectors that were known may lie in the span of the new ones, so they are added last.
        known = replace(
            known, blocks=(SparseColumns(columns.kept(columns.indices >= 0), 0, space),), basis=()
        )
        for z in context.deflation.vectors(MAX_DEFLATED):
            known = known.plus(context.engine.wrap(z))
    return known


def count_nearly_null(context: SolveContext, modes: Array) -> int:
    """Count the modes that would pass as `nullspace`, but are not null to within rounding.

    That is how the rigid-body modes of a free body look once its matrix has been written with too few digits.
    """
    engine, space, count = context.engine, context.space, 0
    with engine.scope():
        # One random combination rules them all out, as it does for any body that is held.
        weights = np.random.default_rng(0).uniform(1, 2, modes.shape[1])
        for combination in (weights, *np.eye(modes.shape[1])):
            z = engine.copy(engine.wrap(space.cast(space.xp.asarray(modes) @ space.xp.asarray(combination))))
            size = engine.normalise(z)
            is_near = size and engine.product_norm(z) <= context.matrix.null_eps**0.5 * context.matrix.norm
            if not is_near or null_test(context, z)[0]:
                if combination is weights:
                    return 0
            elif combination is not weights:
                count += 1
    return count
