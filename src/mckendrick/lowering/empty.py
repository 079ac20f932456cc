"""Rates at an empty compartment, as limits from the side on which people are.

A linearisation at I = 0 describes a few infected, not none. So there `min(3*I, 20)/I` must count as 3, `I > 0` as
true, and `max(0, I)` as I. Each such operation gets a second branch, which is used only at the singular point itself:

- A quotient 0/0 takes l'Hôpital's rule. If the gradients of its two parts are not parallel, its limit depends on who
  is infected. It then keeps the value 0 and has no finite derivative, which the solvers refuse.
- A comparison whose two sides are equal is decided by their slopes, and likewise refused if those disagree.

Only a flow that is zero at that point is treated so, and therefore no steady state changes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Sequence

from ..model.equations import Equations, Link
from ..model.expression import (
    AGE,
    BANDED,
    DENSITY,
    STATE,
    ZERO,
    Node,
    constant,
    gradients,
    leaves,
    node,
    postorder,
    rebuild,
    substitute,
    total,
)
from ..model.switches import as_comparison
from .form import size_of
from .separate import linear_form, separate

TYPICAL = constant(0.618)  # stands for every parameter where only the structure matters, so that 0**p vanishes
PARALLEL = 1e-12  # the relative difference that rounding may leave between parallel gradients
_AMOUNTS = ("total", "density", "integral", "contact")


def with_limits(equations: Equations, links: Sequence[Link]) -> tuple[Equations, list[tuple[Node, Node]]]:
    """`equations` with these `links`, each continued to the states in which its source, or all infected, are empty.

    Also each comparison in them, paired with what has taken its place.
    """
    result, rates, tests = copy.copy(equations), [], []
    for link in links:
        new: dict[Node, Node] = {}
        rates.append(_continued(equations, link, new))
        tests += [pair for pair in new.items() if pair[0].op in ("lt", "le")]
    result.links = tuple(link._replace(rate=rate) for link, rate in zip(links, rates, strict=True))
    return result, tests


def _continued(equations: Equations, link: Link, new: dict[Node, Node]) -> Node:
    scope, sick = equations.scope, link.source in equations.infected
    empties = (
        [Empty([scope[name] for name in (*equations.infected, *equations.untagged)], True)]
        if link.infects or sick
        else []
    )
    empties += [Empty([scope[link.source]], sick)] if link.source else []
    for x in postorder([link.rate]):
        rebuilt = rebuild(x, [new[arg] for arg in x.args])
        new[x] = next(filter(None, (empty.continued(x, rebuilt) for empty in empties)), rebuilt)
    rate = new[link.rate] + total(dict.fromkeys(x for empty in empties if empty.infected for x in empty.undecided))
    if not link.source:
        return rate
    size, source = size_of(equations, link.source), empties[-1]
    if any(source.vanishes(x.args[1]) for x in leaves([link.rate], "ratio")):  # c/I has no finite limit
        finite = rate.call("abs").call("lt", math.inf) + size.call("ne", 0)
        return finite.call("where", rate, _without_slope(size) if sick else link.rate)
    powers = [x.args[0] for x in postorder([link.rate]) if x.op in ("sqrt", "pow") and x.args[0].depends & STATE]
    if any(map(source.vanishes, powers)):  # the flow I*sqrt(I) has a slope, although its rate has none
        return size.call("where", rate, source.value(rate))
    return rate


def _without_slope(zero: Node) -> Node:
    """Zero where `zero` is, with no finite derivative."""
    return zero.call("sqrt")


class Empty:
    """The states in which some `compartments` hold nobody.

    A missing limit is marked only if they are `infected`: the search for a disease-free state starts with the others
    empty, and needs finite slopes there.
    """

    def __init__(self, compartments: Collection[Node], infected: bool) -> None:
        self.zeros, self.infected = dict.fromkeys(compartments, ZERO), infected
        self.undecided: list[Node] = []  # zeros, which have no slope where a comparison depends on who is infected

    def value(self, x: Node) -> Node:
        return substitute([x], self.zeros)[0]

    def vanishes(self, x: Node) -> bool:
        return substitute([x], self.zeros | dict.fromkeys(leaves([x], "parameter"), TYPICAL))[0] is ZERO

    def _slopes(self, *roots: Node) -> list[dict[Node, Node]]:
        """The gradients by the totals, densities and integrals that vanish."""
        amounts = [x for x in postorder(roots, lambda x: x.op in _AMOUNTS) if x.op in _AMOUNTS]
        return gradients(roots, filter(self.vanishes, amounts))

    def _slope(self, x: Node) -> Node:
        """The derivative of `x` as all of those rise alike."""
        return total(self._slopes(x)[0].values())

    def continued(self, original: Node, x: Node) -> Node | None:
        """`x`, which is `original` with its arguments continued, if it needs a second branch."""
        if not x.depends & (STATE | DENSITY) or x.op != original.op:
            return None
        if x.op == "ratio" and self.vanishes(original.args[1]):
            return self._quotient(x)
        comparison = as_comparison(x)
        test = comparison.args[0] if comparison.op == "where" and comparison is not x else comparison
        if test.op not in ("lt", "le", "eq", "ne") or not self._may_tie(test.args[0] - test.args[1]):
            return None
        gap = test.args[0] - test.args[1]
        slopes = self._slopes(gap)[0]
        rising, falling = (total((x * sign).call("lt", 0) for x in slopes.values()) for sign in (-1, 1))
        if len(slopes) > 1 and not gap.depends & (AGE | DENSITY | BANDED):
            size = total(slopes)
            tied = gap.call("eq", 0) * size.call("eq", 0) * rising * falling
            self.undecided.append(tied.call("where", _without_slope(size), 0))
        decided = gap.call("where", gap, self._slope(gap)).call(test.op, 0)
        return decided if test is x else decided.call("where", *comparison.args[1:])

    def _may_tie(self, gap: Node) -> bool:
        """Whether `gap` is zero when empty, or is then a parameter, such as a threshold that a sweep sets to zero."""
        rest = self.value(gap)
        by_parameters = not rest.depends and rest.op != "constant" and not gap.depends & (AGE | BANDED)
        return rest is not gap and (rest is ZERO or by_parameters)

    def _quotient(self, x: Node) -> Node:
        top, bottom = map(_by_density, x.args)
        above, below = self._slopes(top, bottom)
        rise = total(below.values())
        limit = total(above.values()) / rise
        exists = rise.call("ne", 0) * limit.call("abs").call("lt", math.inf)
        for amount in above | below:
            slope, expected = above.get(amount, ZERO), limit * below.get(amount, ZERO)
            exists = exists * (slope - expected).call("abs").call("le", slope.call("abs") * PARALLEL)
        # The quotient of the slopes changes twice as fast as the quotient itself does.
        bend = self._slope(limit)
        near = limit - bottom * bend.call("abs").call("lt", math.inf).call("where", bend, 0) / (rise * 2)
        singular = x.args[1].call("eq", 0) * x.args[0].call("eq", 0)
        return singular.call("where", exists.call("where", near, _without_slope(bottom) if self.infected else x), x)


def _by_density(x: Node) -> Node:
    """`x` with each linear integral written as a sum over single densities, so that equal amounts are one node."""
    parts = {}
    for integral in leaves([x], "integral"):
        terms = [(term, linear_form(term.rest)) for term in separate(integral.args[0])]
        if all(form and not term.factor.depends & BANDED for term, form in terms):
            parts[integral] = total(
                term.factor * weight * node("integral", term.age * density, data=integral.data)
                for term, form in terms
                for density, weight in (form or {}).items()
            )
    return substitute([x], parts)[0]
