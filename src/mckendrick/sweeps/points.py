"""The parameter values of a sweep."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, count_of, is_number
from ..errors import ModelError, check_keys
from .memory import require_memory

MOST_AXES = 31  # with time, the most that every NumPy allows
EXACT = 2**53  # up to here, a float holds every whole number


class Points:
    """A list of points: equally long `columns`, one for each parameter.

    A column that is given as a mapping holds its keys, and `choices` has what they stand for. Those among `labels`
    stand for nothing. Either kind may hold text.
    """

    def __init__(self, columns: Mapping[str, Any], labels: Collection[str] = ()) -> None:
        if not columns:
            raise ModelError("a sweep needs at least one parameter to vary")
        self.labels = tuple(name for name in columns if name in labels)
        self.choices = {name: list(x.values()) for name, x in columns.items() if isinstance(x, Mapping)}
        self.columns = {
            name: (_labels if name in self.labels or name in self.choices else _column)(name, values)
            for name, values in columns.items()
        }
        self.names = tuple(self.columns)
        self.dimensions, self.shape = self._layout()

    def _layout(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        lengths = {name: len(values) for name, values in self.columns.items()}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ModelError(f"the points need equally many values, but {listed}. For all combinations use grid(...).")
        return ("point",), (lengths[self.names[0]],)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def _places(self, start: int, stop: int) -> Sequence[Array]:
        """Where the points ``start:stop`` are in each column."""
        return [np.arange(start, min(stop, len(self)))] * len(self.names)

    def rows(self, start: int, stop: int) -> Array:
        """The points ``start:stop``, as [point, parameter]. A choice or a label is given by its place in its column."""
        pairs = zip(self.columns.items(), self._places(start, stop), strict=True)
        columns = [place if name in self.choices or name in self.labels else x[place] for (name, x), place in pairs]
        return np.column_stack(columns).astype(float, copy=False)

    def table(self, start: int, stop: int) -> dict[str, Array]:
        """The values or the labels of the points ``start:stop``."""
        return {
            name: x[place] for (name, x), place in zip(self.columns.items(), self._places(start, stop), strict=True)
        }

    def describe(self, index: int) -> str:
        """One point, as ``p=0.5, xi=0.1``."""
        return ", ".join(
            f"{name}={x:{'' if isinstance(x, str) else '.6g'}}" for name, (x,) in self.table(index, index + 1).items()
        )

    def __repr__(self) -> str:
        return f"<{len(self)} points in {', '.join(self.names)}>"


class Grid(Points):
    """All combinations of the `columns`, the last varying fastest. It is never expanded whole."""

    def _layout(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        shape = tuple(len(values) for values in self.columns.values())
        if math.prod(shape) >= 2**62:
            raise ModelError(f"this grid has {math.prod(shape):.3g} points, which no sweep could finish")
        if len(shape) > MOST_AXES:
            raise ModelError(f"a grid may have {MOST_AXES} axes, not {len(shape)}. For more use sample(...).")
        return self.names, shape

    def _places(self, start: int, stop: int) -> Sequence[Array]:
        return np.unravel_index(np.arange(start, min(stop, len(self))), self.shape)

    def __repr__(self) -> str:
        return f"<grid: {' x '.join(f'{len(values)} {name}' for name, values in self.columns.items())}>"


def _column(name: str, values: ArrayLike) -> Array:
    require_memory(8 * count_of(values), f"the values of {name}", "Sweep fewer.")
    try:
        if np.iscomplexobj(values) or np.asarray(values).dtype.kind in "USMm":
            raise TypeError
        column: Array = np.array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"the values of {name} must be real numbers. Give anything else with labels, as in "
            f'{name}={{"first": ..., "second": ...}}; or if the column is only a label, say labels=[{name!r}].'
        ) from None
    if column.ndim != 1 or not column.size:
        hint = " Fix a single value with with_parameters." * (column.ndim == 0)
        raise ModelError(f"the values of {name} must be a list of numbers, not of shape {column.shape}.{hint}")
    return column


def _labels(name: str, values: Any) -> Array:
    """Text as objects, or else numbers."""
    if not isinstance(name, str) or not name.isidentifier():
        raise ModelError(f"{name!r} cannot name a column of labels: use letters, digits and underscores")
    require_memory(8 * count_of(values), f"the labels of {name}", "Sweep fewer.")
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if listed and all(isinstance(x, str) for x in listed):
        return np.array(list(map(str, listed)), object)
    if not listed or not all(is_number(x) and abs(x) <= EXACT for x in listed):
        raise ModelError(f"the labels of {name} must be all text or all numbers below 9e15, and at least one")
    return np.array(listed, float)


def grid(**axes: ArrayLike | Mapping[Any, Any]) -> Grid:
    """All combinations of the values of some parameters.

    Parameters
    ----------
    **axes : array_like of shape (n,), or dict
        The values of each parameter. A dict maps labels, all text or all numbers, to anything that a parameter may be.
        Under a name that the model does not use, it maps them to scenarios: dicts of the parameters that they change.

    Returns
    -------
    Grid
        Points for `sweep`, whose results have one axis for each parameter, in this order. It is never expanded whole.

    Raises
    ------
    ModelError
        If there is no axis, or one is neither a list of numbers nor such a dict.

    Examples
    --------
    >>> mk.grid(p=[0, 0.5, 1], xi=[0.01, 0.1])
    <grid: 3 p x 2 xi>
    >>> mk.grid(policy={"none": {"p": 0}, "mass": {"p": 0.9, "xi": 0.02}}, k=[0.5, 1])
    <grid: 2 policy x 2 k>
    """
    return Grid(axes)


def as_points(points: Any, labels: Iterable[str] | str = ()) -> Points:
    """A grid, a mapping of arrays or a data frame, as `Points`. The columns `labels` are only labels."""
    if not isinstance(labels, Iterable):
        raise ModelError(f'labels must be a list of names of columns, such as ["run"], not {labels!r:.80}')
    labels = [labels] if isinstance(labels, str) else list(labels)
    if isinstance(points, Points):
        chosen = {name: dict(zip(points.columns[name], x, strict=True)) for name, x in points.choices.items()}
        columns, kind, labels = points.columns | chosen, type(points), [*labels, *points.labels]
    elif hasattr(points, "keys"):
        columns, kind = {name: points[name] for name in list(points.keys())}, Points
    else:
        raise ModelError(f"points must be a dict of arrays, a data frame or grid(...), not {type(points).__name__}")
    check_keys(labels, list(columns), "column in labels:")
    for name in (name for name in labels if isinstance(columns[name], Mapping)):
        raise ModelError(f"{name} maps its labels to values, so it is not only a label")
    return points if isinstance(points, Points) and set(labels) == set(points.labels) else kind(columns, labels)


def whole_number(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number from {least}, not {value!r}")
    return int(value)
