"""Warnings about definitions that are valid, but hardly what their author meant."""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Collection, Iterator
from functools import lru_cache
from types import FrameType

import numpy as np

from ..errors import McKendrickWarning, ModelError
from .equations import Equations
from .expression import AGE, DENSITY, STATE, TIME, ZERO, Node, degree, gradients, leaves, node, postorder, substitute
from .flows import between
from .formula import formula
from .head_counts import head_counts_in

_PACKAGE = __name__.partition(".")[0]
_COUNT = node("parameter", data="head count")
_PLATEAUS = ("table", "lt", "le", "eq", "ne", "where", "min", "max")  # may hold one value over a range of ages
_SINGULAR = {"div": 1, "ratio": 1, "log": 0, "pow": 0}  # have no value where this argument is zero
_WHOLE_AGES = np.arange(1.0, 121)  # at which a function of age is compared with its neighbourhood
_BESIDE = 1e-9  # relative distance of that neighbourhood


def warn(text: str) -> None:
    """Issue a `McKendrickWarning` from the line that called into the package, however deep the call has gone."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, McKendrickWarning, stacklevel=level)


@lru_cache(maxsize=64)
def slips_in_rates(equations: Equations) -> tuple[str, ...]:
    """The warnings that a model's rates deserve."""
    rates: dict[str, list[Node]] = {}  # of all strata together, which would each repeat the warning
    for link in equations.links:
        ends = (name and equations.strata.owner[name].name for name in (link.source, link.target))
        rates.setdefault(between(*ends), []).append(link.rate)
    checks = exact_moments, _integrated_counts
    found = [f"{place}: {text}" for check in checks for place, roots in rates.items() for text in check(*roots)]
    return tuple(dict.fromkeys([*found, *_spikes(equations)]))


def exact_moments(*roots: Node) -> Iterator[str]:
    """A warning for each test in `roots` that singles out one age or time, which no integral feels."""
    nodes = postorder(roots)
    for x in nodes:
        if x.op in ("eq", "ne") and _never_rests(x) and not _guards(x, nodes):
            yield _one_moment(formula(x), x)
        elif x.op == "mul" and x.depends & (AGE | TIME):
            left, right = map(_bounds, x.args)
            for test in (test for test in left if any(test.args == other.args[::-1] for other in right)):
                if _never_rests(test):
                    yield _one_moment(f"{formula(test)} together with its reverse", test)


def _bounds(product: Node) -> list[Node]:
    """The factors of the form x <= y."""
    return [x for x in postorder([product], lambda x: x.op != "mul") if x.op == "le"]


def _never_rests(test: Node) -> bool:
    """Whether the sides of a comparison change all the time with age or time, and so meet only for an instant."""
    moving = [x for x in postorder(test.args) if x.depends]
    if test.depends & (STATE | DENSITY) or any(x.op in _PLATEAUS for x in moving):
        return False
    return bool(gradients([test.args[0] - test.args[1]], [x for x in moving if not x.args])[0])  # none for a floor


def _guards(test: Node, nodes: list[Node]) -> bool:
    """Whether `test` only fills a gap in a formula, as in ``where(a == 0, 1, sin(a)/a)``."""
    usual = [x.args[2 if test.op == "eq" else 1] for x in nodes if x.op == "where" and x.args[0] is test]
    return any(x.args[_SINGULAR[x.op]].depends & test.depends for x in postorder(usual) if x.op in _SINGULAR)


def _one_moment(text: str, test: Node) -> str:
    ages = leaves([test], "age")
    what, name = ("age", ages[0].data) if ages else ("time", "t")
    return (
        f"{text} singles out one exact {what}, at which nobody stays for any length of time, so it has no effect. "
        f"Use a range, as in 1 <= {name} < 2."
    )


def _spikes(equations: Equations) -> Iterator[str]:
    """The same slip in a Python function, which shows as a value unlike those on both sides of it."""
    for call, clock in equations._fits:
        function, place = call.data
        ages = _WHOLE_AGES[equations.reach[clock] > _WHOLE_AGES]
        with contextlib.suppress(ModelError), np.errstate(all="ignore"):  # it need not have a value at these ages
            below, at, above = function(np.outer([1 - _BESIDE, 1, 1 + _BESIDE], ages))
            spike = np.minimum(abs(at - below), abs(at - above)) > abs(above - below) + 1e-3 * abs(at).max(initial=0)
            for age in ages[spike & (at != 0)][:1]:
                yield f"{place}: {_one_moment(f'the value at {clock} == {age:g}', equations.scope[clock])}"


def _integrated_counts(*rates: Node) -> Iterator[str]:
    """A warning if head counts are integrated over age as they are. Those divided by something may be a density."""
    for x in postorder(rates):
        for arg in x.args if x.op in ("integral", "contact") else ():
            marked = substitute([arg], dict.fromkeys(head_counts_in(arg), _COUNT))[0]
            if arg.op != "div" and not arg.depends & DENSITY and degree(marked, lambda leaf: leaf is _COUNT) == 1:
                yield (
                    f"{x.op}(...) reads head counts as people per unit of age, which multiplies each by the width of "
                    "its band. Make the parameter a density, as with read_population(...).density(100)."
                )


def question_unreachable(equations: Equations, filled: Collection[str] = ()) -> None:
    """Warn of infectious compartments that stay empty, if only the uninfected and those `filled` have people."""
    for name in _unreachable(equations, frozenset(filled)):
        warn(
            f"{name} is infectious, but no flow brings anybody into it, so it adds nothing to transmission. "
            f"Is a Transition on the way to {name} missing? Reaching the end of a clock moves nobody on."
        )


@lru_cache(maxsize=64)
def _unreachable(equations: Equations, filled: frozenset[str]) -> tuple[str, ...]:
    empty = set(equations.infected) - filled
    while reached := {x.target for x in equations.links if x.target in empty and x.source not in empty}:
        empty -= reached
    forces = [link.rate for link in equations.links if link.infects]

    def with_only(name: str | None) -> list[Node]:
        return substitute(forces, {equations.scope[x]: ZERO for x in equations.infected if x != name})

    return tuple(name for name in equations.infected if name in empty and with_only(name) != with_only(None))
