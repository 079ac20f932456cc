"""Parameters given as tables over age or time."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import limits
from ..arrays import Array, finite_array, increasing, is_number
from ..caching import cached_property
from ..errors import CheckedKeywords, ModelError, unknown
from .expression import Node, T, constant, evaluate, node
from .piecewise import Piecewise


class Table(CheckedKeywords):
    """An immutable table that compares by content and converts to plain data."""

    kind: ClassVar[str]
    fields: ClassVar[tuple[str, ...]]  # the constructor's arguments, which are also attributes

    def __init__(self, **content: object) -> None:
        self.__dict__.update(content)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def to_dict(self) -> dict[str, Any]:
        """The table as lists and numbers, in the form that `Model.from_dict` reads.

        Returns
        -------
        dict
            With the `kind` of the table and its arguments.

        Examples
        --------
        >>> mk.Bands([0, 5], [1, 2]).to_dict()
        {'kind': 'bands', 'edges': [0.0, 5.0], 'values': [1.0, 2.0]}
        """
        given = (name for name in self.fields if getattr(self, name) is not None)  # TOML has no null
        return {"kind": self.kind} | {name: np.asarray(getattr(self, name)).tolist() for name in given}

    @cached_property
    def _content(self) -> tuple[object, ...]:
        return (self.kind, *(np.asarray(getattr(self, name)).tobytes() for name in self.fields))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self.fields)


def band_edges(edges: ArrayLike, count: int, what: str, most: int) -> Array:
    """The lower ends of `count` age bands, checked."""
    result = increasing(edges, f"the edges of {what}")
    if len(result) > most:
        raise ModelError(f"{what} has {len(result)} bands; the limit is {most}")
    if result[0] != 0:
        raise ModelError(f"the first edge of {what} must be 0, not {result[0]:g}: younger ages would have no value")
    if len(result) != count:
        hint = " Edges are lower ends and the last band is open, so leave out the last." * (len(result) == count + 1)
        raise ModelError(f"{what} has {len(result)} edges for {count} bands.{hint}")
    return result


def band_labels(edges: Array) -> list[str]:
    """Whole ages are named as in a census, by the first and last age in completed years; others by both edges."""
    last = edges[1:] - (edges % 1 == 0).all()
    closed = [f"{low:g}-{high:g}" if high > low else f"{low:g}" for low, high in zip(edges, last, strict=False)]
    return [*closed, f"{edges[-1]:g}+"]


def _values_at(function: Piecewise, x: ArrayLike) -> Array:
    """NaN for a missing age or time, which a search would put in the last band."""
    return function(x) * np.where(np.isnan(np.asarray(x, dtype=float)), np.nan, 1)


class Bands(Table):
    """A function of age that is constant from each edge to the next.

    Call it with an array of ages for its values there, in the same shape.

    Parameters
    ----------
    edges : array_like of shape (n,)
        The lower ends of the bands, increasing from 0, in the unit of the clock. The last band is open.
    values : array_like of shape (n,)
        One value for each band.

    Raises
    ------
    ModelError
        If the edges do not increase from 0, a value is not finite, or the lengths differ.

    Examples
    --------
    >>> mk.Bands([0, 5, 65], [0.01, 0.001, 0.05])([3, 70])
    array([0.01, 0.05])
    """

    kind = "bands"
    fields: ClassVar[tuple[str, ...]] = ("edges", "values")
    edges: Array
    values: Array

    def __init__(self, edges: ArrayLike, values: ArrayLike) -> None:
        checked = finite_array(values, "the values of Bands")
        super().__init__(values=checked, edges=band_edges(edges, len(checked), "Bands", limits.BANDS))

    @cached_property
    def _piecewise(self) -> Piecewise:
        return Piecewise(self.edges, self.values[:, None], self.edges[1:][np.diff(self.values) != 0])

    def __call__(self, ages: ArrayLike) -> Array:
        """The value at each age."""
        return _values_at(self._piecewise, ages)

    @property
    def labels(self) -> list[str]:
        """A name for each band, for a stratum of age groups.

        Examples
        --------
        >>> mk.Bands([0, 1, 5, 65], [4, 3, 2, 1]).labels
        ['0', '1-4', '5-64', '65+']
        """
        return band_labels(self.edges)

    @property
    def life_expectancy(self) -> float:
        """The mean length of life if the values are death rates and the last band goes on for ever.

        Examples
        --------
        >>> mk.Bands([0, 60], [0, 0.05]).life_expectancy
        80.0
        """
        hazard = self.values[:-1] * np.diff(self.edges)
        alive = np.exp(-np.append(0, np.cumsum(hazard)))
        share = np.divide(-np.expm1(-hazard), hazard, out=np.ones_like(hazard), where=hazard != 0)
        last = alive[-1] / self.values[-1] if self.values[-1] > 0 else np.inf
        return float(alive[:-1] @ (share * np.diff(self.edges)) + last)

    def __repr__(self) -> str:
        span = f"values {self.values.min():.4g} to {self.values.max():.4g}"
        return f"<Bands: {len(self.edges)} bands, the last from age {self.edges[-1]:g}, {span}>"


class Schedule(Table):
    """A rate given as a table over time.

    Call it with an array of times for its values there, in the same shape.

    Parameters
    ----------
    times, values : array_like of shape (n,)
        Increasing times in the model's unit, and the value at each. The first value also holds before the table, the
        last after it, unless there is a `period`.
    interpolation : {"step", "linear"}
        Whether a value holds until the next time, or changes linearly towards the next value.
    period : float or str, optional
        The table repeats after this time, in both directions. Text is an expression in the numeric parameters.

    Raises
    ------
    ModelError
        If the times do not increase, a value is not finite, the lengths differ, or the period is shorter than the
        table.

    Examples
    --------
    >>> mk.Schedule([0, 10, 20], [0, 0.4, 0.8], "linear")([5, 30])
    array([0.2, 0.8])
    >>> mk.Schedule([0, 200, 250], [1, 0, 1], period=365)([100, 600])
    array([1., 0.])
    """

    kind = "schedule"
    fields = ("times", "values", "interpolation", "period")
    times: Array
    values: Array
    interpolation: str
    period: float | str | None

    def __init__(
        self, times: ArrayLike, values: ArrayLike, interpolation: str = "step", period: float | str | None = None
    ) -> None:
        when, checked = increasing(times, "the times of a Schedule"), finite_array(values, "the values of a Schedule")
        if len(when) != len(checked):
            raise ModelError(f"a Schedule has {len(when)} times for {len(checked)} values")
        if len(when) > limits.BANDS:
            raise ModelError(f"a Schedule has {len(when)} times; the limit is {limits.BANDS}")
        if interpolation not in ("step", "linear"):
            raise unknown("interpolation", interpolation, ("step", "linear"))
        if not isinstance(period, str | None):
            if not is_number(period) or not 0 < period < 1e300:
                raise ModelError(f"the period of a Schedule must be a positive number or a parameter, not {period!r}")
            period, span = float(period), when[-1] - when[0]
            if period < span or (period == span and interpolation == "step" and checked[0] != checked[-1]):
                raise ModelError(
                    f"a Schedule with the period {period:g} starts again at t = {when[0] + period:g}, "
                    f"so its value for t = {when[-1]:g} would never hold"
                )
        super().__init__(times=when, values=checked, interpolation=interpolation, period=period)

    def _graph(self, period: Node | None) -> Node:
        """The value at the time T. A linear table that repeats runs from its last value back to its first."""
        if period is None:
            return node("table", T, data=self._piecewise)
        first, last = self.times[[0, -1]].tolist()
        phase = (T - first) % period + first
        value = node("table", phase, data=self._piecewise)
        if self.interpolation == "step":
            return value
        back = (phase - last) / (period + first - last) * (self.values[0] - self.values[-1])
        return value + constant(last).call("lt", phase).call("where", back, 0)

    @cached_property
    def _piecewise(self) -> Piecewise:
        if self.interpolation == "step":
            return Piecewise(self.times, self.values[:, None], self.times[1:][np.diff(self.values) != 0])
        half_rise = np.append(np.diff(self.values), 0) / 2
        return Piecewise(self.times, np.column_stack([self.values + half_rise, half_rise]), self.times)

    def __call__(self, times: ArrayLike) -> Array:
        """The value at each time."""
        if self.period is None:
            return _values_at(self._piecewise, times)
        if isinstance(self.period, str):
            raise ModelError(f"the period of this Schedule is {self.period}, which has a value only in a model")
        at = np.asarray(times, dtype=float)
        return evaluate([self._graph(constant(self.period))], {T: at})[0] + 0 * at

    def __repr__(self) -> str:
        span = f"t = {self.times[0]:g} to {self.times[-1]:g}"
        repeats = "" if self.period is None else f", period {str(self.period).removesuffix('.0')}"
        return f"<Schedule: {len(self.times)} values, {span}, {self.interpolation}{repeats}>"
