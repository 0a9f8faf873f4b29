"""The choice of a method by its cost, and the loop that runs it until no wanted eigenvalue is missing."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..core.options import Settings
from ..driver.blocks import RowProducts
from ..factorisations.library import LibraryFailure
from ..nullspace.modes import checked_modes
from ..operators.operator import is_matrix
from ..preconditioners.amg.multigrid import MAX_MODES, Multigrid
from ..preconditioners.auto import HORIZON
from ..preconditioners.protocol import Unsuitable
from ..preconditioners.table import PRECONDITIONERS
from .chebyshev import NODES, Filter
from .davidson import Davidson
from .dense import dense_pairs
from .inverses import Factorised, Singular, shifted, solver_inverse, users_inverse
from .lanczos import Lanczos, Transformation
from .pencil import BATCH, ROUNDINGS, Pairs, Pencil
from .request import GivenUp, Limits, Request
from .rows import Map, norms

DENSE_UP_TO = 400  # A dense solver takes no longer on so many rows than the others take to set up.
DENSE_SHARE = 5  # It also wins if a fifth of the eigenvalues are wanted.
# The shift is moved down by this share of the pencil's scale, so that it is no eigenvalue itself. The first
# is for factors, which need only stay clear of rounding, and the second for iterations.
NUDGES = (1e-11, 1e-7)
NEAR_ZERO = 1e-6  # A sigma below this share of the scale probably asks for the smallest eigenvalues.
QUADRATURE_SHARE = 0.04  # The quadrature that places a filter may add at most this share to the cost.
GAIN = 0.1  # A further run must remove this share of the squared residuals that are too large.
CYCLES_PER_DIGIT, SOLVES_PER_PAIR = 4.5, 3  # A pair usually costs this much in the two methods.
# The dense work on each new vector takes so many seconds for each row, and so many more for each wanted pair.
PER_ROW, PER_ROW_AND_PAIR = 1.2e-8, 3e-10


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
    method: Lanczos | Davidson
    has_factors: bool = False
    accepts: Callable[[Found], bool] = lambda _: True  # If it refuses the pairs, the next way is taken.


class Search:
    def __init__(
        self, pencil: Pencil, request: Request, settings: Settings, limits: Limits, givens: Givens
    ) -> None:
        self._pencil, self._request, self._settings = pencil, request, settings
        self._limits, self._givens = limits, givens
        self._space, self._factorised = pencil.space, Factorised(pencil, settings)
        M, self._running = settings.M, ExitStack()
        self._is_automatic = isinstance(M, str) and M == "auto"
        self._names_factors = (
            isinstance(M, str) and M in PRECONDITIONERS and PRECONDITIONERS[M].traits.factorises
        )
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

    def _is_small(self) -> bool:
        """A named preconditioner or a given inverse is used on all but the tiniest pencils."""
        is_free = self._is_automatic and self._givens.OPinv is None
        return self._space.total <= max(DENSE_UP_TO * is_free, DENSE_SHARE * (self._request.k + 4))

    def run(self) -> Found:
        if self._is_small():
            return self._by_dense_solver()
        for method, has_factors, accepts in self._methods():
            with suppress(GivenUp, Singular), self._running:
                for products in filter(None, (self._pencil.stiffness, self._pencil.mass)):
                    self._running.enter_context(products.running(BATCH))
                found = self._complete(method, has_factors)
                if self._limits.reached or accepts(found):
                    return found
        raise ValueError(
            "M is singular, so the pencil has infinite eigenvalues. Pass sigma to find finite ones."
            if self._request.sigma is None and self._request.which != "SM"
            else "A - sigma M is singular for every sigma, since A and M have a null vector in common."
        )

    def _by_dense_solver(self) -> Found:
        pencil, space = self._pencil, self._space
        identity = space.from_host(np.eye(space.total)[:, space.first : space.first + space.size].copy())
        K, M = (
            np.hstack(space.comm.allgather(to_host(product(identity)))).T for product in (pencil.K, pencil.M)
        )
        values, vectors = dense_pairs(K, M, pencil.is_buckling)
        if (
            len(values) < space.total
            and self._request.sigma is None
            and self._request.which not in ("SA", "SM")
        ):
            raise ValueError(
                "M is singular, so the pencil has infinite eigenvalues. Pass sigma to find finite ones."
            )
        best = self._request.ranked(values)[: self._request.k]
        rows = space.from_host(vectors[space.first : space.first + space.size, best].T.copy())
        pairs = pencil.measured(values[best], rows)
        # The dense solver's errors are those of the largest eigenvalue, which may be far
        # beyond a small one's.
        rounding = ROUNDINGS * space.eps * abs(values).max(initial=0) * norms(space, pencil.M(rows))
        return Found(
            pairs._replace(allowed=np.maximum(pairs.allowed, rounding)),
            "dense",
            "all eigenvalues were computed",
        )

    # The choice.

    def _are_wanted(self, smallest: HostArray) -> bool:
        """Tell whether the smallest eigenvalues are also the nearest to sigma, or to zero."""
        centre = self._request.sigma or 0.0
        if self._request.which == "SA" or self._limits.reached:
            return True
        return bool(centre - smallest.min() <= smallest.max() - centre + NUDGES[0] * self._pencil.scale)

    def _methods(self) -> Iterator[Way]:
        """Yield the ways in the order of their predicted costs."""
        pencil, request, sigma = self._pencil, self._request, self._request.sigma or 0.0
        if self._givens.OPinv is not None:
            yield Way(self._inverted(users_inverse("OPinv", self._givens.OPinv, pencil), sigma))
        if request.sigma is None and request.which not in ("SA", "SM"):
            yield Way(self._plain())
            return
        may_factorise = self._names_factors or (self._is_automatic and self._space.library == "numpy")
        if self._may_be_smallest and not self._names_factors:
            yield from self._without_an_inverse(may_factorise)
        is_lowest = request.sigma is None and request.which == "SA"
        if may_factorise and self._factorised.seconds(0, math.inf) < math.inf:
            with suppress(LibraryFailure):
                inverse = self._factorised.inverse(shift := sigma - self._nudge(NUDGES[0]))
                if not (is_lowest and self._factorised.below(shift)):
                    yield Way(self._inverted(inverse, shift), has_factors=True)
        if is_lowest:
            yield Way(self._plain())
            return
        for shift in (sigma, sigma - self._nudge(NUDGES[1])):
            inverse = solver_inverse(*shifted(pencil, shift), self._settings, pencil, self._limits)
            yield Way(self._inverted(inverse, shift))

    def _without_an_inverse(self, may_factorise: bool) -> Iterator[Way]:
        """Yield the ways to the smallest pairs that are predicted to be cheaper than factors."""
        pencil, k, size = self._pencil, self._request.k, self._pencil.stiffness.prepared.facts.size
        digits = -math.log10(max(pencil.tol, ROUNDINGS * pencil.eps))
        dense = 0.0 if size.on_gpu else size.rows * (PER_ROW + PER_ROW_AND_PAIR * k)
        per_cycle, solves = size.iteration(Multigrid.traits.weight) + dense, SOLVES_PER_PAIR * k + 20
        cycling = CYCLES_PER_DIGIT * digits * (k + 2) * per_cycle
        factorising = (
            self._factorised.seconds(solves, 4 * cycling) + solves * dense if may_factorise else math.inf
        )

        def are_wanted(found: Found) -> bool:
            return self._are_wanted(found.pairs.values)

        # Each way may take twice what the next would, since it is then far from its end, or past half-way.
        rival = min(cycling, factorising)
        is_worth_a_look = self._is_automatic and NODES * size.iteration() < QUADRATURE_SHARE * rival
        if is_worth_a_look and (polynomial := Filter.of(pencil, k)):
            per_solve = polynomial.degree * size.iteration() + dense
            if solves * per_solve < rival:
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
            products, is_weak = self._preconditioner()
            if not is_weak or HORIZON * cycling < factorising:
                self._running.enter_context(products.running(BATCH))
                budget = 2 * factorising / per_cycle
                yield Way(
                    Davidson(pencil, self._limits, products.precondition, budget, self._are_wanted),
                    accepts=are_wanted,
                )

    def _nudge(self, share: float) -> float:
        return max(share, 10 * self._pencil.eps) * max(self._pencil.scale, abs(self._request.sigma or 0.0))

    def _inverted(self, inverse: Map, shift: float) -> Lanczos:
        pencil = self._pencil
        operator = Transformation(
            "shift and invert",
            lambda rows, image: inverse(pencil.M(rows) if pencil.is_buckling else image),
            lambda thetas: shift + 1 / thetas,
            lambda thetas: thetas**2,
            is_inverse=True,
        )
        return Lanczos(pencil, self._request, self._limits, operator, self._givens.ncv)

    def _plain(self) -> Lanczos:
        pencil, (_, M), inverse = self._pencil, self._pencil.given, lambda rows: rows
        if self._givens.Minv is not None:
            inverse = users_inverse("Minv", self._givens.Minv, pencil)
        elif M is not None:
            settings = replace(self._settings, M="auto", m_finds_nullspace=True, near_nullspace=None)
            inverse = solver_inverse(M, 0.0, settings, pencil, self._limits)
        operator = Transformation("Lanczos", lambda rows, _: inverse(pencil.K(rows)), lambda thetas: thetas)
        return Lanczos(pencil, self._request, self._limits, operator, self._givens.ncv)

    def _preconditioner(self) -> tuple[RowProducts, bool]:
        """Return the preconditioner of K for the block iteration, and whether it is at most a scaling."""
        K, settings = self._pencil.given[0], replace(self._settings, check=False, needs_definite_m=True)
        choices = (
            [settings.M] if not self._is_automatic else ["amg", "equilibrate"] if is_matrix(K) else [None]
        )
        for M in choices:
            try:
                own = replace(settings, M=M, m_finds_nullspace=isinstance(M, str))
                products = RowProducts(K, own, self._space, time.perf_counter(), self._request.k)
                break
            except Unsuitable:
                if M is choices[-1]:
                    raise
        return (
            products,
            self._is_automatic and products.context.preconditioner.traits.leaves_slow_modes,
        )

    # Making sure that nothing is missing.

    def _start(self, method: Lanczos | Davidson) -> Array:
        """Return the user's v0.

        The block iteration also takes the vectors that are known to be nearly null.
        """
        space, rows = self._space, [] if self._givens.v0 is None else [self._givens.v0]
        if isinstance(method, Davidson):
            modes = (
                None
                if self._settings.near_nullspace is None
                else checked_modes(self._settings.near_nullspace, space)
            )
            known = self._pencil.stiffness.context.deflation
            rows += (
                known.vectors(self._request.k)
                if modes is None
                else [space.cast(space.xp.asarray(one)) for one in modes.T[:MAX_MODES]]
            )
        return space.xp.stack(rows) if rows else space.xp.empty((0, space.size), dtype=space.dtype)

    def _margin(self, values: HostArray) -> float:
        """Eigenvalues that differ by less than this count as copies of one."""
        pencil, reach = self._pencil, abs(values - (self._request.sigma or 0.0)).max()
        return float(
            max(4 * pencil.tol * abs(values).max(), 1e-8 * reach, ROUNDINGS * pencil.eps * pencil.scale)
        )

    def _missing(self, values: HostArray) -> int | None:
        """Count by the inertia the missing eigenvalues that are more wanted than the last of these."""
        if (interval := self._request.interval(values)) is None:
            return None
        margin = self._margin(values)
        low, high = interval[0] + margin, interval[1] - margin
        count, found = self._factorised.between(low, high), int(((low < values) & (values < high)).sum())
        return None if count is None or count < found else count - found

    def _best(self, *blocks: Array) -> Pairs:
        pairs = self._pencil.rayleigh_ritz(blocks[0] if len(blocks) == 1 else self._space.xp.vstack(blocks))
        best = np.sort(self._request.ranked(pairs.values)[: self._request.k])
        return pairs if len(best) == len(pairs.values) else pairs.take(best, self._space)

    def _complete(self, method: Lanczos | Davidson, has_factors: bool) -> Found:
        """Run the method again on the pairs that have not converged, and then on whatever was missed."""
        k, space, none = self._request.k, self._space, self._start(method)[:0]
        pairs = self._best(method(k, none, self._start(method)))
        goal, tries = math.inf, 1 + (self._request.which == "BE")
        while not self._limits.reached and len(pairs.values):
            if not pairs.converged.all() or len(pairs.values) < k:
                # The Rayleigh-Ritz step may pass a residual on to a copy of the
                # eigenvalue, but keeps this sum.
                squares = (pairs.residuals / np.maximum(pairs.allowed, 1e-150)) ** 2
                if not (total := squares.sum() + k - len(squares)) < goal:
                    break
                goal = total - GAIN * (total - squares[pairs.converged].sum())
                good, poor = (
                    pairs.take(np.flatnonzero(mask), space).rows
                    for mask in (pairs.converged, ~pairs.converged)
                )
                pairs = self._best(good, method(k - len(good), good, poor))
                continue
            if (missing := self._missing(pairs.values) if has_factors else None) == 0:
                return Found(pairs, method.name, "the inertia shows that none is missing")
            more = method(min(missing or tries, k), pairs.rows, none, None if missing else pairs.values)
            before_values, larger = pairs.values, self._best(pairs.rows, more)
            if self._limits.reached:
                break
            # A value that only changes places with one that is as much wanted is no gain.
            old, new = (
                np.sort(abs(one - (self._request.sigma or 0.0))) for one in (before_values, larger.values)
            )
            if np.allclose(old, new, rtol=0, atol=self._margin(before_values)):
                return Found(pairs, method.name, "" if missing else "a fresh random start found no other")
            pairs, goal, tries = larger, math.inf, 2 * tries
        return Found(pairs, method.name, "")
