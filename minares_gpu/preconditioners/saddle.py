"""M="saddle": a block-diagonal preconditioner for A = [[H, B^T], [B, -C]], with its rows in any order.

With S = C + B diag(H)^-1 B^T, it is multigrid for H and diag(S) if H is like a Laplacian, as in Stokes flow
(Silvester and Wathen). Otherwise it is diag(H) and multigrid for S, as in Darcy flow (Rusten and Winther).
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.kept import Kept
from ..core.libraries import Array
from ..core.thresholds import ROW_SLACK
from ..engines.schedule import schedule_operator
from ..operators.matrix import SystemMatrix
from ..operators.operator import diagonal_of
from ..operators.rows import Rows
from ..sparse.algebra import product, row_peaks, transposed
from ..sparse.bsr import Bsr
from .amg.cycle import Hierarchy, Level, cycle_schedule
from .amg.multigrid import multigrid_of
from .protocol import Preconditioner, SetUp, Traits, Unsuitable

SMOOTH = 0.2  # H is like a Laplacian if the sum of its entries is below this share of its trace.
# A row of B or B^T adds only to S's diagonal if it is over DENSE times the mean row, and over LONG entries.
DENSE, LONG = 10, 40
# Beside multigrid for H, diag(S) is multiplied by this, which brings M's norm nearer to the Euclidean one.
SCHUR = 6
NO_BLOCKS = (
    'M="saddle" needs constraints: rows with a zero diagonal, or with the other sign than the rest. But {}. '
    'Use M="auto".'
)


def has_constraints(matrix: SystemMatrix) -> bool:
    """Tell whether the diagonal has zeros or both signs.

    Otherwise A cannot have the blocks of a saddle point.
    """
    xp, diagonal = matrix.space.xp, diagonal_of(matrix.given, matrix.space).real - matrix.given.shift
    sizes = ROW_SLACK * matrix.null_eps * matrix.space.peak(diagonal)
    signs = (not xp.all(diagonal > sizes), not xp.all(diagonal < -sizes))
    return all(matrix.space.comm.sum(list(map(int, signs))))


def _find_constraints(A: Bsr, rows: Rows) -> tuple[Array, Array, float]:
    """Return which rows are constraints, the magnitudes of the diagonal, and the sign of H's diagonal."""
    comm, diagonal, peaks = rows.ghosts.comm, A.diagonal().real, row_peaks(A)
    signs = A.xp.sign(diagonal) * (abs(diagonal) > ROW_SLACK * rows.eps * peaks)
    is_linked = (A.xp.diff(A.indptr) > 1) | (abs(diagonal) < peaks)
    sign = math.copysign(1.0, comm.sum([float((signs * (0.01 + is_linked)).sum())])[0])
    is_constraint = (signs != sign) & (peaks > 0)
    constraints, others = comm.sum([int(is_constraint.sum()), int((signs == sign).sum())])
    if not (constraints and others):
        raise Unsuitable(
            NO_BLOCKS.format("this diagonal is all zero" if constraints else "this matrix has none")
        )
    return is_constraint, abs(diagonal * signs), sign


def _schur_complement(
    A: Bsr, rows: Rows, is_constraint: Array, inverses: Array, diagonal: Array, sign: float
) -> Rows:
    """Return the Schur complement S. `inverses` are those of H's diagonal, and `diagonal` is S's own."""
    xp, ghosts, lengths, row = A.xp, rows.ghosts, A.xp.diff(A.indptr), A.rows()
    entries, size = ghosts.comm.sum([A.nnz, A.shape[0]])
    is_short = lengths <= max(LONG, DENSE * entries / size)
    in_column = ghosts.extended(is_constraint & is_short).take(A.indices)
    Bt = replace(A, blocks=(A.data * (inverses**0.5).take(row)).reshape(-1, 1, 1))
    Bt = Bt.kept(in_column & (~is_constraint & is_short).take(row))
    gram, C = product(transposed(Bt), Bt), A.kept(in_column & (is_constraint & is_short).take(row))
    i, j, values = (
        xp.concatenate(parts)
        for parts in ((gram.rows(), C.rows()), (gram.indices, C.indices), (gram.data, -sign * C.data))
    )
    own, is_link = xp.flatnonzero(is_constraint).astype(np.int32), i != j
    i, j, values = (
        xp.concatenate(parts)
        for parts in ((i[is_link], own), (j[is_link], own), (values[is_link], diagonal[own]))
    )
    return Rows.assembled(i, j, values, ghosts)._replace(eps=rows.eps).part(is_constraint)


class Saddle(Preconditioner):
    name = "saddle"
    traits = Traits(
        leaves_slow_modes=False,
        amplifies_row_rounding=True,
        tolerates_drift=True,
        weight=2.5,
        usual_steps=250,
        steps_per_null_vector=300,
    )

    def set_up(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        matrix, rows = setup.matrix, setup.matrix.rows(self.name)
        A, ghosts, xp = rows.shifted(), rows.ghosts, rows.entries.xp
        is_constraint, sizes, sign = _find_constraints(A, rows)
        inverses = xp.where(~is_constraint & (sizes > 0), 1 / sizes, 0)

        # Rows with a zero diagonal may be linked if H has some. Those links count as C's diagonal.
        is_bare = is_constraint & (sizes == 0)
        bare_links = (A.with_values(abs(A.data)) @ ghosts.extended(1.0 * is_bare)) * is_bare
        through_h = A.with_values(abs(A.data) ** 2) @ ghosts.extended(inverses)
        if setup.is_automatic and any(ghosts.comm.allgather(bool((bare_links > 1e-8 * through_h).any()))):
            raise Unsuitable(NO_BLOCKS.format("those of this matrix are linked to each other"))
        diagonal = sizes + (through_h + bare_links) * is_constraint

        image = A @ ghosts.extended(1.0 * ~is_constraint)
        total, count = ghosts.comm.sum(
            [sign * float((image.real * inverses).sum()), int((inverses > 0).sum())]
        )
        on_h = total < SMOOTH * count or setup.modes is not None
        in_multigrid = ~is_constraint if on_h else is_constraint
        kept = setup.kept.within(self.name)
        if not xp.array_equal(kept.once("rows", lambda: in_multigrid), in_multigrid):
            kept = setup.kept[self.name] = Kept(rows=in_multigrid)
        hierarchies = []
        with suppress(Unsuitable):
            if A.blocks.dtype.kind == "c":
                raise Unsuitable
            if on_h:
                block = Rows(A, ghosts, eps=rows.eps).part(in_multigrid)
            else:
                block = _schur_complement(A, rows, is_constraint, inverses, diagonal, sign)
            del A
            modes = None if setup.modes is None else setup.modes[in_multigrid]
            (levels, order), _ = multigrid_of(
                block, modes, False, partial(setup.deadline.report, self.name), kept
            )
            places = xp.concatenate([xp.flatnonzero(in_multigrid), xp.full(1, -1)])
            hierarchies.append(Hierarchy(levels, places[:-1] if order is None else places[order]))

        diagonal = diagonal * xp.where(is_constraint, SCHUR if on_h and hierarchies else 1, 1)
        rest = xp.flatnonzero(~in_multigrid) if hierarchies else xp.arange(diagonal.size)
        weights = xp.clip(xp.where(diagonal > 0, 1 / diagonal, 1.0), 1e-30, 1e30)[rest].astype(np.float32)
        hierarchies.append(Hierarchy([Level.of_diagonal(weights)], rest))
        self.modes = 1.0 * is_constraint[:, None]  # A constant pressure is often a null vector.
        if setup.modes is not None:
            self.modes = xp.hstack([self.modes, setup.modes * ~is_constraint[:, None]])
        self.install_inverse(
            schedule_operator(cycle_schedule(hierarchies, matrix.space), matrix.space), -matrix.exponent
        )
