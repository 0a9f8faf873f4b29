"""The prepared solver for arrays of PyTorch and JAX, and the further solves of which a gradient is made."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.libraries import Array, library_of, untracked
from ..core.options import Settings
from ..core.space import space_of
from ..core.thresholds import LEAST_COMPONENT
from ..driver.prepared import PreparedSolver
from ..operators.arrays import numpy_dtype, require_library
from ..result import ConvergenceError, Result, Status, with_x
from .derivatives import NO_GRADIENT
from .views import ZeroCopyView


class FrameworkSolver(PreparedSolver):
    """`A` and `shift` are kept as they were given, with any gradients that they carry."""

    def __init__(self, A: Any, method: str, options: Mapping[str, Any], **internal: Any) -> None:
        super().__init__(A, method, options, **{"shares_set_up": True} | internal)
        self.shift, self._is_regular = options.get("shift", 0.0), False
        with self.comm.sharing_errors(), untracked():
            self._view = view = ZeroCopyView.of(self.A) if self.settings.engine != "array" else None
            if view:
                self._operand, self.settings = view.operand("A", self.A), view.settings(self.settings)

    def prepare(self) -> None:
        with untracked(), self._view.context() if self._view else nullcontext():
            super().prepare()

    def update(self, A: Any, shift: Any = None) -> None:
        with ExitStack() as self._entered:
            super().update(A, shift)

    def _take(self, A: Any, shift: Any) -> None:
        super()._take(A, shift)
        self.shift, self._is_regular = self.shift if shift is None else shift, False
        if self._view:
            require_library("A", self.A, library_of(self._view.like))
            self._entered.enter_context(self._view.context())
            self._operand = self._view.operand("A", self.A)

    def solve(
        self, b: Any, x0: Any = None, method: str | None = None, settings: Settings | None = None
    ) -> Result:
        if library_of(b) != "torch":
            return self.solve_values(b, x0, method, settings)
        from .torch import solve_with_gradients

        return solve_with_gradients(self, b, x0)

    def solve_values(
        self, b: Any, x0: Any, method: str | None = None, settings: Settings | None = None
    ) -> Result:
        """Solve for the values alone, without gradients."""
        if not (view := self._view):
            return super().solve(b, x0, method, settings)
        with view.context():
            if self._is_reused and library_of(self.A) == "torch":
                # The view may hold a copy of old values, and PyTorch does not count a change through .data.
                self._operand = view.operand("A", self.A)
            result = super().solve(*view.vectors(b, x0), method, settings)
            return with_x(result, view.back(result.x, b))

    @cached_property
    def _adjoint_settings(self) -> Settings:
        """Return the settings of a gradient's solves.

        A cotangent has its own scale, may be outside the range, and has no observers.
        """
        return replace(
            self.settings, rtol=self.settings.rtol or None, atol=0.0, ar_rtol=0.0, ar_atol=0.0, min_norm=True,
            callback=None, monitor=None, history=False, progress=False, recycle=0,
        )  # fmt: skip

    def solve_adjoint(self, g: Array) -> Result:
        result = self.solve_values(g, None, "minares", self._adjoint_settings)
        if not result.converged:
            raise ConvergenceError(result, "A solve for the gradient failed. ")
        return result

    def require_pseudoinverse(self, result: Result, like: Array) -> None:
        """Raise unless the result is A^+ b, of which alone the gradient is known. `like` is a vector."""
        if not self.is_hermitian:
            raise RuntimeError(NO_GRADIENT)
        if not result.converged:
            raise ConvergenceError(result, "x has no gradient, because its solve failed. ")
        if result.min_norm or self._is_regular:
            return
        # A random b is in the range only if A is nonsingular.
        space = space_of(like, numpy_dtype("x", like), self.comm)
        rtol = max(min(LEAST_COMPONENT / space.total**0.5, space.eps**0.5), 100 * space.eps)
        b = space.random(np.random.default_rng(space.comm.rank))
        trial = self.solve_values(b, None, "minares", replace(self._adjoint_settings, rtol=rtol))
        self._is_regular = trial.status is Status.SOLVED or trial.r_norm <= space.eps**0.5 * space.norm(b)
        if not self._is_regular:
            raise RuntimeError(
                "x has no gradient: A is singular, and with these options x is not the solution of least "
                'norm. Pass nullspace="auto", and leave out min_norm=False, ar_rtol and ar_atol.'
            )
