"""Convergence plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .result import Result


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            'Plots need matplotlib. Install it, or this package with its extra "plot".'
        ) from None


def draw_history(figure: Any, results: Sequence[Result], labels: Sequence[str]) -> None:
    for axes, name, title in zip(figure.subplots(1, 2), ("r_norm", "ar_norm"), ("‖r‖", "‖Ar‖"), strict=True):
        for result, label in zip(results, labels, strict=True):
            norms = getattr(result.history, name)
            axes.plot(norms, label=label, marker="." if len(norms) < 30 else "")
        if any(line.get_ydata().max() > 0 for line in axes.lines):
            axes.set_yscale("log", nonpositive="mask")
        axes.set(xlabel="iteration", ylabel=f"estimate of {title}")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.set(size_inches=(9, 3.6), layout_engine="constrained")


def plot_history(*results: Result, labels: Sequence[str] | None = None) -> Any:
    """Plot the estimates of ||r|| and ||Ar|| of solves that were run with ``history=True``.

    Parameters
    ----------
    *results : Result
    labels : sequence of str, optional
        One for each result. By default, the names of their methods.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not results:
        raise TypeError("plot_history needs at least one result.")
    for position, result in enumerate(results):
        if not isinstance(result, Result):
            raise TypeError(f"Argument {position} must be a Result, but is a {type(result).__name__}.")
        if result.history is None:
            raise ValueError(f"Result {position} has no history. Solve with history=True.")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(results)):
        raise ValueError(f"labels must be a list with one label for each of the {len(results)} results.")
    require_matplotlib()
    from matplotlib import pyplot

    figure = pyplot.figure()
    draw_history(figure, results, labels or [result.method for result in results])
    return figure
