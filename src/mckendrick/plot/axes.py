"""What all plots share. matplotlib is imported on the first call, never with the package."""

from __future__ import annotations

from types import UnionType
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..extras import require

Axes = Any  # matplotlib.axes.Axes
STABLE, UNSTABLE = "C0", "C3"
LABELS = {"r0": "$R_0$", "root": "real part of the rightmost root", "growth_rate": "growth rate"}
LOG_DECADES = 12  # a logarithmic colour scale goes at most this far below the largest value


def axes_for(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def expect(value: object, kind: type | UnionType, source: str) -> None:
    """Refuses anything but a `kind`, which the function `source` returns."""
    if not isinstance(value, kind):
        hint = " endemic() gives None where there is no endemic state." * (value is None)
        raise ModelError(f"this plot needs the result of {source}, not {type(value).__name__}.{hint}")


def _is_geometric(values: Array) -> bool:
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(np.ptp(steps) < 0.1 * steps.mean())


def _cell_edges(centres: Array, geometric: bool) -> Array:
    """Half-way between the centres. The outer cells end at their centres, so no colour lies outside the data."""
    middles = np.sqrt(centres[:-1] * centres[1:]) if geometric else (centres[:-1] + centres[1:]) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])


def colour_field(ax: Axes, x: Array, y: Array, values: Array, label: str, log: bool, style: dict[str, Any]) -> None:
    """Colours `values` [x, y] over increasing `x` and `y`, with a colour bar. What has no colour is grey.

    An axis whose values are in geometric progression is logarithmic.
    """
    if log:
        positive = values[np.isfinite(values) & (values > 0)]
        if not positive.size:
            raise ModelError(f"{label} is nowhere positive, so it has no logarithmic scale. Leave out log=True.")
        floor = max(positive.min(), positive.max() * 10.0**-LOG_DECADES)
        style = {"norm": "log", "vmin": floor} | style
    geometric = [_is_geometric(x), _is_geometric(y)]
    edges = map(_cell_edges, (x, y), geometric)
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), **({"rasterized": True} | style))
    ax.set(facecolor="0.85", **{f"{name}scale": "log" for name, flag in zip("xy", geometric, strict=True) if flag})
    ax.figure.colorbar(mesh, ax=ax, label=label)
