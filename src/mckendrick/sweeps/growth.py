"""A study with more outputs or points than its store: whether it is one, and what is left to compute."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DataError
from ..io.text import FilePath
from ..results.starts import EndemicStart
from . import record
from .computation import Chunk
from .layout import OK, PENDING, STATUS
from .matching import Match
from .points import Points
from .store import Store
from .study import Study


def has_grown(store: Store, study: Study, points: Points, attributes: dict[str, Any], name: FilePath) -> bool:
    """Whether the study has all that the store has, and more. One that lacks or changes anything is refused."""
    old, times = dict(store.attributes), store.t
    if more_outputs := store.labels.keys() < study.outputs.keys():
        kept, free = (
            study.narrowed(store.labels).outputs.values(),
            ["outputs"],
        )  # and the settings that no result has used
        if not (moving := any(x.moving for x in kept)):
            free, times = [*free, "initial", "rtol"], study.t
        if not any(x.steady for x in kept) and not (moving and isinstance(study.initial, EndemicStart)):
            free.append("at")
        old |= {key: attributes[key] for key in free}
        added = {x: text for x, text in record.addition(attributes, "definitions").items() if x not in store.labels}
        old["definitions"] = json.dumps(record.addition(old, "definitions") | added)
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
        text = object in (values.dtype, old.columns[name].dtype)
        if (
            old.columns[name].tolist() != values.tolist()
            if text
            else not record.same_numbers(old.columns[name], values)
        ):
            return f"the points have other values of {name}"
    return None


class Remainder(Study):
    """Computes what a store that has grown still lacks. The last column of its points is `Store.known`."""

    def __init__(self, study: Study, store: Store) -> None:
        vars(self).update(vars(study))
        self._parts, earlier = {0: study}, store.earlier  # by the number of outputs that a point has
        while earlier:
            self._parts[len(earlier.labels)] = study.narrowed(study.outputs.keys() - earlier.labels.keys())
            earlier = earlier.earlier

    @staticmethod
    def rows(store: Store, start: int, stop: int) -> Array:
        return np.column_stack([store.points.rows(start, stop), store.known(np.arange(start, stop))])

    def compute(self, points: Array) -> Chunk:
        chunk = Chunk.blank(self.outputs, len(points))
        for known, part in self._parts.items():
            rows = np.flatnonzero(points[:, -1] == known)
            if rows.size and part.outputs:
                chunk.put(rows, part.compute(points[rows, :-1]))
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
