"""Bifurcation diagrams."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..analysis.continuation import Branch
from ..arrays import Array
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
    "jump": ("jump", "X"),
}


def bifurcation(branch: Branch, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a branch of equilibria and the disease-free one: solid where stable, dashed where not.

    Parameters
    ----------
    branch : Branch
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
        If `branch` is no `Branch`, or `name` no compartment.

    Examples
    --------
    >>> ax = mk.plot.bifurcation(mk.continuation(mk.models.seis(), "beta", (0.0002, 0.004)))
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['stable', 'unstable', 'transcritical']
    """
    expect(branch, Branch, "continuation()")
    model = branch.model
    if name is None and not model.infected:
        name = next(iter(model._equations.strata.declared))
    branches = [x for x in (branch, branch.disease_free) if x is not None]
    heights = [x.infected if name is None else x[name] for x in branches]
    ax, shown = axes_for(ax), {}
    for part, y in zip(branches, heights, strict=True):
        for verdict, run in _runs(part.stable, part.gaps):
            (shown[verdict],) = ax.plot(part.values[run], y[run], **(_LINES[verdict] | style))
    shown = {verdict: shown[verdict] for verdict in _LINES if verdict in shown}
    for point in (point for part in branches for point in part.bifurcations):
        label, marker = _MARKS[point.kind]
        height = point.equilibrium.infected if name is None else point.equilibrium[name]
        (shown[label],) = ax.plot(point.value, height, marker, color="black", markerfacecolor="white", zorder=3)
    for label, line in shown.items():
        line.set_label(label)
    ax.set(xlabel=branch.parameter, ylabel=name or "infected")
    ax.legend(handles=list(shown.values()))
    return ax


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
