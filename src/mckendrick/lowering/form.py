"""The one form to which every model is lowered.

densities   (d/dt + d/da) x = A(a, drives) x,   x(t, 0) = a drive or a constant
integrals   u = the integral of (function of age) x (function of x), over all ages or band by band
totals      y' = f(t, y, u)
drives      numbers given by t, y and u: all that the densities feel of the rest of the model
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import limits
from ..model.equations import Equations
from ..model.expression import (
    AGE,
    DENSITY,
    ONE,
    ZERO,
    Node,
    T,
    leaves,
    matvec,
    node,
    postorder,
    rebuild,
    substitute,
    total,
    variable,
)
from ..model.jumps import Jumps
from .graph import ordered_blocks
from .separate import Term, separate

Edges = tuple[float, ...]
INFECTION_FACTOR = variable("infection factor")  # multiplies every new infection; R0 is its inverse at the threshold


class Integral(NamedTuple):
    age: Node
    rest: Node
    edges: Edges | None  # one value for each band, if given


class Drive(NamedTuple):
    first: int  # its place among all drives
    edges: Edges | None  # one drive for each band, if given


class Clock:
    """The densities on one clock, ordered so that A is block lower triangular."""

    def __init__(self, name: str, equations: Equations) -> None:
        self.name, self.age = name, equations.scope[name]
        names = [x for x, clock in equations.clock_of.items() if clock == name]
        inside = [(link.source, link.target) for link in equations.links if {link.source, link.target} <= set(names)]
        blocks = ordered_blocks(names, inside)
        self.names = [x for block in blocks for x in block]
        self.blocks = np.cumsum([0, *map(len, blocks)], dtype=np.intc)
        self.densities = [equations.scope[x] for x in self.names]
        self.moves: list[tuple[int, int | None, list[Term], str]] = []  # source, target, rate and label
        self.deaths: set[int] = set()  # the moves by which people leave the model
        self.births: list[Node] = []
        self.integrals: dict[Integral, list[Node]] = {}  # and the leaves that stand for their values
        self.drives: dict[Node, Drive] = {}  # by the leaf that stands for them
        self.jumps: Jumps


class Form:
    """A model in the form above, with the values of `observables` as further expressions in y and u."""

    def __init__(self, equations: Equations, observables: Sequence[Node]) -> None:
        self.equations = equations
        self.parameters = list(equations.numbers.values())
        self.clocks = {c: Clock(c, equations) for c in equations.ends if c in equations.clock_of.values()}
        self.total_names = [name for name, clock in equations.clock_of.items() if clock is None]
        self.totals = [equations.scope[name] for name in self.total_names]
        self.drives: list[Node] = []
        self.born: dict[str, int] = {}  # the drive that gives a density's value at age 0
        self.scalar_rates: dict[int, Node] = {}  # by link, for the flows that do not leave a density
        self._known: dict[tuple[str, Node], Node] = {}
        self._lowered: dict[Node, Node] = {}
        self.arrivals = dict.fromkeys(equations.clock_of, ZERO)
        self.changes = self._lower_links()
        for clock in self.clocks.values():
            clock.births = [self._birth(name, clock) for name in clock.names]
        self.dynamic = set(leaves([*self.changes, *self.drives], "variable"))  # the integrals that act back
        self.observables = [self.lower(x) for x in observables]
        self.integrals = [x for clock in self.clocks.values() for group in clock.integrals.values() for x in group]
        roots = [link.rate for link in equations.links] + list(observables)
        for clock in self.clocks.values():
            clock.jumps = Jumps(roots, clock.age)
        self.time_jumps = Jumps(roots, T)

    def _lower_links(self) -> list[Node]:
        scope, clock_of = self.equations.scope, self.equations.clock_of
        losses = dict.fromkeys(self.total_names, ZERO)
        for index, link in enumerate(self.equations.links):
            rate = INFECTION_FACTOR * self.lower(link.rate) if link.infects else self.lower(link.rate)
            if link.source and clock_of[link.source]:
                clock = self.clocks[str(clock_of[link.source])]
                stays = link.target in clock.names
                terms = [self._driven(term, clock) for term in separate(rate)]
                target = clock.names.index(str(link.target)) if stays else None
                if not link.target:
                    clock.deaths.add(len(clock.moves))
                clock.moves.append((clock.names.index(link.source), target, terms, link.label))
                if stays or not link.target:
                    continue
                amount = self._integrate(rate * scope[link.source], clock, None)[0]
            else:
                self.scalar_rates[index] = rate
                amount = rate * scope[link.source] if link.source else rate
                if link.source:
                    losses[link.source] = losses[link.source] + rate
            if link.target:
                self.arrivals[link.target] = self.arrivals[link.target] + amount
        return [self.arrivals[name] - losses[name] * scope[name] for name in self.total_names]

    def lower(self, expression: Node) -> Node:
        """`expression` with leaves in place of its integrals, and fields in place of its contact terms."""
        done = self._lowered
        for x in postorder([expression], done.__contains__):
            if x in done:
                continue
            args = [done[arg] for arg in x.args]
            if x.op == "integral":
                done[x] = self._integrate(args[0], self._clock(x.data), None)[0]
            elif x.op == "contact":
                clock, edges = self._clock(x.data[0]), tuple(x.data[1].edges.tolist())
                amounts = self._integrate(args[0], clock, edges)
                if len(args) == 2:
                    amounts = [p / q for p, q in zip(amounts, self._integrate(args[1], clock, edges), strict=True)]
                done[x] = node("field", *matvec(x.data[1], amounts), data=edges)
            else:
                done[x] = rebuild(x, args)
        return done[expression]

    def _clock(self, name: str) -> Clock:
        return self.clocks.setdefault(name, self.clocks.get(name) or Clock(name, self.equations))

    def _integrate(self, integrand: Node, clock: Clock, edges: Edges | None) -> list[Node]:
        """The integral over each band of `edges`, or over all ages."""
        gathered: dict[tuple[Node, Node], Node] = {}
        for age, factor, rest in separate(integrand):
            gathered[age, factor] = gathered.get((age, factor), ZERO) + rest
        result = [ZERO] * len(edges or "1")
        for (age, factor), rest in gathered.items():
            finer, factors = by_band(factor, edges)
            key = Integral(age, self._with_drives(rest, clock), finer)
            fresh = [variable("integral", clock.name, len(clock.integrals), band) for band in range(len(factors))]
            for low, weight, value in zip(
                finer or (0.0,), factors, clock.integrals.setdefault(key, fresh), strict=True
            ):
                band = bisect_right(edges or (0.0,), low) - 1
                result[band] = result[band] + weight * value
        return result

    def _drive(self, x: Node, clock: Clock) -> Node:
        if (clock.name, x) not in self._known:
            edges, values = by_band(x, None)
            self._known[clock.name, x] = self._new_drive(values, edges, clock)
        return self._known[clock.name, x]

    def _new_drive(self, values: list[Node], edges: Edges | None, clock: Clock) -> Node:
        leaf = variable("field" if edges else "drive", len(self.drives))
        clock.drives[leaf] = Drive(len(self.drives), edges)
        self.drives += values
        limits.require(len(self.drives), limits.DRIVES, "births and forces of infection", " Each contact band counts.")
        return leaf

    def _birth(self, name: str, clock: Clock) -> Node:
        if not self.arrivals[name].depends:
            return self.arrivals[name]
        self.born[name] = len(self.drives)
        return self._new_drive([self.arrivals[name]], None, clock)

    def _with_drives(self, x: Node, clock: Clock) -> Node:
        """`x` with a drive for each largest part that depends on time or state but not on age."""

        def whole(part: Node) -> bool:
            return not part.depends & (AGE | DENSITY)

        parts = [part for part in postorder([x], whole) if part.depends and whole(part)]
        return substitute([x], {part: self._drive(part, clock) for part in parts})[0]

    def _driven(self, term: Term, clock: Clock) -> Term:
        return Term(term.age, self._with_drives(term.factor, clock), self._with_drives(term.rest, clock))

    @property
    def drive_leaves(self) -> list[Node]:
        return [variable("drive", i) for i in range(len(self.drives))]


def by_band(x: Node, edges: Edges | None) -> tuple[Edges | None, list[Node]]:
    """Bands, at least as fine as `edges`, on which `x` is the same at all ages, and `x` on each."""
    fields = [part for part in postorder([x], lambda part: part.op == "field") if part.op == "field"]
    if not fields:
        return edges, [x] * len(edges or "1")
    finer = tuple(sorted({edge for field in fields for edge in field.data} | set(edges or ())))
    picks = ({f: f.args[bisect_right(f.data, low) - 1] for f in fields} for low in finer)
    return finer, [substitute([x], pick)[0] for pick in picks]


def rate_of(terms: Sequence[Term]) -> Node:
    return total(term.age * term.factor * term.rest for term in terms)


def size_of(equations: Equations, name: str) -> Node:
    """The number of people in a compartment."""
    clock = equations.clock_of[name]
    return node("integral", equations.scope[name], data=clock) if clock else equations.scope[name]


def incidence_of(equations: Equations, weight: Node = ONE) -> Node:
    """New infections per unit time. `weight` is a function of the age at infection."""
    amounts = []
    for link in equations.links:
        if link.infects:
            amount = link.rate * equations.scope[link.source] if link.source else link.rate
            clock = equations.clock_of[link.source] if link.source else None
            if clock:
                amounts.append(node("integral", weight * amount, data=clock))
            else:
                amounts.append(substitute([weight], dict.fromkeys(leaves([weight], "age"), ZERO))[0] * amount)
    return total(amounts)


@lru_cache(maxsize=64)
def lower(equations: Equations, observables: tuple[Node, ...]) -> Form:
    return Form(equations, observables)
