"""An output of a sweep over two parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array, is_number
from ..errors import ModelError, check_keys, unknown
from ..extras import require
from ..model.arguments import as_mapping
from ..sweeps.points import Grid
from ..sweeps.result import SweepResult
from .axes import LABELS, UNSTABLE, Axes, axes_for, colour_field, expect

_BOUNDARIES = ("r0", "growth_rate", "stable", "root")


class _Plane:
    """The two free axes of a grid, each sorted, with the others held at `fixed`."""

    def __init__(self, result: SweepResult, fixed: Mapping[str, Any]) -> None:
        if not isinstance(result.points, Grid):
            raise ModelError("a map needs a sweep over grid(...), not over a list of points")
        self.result, columns = result, result.points.columns
        places = {name: np.unique(values, return_index=True)[1] for name, values in columns.items()}
        for name, value in fixed.items():
            if name not in columns:
                raise unknown("parameter of the grid", name, columns)
            if columns[name].dtype == object:
                check_keys([value], columns[name].tolist(), f"label of {name}:")
                places[name] = np.flatnonzero(columns[name] == value)
                continue
            if not is_number(value):
                raise ModelError(f"fixed: {name} must be a number, not {value!r}")
            places[name] = np.flatnonzero(np.isclose(columns[name], value, rtol=1e-9, atol=0))[:1]
            if not places[name].size:
                nearest = float(columns[name][np.abs(columns[name] - value).argmin()])
                raise ModelError(f"the grid has no {name} = {value!r}. The nearest is {nearest!r}.")
        self.names = [name for name, index in places.items() if len(index) > 1]
        if len(self.names) != 2:
            hint = " Hold the others with fixed={name: value}." * (len(self.names) > 2)
            raise ModelError(f"a map needs two parameters that vary, not {', '.join(self.names) or 'none'}.{hint}")
        for name in (name for name in self.names if columns[name].dtype == object):
            raise ModelError(
                f"the axis {name} has labels, not numbers. Hold it with fixed={{{name!r}: {columns[name][0]!r}}}."
            )
        self.x, self.y = (columns[name][places[name]] for name in self.names)
        if not np.isfinite(np.append(self.x, self.y)).all():
            raise ModelError(f"a map needs finite values of {' and '.join(self.names)}")
        self._index = np.ix_(*places.values())

    def __getitem__(self, output: str) -> Array:
        values = self.result[output]
        if strata := [x for x in self.result.dimensions[output] if x != "t"]:
            raise ModelError(
                f"{output} has a value for each {' and '.join(strata)}. Sweep and draw its sum(...) instead."
            )
        if values.shape != self.result.points.shape:
            raise ModelError(f"{output} is a trajectory. Sweep and draw 'peak.{output}' or 'final.{output}' instead.")
        return values[self._index].reshape(len(self.x), len(self.y)).real

    def invasion(self) -> Array | None:
        """Positive where R0 > 1."""
        if "r0" in self.result:
            return self["r0"] - 1
        return self["growth_rate"] if "growth_rate" in self.result else None

    def instability(self) -> Array | None:
        """Positive where unstable. The verdict gives the sign; the root places the boundary between grid points."""
        if "stable" not in self.result:
            return self["root"] if "root" in self.result else None
        sign = 1 - 2 * self["stable"]
        if "root" not in self.result:
            return sign
        size = np.abs(self["root"])
        return sign * np.where(size > 0, size, np.nanmax(size, initial=0) or 1)


def _boundary(ax: Axes, plane: _Plane, field: Array | None, label: str, colour: str, dashes: str) -> list[Any]:
    """Draws the line where `field` changes sign, if it does, and returns its entry for the legend."""
    if field is None or not ((field > 0).any() and (field < 0).any()):
        return []
    effects = require("matplotlib.patheffects", "plot")
    halo = [effects.withStroke(linewidth=3.5, foreground="white")]  # shows on any colour
    ax.contour(plane.x, plane.y, field.T, [0], colors=colour, linestyles=dashes).set_path_effects(halo)
    return [require("matplotlib.lines", "plot").Line2D([], [], color=colour, linestyle=dashes, label=label)]


def _hatching(ax: Axes, plane: _Plane, field: Array | None) -> list[Any]:
    if field is None or not (field > 0).any():
        return []
    region = ax.contourf(plane.x, plane.y, field.T, [0, 2 * np.nanmax(field)], colors="none", hatches=["//"])
    region.set(edgecolor=UNSTABLE, linewidth=0)
    return [require("matplotlib.patches", "plot").Patch(fill=False, edgecolor=UNSTABLE, hatch="///", label="unstable")]


def _free_corner(fields: list[Array | None]) -> str:
    """The corner that the fewest boundaries cross."""

    def crossings(corner: str) -> int:
        across, up = (-1 if word in corner else 1 for word in ("right", "upper"))
        parts = (x[::across, ::up][: 1 + 2 * len(x) // 5, : 2 + x.shape[1] // 4] for x in fields if x is not None)
        return sum(bool((x > 0).any() and (x < 0).any()) for x in parts)

    return min(["upper right", "upper left", "lower right", "lower left"], key=crossings)


def parameter_map(
    result: SweepResult,
    output: str | None = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Colour one output over two parameters, with the line R0 = 1 and the boundary of stability.

    The line is drawn if the sweep has ``"r0"`` or ``"growth_rate"``. The unstable region is hatched if it has
    ``"stable"`` or ``"root"``. Points that failed are grey.

    Parameters
    ----------
    result : SweepResult
        Of a sweep over a `grid`. Its first parameter runs along the x axis.
    output : str, optional
        By default the first that is not one of those four, or else the first of all.
    fixed : mapping, optional
        A value of the grid for each further parameter.
    log : bool
        A logarithmic colour scale, on which zero is grey.
    label : str, optional
        Of the colour bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default there is a new figure.
    **style
        For `pcolormesh`, such as `cmap` or `vmax`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If the sweep is not over a grid, `fixed` does not leave two parameters, or `output` is not one number for each
        point.

    Examples
    --------
    >>> points = mk.grid(p=np.linspace(0, 1, 11), xi=np.linspace(0, 0.03, 11))
    >>> ax = mk.plot.parameter_map(mk.sweep(mk.models.varicella(), points, ["r0", "endemic.I"]))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('p', 'xi')
    """
    expect(result, SweepResult, "sweep()")
    plane = _Plane(result, as_mapping(fixed, "fixed"))
    if output is None:
        output = min(result, key=lambda name: (result[name].shape != result.points.shape, name in _BOUNDARIES))
    values, invasion, instability = plane[output], plane.invasion(), plane.instability()
    ax = axes_for(ax)
    colour_field(ax, plane.x, plane.y, values, label or LABELS.get(output, output), log, style)
    handles = [
        *_boundary(ax, plane, invasion, "$R_0 = 1$", "black", "solid"),
        *_hatching(ax, plane, instability),
        *_boundary(ax, plane, instability, "stability boundary", UNSTABLE, "dashed"),
    ]
    if handles:
        ax.legend(handles=handles, loc=_free_corner([invasion, instability]), framealpha=0.9)
    ax.set(xlabel=plane.names[0], ylabel=plane.names[1])
    return ax
