"""A solve through a Hermitian reformulation, whose result is stated for the user's own A and b."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import Space
from ..core.thresholds import FLOOR
from ..methods import LANCZOS_METHODS
from ..operators.distributed import operator_on
from ..operators.operator import Operator
from ..operators.reformulations import FixedColumns, FixedValues, RealForm
from ..operators.symmetry import adjoint_product
from ..result import Result, with_x
from .results import combined
from .status import restated_status


class Reformulation:
    """`settings` are those with which to set up a solver of `form.matrix`."""

    def __init__(self, form: FixedValues | RealForm, A: Operator, space: Space, settings: Settings) -> None:
        self.form, self._A, self._space, M = form, A, space, settings.M
        nullspace = form.null_vectors(settings.nullspace) if settings.gives_nullspace else settings.nullspace
        M = M if isinstance(M, str | None) else form.preconditioner(M, space)
        self._changes: dict[str, Any] = {"shift": form.shift, "nullspace": nullspace, "M": M}
        self._changes["is_real_form"] = isinstance(form, RealForm)
        if settings.near_nullspace is not None:
            self._changes["near_nullspace"] = form.null_vectors(settings.near_nullspace)
        self.settings = replace(settings, **self._changes)

    @classmethod
    def of(cls, operand: Any, settings: Settings, space: Space, method: str) -> Reformulation | None:
        """The real form of a complex symmetric matrix is indefinite, so not every method can take it."""
        A = operator_on("A", operand, space)
        A.shift = settings.shift
        fixed = FixedValues.of(A, space) or FixedColumns.of(A, space)
        form = fixed or (RealForm.of(A, space) if method in LANCZOS_METHODS else None)
        return cls(form, A, space, settings) if form else None

    def solve(self, solve: Callable[..., Result], settings: Settings, b: Array, x0: Any) -> Result:
        """`solve(b, x0, settings=...)` is that of the Hermitian system."""
        form, space, callback, b = self.form, self._space, settings.callback, self._space.cast(b)
        columns = [b] if b.ndim == 1 else [b[:, j] for j in range(b.shape[1])]
        own = replace(
            settings,
            **self._changes,
            callback=callback and (lambda y: callback(form.solution(y, b))),
            b_norms=settings.b_norms or tuple(map(space.norm, columns)),
        )
        guess = x0 if isinstance(x0, str | None) else form.unknowns(space.cast(x0))
        result = solve(form.right_hand_side(b), guess, settings=own)
        restated = with_x(result, form.solution(result.x, b))
        if isinstance(form, RealForm):  # All norms are the same in the real form.
            return restated
        parts = list(
            map(self._with_own_norms, restated.columns or [restated], result.columns or [result], columns)
        )
        whole = parts[0] if b.ndim == 1 else combined(restated, tuple(parts))
        return replace(whole, matvecs=result.matvecs + 2 * len(parts))

    def _with_own_norms(self, result: Result, inner: Result, b: Array) -> Result:
        A, space = self._A, self._space
        r = b - (A(result.x) - A.shift * result.x)
        image = adjoint_product(A, r, space) - A.shift * r
        r_norm, ar_norm, x_norm = map(space.norm, (r, image, result.x))
        error = inner.error and float(inner.error * space.norm(inner.x) / (x_norm or 1.0))
        result = replace(result, r_norm=float(r_norm), ar_norm=float(ar_norm), error=error)
        slack = FLOOR * inner.ar_norm + space.eps**0.5 * result.a_norm * r_norm
        # With fixed columns, a null vector of the other rows has entries in the fixed ones too.
        if isinstance(self.form, FixedColumns) and inner.nullity != 0:
            result = replace(result, min_norm=False)
        if (status := restated_status(result.status, ar_norm <= slack)) is result.status:
            return result
        message = (
            "Not converged: no x has the fixed values and satisfies the other equations. This x has them, "
            "and is the least-squares solution of the others. For that of all rows, use SciPy's lsmr."
        )
        return replace(result, status=status, message=message, min_norm=False, error=None)
