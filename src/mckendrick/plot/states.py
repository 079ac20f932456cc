"""Solutions and equilibria: totals over time, and densities over age."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, increasing
from ..errors import ModelError
from ..lowering.states import support
from ..model.strata import Strata
from ..results.equilibria import Equilibrium
from ..results.selection import Names, Result, compartment_names
from ..results.solution import Solution
from .axes import Axes, axes_for, colour_field, expect

_VISIBLE = 1e-3  # an unbounded clock is drawn until the densities stay below this share of their peaks


def totals(
    sol: Solution,
    names: Names | None = None,
    *,
    by: Names = (),
    log: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw compartments' totals over time.

    Parameters
    ----------
    sol : Solution
    names : str or list of str, optional
        By default all compartments.
    by : str or list of str, optional
        Strata whose labels get a line each. The others are added up.
    log : bool
        A logarithmic y axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default there is a new figure.
    **style
        For the lines, such as `linestyle` or `label`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `sol` is no `Solution`, or a name is unknown.

    Examples
    --------
    >>> sol = mk.simulate(mk.models.seis(), t=range(50), initial={"I": 1})
    >>> [line.get_label() for line in mk.plot.totals(sol, ["E", "I"]).lines]
    ['E', 'I']
    """
    expect(sol, Solution, "simulate()")
    chosen = compartment_names(sol.model._equations, sol if names is None else names, "names")
    lines = _lines(sol.model._equations.strata, chosen, by)
    curves = {label: sol.get(label, np.sum([sol[x] for x in members], axis=0)) for label, members in lines.items()}
    return _curves(ax, sol.t, curves, "time", "total", log, style)


def profiles(
    eq: Equilibrium,
    names: Names | None = None,
    *,
    ages: ArrayLike | None = None,
    by: Names = (),
    log: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw an equilibrium's densities over age.

    Parameters
    ----------
    eq : Equilibrium
    names : str or list of str, optional
        By default all compartments with a clock.
    ages : array_like, optional
        By default the whole clock; an unbounded one until the densities are below a thousandth of their peaks.
    by, log, ax, **style
        As for `totals`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `eq` is no `Equilibrium`, or a compartment is unknown or has no clock.

    Examples
    --------
    >>> mk.plot.profiles(mk.endemic(mk.models.sveir()), ["s", "v", "r"]).get_xlabel()
    'age a'
    """
    expect(eq, Equilibrium, "endemic() or disease_free()")
    chosen = _densities(eq, names)
    at = _ages(eq, chosen, ages, 801)
    lines = _lines(eq.model._equations.strata, chosen, by)
    curves = {label: np.sum([eq.density(x, at) for x in members], axis=0) for label, members in lines.items()}
    return _curves(ax, at, curves, _clocks(eq, chosen), "density", log, style)


def surface(
    sol: Solution,
    name: str,
    *,
    ages: ArrayLike | None = None,
    log: bool = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Colour one density over time and age.

    Parameters
    ----------
    sol : Solution
    name : str
        A compartment with a clock, added up over its strata; or one stratum of it, as ``"S[f]"``.
    ages : array_like, optional
        By default 101 over the range of `profiles`. Each age at each time costs one characteristic.
    log, ax, **style
        As for `parameter_map`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `name` is not one compartment with a clock, or there are fewer than two times or ages.

    Examples
    --------
    >>> sol = mk.simulate(mk.models.sei(max_age=100), t=range(21), initial={"I": 0.01})
    >>> mk.plot.surface(sol, "S").get_ylabel()
    'age a'
    """
    expect(sol, Solution, "simulate()")
    chosen = _densities(sol, name)
    if len(chosen) > 1:
        raise ModelError(f"a surface shows one compartment, not {' and '.join(chosen)}")
    at = _ages(sol, chosen, ages, 101)
    if min(len(at), len(sol.t)) < 2:
        raise ModelError("a surface needs at least two times and two ages")
    values, ax = sol.density(chosen[0], at).reshape(len(sol.t), len(at), -1).sum(axis=2), axes_for(ax)
    colour_field(ax, sol.t, at, values, f"density of {chosen[0]}", log, style)
    ax.set(xlabel="time", ylabel=_clocks(sol, chosen))
    return ax


def _lines(strata: Strata, names: list[str], by: Names) -> dict[str, list[str]]:
    """The label of each line, and the members that it adds up."""
    apart = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    for stratum in apart:
        strata.require(stratum)
    lines: dict[str, list[str]] = {}
    for name in names:
        axes = [stratum for stratum in strata.compartment(name).axes if stratum in apart]
        for member in strata.members(name):
            labels = ", ".join(str(strata.labels[x][strata.cell[member][x]]) for x in axes)
            lines.setdefault(f"{name}[{labels}]" if axes else name, []).append(member)
    return lines


def _curves(
    ax: Axes | None, x: Array, curves: dict[str, Array], xlabel: str, ylabel: str, log: bool, style: dict[str, Any]
) -> Axes:
    ax = axes_for(ax)
    for name, y in curves.items():
        ax.plot(x, y, **({"label": name} | style))
    if log:
        ax.set_yscale("log", nonpositive="mask")
    ax.margins(x=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend()
    return ax


def _densities(result: Result, names: Names | None) -> list[str]:
    equations = result.model._equations
    aged = [name for name, x in equations.strata.declared.items() if x.clock]
    if not aged:
        raise ModelError("this model has no clock, so it has no densities over age")
    chosen = compartment_names(equations, aged if names is None else names, "names")
    for name in chosen:
        if not equations.strata.compartment(name).clock:
            raise ModelError(f"{name} has no clock, so it has no density. These have one: {', '.join(aged)}.")
    return chosen


def _clocks(result: Result, names: list[str]) -> str:
    return "age " + ", ".join(dict.fromkeys(str(result.model._equations.strata.compartment(x).clock) for x in names))


def _ages(result: Result, names: list[str], ages: ArrayLike | None, count: int) -> Array:
    if ages is not None:
        return increasing(ages, "ages")
    return np.linspace(0, max(_oldest(result, name) for name in result.model._equations.strata.members(*names)), count)


def _oldest(result: Result, name: str) -> float:
    """The end of the clock, or on an unbounded one the age past which the density is too low to see."""
    clock = str(result.model._equations.clock_of[name])
    end, speed = result.model.ages[clock], result.model._equations.speeds[clock]
    if np.isfinite(end):
        return end
    if isinstance(result, Equilibrium):
        reach = support(result._profiles[name], _VISIBLE**2)
    else:
        reach = result.t[-1] - result.t[0]
        if name in (initial := result._start.groups[0][1]):
            reach += support(initial[name], _VISIBLE**2)
    ages = (reach * speed or 1) * np.append(0, np.geomspace(1e-4, 1, 60))
    peaks = np.atleast_2d(result.density(name, ages)).max(axis=0)
    seen = np.flatnonzero(peaks >= _VISIBLE * peaks.max())
    return float(ages[min(seen[-1] + 1, len(ages) - 1)])
