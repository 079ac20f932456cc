"""The roots of the characteristic equation."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.stability import Stability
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
    for label, points, look in (
        ("decaying", result.roots[~growing], {"color": STABLE}),
        ("growing", result.roots[growing], {"color": UNSTABLE}),
        ("neutral", np.zeros(result.neutral), {"color": "0.3", "fillstyle": "none"}),
    ):
        if points.size:
            ax.plot(points.real, points.imag, **({"marker": "o", "linestyle": "none", "label": label} | look | style))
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
