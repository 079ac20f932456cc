"""A study with more outputs or points than its store: whether it is one, and what is left to compute."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..io.text import FilePath
from . import record
from .layout import OK, PENDING, STATUS
from .matching import Match
from .points import Points
from .store import Store
from .study import MOVING, STEADY, Chunk, Study


def has_grown(store: Store, study: Study, points: Points, attributes: dict[str, Any], name: FilePath) -> bool:
    """Whether the study has all that the store has, and more. One that lacks or changes anything is refused."""
    old, times = dict(store.attributes), store.t
    if more_outputs := store.labels.keys() < study.outputs.keys():
        kinds, free = _narrowed(study, store.labels).kinds, ["outputs"]  # and the settings that no result has used
        if not kinds & MOVING.keys():
            free, times = [*free, "initial", "rtol"], study.t
        if not kinds & STEADY.keys():
            free.append("at")
        old |= {key: attributes[key] for key in free}
    found = record.difference(old, attributes) or _other_points(store.points, points)
    if not found and not record.same_numbers(() if times is None else times, () if study.t is None else study.t):
        found = "the times t differ"
    if found:
        raise DataError(
            f"{name} holds a different study ({found}). A store can gain outputs and points, if the study keeps "
            f"all that it has. Otherwise choose another path, or delete that store."
        )
    return more_outputs or len(points) > len(store.points)


def _other_points(old: Points, new: Points) -> str | None:
    if type(old) is type(new) and len(new) > len(old):
        return None if Match(old, new).complete else f"points: some of {old} there are not among {new} here"
    if type(old) is not type(new) or old.shape != new.shape:
        return f"points: {old} there, {new} here"
    for name, values in new.columns.items():
        if not record.same_numbers(old.columns[name], values):
            return f"the points have other values of {name}"
    return None


def _narrowed(study: Study, names: Collection[str]) -> Study:
    """The study with only these outputs. A new `Study` would refuse a parameter that only the others use."""
    part = copy.copy(study)
    part.outputs = {name: output for name, output in study.outputs.items() if name in names}
    part.kinds = {output.kind for output in part.outputs.values()}
    return part


class Remainder(Study):
    """Computes what a store that has grown still lacks. The last column of its points is `Store.known`."""

    def __init__(self, study: Study, store: Store) -> None:
        vars(self).update(vars(study))
        self._parts, earlier = {0: study}, store.earlier  # by the number of outputs that a point has
        while earlier:
            self._parts[len(earlier.labels)] = _narrowed(study, study.outputs.keys() - earlier.labels.keys())
            earlier = earlier.earlier

    @staticmethod
    def rows(store: Store, start: int, stop: int) -> Array:
        return np.column_stack([store.points.rows(start, stop), store.known(np.arange(start, stop))])

    def compute(self, points: Array) -> Chunk:
        chunk = Chunk({name: np.full((len(points), *x.shape), np.nan, x.dtype) for name, x in self.outputs.items()}, {})
        for known, part in self._parts.items():
            rows = np.flatnonzero(points[:, -1] == known)
            if rows.size and part.outputs:
                computed = part.compute(points[rows, :-1])
                for name, values in computed.values.items():
                    chunk.values[name][rows] = values
                chunk.reasons.update((int(rows[row]), why) for row, why in computed.reasons.items())
        return chunk

    def complete(self, chunk: Chunk, store: Store, index: int) -> None:
        """Add what the store has to a chunk from `compute`."""
        known = store.known(np.array(store.blocks.span(index)))
        for name, label in store.labels.items():
            kept = np.isin(known, [count for count, part in self._parts.items() if name not in part.outputs])
            if kept.any():
                chunk.values[name][kept] = store.held(label, index)[kept]
        for row, why in enumerate(store.held(STATUS, index)):
            if known[row] and why not in (OK, PENDING):
                new = chunk.reasons.get(row, why)
                chunk.reasons[row] = why if new in why else f"{why}; {new}"
