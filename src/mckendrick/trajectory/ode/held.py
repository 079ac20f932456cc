"""Expressions in which every switch in the state is held on one side, which makes them smooth.

Each comparison of the state, also the one within a `min`, `max` or `abs`, becomes a variable that is 0 or 1: its side.
A comparison of something that itself jumps is split into one for each side of that jump. So every switching function
is continuous in the state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ... import limits
from ...model.expression import ONE, STATE, TIME, ZERO, Node, leaves, postorder, product, rebuild, substitute, variable

KINKS = ("min", "max", "abs")


class HeldSwitch(NamedTuple):
    side: Node  # the variable that stands for `test`
    test: Node  # 1 where `function` is negative, 0 where it is positive
    function: Node
    written: Node  # the part of an expression that it comes from


def has_switch(roots: Sequence[Node]) -> bool:
    return any((x.op in KINKS or _inequality(x, x.args)) and x.depends & STATE for x in postorder(roots))


def _inequality(x: Node, args: Sequence[Node]) -> Node | None:
    """The comparison `x` of `args` as an inequality. No compartment is negative, so ``S != 0`` is ``S > 0``."""
    if x.op in ("lt", "le"):
        return args[0].call(x.op, args[1])
    if x.op in ("eq", "ne") and ZERO in args:
        amount = args[args[0] is ZERO]
        if _coefficients(amount) == []:
            return amount.call("le", 0) if x.op == "eq" else ZERO.call("lt", amount)
    return None


class Held:
    """`roots` in terms of the sides of `switches`, which lists inner ones first."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._found: dict[tuple[Node, bool], HeldSwitch] = {}
        self._jumps: set[Node] = set()  # the sides at which an expression is not continuous
        self._indicators = {ONE}  # expressions that are 0 or 1
        new: dict[Node, Node] = {}
        for x in postorder(roots):
            new[x] = self._hold(x, [new[arg] for arg in x.args])
        self.roots, self.switches = [new[x] for x in roots], list(self._found.values())

    def _hold(self, x: Node, args: list[Node]) -> Node:
        if not x.depends & STATE:
            return x
        if test := _inequality(x, args):
            self._indicators.add(side := self._side(test, x))
            return side
        if x.op in ("min", "max"):
            return self._side(args[0].call("le", args[1]), x).call("where", *(args if x.op == "min" else args[::-1]))
        if x.op == "abs":
            return self._side(args[0].call("lt", 0), x).call("where", -args[0], args[0])
        if x.op in ("mul", "sub") and self._indicators.issuperset(args) and (x.op == "mul" or args[0] is ONE):
            self._indicators.add(result := rebuild(x, args))
            return result
        if x.op == "mul":  # what is switched off counts for nothing, even if it is infinite
            for indicator, factor in (args, args[::-1]):
                if indicator in self._indicators:
                    return indicator.call("where", factor, 0)
            for total, rate in (args[::-1], args):
                if total.op == "total":
                    return _flow(rate, total)
        return rebuild(x, args)

    def _side(self, test: Node, written: Node) -> Node:
        if not test.depends & (STATE | TIME):
            return test
        for inner in leaves([test], "variable"):
            if inner in self._jumps:
                cases = (self._side(substitute([test], {inner: side})[0], written) for side in (ONE, ZERO))
                return inner.call("where", *cases)
        jumps = written.op not in KINKS
        if (test, jumps) not in self._found:
            limits.require(len(self._found) + 1, limits.SWITCHES, "switches in the state")
            side = variable("side", len(self._found))
            self._found[test, jumps] = HeldSwitch(side, test, _without_poles(test.args[0] - test.args[1]), written)
            self._jumps.update([side] * jumps)
        return self._found[test, jumps].side


def _flow(rate: Node, total: Node) -> Node:
    """``rate*total`` with `total` moved into each quotient by it: ``(doses/S)*S`` is `doses`, also where S is 0."""
    moved: dict[Node, Node] = {}

    def times(x: Node) -> Node:
        return moved.get(x) or x * total

    for x in postorder([rate]):
        if x.op == "ratio" and total in postorder([x.args[1]]):
            top, bottom = x.args
            if bottom.op == "mul" and total in bottom.args:
                moved[x] = top / bottom.args[bottom.args[0] is total]
            else:
                moved[x] = top if bottom is total else top * (total / bottom)
        elif not any(arg in moved for arg in x.args):
            continue
        elif x.op in ("add", "sub", "neg"):
            moved[x] = rebuild(x, [times(arg) for arg in x.args])
        elif x.op == "where":
            moved[x] = x.args[0].call("where", times(x.args[1]), times(x.args[2]))
        elif x.op in ("mul", "div", "ratio") and x.args[0] in moved:
            moved[x] = rebuild(x, [moved[x.args[0]], x.args[1]])
        elif x.op == "mul":
            moved[x] = x.args[0] * moved[x.args[1]]
    return times(rate)


def _without_poles(function: Node) -> Node:
    """`function` times its positive denominators.

    ``doses/S - cap`` changes sign at a root and again at a pole, and one step could pass both. ``doses - cap*S`` has
    the root alone.
    """
    fractions: dict[Node, tuple[Node, Node]] = {}
    assumed: list[Node] = []  # coefficients that must not be negative
    for x in postorder([function]):
        fractions[x] = x, ONE
        if not x.args:
            continue
        (p, q), (r, s) = fractions[x.args[-2 if len(x.args) > 1 else 0]], fractions[x.args[-1]]
        if x.op == "ratio" and (coefficients := _coefficients(r)) is not None:
            fractions[x] = p * s, q * r
            assumed += coefficients
        elif q is ONE and s is ONE:
            continue
        elif x.op in ("add", "sub"):
            fractions[x] = (p.call(x.op, r), q) if q is s else ((p * s).call(x.op, r * q), q * s)
        elif x.op == "neg":
            fractions[x] = -p, q
        elif x.op == "mul":
            fractions[x] = p * r, q * s
        elif x.op == "div":
            fractions[x] = p / x.args[1], q
        elif x.op == "where":
            fractions[x] = x.args[0].call("where", p, r), x.args[0].call("where", q, s)
    return product(ZERO.call("le", x) for x in assumed).call("where", fractions[function][0], function)


def _coefficients(x: Node) -> list[Node] | None:
    """Those of `x`, if it is made of sums and products of compartments."""
    parts = postorder([x], lambda part: not part.depends & STATE)
    if all(part.op in ("add", "mul", "div", "total") for part in parts if part.depends & STATE):
        return [part for part in parts if not part.depends & STATE]
    return None
