"""Data beside the model that was fitted to them."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from ..errors import ModelError
from ..inference.evidence import Evidence
from ..inference.fitting import Fit
from ..inference.observed import Observed
from .axes import Axes, axes_for, expect

CURVE_POINTS = 201


def fit(result: Fit, series: int = 0, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw data as points, and what the fitted model expects as a line, against time or age.

    Binomial data are drawn as shares. For increments the line joins the expected rises.

    Parameters
    ----------
    result : Fit
    series : int
        Which `Observed` of the fit, from 0.
    ax, **style
        As for `totals`; the style is that of the line.

    Returns
    -------
    matplotlib.axes.Axes
        Those drawn on. Nothing is shown or saved.

    Raises
    ------
    ModelError
        If `result` is no `Fit`, or has no such series.

    Examples
    --------
    >>> data = mk.Observed("I", [2, 4, 6, 8], [2, 5, 13, 41], "poisson")
    >>> found = mk.fit(mk.models.seis(), data, {"beta": (0.001, 0.01)}, initial={"I": 1}, start=0)
    >>> mk.plot.fit(found).get_ylabel()
    'I'
    """
    expect(result, Fit, "fit")
    likelihood = result.likelihood
    if not isinstance(series, numbers.Integral) or not 0 <= series < len(likelihood.data):
        raise ModelError(f"series must be a whole number from 0 to {len(likelihood.data) - 1}, not {series!r}")
    data = likelihood.data[series]
    axis, places = ("t", data.t) if data.t is not None else ("ages", data.ages)
    if places is None:
        axis, places = "", np.arange(len(data.values))
    along, curve = places, result.expected[series]
    if axis and not data.increments:
        initial, _, rtol, at = likelihood._settings
        start = likelihood._evidence.times[0] if axis == "t" else 0.0
        along = np.linspace(start, places[~np.isnan(data.values)].max(), CURVE_POINTS)
        where: dict[str, Any] = {axis: along}
        dense = Observed(data.expression, values=0 * along, distribution="normal", sd=1, **where)
        batch = likelihood._batch(result._x[None])
        evidence = Evidence(likelihood.model, [dense], initial, start, rtol, at)
        curve = batch.checked(evidence.expected(batch)).values[0][0, 0]
    ax = axes_for(ax)
    with np.errstate(invalid="ignore"):
        ax.plot(places, data.values / (1 if data.trials is None else data.trials), "o", color="0.3", label="data")
    ax.plot(along, curve, **({"label": "fit"} | style))
    label = {"t": "time", "ages": "age", "": "entry"}[axis]
    ax.set(xlabel=label, ylabel="rise of " * data.increments + data.expression)
    ax.legend()
    return ax
