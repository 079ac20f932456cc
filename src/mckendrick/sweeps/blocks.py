"""The division of a store into chunks."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..caching import cached_property


@dataclass(frozen=True)
class Blocks:
    """Boxes of `shape` that tile the points. Each is a run of consecutive points, because only one axis is cut:
    a box is one point thick along the axes before that one, and whole along those after it.
    """

    whole: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of_size(cls, whole: tuple[int, ...], most: int) -> Blocks:
        """Boxes of at most `most` points, as even as they can be."""
        shape = []
        for length in reversed(whole):
            cuts = -(-length // max(1, most))
            shape.append(-(-length // cuts))
            most //= length
        return cls(whole, tuple(reversed(shape)))

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-length // side) for length, side in zip(self.whole, self.shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def place(self, index: int) -> tuple[int, ...]:
        """The position of a box along each axis."""
        return tuple(map(int, np.unravel_index(index, self.counts)))

    def span(self, index: int) -> range:
        """The points in a box."""
        start, size = 0, 1
        for place, side, length in zip(self.place(index), self.shape, self.whole, strict=True):
            start, size = start * length + place * side, size * min(side, length - place * side)
        return range(start, start + size)

    def holding(self, points: Array | int) -> Array:
        """The index of the box with each of these points."""
        places = zip(np.unravel_index(points, self.whole), self.shape, strict=True)
        return np.asarray(np.ravel_multi_index(tuple(place // side for place, side in places), self.counts))

    def grouped(self, points: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each box that holds some of these points, which of them it holds, and their rows in it."""
        boxes = self.holding(points)
        order = np.argsort(boxes, kind="stable")
        indices, starts = np.unique(boxes[order], return_index=True)
        for index, among in zip(indices.tolist(), np.split(order, starts)[1:], strict=True):
            yield index, among, points[among] - self.span(index).start
