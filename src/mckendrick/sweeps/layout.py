"""The names and dimensions of a sweep's variables: the same in a store, a dataset and a table."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..arrays import Array
from .points import Grid, Points

OK, PENDING = "ok", "pending"
STATUS, POINT, TIME = "status", "point", "t"
_FILE_NAME = re.compile(
    r"(?!zarr\.json$|__history$)\w[\w.]{0,199}"
)  # safe on every file system, and not the store's own

Strata = Mapping[str, Sequence[str | int]]  # the labels of each


def output_label(name: str) -> str:
    return f"output.{name}" if name in (STATUS, POINT, TIME) else name


def array_name(name: str) -> str:
    """Of an output in a store: its label, unless that cannot name a folder, as an expression with a slash cannot."""
    label = output_label(name)
    return label if _FILE_NAME.fullmatch(label) else f"output.{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def parameter_label(name: str, outputs: Collection[str]) -> str:
    return f"parameter.{name}" if name in (STATUS, POINT) or name in outputs else name


def dimensions(points: Points, outputs: Collection[str]) -> tuple[str, ...]:
    """Those of one number at each point."""
    return tuple(parameter_label(name, outputs) for name in points.names) if isinstance(points, Grid) else (POINT,)


def inner_coordinates(t: Array | None, strata: Strata) -> dict[str, Array]:
    """The values along each dimension that an output may have at one point."""
    whole = {name for name, labels in strata.items() if all(isinstance(x, int) for x in labels)}
    found = {name: np.array(x) if name in whole else np.array(list(map(str, x)), object) for name, x in strata.items()}
    return found if t is None else {TIME: t} | found


def coordinates(
    points: Points, t: Array | None, outputs: Collection[str], strata: Strata
) -> dict[str, tuple[str, Array]]:
    """The dimension and the values of each swept parameter, of time and of each stratum."""
    columns = {parameter_label(name, outputs): values for name, values in points.columns.items()}
    found = {label: (label if isinstance(points, Grid) else POINT, values) for label, values in columns.items()}
    return found | {name: (name, values) for name, values in inner_coordinates(t, strata).items()}
