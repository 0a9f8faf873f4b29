"""The methods that may serve a request, in the order of their predicted costs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..core.libraries import Array
from ..core.loops import HostArray
from ..core.options import Settings
from ..core.resources import has_room
from ..driver.blocks import RowProducts
from ..factorisations.library import LibraryFailure
from ..operators.operator import is_matrix
from ..preconditioners.amg.multigrid import Multigrid
from ..preconditioners.auto import HORIZON
from ..preconditioners.protocol import Unsuitable
from ..preconditioners.table import PRECONDITIONERS
from .chebyshev import NODES, Filter
from .davidson import Davidson, two_cycles
from .inverses import Factorised, shifted, solver_inverse, users_inverse
from .lanczos import Lanczos, Transformation
from .pencil import ROUNDINGS, Pairs, Pencil
from .request import Limits, Request
from .rows import BATCH, Map
from .shifts import MovingShift

# The shift is moved down by this share of the pencil's scale, so that it is no eigenvalue itself. The first
# is for factors, which need only stay clear of rounding, and the second for iterations.
NUDGES = (1e-11, 1e-7)
FARTHER = 1e4  # Each further try moves the shift so many times as far.
NEAR_ZERO = 1e-6  # A sigma below this share of the scale probably asks for the smallest eigenvalues.
QUADRATURE_SHARE = 0.04  # The quadrature that places a filter may add at most this share to the cost.
CYCLES_PER_DIGIT, SOLVES_PER_PAIR = 4.5, 3  # A pair usually costs this much in the two methods.
# The dense work on each new vector takes so many seconds for each row, and so many more for each wanted pair.
PER_ROW, PER_ROW_AND_PAIR = 1.2e-8, 3e-10
PER_STEP = 2e-4  # A Lanczos step takes so many seconds of Python's, whatever the size.
UNBLOCKED = 3  # Without an inverse, a step takes one vector, so that its dense work is so many times slower.
MASS_SOLVE = 10  # A solve with M costs about as much as so many Lanczos steps.
PLAIN_STEPS = 5  # Without an inverse, the Lanczos method usually takes so many times the steps.
PER_CUBE = 2e-10  # On n rows, the dense solver takes this times n^3 seconds.
SQUARES = 8  # It holds so many arrays of n by n.
DENSE_AT_MOST = 3000  # It is not used on more rows than this, unless much of the spectrum is wanted.

Method: TypeAlias = Lanczos | MovingShift | Davidson


class Givens(NamedTuple):
    """These are the user's own inverses, size of the basis, and start."""

    Minv: Any = None
    OPinv: Any = None
    ncv: int | None = None
    v0: Array = None


class Found(NamedTuple):
    pairs: Pairs
    method: str
    proof: str  # This tells how it is known that nothing is missing. It is empty if that is not known.


class Way(NamedTuple):
    method: Method | None  # None stands for the dense solver.
    accepts: Callable[[Found], bool] = lambda _: True  # If it refuses the pairs, the next way is taken.


def _usual_solves(k: int) -> int:
    return SOLVES_PER_PAIR * k + 20


class Ways:
    """A way may keep an engine's threads in `running`, which is closed when the way is left."""

    def __init__(
        self, pencil: Pencil, request: Request, settings: Settings, limits: Limits, givens: Givens
    ) -> None:
        self._pencil, self._request, self._settings = pencil, request, settings
        self._limits, self._givens = limits, givens
        self._space, self.factorised = pencil.space, Factorised(pencil, settings)
        M, self.running = settings.M, ExitStack()
        self.is_automatic = isinstance(M, str) and M == "auto"
        self._names_factors = (
            isinstance(M, str) and M in PRECONDITIONERS and PRECONDITIONERS[M].traits.factorises
        )
        self._may_factorise = self._names_factors or (self.is_automatic and self._space.library == "numpy")
        self._size = pencil.stiffness.prepared.facts.size
        sigma, which = request.sigma, request.which
        is_low = (
            sigma is not None
            and sigma <= NEAR_ZERO * pencil.scale
            and which == "LM"
            and request.mode == "normal"
        )
        self._may_be_smallest = pencil.may_be_semidefinite and (
            is_low or (sigma is None and which in ("SA", "SM"))
        )
        self._may_be_smallest |= sigma is None and which == "SA"

    def _are_wanted(self, smallest: HostArray) -> bool:
        """Tell whether the smallest eigenvalues are also the nearest to sigma, or to zero."""
        centre = self._request.sigma or 0.0
        if self._request.which == "SA" or self._limits.reached:
            return True
        return bool(centre - smallest.min() <= smallest.max() - centre + NUDGES[0] * self._pencil.scale)

    def __iter__(self) -> Iterator[Way]:
        pencil, request, sigma = self._pencil, self._request, self._request.sigma or 0.0
        if self._givens.OPinv is not None:
            yield Way(
                self._inverted(users_inverse("OPinv", self._givens.OPinv, pencil, pencil.units[0]), sigma)
            )
        if request.sigma is None and request.which not in ("SA", "SM"):
            if pencil.mass and self._givens.Minv is None:
                yield from self._dense_within(PLAIN_STEPS * _usual_solves(request.k) * MASS_SOLVE * PER_STEP)
            yield Way(self._moving(self._plain()))
            return
        if self._may_be_smallest and not self._names_factors:
            yield from self._without_an_inverse()
        is_lowest = request.sigma is None and request.which == "SA"
        if pencil.may_be_semidefinite or not is_lowest:
            yield from self._with_factors(self._nudged(sigma, NUDGES[0]), is_lowest)
        # With no factors, each solve may take as many iterations as there are rows.
        if not (is_lowest and self._may_factorise and self.factorised.is_possible):
            solve = self._space.total * self._size.iteration()
            yield from self._dense_within(2 * _usual_solves(request.k) * solve)
        if is_lowest:
            yield Way(self._moving(self._plain()), accepts=lambda found: bool(found.proof))
            # Plain Lanczos fails if some rows are very stiff or have no mass. The shift is then lowered until
            # the inertia shows no eigenvalue below it.
            scale, top = pencil.scales
            powers = range(3 + int(math.log10(top / scale)))
            yield from self._with_factors((-scale * 10.0**power for power in powers), is_lowest)
            return
        for shift in (sigma, *self._nudged(sigma, NUDGES[1])):
            inverse = solver_inverse(*shifted(pencil, shift), self._settings, pencil, self._limits)
            yield Way(self._inverted(inverse, shift))

    @property
    def by_dense_solver(self) -> float:
        """Predict the cost of all pairs. It is infinite if the dense solver is not to be chosen."""
        space, rows = self._space, self._space.total
        is_local = space.library == "numpy" and not space.comm.distributed
        is_free = self.is_automatic and self._givens.OPinv is None
        if not (is_local and is_free and rows <= DENSE_AT_MOST):
            return math.inf
        seconds = rows * self._size.iteration() + PER_CUBE * rows**3
        fits = seconds < self._limits.deadline.remaining() and has_room(
            SQUARES * rows**2 * space.dtype.itemsize
        )
        return seconds if fits else math.inf

    def _dense_within(self, seconds: float) -> Iterator[Way]:
        if self.by_dense_solver < seconds:
            yield Way(None, accepts=lambda found: bool(found.proof))

    def _with_factors(self, shifts: Iterator[float], is_lowest: bool) -> Iterator[Way]:
        """The lowest eigenvalues are the nearest to a shift that has none below it."""
        for shift in shifts if self._by_factors(self._request.k, math.inf) < math.inf else ():
            with suppress(LibraryFailure):
                method = self._inverted(self.factorised.inverse(shift), shift, is_lowest)
                if not (is_lowest and self.factorised.below(shift)):
                    yield Way(self._moving(method))

    def _dense_work(self, k: int) -> float:
        return 0.0 if self._size.on_gpu else self._size.rows * (PER_ROW + PER_ROW_AND_PAIR * k)

    def _by_factors(self, k: int, limit: float, per_step: float = 0.0) -> float:
        """Predict the cost of k pairs by shift and invert, with a second factorisation for the inertia."""
        if not self._may_factorise:
            return math.inf
        factorisation, solve = self.factorised.costs(limit)
        return 2 * factorisation + _usual_solves(k) * (solve + self._dense_work(k) + per_step)

    def _cost_ratio(self, method: Lanczos, applied: int, k: int) -> float:
        """Return the cost of a run so far, over the predicted cost of k pairs with new factors."""
        if method.operator.is_inverse:
            step = PER_STEP + self._dense_work(k) + self.factorised.costs(math.inf).solve
        else:
            step = PER_STEP + UNBLOCKED * self._dense_work(k) + self._size.iteration()
            step *= MASS_SOLVE if self._pencil.mass else 1
        return applied * step / self._by_factors(k, applied * step, PER_STEP)

    def _nearest_to(self, shift: float) -> Lanczos:
        shift = next(self._nudged(shift, NUDGES[0]))
        return self._inverted(self.factorised.inverse(shift), shift, seeks_nearest=True)

    def _moving(self, first: Lanczos) -> Method:
        if not self._request.has_intervals:
            return first
        return MovingShift(self._pencil, first, self._nearest_to, self._cost_ratio)

    def _without_an_inverse(self) -> Iterator[Way]:
        """Yield the ways to the smallest pairs that are predicted to be cheaper than factors."""
        pencil, k, size = self._pencil, self._request.k, self._size
        digits, dense = -math.log10(max(pencil.tol, ROUNDINGS * pencil.eps)), self._dense_work(k)
        per_cycle, solves = size.iteration(Multigrid.traits.weight) + dense, _usual_solves(k)
        cycling = CYCLES_PER_DIGIT * digits * (k + 2) * per_cycle
        factorising = self._by_factors(k, 4 * cycling)

        def are_wanted(found: Found) -> bool:
            return self._are_wanted(found.pairs.values)

        # Each way may take twice what the next would, since it is then far from its end, or past half-way.
        rival = min(cycling, factorising)
        is_worth_a_look = self.is_automatic and NODES * size.iteration() < QUADRATURE_SHARE * rival
        if is_worth_a_look and (polynomial := Filter.of(pencil, k)):
            per_solve = polynomial.degree * size.iteration() + dense
            if solves * per_solve < rival and self._are_wanted(np.array([polynomial.bottom, polynomial.cut])):
                operator = polynomial.transformation(2 * rival / per_solve)
                yield Way(
                    Lanczos(
                        pencil, replace(self._request, which="SA", sigma=None), self._limits, operator, None
                    ),
                    accepts=lambda found: (
                        bool(found.proof) and found.pairs.values.max() < polynomial.cut and are_wanted(found)
                    ),
                )
        if cycling < factorising:
            products = self._preconditioner()
            chosen = products.context.preconditioner
            is_weak = self.is_automatic and chosen.traits.leaves_slow_modes
            if not is_weak or HORIZON * cycling < factorising:
                self.running.enter_context(products.running(BATCH))
                precondition: Map = products.precondition
                budget = min(2 * factorising / per_cycle, self.by_dense_solver / (per_cycle + PER_STEP))
                if isinstance(chosen, Multigrid):
                    precondition, budget = two_cycles(pencil, precondition), budget / 2
                yield Way(
                    Davidson(pencil, self._limits, precondition, budget, self._are_wanted), accepts=are_wanted
                )

    def _nudged(self, shift: float, share: float) -> Iterator[float]:
        """Yield shifts below this one, up to one that is clear of the stiffest rows' rounding."""
        scale, top = (max(one, abs(shift)) for one in self._pencil.scales)
        for power in range(1 + int(math.log(top / scale, FARTHER))):
            yield shift - max(share, 10 * self._pencil.eps) * scale * FARTHER**power

    def _inverted(self, inverse: Map, shift: float, seeks_nearest: bool = False) -> Lanczos:
        pencil = self._pencil
        request = replace(self._request, which="LM", sigma=shift) if seeks_nearest else self._request
        operator = Transformation(
            "shift and invert",
            lambda rows, image: inverse(pencil.M(rows) if pencil.is_buckling else image),
            lambda thetas: shift + 1 / thetas,
            lambda thetas: thetas**2,
            is_inverse=True,
        )
        return Lanczos(pencil, request, self._limits, operator, self._givens.ncv)

    def _plain(self) -> Lanczos:
        pencil, (_, M), inverse = self._pencil, self._pencil.given, lambda rows: rows
        if self._givens.Minv is not None:
            inverse = users_inverse("Minv", self._givens.Minv, pencil, pencil.units[1])
        elif M is not None:
            settings = replace(self._settings, M="auto", m_finds_nullspace=True, near_nullspace=None)
            inverse = solver_inverse(M, 0.0, settings, pencil, self._limits)
        operator = Transformation("Lanczos", lambda rows, _: inverse(pencil.K(rows)), lambda thetas: thetas)
        return Lanczos(pencil, self._request, self._limits, operator, self._givens.ncv)

    def _preconditioner(self) -> RowProducts:
        """Return the preconditioner of K for the block iteration."""
        K, settings = self._pencil.given[0], replace(self._settings, check=False, needs_definite_m=True)
        choices = (
            [settings.M] if not self.is_automatic else ["amg", "equilibrate"] if is_matrix(K) else [None]
        )
        for M in choices:
            try:
                own = replace(settings, M=M, m_finds_nullspace=isinstance(M, str))
                products = RowProducts(K, own, self._space, time.perf_counter(), self._request.k)
                break
            except Unsuitable:
                if M is choices[-1]:
                    raise
        return products
