"""Expressions that are linear in age or time between the steps of `floor`, as ``t % 365 - 100`` is.

On each tread between two steps every floor is a constant, so the place where such an expression reaches a level has a
formula.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from .expression import ZERO, Node, evaluate, gradients, leaves, postorder, substitute

_LINEAR = ("add", "sub", "mul", "div", "neg", "floor")
ZERO_LEVEL = np.zeros(1)


class Sawtooth(NamedTuple):
    """``intercept + slope*axis``, in which the two change only at steps."""

    axis: Node
    intercept: Node
    slope: Node

    def reaches(self, levels: Array | None, known: Mapping[Node, Array], walls: Array) -> Array:
        """Where it passes `levels`, or any whole number if None, for each point; padded with infinity.

        `walls` [point, wall] are the start, the steps and the end.
        """
        left, right = walls[:, :-1], walls[:, 1:]
        with np.errstate(all="ignore"):
            inside = {x: values[:, None] for x, values in known.items()}
            inside[self.axis] = left + np.minimum((right - left) / 2, 1 + np.abs(left))
            intercept, slope = (x + np.zeros(left.shape) for x in evaluate([self.intercept, self.slope], inside))
            if levels is None:
                sloped = (right > left) & (np.abs(slope) > 0)
                first, last = np.sort(np.where(sloped, intercept + slope * np.stack([left, right]), 0), axis=0)
                self._require_few((last - first).sum(axis=1).max(), right.max())
                levels = np.floor(first)[..., None] + np.arange(np.ceil((last - first).max()) + 1)
            else:
                self._require_few((left.shape[1] - 2) * len(levels), right.max())  # the outer treads may be short
            at = (levels - intercept[..., None]) / slope[..., None]
        return np.where((at > left[..., None]) & (at < right[..., None]), at, np.inf).reshape(len(walls), -1)

    def _require_few(self, count: float, end: float) -> None:
        name = self.axis.data or "t"
        if np.isinf(end) and not np.isfinite(count):
            raise ModelError(
                f"floor and % jump without end on the unbounded clock {name}. "
                f"End the clock, or cap the age, as in floor(min({name}, 100))."
            )
        if not count <= limits.JUMPS:
            raise ModelError(f"floor, % or a period jumps too often along {name}; the limit is {limits.JUMPS:,} times")


def _is_floor(x: Node) -> bool:
    return x.op == "floor"


def sawtooth(x: Node, axis: Node) -> Sawtooth | None:
    """`x` in that form, if it has it."""
    if any(y.depends and y is not axis and y.op not in _LINEAR for y in postorder([x], _is_floor)):
        return None
    slope = gradients([x], [axis])[0].get(axis, ZERO)
    if axis in postorder([slope], _is_floor):
        return None
    held = {y: y for y in leaves([x], "floor")}
    return Sawtooth(axis, substitute([x], held | {axis: ZERO})[0], slope)


def walls_around(steps: Array, low: float, high: Array) -> Array:
    """The start, the sorted `steps` and the end. Padding becomes treads of no width."""
    return np.hstack([np.full((len(high), 1), float(low)), np.minimum(steps, high[:, None]), high[:, None]])


def on_treads(walls: Array, shares: Array) -> Array:
    """The places [point, sample] at `shares` of each tread of finite width."""
    with np.errstate(invalid="ignore"):
        places = walls[:, :-1, None] + np.diff(walls)[..., None] * shares
    return np.where(np.isfinite(places), places, np.inf).reshape(len(walls), -1)
