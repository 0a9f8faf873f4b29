"""The pseudoinverse as an operator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from .core.libraries import Array, is_in_torch_func, is_traced, library_of, uncompiled, untracked
from .core.options import LanczosOptions
from .driver.messages import warn_of
from .driver.prepared import PreparedSolver
from .interop import prepared_solver
from .interop.derivatives import NO_GRADIENT
from .operators.arrays import as_array
from .operators.foreign import product_of
from .operators.operator import declared_dtype, is_matrix
from .result import ConvergenceError, Result, Status

_EXACT = (Status.SOLVED, Status.LEAST_SQUARES)


def _apply(solver: PreparedSolver, b: Array, in_gradient: bool = False) -> Array:
    result: Result = solver.solve(b)
    if in_gradient and not solver.is_hermitian:
        raise RuntimeError(NO_GRADIENT)
    if result.status not in _EXACT:
        raise ConvergenceError(result)
    warn_of(result, solver.settings)
    return result.x[:, None] if result.x.ndim < b.ndim else result.x


def _for_plain_arrays(method: str, A: Any, **options: Any) -> Callable[..., Array]:
    return functools.partial(_apply, prepared_solver(A, method, options, shares_set_up=True))


class Pseudoinverse:
    """``P @ b`` is A^+ b, in b's shape and library; see `pinv`."""

    def __init__(self, A: Any, method: str, options: dict[str, Any]) -> None:
        self._arguments = A, method, options
        self._solver: PreparedSolver | None = None
        self._transformable: Any = None
        if hasattr(A, "shape"):
            self.shape = tuple(A.shape)
        if hasattr(A, "dtype"):
            self.dtype = A.dtype
        # In JAX, the set-up waits: whether a product will be traced shows only then.
        if "jax" not in map(library_of, (A, *options.values())) and not is_in_torch_func():
            self._concrete().prepare()

    def _concrete(self) -> PreparedSolver:
        self._solver = self._solver or prepared_solver(*self._arguments)
        return self._solver

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def update(self, A: Any, shift: float | None = None) -> None:
        """See `Solver.update`."""
        _, method, options = self._arguments
        if self._solver:
            self._solver.update(A, shift)
        self._arguments = (A, method, options if shift is None else options | {"shift": shift})
        self._transformable = None
        if hasattr(A, "dtype"):
            self.dtype = A.dtype

    def __matmul__(self, b: Any) -> Array:
        return uncompiled(Pseudoinverse._product)(self, b)

    def _product(self, b: Any) -> Array:
        A, method, options = self._arguments
        if library_of(b) == "torch" and is_in_torch_func():
            from .interop.torch_transforms import transformed

            return transformed(
                functools.partial(_for_plain_arrays, method, **options), A, options.get("shift", 0.0), b
            )
        if library_of(b) == "jax" and _needs_primitive(A, b, options):
            if self._transformable is None:
                from .interop.jax import Transformable

                self._transformable = Transformable(functools.partial(_for_plain_arrays, method), A, options)
            return self._transformable(b)
        with untracked():
            b = as_array("b", b)
        return _apply(self._concrete(), b)

    def rmatvec(self, b: Any) -> Array:
        if self._solver and not self._solver.is_hermitian:
            raise TypeError(
                "A is not Hermitian, so neither is its pseudoinverse, whose adjoint is not offered."
            )
        return self @ b

    matvec = matmat = __call__ = __matmul__
    rmatmat = rmatvec


def _needs_primitive(A: Any, b: Array, options: dict[str, Any]) -> bool:
    """Whether JAX is tracing any input. Values that a function closes over show only in its output."""
    if is_traced(A, b, options):
        return True
    product = None if is_matrix(A) or not b.size else product_of(A)
    return bool(product and is_traced(product(b if b.ndim == 1 else b[:, 0])))


@functools.cache
def _scipy_class() -> type:
    from scipy.sparse.linalg import LinearOperator

    class PseudoinverseOperator(LinearOperator):
        def __init__(self, P: Pseudoinverse, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
            super().__init__(dtype, shape)
            self._P = P

        def __reduce__(self) -> tuple[Any, ...]:
            return _for_scipy, (self._P,)

        def update(self, A: Any, shift: float | None = None) -> None:
            """See `Solver.update`."""
            self._P.update(A, shift)
            self.dtype = declared_dtype("A", self._P._concrete().A) or np.dtype(np.float64)

        def _matmat(self, b: Array) -> Array:
            return self._P @ b

        _matvec = _matmat

        def _adjoint(self) -> Any:
            if self._P._concrete().is_hermitian:
                return self
            return LinearOperator(self.shape, self._P.rmatvec, self._matvec, dtype=self.dtype)

    return PseudoinverseOperator


def _for_scipy(P: Pseudoinverse) -> Any:
    A = P._concrete().A
    return _scipy_class()(P, (A.shape[0], A.shape[0]), declared_dtype("A", A) or np.dtype(np.float64))


def pinv(A: Any, *, method: str = "minares", **options: Unpack[LanczosOptions]) -> Any:
    """The pseudoinverse of a symmetric or Hermitian A, as an operator that is set up once.

    ``P @ b`` and ``P @ B`` keep their shapes. They carry gradients, and work under torch.func,
    torch.compile and JAX's transformations. ``P.update(A)`` takes new values, as `Solver.update` does.

    Parameters
    ----------
    A : matrix, operator or function
    method : str
    **options
        Those of `minares`. `nullspace` is "auto" unless it is given.

    Returns
    -------
    operator
        A `scipy.sparse.linalg.LinearOperator` if A belongs to NumPy or SciPy. A product whose solve does not
        converge raises a `ConvergenceError`, with the `Result` as its ``result``.

    Examples
    --------
    >>> P = pinv(np.diag([2.0, -4.0, 0.0]))
    >>> bool(np.allclose(P @ np.eye(3), np.diag([0.5, -0.25, 0])))
    True
    """
    if not options.get("min_norm", True) or options.get("ar_rtol") or options.get("ar_atol"):
        raise ValueError("min_norm=False, ar_rtol and ar_atol give other solutions than A^+ b. Use a Solver.")
    nullspace = "auto" if options.get("nullspace") is None else options["nullspace"]
    return uncompiled(_made)(A, method, {**options, "nullspace": nullspace})


def _made(A: Any, method: str, options: dict[str, Any]) -> Any:
    P = Pseudoinverse(A, method, options)
    return _for_scipy(P) if P._solver and library_of(P._solver.A) == "numpy" else P
