"""The operations of the expression language. Each has a compiled twin, by name, in cext/common/operations.h."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    """How to compute and differentiate one operation."""

    function: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]]  # (result, *arguments) -> the derivative by each argument
    arguments: int = 0  # how many it takes when users call it by name; 0 if they cannot
    switch: Callable[..., Any] | None = None  # (*arguments) -> what changes sign at its jump or kink


def _comparison(test: Callable[..., Any]) -> Operation:
    return Operation(lambda x, y: test(x, y) * 1.0, lambda z, x, y: (), switch=lambda x, y: x - y)


def _extreme(pick: Callable[..., Any], first_wins: Callable[..., Any]) -> Operation:
    return Operation(pick, lambda z, x, y: (first_wins(x, y), 1 - first_wins(x, y)), 2, lambda x, y: x - y)


OPERATIONS = {
    "add": Operation(np.add, lambda z, x, y: (1, 1)),
    "sub": Operation(np.subtract, lambda z, x, y: (1, -1)),
    "mul": Operation(np.multiply, lambda z, x, y: (y, x)),
    "div": Operation(np.divide, lambda z, x, y: (1 / y, -z / y)),
    "ratio": Operation(
        lambda x, y: np.where(x == 0, 0.0, np.divide(x, y)),
        lambda z, x, y: (y.call("ne", 0) / y, -z / y),
    ),
    "reciprocal": Operation(np.reciprocal, lambda z, x: (-z * z,)),
    "neg": Operation(np.negative, lambda z, x: (-1,)),
    "pow": Operation(np.power, lambda z, x, y: (y * x.call("pow", y - 1), z * x.call("log"))),
    "lt": _comparison(np.less),
    "le": _comparison(np.less_equal),
    "eq": _comparison(np.equal),
    "ne": _comparison(np.not_equal),
    "exp": Operation(np.exp, lambda z, x: (z,), 1),
    "log": Operation(np.log, lambda z, x: (1 / x,), 1),
    "sqrt": Operation(np.sqrt, lambda z, x: (0.5 / z,), 1),
    "sin": Operation(np.sin, lambda z, x: (x.call("cos"),), 1),
    "cos": Operation(np.cos, lambda z, x: (-x.call("sin"),), 1),
    "tanh": Operation(np.tanh, lambda z, x: (1 - z * z,), 1),
    "abs": Operation(np.abs, lambda z, x: (1 - x.call("lt", 0) * 2,), 1, lambda x: x),
    "floor": Operation(np.floor, lambda z, x: (), 1, lambda x: (x * np.pi).call("sin")),
    "min": _extreme(np.minimum, lambda x, y: x.call("le", y)),
    "max": _extreme(np.maximum, lambda x, y: y.call("le", x)),
    "where": Operation(lambda test, x, y: np.where(test != 0, x, y), lambda z, test, x, y: (), 3),
}
