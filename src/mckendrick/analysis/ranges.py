"""One parameter over a range, and `threshold`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from ..arrays import Array, increasing
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import Batch, column_of
from ..lowering.states import State
from ..model.model import Model
from ..periodic.thresholds import thresholds_of

SAMPLES = 33  # values across a range; a pair of thresholds between two of them is missed
ON_THRESHOLD = 1e-13  # an R0 this close to 1 is 1 to rounding, and a threshold is located to this relative error
LOCATED = 1e-15  # the same for a threshold near zero, as a share of its bracket
JUMP = 1e-7  # a located threshold with an R0 further than this from 1 is a jump
APPROACH = 10.0 ** -np.arange(1, 13)  # shares of the first interval, towards an end that cannot be sampled


def varied(model: Model, name: str, values: Array) -> Batch:
    """`model` at each of these values of one parameter."""
    return Batch.varying(model, [column_of(model, name)], values[:, None])


def checked_range(model: Model, name: str, bounds: Sequence[float]) -> tuple[int, float, float]:
    """The column of a parameter and the ends of its range, at both of which the model must be valid."""
    equations, column = Batch(model).equations, column_of(model, name)
    ends = increasing(bounds, f"the range of {name}")
    if len(ends) != 2:
        raise ModelError(f"the range of {name} must be (low, high), not {len(ends)} numbers")
    if column not in equations.columns([*(link.rate for link in equations.links), *equations.ends.values()]):
        raise ModelError(f"no rate uses the parameter {name!r}, so varying it would change nothing")
    for row, error in varied(model, name, ends).failures.items():
        raise ModelError(f"at {name} = {ends[row]:g}, {error}")
    return column, float(ends[0]), float(ends[1])


def _sample_r0(model: Model, name: str, values: Array, at: State | None, period: float | None) -> tuple[Array, Array]:
    """Increasing values of a parameter, and R0 at each. An end at which R0 has no finite value is only approached."""
    batch = varied(model, name, values)
    r0 = thresholds_of(batch, at, period).r0
    if batch.alive.all() or not batch.alive[1:-1].all():
        return values, batch.checked(r0)
    ends = [(values[end], values[neighbour]) for end, neighbour in ((0, 1), (-1, -2)) if not batch.alive[end]]
    closer = np.concatenate([end + (neighbour - end) * APPROACH for end, neighbour in ends])
    near = varied(model, name, closer)
    values, r0 = np.append(values, closer), np.append(r0, thresholds_of(near, at, period).r0)
    usable = np.flatnonzero(np.append(batch.alive, near.alive))
    order = usable[np.unique(values[usable], return_index=True)[1]]
    return values[order], r0[order]


def threshold(
    model: Model, name: str, bounds: Sequence[float], at: State | None = None, period: float | None = None
) -> float:
    """The value of a parameter at which R0 = 1.

    Parameters
    ----------
    model : Model
    name : str
        A numeric parameter.
    bounds : (low, high)
        The range in which to look.
    at : mapping or Equilibrium, optional
        As for `r0`.
    period : float, optional
        As for `r0`.

    Returns
    -------
    float
        In the unit of the parameter. Of several, the lowest.

    Raises
    ------
    ModelError
        If R0 stays on one side of 1, `name` is no numeric parameter, or the model has no R0.
    SolverError
        If R0 jumps past 1, or cannot be computed.

    Warns
    -----
    McKendrickWarning
        If R0 = 1 at several values, which it lists.

    Examples
    --------
    The critical vaccination coverage:

    >>> round(mk.threshold(mk.models.varicella(xi=0.001), "p", (0, 1)), 6)
    0.680908
    """
    from scipy.optimize import brentq

    def excess(values: Array) -> Array:
        batch = varied(model, name, values)
        return batch.checked(thresholds_of(batch, at, period).r0) - 1

    _, low, high = checked_range(model, name, bounds)
    values = np.union1d(np.linspace(low, high, SAMPLES), np.geomspace(low, high, SAMPLES) if low > 0 else [])
    values, sampled = _sample_r0(model, name, values, at, period)
    sampled -= 1
    sampled[np.abs(sampled) < ON_THRESHOLD] = 0
    found = list(values[sampled == 0])
    for i in np.flatnonzero(sampled[:-1] * sampled[1:] < 0):
        found.append(
            brentq(
                lambda x: excess(np.array([x]))[0],
                values[i],
                values[i + 1],
                xtol=LOCATED * (values[i + 1] - values[i]),
                rtol=ON_THRESHOLD,
            )
        )
    if not found:
        raise ModelError(
            f"R0 stays between {sampled.min() + 1:.6g} and {sampled.max() + 1:.6g} for {name} from {low:g} "
            f"to {high:g}, so no threshold lies in that range"
        )
    if abs(excess(np.array([min(found)]))[0]) > JUMP:
        raise SolverError(f"R0 jumps past 1 at {name} = {min(found):.9g}, without taking that value")
    if len(found) > 1:
        text = f"R0 = 1 at {name} = {', '.join(f'{x:.6g}' for x in sorted(found))}; the lowest is returned"
        warnings.warn(text, McKendrickWarning, stacklevel=2)
    return float(min(found))
