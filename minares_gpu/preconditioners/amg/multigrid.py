"""M="amg": pairwise aggregation for matrices like a Laplacian, and smoothed aggregation for systems."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...core.jit import attempt
from ...core.kept import Kept
from ...core.libraries import Array
from ...core.thresholds import ROW_SLACK
from ...engines.schedule import schedule_operator
from ...operators.rows import Rows, Sample
from ...sparse.segments import segment_sum
from ..protocol import Preconditioner, SetUp, Traits, Unsuitable
from .cycle import Hierarchy, cycle_schedule
from .grid import Grid, HierarchySetUp
from .hierarchy import levels_of
from .nodes import find_nodes, grid_of_nodes
from .sequential.levels import sequential_hierarchy
from .strength import OUTSIDE

MAX_MODES = 12  # More modes would make the coarse levels larger than the finest.


def _oriented(rows: Rows, sample: Sample) -> Rows:
    """Return the rows with the sign that makes their diagonal positive."""
    comm, A = rows.ghosts.comm, rows.entries
    signs = np.sign(sample.values[sample.own == sample.columns]).sum()
    scale = math.copysign(rows.scale, comm.sum([float(signs)])[0] or -rows.shift or 1.0)
    if scale * rows.shift > 0:
        # A shift into the spectrum is turned round, as is usual for Helmholtz's equation.
        sums, sizes = segment_sum(A.data, A.indptr) - rows.shift, segment_sum(abs(A.data), A.indptr)
        if any(comm.allgather(bool((scale * sums < -ROW_SLACK * rows.eps * abs(scale) * sizes).any()))):
            return rows._replace(scale=scale, shift=-rows.shift)
    return rows._replace(scale=scale)


def multigrid_of(
    rows: Rows, modes: Array, strict: bool, report: Callable[[float], None], kept: Kept
) -> tuple[Hierarchy, Array]:
    """The hierarchy of a matrix or of a diagonal block, and the near-null vectors that it has used.

    If `strict`, a doubtful matrix is refused. `report` is told the share of the set-up that is done. The
    nodes, orders and aggregates are put in `kept`, and taken from there for new values on the same pattern.
    """
    setup = HierarchySetUp(strict, report, kept)
    if rows.entries.blocks.dtype.kind == "c":
        raise Unsuitable(OUTSIDE.format("this one is complex"))
    ghosts, xp, sample = rows.ghosts, rows.entries.xp, rows.sample()
    rows, nodes = _oriented(rows, sample), setup.kept.once("nodes", partial(find_nodes, sample, ghosts))
    if nodes.size > 1 and (modes is None or modes.shape[1] < nodes.size):
        modes = xp.hstack([nodes.translations(ghosts, xp), *([] if modes is None else [modes])])
    if modes is not None:
        grid, order = grid_of_nodes(rows, nodes, modes[:, :MAX_MODES])
        return Hierarchy(levels_of(grid, rows.eps, setup), order), modes
    if xp is np and (found := attempt(lambda: sequential_hierarchy(rows, setup))):
        return found, None
    return Hierarchy(levels_of(Grid.of_links(rows), rows.eps, setup, for_gpu=xp is not np)), None


class Multigrid(Preconditioner):
    name = "amg"
    traits = Traits(
        leaves_slow_modes=False,
        amplifies_row_rounding=True,
        tolerates_drift=True,
        weight=4.0,
        usual_steps=50,
        steps_per_null_vector=80,
    )

    def set_up(self, setup: SetUp) -> None:
        matrix, report = setup.matrix, partial(setup.deadline.report, self.name)
        report(0.0)
        hierarchy, self.modes = multigrid_of(
            matrix.rows(self.name), setup.modes, setup.is_automatic, report, setup.kept.within(self.name)
        )
        self.install_inverse(
            schedule_operator(cycle_schedule([hierarchy], matrix.space), matrix.space), -matrix.exponent
        )
