"""From a name, or from the user's M, to an operator that an engine can apply."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..engines import numba_failure
from ..engines.base import Vector
from ..engines.nullspace import NullSpace
from ..engines.plan import ArrayProgram, Plan
from ..inputs.operators import Operator, diagonal_operator, is_hierarchy, normalise, simplify
from ..inputs.probe import Probe
from ..inputs.scaling import scaled
from ..libraries import Array, Matrix
from ..loops import HostArray
from ..mpi.rows import operator_on
from ..space import Space, exponent_of
from .diagonal import jacobi, ruiz
from .fill import Cost, fits
from .host import HostRows, Unsuitable, host_rows
from .ldl import Factors, real_form
from .pace import Pace

FLOPS_PER_SECOND = 3e9  # more than a factorisation will reach: one that could not end in time is not begun


class Preconditioner(NamedTuple):
    """The engine applies M / 2**exponent. The norms are lower bounds, for that and the scaled A."""

    name: str | None = None
    M: Operator | None = None
    exponent: int = 0
    norm: float = 1.0
    split_norm: float = 0.0  # of M^(1/2) A M^(1/2), on which the methods in effect work
    doubts: tuple[str, ...] = ()
    trusted: bool = True  # to be sound on A's null space too
    blur: float = 1.0  # by which it magnifies A's rounding errors there


def _off(nullspace: NullSpace, M: Operator) -> Operator:
    """M between two projections that remove the null space: nothing else of it is ever used."""
    if not nullspace or M.diagonal is not None:
        return M

    def project(array: Array) -> Array:
        nullspace.remove_from(y := nullspace.engine.copy(Vector(array)))
        return y.data

    return Operator(M.name, lambda v: project(M(project(v))), eps=M.eps, scale=M.scale)


@dataclass(eq=False)
class Builder:
    """`given` is A as it came, from `operand`; `A` is that over 2**exponent."""

    operand: Any
    given: Operator
    A: Operator
    exponent: int
    space: Space

    def rows(self, name: str) -> HostRows:
        return host_rows(name, self.given, self.space.ldexp(1.0, -self.exponent), self.space)

    @cached_property
    def _equilibrated(self) -> tuple[Matrix, HostArray]:
        return real_form(self.rows("ldl"))

    def _measured(
        self, name: str, M: Operator, excess: int, view: Callable[[Operator], Operator] = lambda M: M
    ) -> Preconditioner:
        """For an M of unknown size, which is 2**excess times what is meant."""
        space = self.space
        if M.diagonal is not None:  # its norm is known, so it is safe to probe once scaled
            M, exponent = scaled(M, norm := space.peak(M.diagonal), space)
            unit = Operator("M", lambda v: M.scale * M(v))
            split_norm = math.prod(Probe(space).split_norm(self.A, unit))
        else:
            norm, share = Probe(space).split_norm(self.A, view(M))
            M, exponent = scaled(M, norm, space)
            split_norm = share * space.ldexp(norm, -exponent)
        balance = max(exponent_of(split_norm), -space.safe_exponent // 2)
        M.scale *= 2.0**-balance
        exponent += balance
        return Preconditioner(
            name, M, exponent - excess, space.ldexp(norm, -exponent), space.ldexp(split_norm, -balance)
        )

    def _planned(self, plan: Plan) -> Operator:
        program = ArrayProgram(plan, self.space)
        return Operator("M", program, eps=self.space.eps, plan=plan, apply_all=program.apply_all)

    def users(self, given: Any, nullspace: NullSpace, check: bool) -> Preconditioner:
        space = self.space
        if is_hierarchy(given):
            if space.team.distributed:
                raise TypeError('A PyAMG hierarchy is the whole matrix\'s. With comm=, use M="amg".')
            if (
                space.library in ("numpy", "cupy")
                and given.levels[0].A.dtype.kind != "c"
                and not numba_failure()
            ):
                from .multigrid.borrowed import borrowed

                plan, exponent = borrowed(given, space)
                return Preconditioner("user", self._planned(plan), exponent, split_norm=0.5)
            given = given.aspreconditioner()
        M = simplify(operator_on("M", normalise("M", given), space), space)
        doubts = Probe(space).require_hermitian(_off(nullspace, M)) if check and M.diagonal is None else ()
        built = self._measured("user", M, 0, lambda M: _off(nullspace, M))
        return built._replace(doubts=doubts, trusted=M.diagonal is not None)

    def named(self, name: str | None, pace: Pace, budget: Cost | None = None) -> Preconditioner:
        """With a `budget`, the name is only a suggestion, and is held to stricter tests of suitability."""
        space = self.space
        pace.report(name, 0.0)
        if name is None:
            return Preconditioner()
        if name == "jacobi":
            return self._measured(name, *jacobi(self.given, self.operand, space))
        if name == "equilibrate":
            rows = self.rows(name)
            squares = ruiz(rows.shifted(), rows.ghosts) ** 2
            squares /= (peak := 2.0 ** exponent_of(max(space.team.gather(squares.max(initial=0)))))
            M = diagonal_operator("M", space.xp.asarray(squares.astype(space.real_dtype)), space)
            return self._measured(name, M, self.exponent - exponent_of(peak))
        # These two approximate the inverse of the scaled A, in a spectrum that reaches 1 by construction.
        if name == "amg":
            return Preconditioner(
                name, self._multigrid(pace, budget is not None), -self.exponent, split_norm=0.5
            )
        small = max(self.given.eps, np.finfo(float).eps) ** 0.5  # added to the diagonal
        M = self._factors(pace, budget, small)
        return Preconditioner(name, M, -self.exponent, split_norm=0.5, trusted=False, blur=1 / small)

    def _multigrid(self, pace: Pace, strict: bool) -> Operator:
        rows = self.rows("amg")
        if failure := numba_failure():
            raise Unsuitable(f'M="amg" needs Numba, which does not work ({failure}). Use M="auto".')
        from .multigrid.aggregation import aggregation

        return self._planned(aggregation(rows, self.space, strict, lambda share: pace.report("amg", share)))

    def _factors(self, pace: Pace, budget: Cost | None, small: float) -> Operator:
        A, scales = self._equilibrated
        if importlib.util.find_spec("qdldl") is None:
            raise Unsuitable('M="ldl" needs the package qdldl. Install it, or use M="auto".')
        if budget is not None and not fits(A, budget):
            raise Unsuitable("The factors would cost too much.")
        if (flops := FLOPS_PER_SECOND * pace.remaining()) < np.inf and not fits(
            A, Cost(min(flops, 2e9), flops)
        ):
            raise Unsuitable("The factors would take too long.") if budget else pace.overrun()
        pace.report("ldl", 0.2)
        factors = Factors(A, scales, small, self.space)
        return Operator("M", factors, eps=self.space.eps, apply_all=factors.apply_all)
