"""The roots of the characteristic equation, and the multipliers of a cycle."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.stability import Stability
from ..arrays import Array
from ..periodic.cycles import Cycle
from .axes import STABLE, UNSTABLE, Axes, axes_for, expect


def roots(result: Stability, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the rightmost roots in the complex plane, with any neutral zero and the essential spectrum.

    Parameters
    ----------
    result : Stability
    ax, **style
        As for `totals`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `result` is no `Stability`.

    Examples
    --------
    >>> model = mk.models.sei(max_age=100)
    >>> mk.plot.roots(mk.stability(model, mk.endemic(model))).get_title()
    'stable'
    """
    expect(result, Stability, "stability()")
    ax, growing = axes_for(ax), result.roots.real > 0
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.axvline(0, color="0.3", linewidth=0.8)
    _points(ax, result.roots[~growing], result.roots[growing], np.zeros(result.neutral), style)
    if np.isfinite(result.essential_bound):
        ax.axvline(result.essential_bound, color="0.6", linewidth=0.8)  # brings the bound into view
        left, right = ax.get_xlim()
        left = min(left, result.essential_bound - 0.1 * (right - left))
        ax.axvspan(left, result.essential_bound, color="0.88", zorder=0, label="essential spectrum")
        ax.set_xlim(left, right)
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="real part", ylabel="imaginary part", title=result.verdict)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def multipliers(cycle: Cycle, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the Floquet multipliers of a cycle in the complex plane, with the unit circle and any neutral 1.

    Parameters
    ----------
    cycle : Cycle
    ax, **style
        As for `totals`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `cycle` is no `Cycle`.

    Examples
    --------
    >>> mk.plot.multipliers(mk.cycle(mk.models.seis(beta=mk.seasonal(0.004, 0.5)))).get_title()
    'stable'
    """
    expect(cycle, Cycle, "cycle()")
    ax, growing, circle = axes_for(ax), np.abs(cycle.multipliers) > 1, np.exp(2j * np.pi * np.linspace(0, 1, 241))
    ax.plot(circle.real, circle.imag, color="0.3", linewidth=0.8)
    _points(ax, cycle.multipliers[~growing], cycle.multipliers[growing], np.ones(cycle.neutral), style)
    ax.set(xlabel="real part", ylabel="imaginary part", title=cycle.verdict, aspect="equal")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left")
    return ax


def _points(ax: Axes, decaying: Array, growing: Array, neutral: Array, style: dict[str, Any]) -> None:
    for label, points, look in (
        ("decaying", decaying, {"color": STABLE}),
        ("growing", growing, {"color": UNSTABLE}),
        ("neutral", neutral, {"color": "0.3", "fillstyle": "none"}),
    ):
        if points.size:
            ax.plot(points.real, points.imag, **({"marker": "o", "linestyle": "none", "label": label} | look | style))
