"""Time to the same true residual, with set-up and verification included."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import scipy.sparse.linalg as scipy_solvers
from common import medians, seconds
from timers import TunedScipy, as_symmetric

from minares_gpu import minares

norm = np.linalg.norm


def against_minres(A: Any, repeats: int, rtol: float = 1e-8) -> dict[str, Any]:
    """SciPy's tolerance is not a residual, so it is told how many iterations it needs."""
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    peer, result, residuals = TunedScipy(A, b, 50), minares(A, b, rtol=rtol), []
    with peer.limits():
        scipy_solvers.minres(
            peer.A,
            b,
            rtol=0,
            maxiter=2 * result.iterations,
            callback=lambda x: residuals.append(norm(b - A @ x)),
        )
    needed = 1 + next(k for k, residual in enumerate(residuals) if residual <= rtol * norm(b))

    def theirs() -> float:
        with peer.limits():
            return seconds(lambda: scipy_solvers.minres(peer.A, b, rtol=0, maxiter=needed))

    timers = {"ours": lambda: seconds(lambda: minares(A, b, rtol=rtol)), "peer": theirs}
    # After the pause, a core takes longer to wake up than the shortest solves last.
    times = medians(
        {name: lambda timer=timer: (timer(), timer())[1] for name, timer in timers.items()}, repeats
    )
    assert result.converged
    return times | {
        "goal": f"‖r‖ ≤ {rtol:g} ‖b‖",
        "iterations": result.iterations,
        "peer iterations": needed,
        "reached": True,
    }


def against_lsmr(A: Any, repeats: int, patience: float, ar_rtol: float = 1e-8) -> dict[str, Any]:
    """An inconsistent system. lsmr runs once, between our runs, for at most `patience` times our time.

    Ours is the default solve, which goes further than the goal and also finds the minimum norm.
    """
    b = np.random.default_rng(0).standard_normal(A.shape[0]) + 0.1
    peer, result, goal = TunedScipy(A, b, 5), minares(A, b), ar_rtol * norm(A @ b)
    assert norm(A @ (b - A @ result.x)) <= goal
    ours = [seconds(lambda: minares(A, b)) for _ in range(repeats)]
    limit = math.ceil(patience * ours[0] / peer.timer("lsmr")())
    # lsmr stops on ||Ar|| <= atol ||A|| ||r||, where its ||A|| grows like the root of the iterations. So this
    # stops it about at the goal if it takes all its iterations, and just past the goal if it takes fewer.
    atol = goal / (result.r_norm * result.a_norm * limit**0.5)
    with peer.limits():
        started = time.perf_counter()
        x, _, iterations, *_ = scipy_solvers.lsmr(
            as_symmetric(peer.A), b, atol=atol, btol=0, conlim=0, maxiter=limit
        )
        theirs = time.perf_counter() - started
    ours += [seconds(lambda: minares(A, b)) for _ in range(repeats)]
    reached = norm(A @ (b - A @ x)) / norm(A @ b)
    return {
        "ours": float(np.median(ours)),
        "peer": theirs,
        "goal": f"‖Ar‖ ≤ {ar_rtol:g} ‖Ab‖",
        "iterations": result.iterations,
        "peer iterations": int(iterations),
        "reached": bool(reached <= ar_rtol),
        "peer residual": float(reached),
    }
