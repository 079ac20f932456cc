"""The parameter values of a sweep."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, count_of
from ..errors import ModelError
from .memory import require_memory

MOST_AXES = 31  # with time, the most that every NumPy allows


class Points:
    """A list of points: equally long `columns`, one for each parameter."""

    def __init__(self, columns: Mapping[str, ArrayLike]) -> None:
        if not columns:
            raise ModelError("a sweep needs at least one parameter to vary")
        self.columns = {name: _column(name, values) for name, values in columns.items()}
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

    def rows(self, start: int, stop: int) -> Array:
        """The points ``start:stop``, as [point, parameter]."""
        return np.column_stack([values[start:stop] for values in self.columns.values()])

    def describe(self, index: int) -> str:
        """One point, as ``p=0.5, xi=0.1``."""
        return ", ".join(f"{name}={x:.6g}" for name, x in zip(self.names, self.rows(index, index + 1)[0], strict=True))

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

    def rows(self, start: int, stop: int) -> Array:
        places = np.unravel_index(np.arange(start, min(stop, len(self))), self.shape)
        return np.column_stack([values[place] for values, place in zip(self.columns.values(), places, strict=True)])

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
            f"the values of {name} must be real numbers. To vary a function of age, put a number in its expression."
        ) from None
    if column.ndim != 1 or not column.size:
        hint = " Fix a single value with with_parameters." * (column.ndim == 0)
        raise ModelError(f"the values of {name} must be a list of numbers, not of shape {column.shape}.{hint}")
    return column


def grid(**axes: ArrayLike) -> Grid:
    """All combinations of the values of some parameters.

    Parameters
    ----------
    **axes : array_like of shape (n,)
        The values of each parameter.

    Returns
    -------
    Grid
        Points for `sweep`, whose results have one axis for each parameter, in this order. It is never expanded whole.

    Raises
    ------
    ModelError
        If there is no axis, or one is not a list of numbers.

    Examples
    --------
    >>> mk.grid(p=[0, 0.5, 1], xi=[0.01, 0.1])
    <grid: 3 p x 2 xi>
    """
    return Grid(axes)


def as_points(points: Any) -> Points:
    """A grid, a mapping of arrays or a data frame, as `Points`."""
    if isinstance(points, Points):
        return points
    if not hasattr(points, "keys"):
        raise ModelError(f"points must be a dict of arrays, a data frame or grid(...), not {type(points).__name__}")
    return Points({name: points[name] for name in list(points.keys())})


def whole_number(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number from {least}, not {value!r}")
    return int(value)
