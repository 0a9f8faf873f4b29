"""The user's own M: a matrix, an operator, a function or a PyAMG hierarchy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..engines.schedule import schedule_operator
from ..operators.distributed import operator_on
from ..operators.operator import Operator, is_hierarchy, normalise, simplify
from ..operators.probe import Probe
from ..operators.symmetry import require_hermitian_entries
from .amg.from_pyamg import from_pyamg
from .protocol import Preconditioner, SetUp, Traits


class UserPreconditioner(Preconditioner):
    """`projected` puts an operator between two projections that remove the known null space."""

    name = "user"

    def __init__(self, given: Any, check: bool, projected: Callable[[Operator], Operator]) -> None:
        self._given, self._check, self._projected = given, check, projected

    def set_up(self, setup: SetUp) -> None:
        given, space = self._given, setup.matrix.space
        if is_hierarchy(given):
            if space.comm.distributed:
                raise TypeError('A PyAMG hierarchy is the whole matrix\'s. With comm=, use M="amg".')
            if space.library in ("numpy", "cupy") and given.levels[0].A.dtype.kind != "c":
                schedule, exponent = from_pyamg(given, space)
                return self.install_inverse(schedule_operator(schedule, space), exponent)
            given = given.aspreconditioner()
        M = simplify(operator_on("M", normalise("M", given), space), space)
        if self._check and M.diagonal is None:
            self.asymmetries = Probe(space).require_hermitian(self._projected(M), require_hermitian_entries)
        self.traits = Traits(sound_on_nullspace=M.diagonal is not None)
        self.install(setup.matrix, M, 0, self._projected)
