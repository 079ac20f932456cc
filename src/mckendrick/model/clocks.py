"""Clocks that do not run in the unit of time.

Solvers know only clocks of speed 1. Each clock is therefore measured in time: if the user's age is a, theirs is
a/speed, and their densities are per unit of time, which is speed times the user's. Totals are the same to both.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..arrays import is_number
from ..errors import CheckedKeywords, ModelError
from .contacts import ContactMatrix
from .expression import DENSITY, Node, degree, node, postorder, rebuild, substitute, variable
from .head_counts import Counts
from .parser import Text
from .piecewise import Piecewise

_NONLOCAL = ("integral", "contact")
_in_time: weakref.WeakKeyDictionary[Piecewise, dict[float, Piecewise]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Clock(CheckedKeywords):
    """An entry of ``ages=`` whose unit is not that of time.

    Ages, the edges of tables and the densities are in the clock's unit. Times and rates are in the unit of time.

    Parameters
    ----------
    end : float or str
        The upper end: a number, ``math.inf``, or the name of a numeric parameter.
    speed : float
        The age gained in one unit of time: 1/365 for ages in years and time in days. It may be text, as "1/365".

    Raises
    ------
    ModelError
        If `speed` is not a positive number. The end is checked when the `Model` is built.

    Examples
    --------
    >>> days = mk.Model({"a": mk.Clock(80, speed=1 / 365)}, ["N(a)"], flows=[mk.Inflow("N", 1)])
    >>> state = mk.disease_free(days)
    >>> round(state["N"]), round(float(state.density("N", 40)))
    (29200, 365)
    """

    end: float | str
    speed: float = 1.0

    def __post_init__(self) -> None:
        speed: object = self.speed
        if isinstance(speed, str):
            text = Text(speed, "the speed of a Clock")
            speed = speed if text.names else text.build({}).data
        if not is_number(speed) or not 1e-100 < speed < 1e100:
            raise ModelError(f"the speed of a Clock must be a positive number, such as 1/365, not {self.speed!r}")
        object.__setattr__(self, "speed", float(speed))


def _with_ages(function: Piecewise, divisor: float) -> Piecewise:
    edges, jumps, landmarks = (x / divisor for x in (function.edges[:-1], function.jumps, function.landmarks))
    result = Piecewise(edges, function.coefficients, jumps, landmarks)
    return Counts(result, function.people) if isinstance(function, Counts) else result


def in_time(function: Piecewise, speed: float) -> Piecewise:
    """A function of the user's age as one of the solvers'. Equal calls give one object, so that graphs stay equal."""
    if speed == 1:
        return function
    known = _in_time.setdefault(function, {})
    if speed not in known:
        known[speed] = _with_ages(function, speed)
    return known[speed]


def scaled(function: Piecewise, factor: float) -> Piecewise:
    if factor == 1:
        return function
    return Piecewise(function.edges[:-1], function.coefficients * factor, function.jumps, function.landmarks)


def density_by_age(profile: Piecewise, speed: float) -> Piecewise:
    """A solver's density as the user's. `in_time` gives the edges back without rounding."""
    if speed == 1:
        return profile
    values = scaled(profile, 1 / speed)
    result = _with_ages(values, 1 / speed)
    _in_time[result] = {speed: values}
    return result


def measured_in_time(roots: Sequence[Node], speeds: Mapping[str, float]) -> list[Node]:
    """The values of `roots`, in terms of the solvers' ages and of their densities inside integrals."""
    new: dict[Node, Node] = {}
    for x in postorder(roots):
        args = [new[arg] for arg in x.args]
        if x.op == "age":
            new[x] = x * speeds[x.data]
        elif x.op == "table" and x.args[0].op == "age":
            new[x] = node("table", *x.args, data=in_time(x.data, speeds[x.args[0].data]))
        elif x.op == "integral":
            new[x] = node(x.op, _per_unit_time(args[0], speeds[x.data]), data=x.data)
        elif x.op == "contact":
            clock, matrix = x.data
            matrix = ContactMatrix(matrix.values, matrix.edges / speeds[clock])
            new[x] = node(x.op, *(_per_unit_time(arg, speeds[clock]) for arg in args), data=(clock, matrix))
        else:
            new[x] = rebuild(x, args)
    return [new[root] for root in roots]


def _per_unit_time(integrand: Node, speed: float) -> Node:
    """An integrand for the solvers' age. If it is proportional to the densities, their factor cancels that of da."""
    parts = postorder([integrand], lambda x: x.op in _NONLOCAL)
    inner = {x: variable("inner", i) for i, x in enumerate(parts) if x.op in _NONLOCAL}
    if degree(substitute([integrand], inner)[0], lambda x: x.depends == DENSITY) == 1:
        return integrand
    changes = {x: x for x in inner} | {x: x * (1 / speed) for x in parts if x.op == "density"}
    return substitute([integrand], changes)[0] * speed
