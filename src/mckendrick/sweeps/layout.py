"""The names and dimensions of a sweep's variables: the same in a store, a dataset and a table."""

from __future__ import annotations

from collections.abc import Collection

from ..arrays import Array
from .points import Grid, Points

OK, PENDING = "ok", "pending"
STATUS, POINT, TIME = "status", "point", "t"


def output_label(name: str) -> str:
    return f"output.{name}" if name in (STATUS, POINT) else name


def parameter_label(name: str, outputs: Collection[str]) -> str:
    return f"parameter.{name}" if name in (STATUS, POINT) or name in outputs else name


def dimensions(points: Points, outputs: Collection[str]) -> tuple[str, ...]:
    """Those of one number at each point."""
    return tuple(parameter_label(name, outputs) for name in points.names) if isinstance(points, Grid) else (POINT,)


def coordinates(points: Points, t: Array | None, outputs: Collection[str]) -> dict[str, tuple[str, Array]]:
    """The dimension and the values of each swept parameter, and of time."""
    columns = {parameter_label(name, outputs): values for name, values in points.columns.items()}
    found = {label: (label if isinstance(points, Grid) else POINT, values) for label, values in columns.items()}
    return found if t is None else found | {TIME: (TIME, t)}
