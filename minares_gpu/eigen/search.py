"""The loop that runs a method until its pairs have converged, and no wanted eigenvalue is missing."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..core.libraries import Array, to_host
from ..core.loops import HostArray
from ..core.options import Settings
from ..nullspace.modes import checked_modes
from ..preconditioners.amg.multigrid import MAX_MODES
from .davidson import Davidson
from .dense import dense_pairs
from .inverses import SLOW_SOLVE, Singular
from .pencil import Pairs, Pencil
from .request import GivenUp, Limits, Request
from .rows import BATCH
from .ways import Found, Givens, Method, Ways

DENSE_UP_TO = 400  # A dense solver takes no longer on so many rows than the others take to set up.
DENSE_SHARE = 5  # It also wins if a fifth of the eigenvalues are wanted.
GAIN = 0.1  # A further run must remove this share of the squared residuals that are too large.
# So many runs may miss that gain, since each run changes the scale at which the residuals are judged.
SETBACKS = 2


class Search:
    def __init__(
        self, pencil: Pencil, request: Request, settings: Settings, limits: Limits, givens: Givens
    ) -> None:
        self._pencil, self._request, self._settings = pencil, request, settings
        self._limits, self._givens, self._space = limits, givens, pencil.space
        self._ways = Ways(pencil, request, settings, limits, givens)

    def _is_small(self) -> bool:
        """A named preconditioner or a given inverse is used on all but the tiniest pencils."""
        is_free = self._ways.is_automatic and self._givens.OPinv is None
        return self._space.total <= max(DENSE_UP_TO * is_free, DENSE_SHARE * (self._request.k + 4))

    def run(self) -> Found:
        found = self._dense if self._is_small() else None
        if found and found.proof:
            return found
        found = self._from_both_ends() if self._request.which == "BE" else self._by_first_way(found)
        may_go_on = self._limits.reached in ("", SLOW_SOLVE) and self._ways.by_dense_solver < math.inf
        return self._dense if not found.proof and may_go_on and self._dense.proof else found

    def _by_first_way(self, found: Found | None) -> Found:
        """Return the first pairs that their way accepts, or else the last that were found."""
        for method, accepts in self._ways:
            with suppress(GivenUp, Singular), self._ways.running:
                for products in filter(None, (self._pencil.stiffness, self._pencil.mass)):
                    self._ways.running.enter_context(products.running(BATCH))
                found = self._complete(method) if method else self._dense
                if self._limits.reached or accepts(found):
                    return found
        if found and not found.proof:
            return found
        raise ValueError(
            "M is singular, so the pencil has infinite eigenvalues. Pass sigma to find finite ones."
            if self._request.sigma is None and self._request.which != "SM"
            else "A - sigma M is singular for every sigma, since A and M have a null vector in common."
        )

    def _from_both_ends(self) -> Found:
        """Search at each end separately. Copies of an eigenvalue that both ends find are orthogonalised."""
        k, ends = self._request.k, list[Found]()
        for which, count in (("SA", k // 2), ("LA", k - k // 2)):
            if count:
                request = replace(self._request, which=which, k=count)
                ends.append(Search(self._pencil, request, self._settings, self._limits, self._givens).run())
        values, rows, *others = zip(*(end.pairs for end in ends), strict=True)
        pairs = Pairs(np.hstack(values), self._space.xp.vstack(rows), *map(np.hstack, others))
        if (abs(values[0][:, None] - values[-1]) <= pairs.margin).any():
            pairs = self._best(pairs.rows)
        methods = " and ".join(dict.fromkeys(end.method for end in ends))
        proofs = " and ".join(dict.fromkeys(end.proof for end in ends))
        return Found(pairs, methods, proofs if all(end.proof for end in ends) else "")

    @cached_property
    def _dense(self) -> Found:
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
        best = self._wanted(values)
        rows = space.from_host(vectors[space.first : space.first + space.size, best].T.copy())
        pairs = pencil.measured(values[best], rows)
        # The dense solver's errors are those of the largest eigenvalue, which may be far beyond a wanted one.
        is_exact = pairs.converged.all() and space.eps * abs(values).max(initial=0) <= pairs.margin
        return Found(pairs, "dense", "all eigenvalues were computed" if is_exact else "")

    def _start(self, method: Method) -> Array:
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

    def _missing(self, pairs: Pairs) -> int | None:
        """Count by the inertia the missing eigenvalues that are more wanted than the last of these."""
        if (intervals := self._request.intervals(values := pairs.values)) is None:
            return None
        missing = 0
        for low, high in np.add(intervals, [pairs.margin, -pairs.margin]).tolist():
            count = self._ways.factorised.between(low, high)
            found = int(((low < values) & (values < high)).sum())
            if count is None or count < found:
                return None
            missing += count - found
        return missing

    def _wanted(self, values: HostArray) -> HostArray:
        return self._request.ranked(values)[: self._request.k]

    def _best(self, *blocks: Array) -> Pairs:
        rows = blocks[0] if len(blocks) == 1 else self._space.xp.vstack(blocks)
        return self._pencil.rayleigh_ritz(rows, self._wanted)

    def _complete(self, method: Method) -> Found:
        """Run the method again on the pairs that have not converged, and then on whatever was missed."""
        k, space, none = self._request.k, self._space, self._start(method)[:0]
        pairs = self._best(method(k, none, self._start(method)))
        goal, gains, setbacks, misses = math.inf, 0, 0, 0
        while len(pairs.values) and self._limits.step(int(pairs.converged.sum()), k, counts=False):
            if not pairs.converged.all() or len(pairs.values) < k:
                # The Rayleigh-Ritz step may pass a residual on to a copy of the
                # eigenvalue, but keeps this sum.
                squares = pairs.excess**2
                if (total := squares.sum() + k - len(squares)) < goal:
                    goal = total - GAIN * (total - squares[pairs.converged].sum())
                elif (setbacks := setbacks + 1) > SETBACKS:
                    break
                good, poor = (
                    pairs.take(np.flatnonzero(mask), space).rows
                    for mask in (pairs.converged, ~pairs.converged)
                )
                if len(rows := method(k - len(good), good, poor)) >= len(poor):
                    pairs = self._best(good, rows)
                del rows
                continue
            had_factors = method.has_factors
            if (missing := self._missing(pairs) if had_factors else None) == 0:
                return Found(pairs, method.name, "the inertia shows that none is missing")
            count = min(missing or 2**gains, k) * 2**misses
            more = method(count, pairs.rows, none, None if missing else pairs.values)
            larger = self._best(pairs.rows, more)
            if self._limits.reached:
                break
            if self._request.are_as_wanted(pairs.values, larger.values, pairs.margin):
                if method.has_factors and not had_factors:
                    continue  # A shift that has moved may pass over an eigenvalue, so the inertia decides.
                if missing and (misses := misses + 1) <= SETBACKS:
                    continue  # The run found a slightly less wanted eigenvalue, so the next seeks more.
                return Found(pairs, method.name, "" if missing else "a fresh random start found no other")
            if (gains := gains + 1) > k + SETBACKS:
                break  # Each true gain finds one of the k pairs for good, so these are only rounding errors.
            pairs, goal = larger, math.inf
        return Found(pairs, method.name, "")
