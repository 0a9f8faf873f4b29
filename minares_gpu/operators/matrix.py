"""A, once it has been checked and scaled to a norm near 1, with what the checks measured on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from ..core.options import Settings
from ..core.space import Space
from ..core.thresholds import UNEVEN
from .host_rows import HostRows, host_rows
from .operator import Operator
from .probe import NOISE, Probe
from .row_summary import RowSummary, inspect
from .scaling import scaled

# Runs some work that needs Numba; or returns None, if this solve is not worth loading or compiling it for.
Compiled: TypeAlias = Callable[[Callable[[], Any]], Any]


@dataclass(frozen=True, eq=False)
class SystemMatrix:
    """`scaled` is (A - shift I) / 2**exponent. It is what the methods see, and the norms are its own."""

    space: Space
    operand: Any  # as the user gave it
    given: Operator
    scaled: Operator
    exponent: int = 0
    norm: float = 0.0  # a lower bound
    small_row_norm: float = math.inf  # see `Sizes`
    null_eps: float = 0.0  # of the precision in which A was given, which decides what is null
    hints: tuple[str, ...] = ()  # likely causes, for the message of a solve that fails

    @cached_property
    def shift(self) -> float:
        """Its magnitude, scaled."""
        return self.space.ldexp(abs(self.given.shift), -self.exponent)

    @property
    def is_uneven(self) -> bool:
        return self.small_row_norm < UNEVEN * self.norm

    def host_rows(self, name: str) -> HostRows:
        """For the preconditioner of that name."""
        return host_rows(name, self.given, self.space.ldexp(1.0, -self.exponent), self.space)


def check_matrix(
    operand: Any, given: Operator, settings: Settings, space: Space, compiled: Compiled
) -> tuple[SystemMatrix, RowSummary | None]:
    """Raise unless A is finite and Hermitian. The summary of its rows is returned if it came for free."""
    if not space.total:
        return SystemMatrix(space, operand, given, given), None
    hints: tuple[str, ...] = ()
    inspected = None
    if given.csr is not None and not (space.is_complex or space.comm.distributed):
        inspected = compiled(lambda: inspect(given, NOISE))
    if not inspected:
        probe = Probe(space)
        hints = probe.require_hermitian(given) if settings.check else ()
    # Under the user's M, A's own sizes matter little, and an operator's products may be expensive.
    steps = 1 if given.matrix is None and not isinstance(settings.M, str | None) else 2
    summary, sizes = inspected or (None, probe.sizes(given, steps))
    A, exponent = scaled(given, sizes.norm, space)
    norm, small_row_norm = (space.ldexp(size, -exponent) for size in sizes)
    null_eps = max(space.comm.allgather(given.eps)) if settings.rcond is None else space.eps
    return SystemMatrix(space, operand, given, A, exponent, norm, small_row_norm, null_eps, hints), summary
