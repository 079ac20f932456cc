"""The recurrences for the Taylor series of a model without a clock, for cext/ode/series.pxi.

They exist if the rates are rational functions of the state and of sinusoids: sines and cosines of linear functions of
t. The rates are broken into linear combinations, products and quotients of series, each of which gives its coefficient
of order k from those of its operands up to order k. The equation y' = f then gives order k + 1 of y from order k of f.
A sine and its cosine are integrated in the same way, as a linear system of two equations.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...kernels.ode import RULE, RuleKind, Sections
from ...lowering.layouts import table
from ...lowering.program import Section
from ...model.expression import ONE, STATE, TIME, ZERO, Node, T, postorder, variable
from .system import program_of

MOST_INLINED = 4  # terms of a sum that are copied into each of its uses; a longer sum gets a series of its own

Sum = dict[Node, Node]  # a linear combination: the factor of each series, which is constant in time


class _NotRational(Exception):
    pass


class SeriesPlan:
    """The `count` series are numbered: the components, the sinusoids, the constant 1, then the intermediate results.

    The components and sinusoids are the `integrated` ones. `rules` has a RULE for each series but the constant, in the
    order of evaluation. `addends` has the series of each term of their linear combinations. `program` gives the factors
    of those terms in its section SETUP, and the sinusoids at a time in its section VALUES.
    """

    def __init__(self, parameters: Sequence[Node], y: Sequence[Node], changes: Sequence[Node]) -> None:
        self._sums: dict[Node, Sum] = {x: {x: ONE} for x in (*y, T)}
        self._intermediates: dict[Node, tuple[RuleKind, Sum | tuple[Node, Node]]] = {}
        self._sinusoids: dict[Node, Sum] = {}  # the derivative of each
        for x in postorder(changes, _fixed):
            if x not in self._sums:
                self._sums[x] = {ONE: x} if _fixed(x) else self._expand(x)
        derivatives = {x: self._sums[change] for x, change in zip(y, changes, strict=True)} | self._sinusoids
        number = {x: i for i, x in enumerate([*derivatives, ONE, *self._intermediates])}
        definitions = self._intermediates | {x: (RuleKind.INTEGRAL, change) for x, change in derivatives.items()}
        rules, addends = [], []
        for x, (kind, operands) in definitions.items():
            if T in operands:
                raise _NotRational
            rule = {"kind": kind, "result": number[x], "left": 0, "right": 0, "addends": 0, "constant": 0}
            if isinstance(operands, tuple):
                rules.append(rule | {"left": number[operands[0]], "right": number[operands[1]]})
            else:
                rules.append(rule | {"addends": len(operands), "constant": ONE in operands})
                addends += sorted(operands.items(), key=lambda addend: addend[0] is ONE)
        self.rules, self.addends = table(RULE, rules), np.array([number[x] for x, _ in addends], np.intc)
        self.components, self.integrated, self.count = len(y), len(derivatives), len(number)
        setup = Section(parameters, [factor for _, factor in addends])
        self.program = program_of({Sections.SETUP: setup, Sections.VALUES: Section([T], list(self._sinusoids))})
        del self._sums, self._intermediates, self._sinusoids

    def _expand(self, x: Node) -> Sum:
        """`x` as a linear combination, given those of its arguments."""
        if x.op not in ("add", "sub", "neg", "mul", "div", "ratio", "sin", "cos"):
            raise _NotRational
        op, first, last = x.op, self._sums[x.args[0]], self._sums[x.args[-1]]
        if op in ("add", "sub"):
            return _added(first if x.args[0].op in ("add", "sub") else self._short(first), op, self._short(last))
        if op == "neg":
            return _added({}, "sub", self._short(last))
        if op == "mul" and last.keys() != {ONE} and (first.keys() == {ONE} or ONE not in first):
            first, last = last, first
        if op in ("mul", "div", "ratio") and last.keys() == {ONE}:
            return {series: factor.call(op, last[ONE]) for series, factor in self._short(first).items()}
        if op == "mul" and ONE in first and ONE not in last:  # so that (force + mu)*S and force*S share a product
            rest = {series: factor for series, factor in first.items() if series is not ONE}
            series, factor = self._single(last)
            return _added(self._product(op, rest, last), "add", {series: factor * first[ONE]})
        if op in ("mul", "div", "ratio"):
            return self._product(op, first, last)
        if first.keys() <= {T, ONE}:
            sine, cosine = x.args[0].call("sin"), x.args[0].call("cos")
            self._sinusoids.update({sine: {cosine: first[T]}, cosine: {sine: -first[T]}})
            return {x: ONE}
        raise _NotRational

    def _product(self, op: str, first: Sum, last: Sum) -> Sum:
        (a, p), (b, q) = self._single(first), self._single(last)
        name = variable(op, frozenset((a, b)) if op == "mul" else (a, b))
        self._intermediates.setdefault(name, (RuleKind.PRODUCT if op == "mul" else RuleKind.QUOTIENT, (a, b)))
        return {name: p.call(op, q)}

    def _short(self, terms: Sum) -> Sum:
        return terms if len(terms) <= MOST_INLINED else dict([self._single(terms)])

    def _single(self, terms: Sum) -> tuple[Node, Node]:
        """A sum as one series and its factor."""
        if len(terms) == 1:
            return next(iter(terms.items()))
        name = variable("sum", frozenset(terms.items()))
        self._intermediates.setdefault(name, (RuleKind.COMBINATION, terms))
        return name, ONE


def _added(first: Sum, op: str, last: Sum) -> Sum:
    return first | {series: first.get(series, ZERO).call(op, factor) for series, factor in last.items()}


def _fixed(x: Node) -> bool:
    return not x.depends & (STATE | TIME)


def series_plan(parameters: Sequence[Node], y: Sequence[Node], changes: Sequence[Node]) -> SeriesPlan | None:
    """None if the rates are of another kind."""
    try:
        return SeriesPlan(parameters, y, changes)
    except _NotRational:
        return None
