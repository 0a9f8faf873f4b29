"""Where the user's A and options come in: they are validated, and lent to a faster library if they can be."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .frameworks.lending import Loan
from .inputs.arrays import numpy_dtype
from .inputs.operators import is_matrix, normalise, require_square
from .libraries import Array, glue_for, untracked
from .margins import UNLUCKY
from .methods import LANCZOS_METHODS, METHODS
from .mpi.team import join
from .options import LanczosOptions, Options, Settings, parse
from .result import ConvergenceError, Result, Status, with_x
from .session import Session
from .space import space_of

_SHARED = ("rtol", "atol", "ar_rtol", "ar_atol", "rcond", "shift", "maxiter", "min_norm", "check", "block")


class Door:
    """`A` and `shift` are kept as they were given, with any gradients that they carry."""

    def __init__(self, A: Any, method: str, options: Mapping[str, Any], **internal: Any) -> None:
        self.method, self.shift, team = method, options.get("shift", 0.0), join(options.get("comm"))
        with team.together(), untracked():
            if method not in METHODS:
                raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, but is {method!r}.")
            allowed = LanczosOptions if method in LANCZOS_METHODS else Options
            settings = parse(method, options, tuple(allowed.__annotations__))
            self.A = A = normalise("A", A)
            if not team.distributed:
                require_square("A", A)
            self._loan = Loan.of(A) if is_matrix(A) and settings.engine != "array" else None
            if self._loan:
                A, settings = self._loan.operand("A", A), self._loan.settings(settings)
        if team.distributed:
            team.require_same(
                method=method,
                **{name: getattr(settings, name) for name in _SHARED},
                M="none" if settings.M is None else settings.M if isinstance(settings.M, str) else "given",
                nullspace="given" if settings.gives_nullspace else str(settings.nullspace).lower(),
            )
        self.session, self._team = (
            Session(A, replace(settings, **internal) if internal else settings, team),
            team,
        )
        self._is_regular: bool | None = None

    def prepare(self) -> None:
        with untracked(), self._loan.context() if self._loan else nullcontext():
            self.session.prepare()

    def solve(self, b: Any, x0: Any = None) -> Result:
        """With gradients, in a library that records them."""
        glue = glue_for(b)
        return glue.solve(self, b, x0) if glue else self.plain(b, x0)

    def plain(
        self, b: Any, x0: Any = None, method: str | None = None, settings: Settings | None = None
    ) -> Result:
        method, settings = method or self.method, settings or self.session.settings
        if not (loan := self._loan):
            return self.session.solve(method, settings, b, x0)
        with loan.context():
            result = self.session.solve(method, settings, *loan.vectors(b, x0))
            return with_x(result, loan.back(result.x, b))

    @cached_property
    def _backward(self) -> Settings:
        """A cotangent has no scale in common with b, may well be outside the range, and has no observers."""
        settings = self.session.settings
        return replace(
            settings, rtol=settings.rtol or None, atol=0.0, ar_rtol=0.0, ar_atol=0.0, min_norm=True,
            callback=None, monitor=None, history=False, progress=False,
        )  # fmt: skip

    def solve_back(self, g: Array) -> Result:
        """One of the further solves of which a gradient is made."""
        result = self.plain(g, None, "minares", self._backward)
        if not result.converged:
            raise ConvergenceError(result, "A solve for the gradient failed. ")
        return result

    def require_pseudoinverse(self, result: Result, like: Array) -> None:
        """Raise unless the result is A^+ b, of which alone the gradient is known. `like` is a vector."""
        if not result.converged:
            raise ConvergenceError(result, "x has no gradient, because its solve failed. ")
        if result.min_norm:
            return
        if self._is_regular is None:  # a random b is in the range only if that is everything
            space = space_of(like, numpy_dtype("x", like), self._team)
            rtol = min(UNLUCKY / space.total**0.5, space.eps**0.5)
            b = space.random(np.random.default_rng(space.team.rank))
            trial = self.plain(b, None, "minares", replace(self._backward, rtol=max(rtol, 100 * space.eps)))
            self._is_regular = trial.status is Status.SOLVED or trial.r_norm <= space.eps**0.5 * space.norm(b)
        if not self._is_regular:
            raise RuntimeError(
                "x has no gradient: A is singular, and with these options x is not the solution of least "
                'norm. Pass nullspace="auto", and leave out min_norm=False, ar_rtol and ar_atol.'
            )
