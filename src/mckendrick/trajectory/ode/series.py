"""The recurrences for the Taylor series of a model without a clock, for cext/ode/series.pxi.

They exist if the rates are rational functions of the state and of waves: sines and cosines of linear functions of t.
"""

from __future__ import annotations

from collections.abc import Sequence

from ...lowering.program import Program, Section, rows
from ...model.expression import ONE, STATE, TIME, ZERO, Node, T, postorder, variable

COMBINATION, CHANGE, PRODUCT, QUOTIENT = range(4)  # kinds of row, as in cext/ode/series.h
SPREAD = 4  # the most terms of a sum that are copied into each of its uses

Sum = dict[Node, Node]  # the coefficient of each series


class _NotRational(Exception):
    pass


class SeriesPlan:
    """The series are numbered: the totals, the waves, the constant 1, then the rest.

    A row of `rows` holds its kind, the series that it gives, and two numbers: the operands of a product or quotient, or
    else how many of `terms` it sums, with and without a constant. `program` gives the coefficient of each term, and
    then the value of each wave.
    """

    def __init__(self, parameters: Sequence[Node], totals: Sequence[Node], changes: Sequence[Node]) -> None:
        self._sums: dict[Node, Sum] = {x: {x: ONE} for x in (*totals, T)}
        self._rules: dict[Node, tuple[int, Sum | tuple[Node, Node]]] = {}
        self._waves: dict[Node, Sum] = {}
        for x in postorder(changes, _fixed):
            if x not in self._sums:
                self._sums[x] = {ONE: x} if _fixed(x) else self._expand(x)
        followed = {x: self._sums[change] for x, change in zip(totals, changes, strict=True)} | self._waves
        number = {x: i for i, x in enumerate([*followed, ONE, *self._rules])}
        table, terms = [], []
        for x, (kind, rule) in [*self._rules.items(), *((x, (CHANGE, rule)) for x, rule in followed.items())]:
            if T in rule:
                raise _NotRational
            if isinstance(rule, tuple):
                table.append((kind, number[x], number[rule[0]], number[rule[1]]))
            else:
                table.append((kind, number[x], len(rule), len(rule) - (ONE in rule)))
                terms += sorted(rule.items(), key=lambda term: term[0] is ONE)
        self.rows, self.terms = rows(table, 4), rows([(number[x],) for x, _ in terms], 1)
        self.totals, self.followed, self.count = len(totals), len(followed), len(number)
        self.program = Program([Section(parameters, [factor for _, factor in terms]), Section([T], list(self._waves))])
        del self._sums, self._rules, self._waves

    def _expand(self, x: Node) -> Sum:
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
            self._waves.update({sine: {cosine: first[T]}, cosine: {sine: -first[T]}})
            return {x: ONE}
        raise _NotRational

    def _product(self, op: str, first: Sum, last: Sum) -> Sum:
        (a, p), (b, q) = self._single(first), self._single(last)
        name = variable(op, frozenset((a, b)) if op == "mul" else (a, b))
        self._rules.setdefault(name, (PRODUCT if op == "mul" else QUOTIENT, (a, b)))
        return {name: p.call(op, q)}

    def _short(self, terms: Sum) -> Sum:
        return terms if len(terms) <= SPREAD else dict([self._single(terms)])

    def _single(self, terms: Sum) -> tuple[Node, Node]:
        """A sum as one series and its coefficient."""
        if len(terms) == 1:
            return next(iter(terms.items()))
        name = variable("sum", frozenset(terms.items()))
        self._rules.setdefault(name, (COMBINATION, terms))
        return name, ONE


def _added(first: Sum, op: str, last: Sum) -> Sum:
    return first | {series: first.get(series, ZERO).call(op, factor) for series, factor in last.items()}


def _fixed(x: Node) -> bool:
    return not x.depends & (STATE | TIME)


def series_plan(parameters: Sequence[Node], totals: Sequence[Node], changes: Sequence[Node]) -> SeriesPlan | None:
    """None if the rates are of another kind."""
    try:
        return SeriesPlan(parameters, totals, changes)
    except _NotRational:
        return None
