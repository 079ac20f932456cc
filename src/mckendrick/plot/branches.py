"""Bifurcation diagrams."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..analysis.continuation import Branch
from ..arrays import Array
from ..periodic.branches import CycleBranch
from .axes import STABLE, UNSTABLE, Axes, axes_for, expect

_LINES = {
    "stable": {"color": STABLE, "linestyle": "solid"},
    "unstable": {"color": UNSTABLE, "linestyle": "dashed"},
    "undecided": {"color": "0.5", "linestyle": "dotted"},
}
_MARKS = {
    "transcritical": ("transcritical", "s"),
    "fold": ("fold", "^"),
    "hopf": ("Hopf", "o"),
    "kink": ("kink", "D"),
    "period_doubling": ("period doubling", "v"),
    "torus": ("torus", "P"),
    "jump": ("jump", "X"),
}


def bifurcation(branch: Branch | CycleBranch, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a branch of equilibria and the disease-free one: solid where stable, dashed where not.

    A branch of cycles is drawn as their highest and lowest values, with the range between them shaded.

    Parameters
    ----------
    branch : Branch or CycleBranch
    name : str, optional
        The compartment on the y axis. By default all the infected together.
    ax, **style
        As for `totals`.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `branch` is no branch, or `name` no compartment.

    Examples
    --------
    >>> ax = mk.plot.bifurcation(mk.continuation(mk.models.seis(), "beta", (0.0002, 0.004)))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['stable', 'unstable', 'transcritical']
    """
    expect(branch, Branch | CycleBranch, "continuation()")
    model = branch.model
    if name is None and not model.infected:
        name = next(iter(model._equations.strata.declared))
    ax = axes_for(ax)
    shown = (
        _cycles(ax, branch, name, style) if isinstance(branch, CycleBranch) else _equilibria(ax, branch, name, style)
    )
    before = ax.get_legend_handles_labels()  # of another branch in the same diagram
    shown = dict(zip(before[1], before[0], strict=True)) | shown
    for label, line in shown.items():
        line.set_label(label)
    ax.set(xlabel=branch.parameter, ylabel=name or "infected")
    ax.legend(handles=list(shown.values()))
    return ax


def _curves(
    ax: Axes, parts: list[tuple[Array, Array, Array, tuple[int, ...]]], style: dict[str, Any]
) -> dict[str, Any]:
    """Each part has its values, heights, verdicts and gaps. Returns a line for each verdict."""
    shown = {}
    for values, heights, stable, gaps in parts:
        for verdict, run in _runs(stable, gaps):
            (shown[verdict],) = ax.plot(values[run], heights[run], **(_LINES[verdict] | style))
    return {verdict: shown[verdict] for verdict in _LINES if verdict in shown}


def _mark(ax: Axes, kind: str, value: float, height: float) -> dict[str, Any]:
    label, marker = _MARKS[kind]
    return {label: ax.plot(value, height, marker, color="black", markerfacecolor="white", zorder=3)[0]}


def _equilibria(ax: Axes, branch: Branch, name: str | None, style: dict[str, Any]) -> dict[str, Any]:
    branches = [x for x in (branch, branch.disease_free) if x is not None]
    shown = _curves(
        ax, [(x.values, x.infected if name is None else x[name], x.stable, x.gaps) for x in branches], style
    )
    for point in (point for part in branches for point in part.bifurcations):
        height = point.equilibrium.infected if name is None else point.equilibrium[name]
        shown |= _mark(ax, point.kind, point.value, height)
    return shown


def _cycles(ax: Axes, branch: CycleBranch, name: str | None, style: dict[str, Any]) -> dict[str, Any]:
    courses = branch.infected if name is None else branch[name]
    low, high = courses.min(axis=1), courses.max(axis=1)
    shown = _curves(ax, [(branch.values, y, branch.stable, ()) for y in (low, high)], style)
    shown["range of a cycle"] = ax.fill_between(branch.values, low, high, color="0.5", alpha=0.15, linewidth=0)
    for point in branch.bifurcations:
        shown |= _mark(ax, point.kind, point.value, high[np.abs(branch.values - point.value).argmin()])
    return shown


def _runs(stable: Array, gaps: tuple[int, ...]) -> list[tuple[str, slice]]:
    """Stretches of one verdict. A bifurcation has none, so a step that ends at one takes that of its other end."""
    ends = np.column_stack([stable[:-1], stable[1:]])
    some_stable, some_unstable = (ends == 1).any(axis=1), (ends == 0).any(axis=1)
    verdicts = np.where(some_stable == some_unstable, "undecided", np.where(some_stable, "stable", "unstable"))
    verdicts[list(gaps)] = ""
    runs, start = [], 0
    for verdict, steps in itertools.groupby(verdicts):
        stop = start + len(list(steps))
        runs.append((str(verdict), slice(start, stop + 1)))
        start = stop
    return [run for run in runs if run[0]]
