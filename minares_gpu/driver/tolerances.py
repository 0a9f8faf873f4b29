"""From the user's options to the tolerances of one column, in the driver's units."""

from __future__ import annotations

from ..core.options import Settings
from ..core.thresholds import RANGE_SHARE
from .residuals import System
from .stopping import Tolerances


def tolerances_for(system: System, settings: Settings) -> Tolerances:
    eps, b_norm, xtol = system.space.eps, system.b_norm, settings.xtol
    atol, ar_atol = system.units.norms_in(settings.atol, settings.ar_atol)
    rtol, ar = eps**0.5 if settings.rtol is None else settings.rtol, -1.0
    if xtol is not None and not settings.has_residual_tolerance:
        rtol = max(xtol / 100, min(xtol, rtol))  # The first run only has to show the spectrum.
    if settings.b_norms:
        users = system.units.norms_in(settings.b_norms[0], 0.0)[0]
        b_norm = users if settings.has_residual_tolerance else min(users, b_norm)
    if settings.ar_atol or settings.ar_rtol:
        ar = max(ar_atol, settings.ar_rtol and settings.ar_rtol * system.ab_norm())
    r = max(b_norm and rtol * b_norm, atol)
    range_share = RANGE_SHARE if r and settings.rtol is None and not settings.atol else 1.0
    error = xtol or (eps**0.25 if settings.owns_accuracy else 0.0)
    return Tolerances(
        r=r,
        ar=ar,
        rcond=eps ** (2 / 3) if settings.rcond is None else settings.rcond,
        range_share=range_share,
        explicit_rcond=settings.rcond is not None,
        deflate=settings.deflates,
        min_norm=settings.min_norm,
        search=settings.finds_nullspace and settings.min_norm and not settings.assume,
        backward_stable=settings.backward_stable,
        # The error of x grows with a null vector's angle times the condition number, which is not known yet.
        angle=range_share * min(r / system.b_norm if system.b_norm else eps, eps**0.5, (xtol or 1.0) ** 2),
        error=error,
        requires_error=xtol is not None,
        accepts_floor=bool(error) and not settings.has_residual_tolerance,
        check=settings.checks_estimate,
    )


def aside_tolerances(leader: Tolerances, r: float) -> Tolerances:
    """Return those of a solve that is made only for what it shows of A."""
    return Tolerances(
        r, -1.0, leader.rcond, explicit_rcond=leader.explicit_rcond, deflate=True, backward_stable=True
    )
