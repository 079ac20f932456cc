"""A model as the method of cells sees it, and whether it can.

    densities   (d/dt + d/da) x = A x,   x(t, 0) = births
    totals      y' = f

A, the births and f are functions of time, the totals and the *nonlocal terms*: integrals over age and contact terms.
The method needs A and the weights in the nonlocal terms to be step functions of age, and the terms to be linear in the
densities. The one smooth function that it takes is a death rate common to all densities of a clock: that commutes with
the other flows, and partition.py takes it out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...lowering.graph import ordered_blocks
from ...model.equations import Equations
from ...model.expression import AGE, DENSITY, ZERO, Node, T, node, postorder, total
from ...model.jumps import Jumps
from ..request import Request, probed_links

NONLOCAL = ("integral", "contact", "lowest")
COMPARISONS = ("lt", "le", "eq", "ne")


class Move(NamedTuple):
    source: int
    target: int | None  # None if it leaves the clock
    rate: Node


class Densities:
    """Those of one clock, with every source before its targets as far as cycles allow."""

    def __init__(self, equations: Equations, clock: str, arrivals: dict[str, Node], roots: Sequence[Node]) -> None:
        own = [name for name, x in equations.clock_of.items() if x == clock]
        links = [link for link in equations.links if link.source in own]
        self.clock, self.age = clock, equations.scope[clock]
        self.names = [x for block in ordered_blocks(own, [(x.source, x.target) for x in links]) for x in block]
        self.leaves = [equations.scope[name] for name in self.names]
        self.births = [arrivals[name] for name in self.names]
        place = {name: i for i, name in enumerate(self.names)}
        self.moves = [Move(place[str(x.source)], place.get(str(x.target)), x.rate) for x in links]
        self.jumps = Jumps(roots, self.age)
        smooth = [Counter(self._smooth_exits(i)) for i in range(len(own))]
        self.smooth_deaths = total(smooth[0].elements())
        inside = [move.rate for move in self.moves if move.target is not None]
        common = all(x == smooth[0] for x in smooth) and self.smooth_deaths.depends in (0, AGE)
        self.suitable = common and all(map(is_stepwise, inside))

    def _smooth_exits(self, source: int) -> list[Node]:
        exits = (move.rate for move in self.moves if move.source == source and move.target is None)
        return [x for rate in exits for x in _summands(rate) if not is_stepwise(x)]

    def stepwise_moves(self, deaths: Node) -> list[Move]:
        """The moves, with the rate `deaths` in place of the smooth one."""
        if self.smooth_deaths is ZERO:
            return self.moves
        moves = [x._replace(rate=total(filter(is_stepwise, _summands(x.rate)))) for x in self.moves]
        return [*moves, *(Move(i, None, deaths) for i in range(len(self.names)))]

    def leaving(self) -> list[Node]:
        """The rate at which each density is left."""
        return [total(move.rate for move in self.moves if move.source == i) for i in range(len(self.names))]


class System:
    """The equations above, and the records of a `request`."""

    def __init__(self, equations: Equations, request: Request) -> None:
        self.equations, clock_of, scope = equations, equations.clock_of, equations.scope
        self.total_names = [name for name, clock in clock_of.items() if clock is None]
        arrivals = _arrivals(equations)
        self.leaving = [total(x.rate for x in equations.links if x.source == name) for name in self.total_names]
        self.totals = [scope[name] for name in self.total_names]
        self.changes = [arrivals[x.data] - rate * x for x, rate in zip(self.totals, self.leaving, strict=True)]
        self.records = [*request.observables, *request.counters]
        roots = [*(link.rate for link in equations.links), *self.records]
        for link in probed_links(equations):
            clock = clock_of[link.source] if link.source else None
            self.records.append(node("lowest", link.rate, data=clock) if clock else link.rate)
        names = [clock for clock in equations.ends if clock in clock_of.values()]
        self.clocks = [Densities(equations, clock, arrivals, roots) for clock in names]
        self.time_jumps = Jumps(roots, T)
        rates = [x for clock in self.clocks for x in (*clock.births, *(move.rate for move in clock.moves))]
        self.acting = nonlocal_terms([*self.changes, *rates])
        self.terms = list(dict.fromkeys([*self.acting, *nonlocal_terms(self.records)]))
        integrands = [x for term in self.terms if term.op != "lowest" for x in term.args]
        self.suitable = (
            bool(names)
            and not self.time_jumps.hidden
            and all(clock.suitable for clock in self.clocks)
            and all(clock_of_term(term) in names for term in self.terms)
            and all(is_stepwise(x) and is_affine(x) for x in integrands)
        )


def _arrivals(equations: Equations) -> dict[str, Node]:
    """The people who enter each compartment in unit time, other than from a density on its own clock."""
    result = dict.fromkeys(equations.clock_of, ZERO)
    for link in equations.links:
        clock = equations.clock_of[link.source] if link.source else None
        if link.target and not (clock and clock == equations.clock_of[link.target]):
            amount = link.rate * equations.scope[link.source] if link.source else link.rate
            result[link.target] += node("integral", amount, data=clock) if clock and amount is not ZERO else amount
    return result


def nonlocal_terms(roots: Iterable[Node]) -> list[Node]:
    """Inner ones first."""
    return [x for x in postorder(roots) if x.op in NONLOCAL]


def clock_of_term(term: Node) -> str:
    return str(term.data[0] if term.op == "contact" else term.data)


def local_parts(root: Node) -> list[Node]:
    """The nodes of `root` that are not inside a nonlocal term."""
    return postorder([root], lambda x: x.op in NONLOCAL)


def is_stepwise(root: Node) -> bool:
    """Whether `root` feels the age only through comparisons of functions of age, and tables of steps."""

    def is_step(x: Node) -> bool:
        steps = x.op in (*COMPARISONS, "floor") or (
            x.op == "table" and x.data.coefficients.shape[1] == 1 and x.args[0].op == "age"
        )
        return steps and x.depends == AGE

    return all(x.op != "age" for x in postorder([root], lambda x: x.op in NONLOCAL or is_step(x)))


def is_affine(root: Node) -> bool:
    """In the densities, at one age."""
    for x in local_parts(root):
        holds = [bool(arg.depends & DENSITY) for arg in x.args]
        if x.op in NONLOCAL or not any(holds) or x.op in ("add", "sub", "neg"):
            continue
        allowed = {"mul": not all(holds), "div": not holds[-1], "ratio": not holds[-1], "where": not holds[0]}
        if not allowed.get(x.op, False):
            return False
    return True


def _summands(x: Node) -> list[Node]:
    return [part for arg in x.args for part in _summands(arg)] if x.op == "add" else [x]
