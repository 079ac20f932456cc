"""Which parameters matter most."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..analysis.sensitivity import sensitivity
from ..arrays import is_number
from ..errors import ModelError
from ..model.model import Model
from .axes import LABELS, Axes, axes_for


def elasticities(
    source: Model | Mapping[str, float], output: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the relative change of an output for a relative change of each parameter, the largest on top.

    Parameters
    ----------
    source : Model or mapping
        A model, or the result of ``sensitivity(model, output, elasticity=True)``.
    output : str, optional
        As for `sensitivity`; for a model, ``"r0"`` by default. With a mapping it only labels the axis.
    ax, **style
        As for `totals`; the style is that of the bars.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `source` has no numeric parameters, and as for `sensitivity`.

    Examples
    --------
    >>> ax = mk.plot.elasticities(mk.models.seis(), "r0")
    >>> ax.get_yticklabels()[0].get_text()
    'mu'
    """
    if isinstance(source, Model):
        output = output or "r0"
        source = sensitivity(source, output, elasticity=True)
    if not isinstance(source, Mapping) or not source or not all(map(is_number, source.values())):
        raise ModelError("this plot needs a model with numeric parameters, or a mapping of parameters to elasticities")
    values = np.array(list(source.values()), float)
    order = np.argsort(-np.abs(values), kind="stable")  # NaN comes last
    ax, finite = axes_for(ax), np.where(np.isfinite(values), values, 0)[order]
    colours = np.where(finite > 0, "C1", "C0").tolist()
    bars = ax.barh(
        range(len(order)), finite, tick_label=[list(source)[i] for i in order], **({"color": colours} | style)
    )
    ax.bar_label(bars, [f"{round(x, 3) + 0.0:g}" for x in values[order]], padding=3)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.25, y=0.02)
    ax.yaxis.set_inverted(True)
    ax.set_xlabel(f"elasticity of {LABELS.get(output, output)}" if output else "elasticity")
    return ax
