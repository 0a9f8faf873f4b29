"""Refinement on the true residual c - B x, with the checks that decide the status."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.libraries import Array
from ..core.options import Settings
from ..core.space import exponent_of
from ..core.thresholds import DOUBTFUL
from ..preconditioners.protocol import Unsuitable
from ..result import Result, Status
from .forms import Form, GivesWay, Limits, forms
from .tall import Tall

STEPS = 12
CORRECTION_XTOL = 0.1  # A correction is also the estimate of the error, for which one digit is enough.
CONTRACTION = 0.5  # Refinement ends once a step gains less than this factor.
# A random vector's part in the null space of N must be null for T too, to within this share of ||T||. A
# singular value of 1e-10 ||T|| escapes only if its coefficient is under 1e-3, a chance of 1 in 1,250.
NULL_LEVEL = 1e-13
ROUNDING = 30  # The products by T are taken to be right to this many eps.


class _Answer(NamedTuple):
    """All in T's units. `error` is None if the form took singular values for zero that are not."""

    x: Array
    r_norm: float
    ar_norm: float
    status: Status
    error: float | None
    form: Form
    first: Result

    @property
    def is_right(self) -> bool:
        return self.status in (Status.SOLVED, Status.LEAST_SQUARES)


class Refinement:
    """It solves with B and with B^H. Both share the forms of N, and what the checks have shown of them."""

    def __init__(self, T: Tall, settings: Settings) -> None:
        self.T, self.settings, self._unmade = T, settings, forms(T, settings)
        self._forms: list[Form] = []
        self._null_vectors: dict[Form, Array] = {}
        eps = T.space.eps
        self._rtol = eps**0.5 if settings.rtol is None else settings.rtol
        self._goal = settings.xtol or (eps**0.25 if settings.owns_accuracy else math.inf)
        self._acceptable = settings.xtol or max(self._goal, DOUBTFUL)

    def _each_form(self) -> Iterator[Form]:
        yield from self._forms.copy()
        for form in self._unmade:
            self._forms.append(form)
            yield form

    def _null_vector(self, form: Form, limits: Limits) -> Array:
        """Return a random vector's part in T's null space, or None if the form's null space is larger.

        The solver's own basis would not do as a start, since it knows nothing below the rounding of N.
        """
        T, norm = self.T, self.T.space.norm
        if form not in self._null_vectors:
            z, before = 12**0.5 * T.space.random(np.random.default_rng(1)), math.inf
            rounding = ROUNDING * T.space.eps
            while (size := norm(image := T.forward(z))) > T.norm * max(NULL_LEVEL, rounding * norm(z)):
                if not size <= CONTRACTION * before or limits.reached:
                    z = None
                    break
                z, before = z - limits.solve(form, T.adjoint(image) + T.damp**2 * z).x, size
            self._null_vectors[form] = z
        return self._null_vectors[form]

    def _refined(self, form: Form, c: Array, atol: float, is_tall: bool, limits: Limits) -> _Answer:
        """A tall system has x = N^+ T^H c. A wide one has x = T y, with y = N^+ c."""
        T, norm, eps, squared = self.T, self.T.space.norm, self.T.space.eps, self.T.damp**2
        forward, adjoint = (T.forward, T.adjoint) if is_tall else (T.adjoint, T.forward)
        first = limits.solve(form, adjoint(c) if is_tall else c)
        y, c_norm, error = first.x, norm(c), math.inf
        x = y if is_tall else adjoint(y)
        is_regular = first.nullity == 0 and not form.cond
        # Refinement is in vain if the form has taken singular values for zero that are not.
        is_whole = is_regular or form.cond or self._null_vector(form, limits) is not None
        for step in range(STEPS + 1):
            r = c - forward(x)
            gradient, x_norm, r_norm = adjoint(r) - squared * x, norm(x), norm(r)
            noise = ROUNDING * eps * T.norm * (T.norm * x_norm + c_norm)
            is_small = (objective := math.hypot(r_norm, T.damp * x_norm)) <= max(atol, self._rtol * c_norm)
            is_solved = is_small and not squared
            is_least = is_small or norm(gradient) <= self._rtol * T.norm * objective + noise
            is_done = error <= self._goal and step and is_least
            if is_done or step == STEPS or limits.reached or not is_whole:
                break
            if is_tall:
                dx = dy = limits.solve(form, gradient, CORRECTION_XTOL).x
            else:
                # The computed null space of N is tilted, so r's part outside the range must not meet it.
                g = (
                    r - squared * y
                    if is_regular or first.status is Status.SOLVED
                    else limits.solve(form, forward(gradient)).x
                )
                dx = adjoint(dy := limits.solve(form, g, CORRECTION_XTOL).x)
            before, error = error, (size := norm(dx)) and size / max(x_norm, eps * c_norm)
            if not error <= CONTRACTION * before:
                error = max(error, before)
                break
            x, y = x + dx, y + dy
        if not (
            first.converged or limits.results[-1].converged or limits.results[-1].status is Status.STAGNATED
        ):
            error = math.inf  # A correction that was cut short says nothing about the error.
        unseen = self._unseen(form, x, y, r_norm, is_tall, limits) if not is_regular else 0.0
        estimate = None if unseen is None or not math.isfinite(error) else max(error, unseen, eps)
        if (estimate or 0.0) > DOUBTFUL and is_least and norm(c - r) <= ROUNDING * eps * c_norm:
            x, estimate = 0 * x, 0.0  # Within rounding, c is orthogonal to the range, and x is only noise.
        is_right = is_least and estimate is not None and estimate <= self._acceptable
        failure = limits.reached or Status.STAGNATED
        status = failure if not is_right else Status.SOLVED if is_solved else Status.LEAST_SQUARES
        return _Answer(x, r_norm, norm(gradient), status, estimate, form, first)

    def _unseen(
        self, form: Form, x: Array, y: Array, r_norm: float, is_tall: bool, limits: Limits
    ) -> float | None:
        """Estimate the error that no correction shows, since it lies in the null space of N."""
        space = self.T.space
        if not (x_norm := max(space.norm(x), space.eps * r_norm)):
            return 0.0
        if form.cond:
            return space.eps * form.cond * (1 + form.cond * r_norm / x_norm)
        if (z := self._null_vector(form, limits)) is None:
            return None
        return 3 * abs(space.dot(z, x)) / x_norm if is_tall else space.eps * space.norm(y) / x_norm

    def solve(self, c: Array, *, adjoint: bool = False, started: float | None = None) -> Result:
        """Return B^+ c, or (B^H)^+ c, by the first form that succeeds."""
        T, space, products = self.T, self.T.space, self.T.products
        limits, answers = Limits(self.settings, started or time.perf_counter()), []
        exponent = exponent_of(space.peak(c))
        c, atol = space.scaled(space.cast(c), -exponent), space.ldexp(self.settings.atol, -exponent)
        for form in self._each_form():
            try:
                answers.append(last := self._refined(form, c, atol, T.is_b != adjoint, limits))
            except GivesWay:
                self._forms.remove(form)
                continue
            except Unsuitable:  # A later form may need more memory than there is.
                if not answers:
                    raise
            if limits.reached or (last.status is not Status.STAGNATED and (last.error or 0.0) <= self._goal):
                break
        best = min(answers, key=lambda one: (not one.is_right, one.error or math.inf, one.ar_norm))
        best = best if best.is_right else best._replace(status=limits.reached or best.status)
        nullity, size = best.first.nullity, best.x.shape[0]
        return Result(
            x=space.scaled(best.x, exponent - T.exponent),
            status=best.status,
            message=self._message(best),
            iterations=limits.iterations,
            matvecs=T.products - products,
            r_norm=space.ldexp(best.r_norm, exponent),
            ar_norm=space.ldexp(best.ar_norm, exponent + T.exponent),
            a_norm=space.ldexp(T.norm, T.exponent),
            min_norm=best.error is not None,
            method=best.first.method,
            engine=best.first.engine,
            history=None,
            error=best.error,
            cond=best.first.cond and math.sqrt(best.first.cond),
            preconditioner=best.first.preconditioner,
            attempts=tuple(attempt for answer in answers for attempt in answer.first.attempts),
            nullity=None
            if nullity is None or best.error is None
            else 0
            if T.damp
            else nullity + size - space.size,
        )

    def _message(self, answer: _Answer) -> str:
        by = f"by {answer.form.name}"
        estimate = f"The estimated relative error of x is {answer.error:.0e}." if answer.error else ""
        match answer.status:
            case Status.SOLVED:
                return f"Solved B x = c {by}, for the x of least norm. {estimate}"
            case Status.LEAST_SQUARES:
                return f"Found the least-squares solution of least norm {by}. {estimate}"
            case Status.TIME_LIMIT | Status.MAX_ITERATIONS:
                limit = "time_limit" if answer.status is Status.TIME_LIMIT else "maxiter"
                return f"Not converged within {limit}, {by}. {estimate}".strip()
        if answer.error is None and answer.first.status is Status.MAX_ITERATIONS:
            return f"B is too ill-conditioned for {answer.form.name}, which ran out of iterations. Pass damp."
        if answer.error is None:
            return (
                f"B has singular values that are too small to be resolved {by}, but are not zero. x leaves "
                "them out. Pass damp, to say how much they should count."
            )
        return f"Rounding errors stopped the refinement short of the tolerance, {by}. {estimate}"
