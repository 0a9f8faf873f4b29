"""The facts about a solve on which `auto.plan` decides. Each is measured when it is first asked for."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..core.libraries import Array
from ..core.options import Settings
from ..operators.rows import has_rows
from ..sparse.algebra import row_peaks
from ..sparse.fusion import Doubles, fused
from .amg.multigrid import Multigrid
from .amg.nodes import find_nodes
from .auto import Candidate
from .costs import CHEAP, Demand, FactorCosts, ProblemSize
from .diagonal import Equilibration
from .direct import Direct, Shifted
from .ldl import DefiniteLdl
from .protocol import Preconditioner, SetUp
from .saddle import Saddle, has_constraints
from .table import PRECONDITIONERS

# Counting the fill is put off until this many times its least cost is at stake, since it may all be wasted.
WORTH_COUNTING = 8


@fused
def _negated(peaks: Doubles) -> Array:
    """The greatest of these is minus the least peak of a row that is not empty."""
    return np.where(peaks > 0, -peaks, -np.inf)


class MeasuredFacts:
    def __init__(self, setup: SetUp, settings: Settings) -> None:
        self._setup, self._matrix, self._space = setup, setup.matrix, setup.matrix.space
        self._settings, self.demand = settings, Demand()
        # Pivoted factors define no norm, and know no other null vectors than those of rounding.
        self._may_be_direct = settings.rcond is None and not settings.needs_definite_m

    @cached_property
    def named(self) -> Candidate | None:
        named = PRECONDITIONERS.get(self._settings.M) if isinstance(self._settings.M, str) else None
        return DefiniteLdl if named and named.traits.is_direct and not self._may_be_direct else named

    @cached_property
    def candidates(self) -> list[Candidate]:
        space, A, settings = self._space, self._matrix.given, self._settings
        if not isinstance(settings.M, str) or (self.named and not self.named.traits.is_direct):
            return []
        if not has_rows(A, space):
            return [Preconditioner]
        kinds: list[Candidate] = [] if settings.needs_m else [Preconditioner]
        if not self.named:
            kinds.append(Equilibration)
        if not self.named and all(space.comm.allgather(A.csr is not None)):
            is_saddle = settings.assume != "definite" and has_constraints(self._matrix)
            kinds += [Multigrid, *[Saddle] * is_saddle]
        if space.comm.size == 1:
            is_shiftable = self._may_be_direct and not (settings.assume or settings.lists_nullspace)
            kinds += [*[Direct] * self._may_be_direct, *[Shifted] * is_shiftable, DefiniteLdl]
        return kinds

    @cached_property
    def size(self) -> ProblemSize:
        A, space = self._matrix.given, self._space
        entries = space.comm.sum([space.size * space.total if A.csr is None else A.csr.nnz])[0]
        parts = 1 + space.is_complex
        return ProblemSize(parts * space.total, parts**2 * entries, space.library == "cupy")

    @cached_property
    def spread(self) -> float:
        A, space = self._matrix.given, self._space
        if not has_rows(A, space):
            return 1.0
        if A.csr is None and not (A.shift or space.comm.distributed):
            peaks = abs(A.matrix).max(axis=1)
        else:
            rows = self._matrix.rows("auto")
            peaks = row_peaks(rows.shifted() if rows.shift else rows.entries)
        own = (-float(_negated(peaks).max()), float(peaks.max())) if peaks.size else (math.inf, 0.0)
        lows, highs = zip(*space.comm.allgather(own), strict=True)
        return max(highs) / min(lows)

    @cached_property
    def hidden_nullity(self) -> int:
        """A free body shows its translations. Without its modes, its rotations must be found by solving."""
        may_hide = self._setup.may_float and has_rows(self._matrix.given, self._space)
        if not may_hide or self._setup.modes is not None or Saddle in self.candidates:
            return 0
        rows = self._matrix.rows("auto")
        dimensions = (
            find_nodes(rows.sample(), rows.ghosts).size if rows.entries.blocks.dtype.kind == "f" else 1
        )
        return dimensions * (dimensions - 1) // 2

    @property
    def depth(self) -> float:
        is_at_hand = self._matrix.given.csr is not None and not (
            self.size.on_gpu or self._space.comm.distributed
        )
        return mesh.depth if is_at_hand and (mesh := self._setup.factoriser.guessed) else 0.0

    def rule_out_definite(self) -> None:
        self._setup.factoriser.rule_out_definite()

    def factors(self, limit: float) -> FactorCosts | None:
        factoriser, is_dense = self._setup.factoriser, self._matrix.given.csr is None
        least = 0.0 if is_dense else self.size.least_factorisation()
        if self._space.comm.size > 1 or not has_rows(self._matrix.given, self._space) or 2 * least >= limit:
            return None
        if (
            fill := factoriser.fill(
                min(limit, CHEAP), may_count=limit > WORTH_COUNTING * least, at_stake=limit
            )
        ) is None:
            return None
        library = factoriser.libraries(fill)[0]
        product = self.size._replace(on_gpu=False).iteration()
        solve = factoriser.substitution(library, fill) + 4 * product
        return FactorCosts(factoriser.seconds(library, fill) + 20 * product, solve)
