"""Interval arithmetic, which shows most rates to be sound without sampling them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .expression import AGE, Node, postorder
from .operations import OPERATIONS

Interval = tuple[float, float]
# Operations whose extremes lie at the corners of their arguments' ranges, or where the first is zero.
_MONOTONE = frozenset("add sub neg exp log sqrt tanh abs floor min max mul div ratio reciprocal pow".split())


def _bounds(x: Node, args: list[Interval]) -> Interval | None:
    if x.op == "constant":
        return x.data, x.data
    if x.op in ("lt", "le", "eq", "ne"):
        return 0, 1
    if x.op in ("sin", "cos"):
        return -1, 1
    if x.op == "where":
        return min(args[1][0], args[2][0]), max(args[1][1], args[2][1])
    if x.op == "table":
        level, swing = x.data.coefficients[:, 0], np.abs(x.data.coefficients[:, 1:]).sum(axis=1)
        return (level - swing).min(), (level + swing).max()
    if x.op in ("integral", "contact"):  # only the sign is known
        lowest = min(low for low, _ in args)
        return (1e-100 * (lowest > 0), 1e100) if lowest >= 0 else None
    if x.op not in _MONOTONE:
        return None
    (low, high), (least, most) = args[0], args[-1]
    if x.op in ("div", "ratio", "reciprocal") and least <= 0 <= most:
        return None
    if x.op == "pow" and low < 0 and not (least == most >= 0 and least % 1 == 0):
        return None
    first = np.array([low, high, min(max(0, low), high)], float)
    second = first if x.args[0] is x.args[-1] else np.array([[least], [most]], float)
    corners = OPERATIONS[x.op].function(*(first, second)[: len(args)])
    return corners.min(), corners.max()


def surely_sound(rates: Sequence[Node], ranges: Mapping[Node, Interval]) -> list[bool]:
    """Whether each rate is a number and not negative wherever its leaves lie in their `ranges`. False proves nothing.

    Only a function of age may overflow.
    """
    found = dict(ranges)  # a node without bounds is left out, and so is all that rests on it
    with np.errstate(all="ignore"):
        for x in postorder(rates):
            if all(arg in found for arg in x.args):
                bounds = found.pop(x, None) or _bounds(x, [found[arg] for arg in x.args])
                if bounds is not None and math.isfinite(bounds[0] + (0 if x.depends & AGE else bounds[1])):
                    found[x] = bounds
    return [x in found and found[x][0] >= 0 for x in rates]
