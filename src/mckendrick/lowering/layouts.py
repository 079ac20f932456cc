"""Tables for the kernels. Each dtype comes from the struct in cext/ that defines it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array


def table(dtype: np.dtype[Any], records: Iterable[Mapping[str, float]]) -> Array:
    """An array of structs. Each record must give every field, and no other."""
    names, rows = dtype.names or (), []
    for record in records:
        if len(record) != len(names):
            raise KeyError(f"a record has the fields {list(record)}, but the kernel's struct has {list(names)}")
        rows.append(tuple(map(record.__getitem__, names)))
    return np.array(rows, dtype)
