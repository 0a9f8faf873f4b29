"""The solvers' keywords: declared, documented and validated once."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from ..result import Step
from .libraries import FRAMEWORKS, library_of, refuse_derivatives

ENGINES = ("auto", "array", "numba", "cuda")
CHOICES = {"assume": ("definite", "nonsingular"), "library": ("lapack", "cholmod", "mumps", "feral")}


class Options(TypedDict, total=False):
    """Keywords of every solver."""

    rtol: float | None
    atol: float
    ar_rtol: float
    ar_atol: float
    rcond: float | None
    shift: float
    maxiter: int | None
    time_limit: float | None
    M: Any
    nullspace: Any
    min_norm: bool
    callback: Callable[[Any], object] | None
    monitor: Callable[[Step], object] | None
    history: bool
    progress: bool
    check: bool
    engine: str
    comm: Any
    xtol: float | None
    near_nullspace: Any
    assume: str | None
    library: str | None


class LanczosOptions(Options, total=False):
    """Keywords of the solvers that are built on the Lanczos process."""

    block: int | None


OPTIONS_DOC = """\
rtol, atol : float
    Stop when ||r|| <= max(atol, rtol ||b||). By default rtol is sqrt(eps) of the dtype, and atol is 0.
xtol : float
    Go on until ``result.error``, the estimated relative error of x, is at most this. With no tolerance at
    all, a solve aims at the default rtol and at an error of eps**(1/4).
ar_rtol, ar_atol : float
    Stop when ||Ar|| <= max(ar_atol, ar_rtol ||Ab||), and return the plain iterate. Off by default.
rcond : float
    If given, A counts as singular once ||Ar|| <= rcond ||A|| ||r||. By default it does only where a null
    vector has been verified, to within the rounding errors of its product.
shift : float
    Solve (A - shift I) x = b.
maxiter : int
    Limit on all iterations together. The default is max(10 n, 100); for a matrix and no tolerance, at least
    min(100 n, 30000).
time_limit : float
    Limit in seconds.
M : {"auto", "amg", "saddle", "direct", "ldl", "equilibrate", "jacobi"}, matrix, operator or PyAMG hierarchy
    A positive definite approximation of inv(A). "auto" chooses one. All names but "jacobi" imply
    ``nullspace="auto"``.
nullspace : array or sparse matrix of shape (n,) or (n, k), or "auto"
    Known null vectors of A, which need not be orthonormal. "auto" finds as many as the minimum-norm
    least-squares solution needs, whatever M and x0 are.
near_nullspace : array of shape (n, k)
    Vectors that A nearly annihilates, such as `rigid_body_modes`, for multigrid. They affect only the speed.
assume : {"definite", "nonsingular"}
    Your word that A has no null space to look for. If it proves false, the status says so.
library : {"lapack", "cholmod", "mumps", "feral"}
    The library that is asked first to factorise A. By default it is the fastest that is installed.
min_norm : bool
    Whether to turn a least-squares solution into the one of least norm. True by default.
callback : callable
    Called as ``callback(xk)`` after each iteration, with a copy of the iterate.
monitor : callable
    Called as ``monitor(step)`` after each iteration, with ``step.iteration``, ``step.r_norm`` and
    ``step.ar_norm``. It costs no vector work. A true return value stops the solve.
history : bool
    Keep the estimates of ||r|| and ||Ar|| in ``result.history``.
progress : bool
    Draw a progress bar on standard error.
check : bool
    Check that A and M are Hermitian. True by default.
engine : {"auto", "array", "numba", "cuda"}
    What does the vector work.
comm : mpi4py.MPI.Comm
    Solve across these ranks, each of which passes its own rows.
"""

BLOCK_DOC = """\
block : int
    Lanczos steps per visit to the host. It does not change the iteration count; 1 needs the least memory.
"""


@dataclass(frozen=True)
class Settings:
    """Validated options. None stands for a default that depends on the problem."""

    rtol: float | None = None
    atol: float = 0.0
    ar_rtol: float = 0.0
    ar_atol: float = 0.0
    rcond: float | None = None
    shift: float = 0.0
    maxiter: int | None = None
    time_limit: float | None = None
    M: Any = None
    nullspace: Any = None
    min_norm: bool = True
    callback: Callable[[Any], object] | None = None
    monitor: Callable[[Step], object] | None = None
    history: bool = False
    progress: bool = False
    check: bool = True
    engine: str = "auto"
    block: int | None = None
    comm: Any = None
    xtol: float | None = None
    near_nullspace: Any = None
    assume: str | None = None
    library: str | None = None
    # The rest are not options of the solvers.
    backward_stable: bool = False  # The solve stops once the residual is down to its own rounding errors.
    m_finds_nullspace: bool = False  # This is the trait of a named M.
    needs_definite_m: bool = False  # This rules out a pivoted factorisation.
    needs_m: bool = False  # This rules out the identity.
    lists_nullspace: bool = False  # A basis of the null space is wanted for its own sake.
    shares_set_up: bool = False  # Other solvers of the process whose A has the same pattern may reuse it.
    reformulates: bool = True  # A matrix that is Hermitian in disguise is taken.
    is_real_form: bool = False  # A is the real form of a complex symmetric matrix.
    recycle: int = 0  # This is the argument of `Solver`.
    learns_nullity: bool = False  # Recycling needs to know that no null vector is missing.
    keeps_witness: bool = False  # The probe's solution is kept, to tell later whether A has drifted.
    b_norms: tuple[float, ...] = ()  # Under a reformulation, these are the norms of the user's own columns.

    @property
    def has_residual_tolerance(self) -> bool:
        return self.rtol is not None or bool(self.atol or self.ar_rtol or self.ar_atol)

    @property
    def owns_accuracy(self) -> bool:
        """Whether the accuracy is left to the solver: no tolerance is given, nor a rule of the paper."""
        return not self.has_residual_tolerance and self.xtol is None and self.rcond is None and self.min_norm

    @property
    def checks_estimate(self) -> bool:
        """Whether the estimate of the error is checked by a solve with a random right-hand side."""
        is_asked = self.xtol is not None or isinstance(self.M, str) or self.learns_nullity
        return is_asked and not self.backward_stable

    @property
    def gives_nullspace(self) -> bool:
        return self.nullspace is not None and not isinstance(self.nullspace, str)

    @property
    def finds_nullspace(self) -> bool:
        """Whether the answer is to be A^+ b whatever M and x0 are, with no help from the user."""
        return isinstance(self.nullspace, str) or (self.nullspace is None and self.m_finds_nullspace)

    @property
    def deflates(self) -> bool:
        """Whether null vectors are taken out of the problem. Otherwise the iterates are the method's own."""
        plain = self.ar_rtol or self.ar_atol or not self.min_norm or self.rcond is not None
        return self.finds_nullspace or self.m_finds_nullspace or not (plain or self.M is not None)


class _NotANumber(TypeError, ValueError):
    """A TypeError by nature, but code written for SciPy catches a ValueError."""


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a finite float in [low, high)."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    elif library_of(value) in FRAMEWORKS and math.prod(value.shape) == 1:
        refuse_derivatives(name, value)
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise _NotANumber(f"{name} must be a real number, but is {value!r}.")
    number: Any = value if isinstance(value, np.longdouble) else float(value)
    if not np.isfinite(number):
        raise ValueError(f"{name} must be finite, but is {value}.")
    if not low <= number < high:
        below = f" and below {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be at least {low:g}{below}, but is {value}.")
    return number


def integer(name: str, value: Any, low: int) -> int:
    """`value` as an int that is at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, but is {value}.")
    return int(value)


def _validate(name: str, value: Any) -> Any:
    if value is None and getattr(Settings, name) is None:
        return None
    match name:
        case "time_limit" if isinstance(value, float) and value == math.inf:
            return None
        case "rtol" | "atol" if isinstance(value, float) and value == math.inf:
            return value
        case "rtol" | "atol" | "ar_rtol" | "ar_atol" | "time_limit":
            return real(name, value, 0)
        case "xtol" if real(name, value, 0) == 0:
            raise ValueError("xtol must be positive, but is 0. No estimate of the error can show that.")
        case "xtol":
            return real(name, value)
        case "rcond":
            return real(name, value, 0, 1)
        case "shift":
            return real(name, value)
        case "maxiter":
            return integer(name, value, 0)
        case "block":
            return integer(name, value, 1)
        case "callback" | "monitor" if not callable(value):
            raise TypeError(f"{name} must be a function, but is {value!r}.")
        case "min_norm" | "history" | "progress" | "check" if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but is {value!r}.")
        case "engine" if value not in ENGINES:
            raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}, but is {value!r}.")
        case "assume" | "library" if not isinstance(value, str) or value not in CHOICES[name]:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, but is {value!r}."
            )
        case "nullspace" if isinstance(value, str) and value != "auto":
            raise ValueError(f'nullspace must be an array, a sparse matrix or "auto", but is {value!r}.')
    return value


def parse(caller: str, options: Mapping[str, Any], allowed: Collection[str]) -> Settings:
    """Validate the keywords that `caller` was given."""
    for name in options:
        if name in allowed:
            continue
        guess = {"tol": ["rtol"], "show": ["progress"]}.get(name) or difflib.get_close_matches(name, allowed)
        if guess and guess[0] in allowed:
            raise TypeError(f"{caller} has no option {name!r}. Use {guess[0]!r}.")
        raise TypeError(f"{caller} has no option {name!r}. Its options are {', '.join(allowed)}.")
    settings = Settings(**{name: _validate(name, value) for name, value in options.items()})
    if settings.assume and settings.gives_nullspace:
        raise ValueError(
            f'assume="{settings.assume}" says that A has no null vector, but nullspace gives some.'
        )
    return settings
