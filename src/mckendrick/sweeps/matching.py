"""Finding the points of one sweep among those of another, to rounding error."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .points import Grid, Points
from .record import ROUNDING

ABSENT = -1


class Match:
    """Takes indices of `points` to those of the same points in `among`, which are of the same kind and names."""

    def __init__(self, points: Points, among: Points) -> None:
        pairs = [(points.columns[name], among.columns[name]) for name in points.names]
        self._shapes = points.shape, among.shape
        self._axes = [_rows([pair]) for pair in pairs] if isinstance(points, Grid) else [_rows(pairs)]

    @property
    def complete(self) -> bool:
        return all((axis != ABSENT).all() for axis in self._axes)

    def __call__(self, indices: Array) -> Array:
        places = np.unravel_index(indices, self._shapes[0])
        found = np.array([axis[place] for axis, place in zip(self._axes, places, strict=True)])
        flat = np.ravel_multi_index(tuple(found), self._shapes[1], mode="clip")
        return np.where((found == ABSENT).any(axis=0), ABSENT, flat)


def _rows(pairs: list[tuple[Array, Array]]) -> Array:
    """For each row of one table, an equal row of another. `pairs` has each column of both."""
    count, codes = len(pairs[0][1]), np.zeros(sum(map(len, pairs[0])), int)
    for values, among in pairs:  # rows keep the same code while they agree
        distinct, own = np.unique(among, return_inverse=True)
        column = np.concatenate([own, _nearest(values, distinct)]) - ABSENT
        codes = np.unique(codes * (len(distinct) + 1) + column, return_inverse=True)[1]
    row_of = np.full(len(codes), ABSENT)
    row_of[codes[:count]] = np.arange(count)
    return row_of[codes[count:]]


def _nearest(values: Array, ordered: Array) -> Array:
    if object in (values.dtype, ordered.dtype):
        place_of = {label: i for i, label in enumerate(ordered)}
        return np.array([place_of.get(label, ABSENT) for label in values])
    above = np.searchsorted(ordered, values)
    found = np.full(len(values), ABSENT)
    for place in (np.maximum(above - 1, 0), np.minimum(above, len(ordered) - 1)):  # an exact match comes last
        found = np.where(np.isclose(ordered[place], values, rtol=ROUNDING, atol=0, equal_nan=True), place, found)
    return found
