"""M="amg"."""

from __future__ import annotations

from functools import partial

from ...engines.numba import numba_failure
from ...engines.schedule import schedule_operator
from ..protocol import Preconditioner, SetUp, Traits, Unsuitable
from .pairwise import OUTSIDE, mesh_ordering, pairwise_cycle


class Multigrid(Preconditioner):
    name, traits = "amg", Traits(leaves_slow_modes=False, amplifies_row_rounding=True)

    def require_suitable(self, setup: SetUp) -> None:
        setup.deadline.report(self.name, 0.0)
        self._rows = setup.matrix.host_rows(self.name)
        if failure := numba_failure():
            raise Unsuitable(f'M="amg" needs Numba, which does not work ({failure}). Use M="auto".')
        if self._rows.csr.dtype.kind == "c":
            raise Unsuitable(OUTSIDE.format("this one is complex"))

    def analyse(self, setup: SetUp) -> None:
        self._ordering = mesh_ordering(self._rows)

    def update(self, setup: SetUp) -> None:
        space, report = setup.matrix.space, partial(setup.deadline.report, self.name)
        schedule = pairwise_cycle(
            vars(self).pop("_rows"), self._ordering, space, setup.budget is not None, report
        )
        self.install_inverse(schedule_operator(schedule, space), -setup.matrix.exponent)
