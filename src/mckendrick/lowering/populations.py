"""What the flows say about each population: a set of compartments between which people move."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..model.equations import Equations, Link
from ..model.expression import ZERO, Node, degree, postorder, substitute, total
from .empty import TYPICAL
from .graph import ordered_blocks

Kind = Literal["closed", "reproducing", "fed", "regulated"]


class Population(NamedTuple):
    """`kind` describes it without disease.

    closed: nobody enters, so its size is whatever it was at the start.
    reproducing: births are proportional to its size, so the size is free if it is stationary.
    fed: the number who enter, perhaps none, does not depend on its size. regulated: any other, such as logistic births.
    """

    names: list[str]
    healthy: list[str]
    kind: Kind
    births: Node
    sinks: list[str]  # totals that only collect people, such as the dead, and never come to rest
    rates: list[Node]  # those that shape its disease-free state


def compartments_in(rates: list[Node]) -> set[str]:
    return {x.data for x in postorder(rates) if x.op in ("total", "density")}


def _kind(names: list[str], inflows: list[Node], per_head: list[Node]) -> Kind:
    entering, moving = (
        {degree(rate, lambda x: x.op in ("total", "density") and x.data in names) for rate in rates if rate is not ZERO}
        for rates in (inflows, per_head)
    )
    if not inflows:
        return "closed"
    if entering <= {0} and moving <= {0}:
        return "fed"
    alone = compartments_in(inflows + per_head) <= set(names)
    return "reproducing" if entering == {1} and moving <= {0} and alone else "regulated"


@lru_cache(maxsize=64)
def populations(equations: Equations) -> list[Population]:
    """Sets of compartments whose births depend on each other, such as two sexes, are one population."""
    links = equations.links
    pairs = [(link.source, link.target) for link in links]
    rates = [link.rate for link in links]
    resting = {source for source, _ in pairs} | compartments_in(rates)
    uninfected = substitute(rates, {equations.scope[name]: ZERO for name in equations.infected})
    parents = [
        (x, b) for (a, b), rate in zip(pairs, uninfected, strict=True) if a is None for x in compartments_in([rate])
    ]
    result = []
    for names in ordered_blocks(list(equations.clock_of), [*pairs, *(pair[::-1] for pair in pairs), *parents]):
        healthy = [name for name in names if name not in equations.infected]
        inflows = [i for i, (source, target) in enumerate(pairs) if source is None and target in names]
        entering = [uninfected[i] for i in inflows]
        per_head = [uninfected[i] for i, link in enumerate(links) if link.source in healthy and not link.infects]
        kind = _kind(names, entering, per_head) if healthy else "fed"
        sinks = [x for x in healthy if kind != "closed" and not equations.clock_of[x] and x not in resting]
        result.append(Population(names, healthy, kind, total(rates[i] for i in inflows), sinks, entering + per_head))
    return result


@lru_cache(maxsize=256)
def _open_links(equations: Equations, zeros: tuple[Node, ...]) -> list[Link]:
    rates = substitute([link.rate for link in equations.links], dict.fromkeys(zeros, ZERO))
    return [link for link, rate in zip(equations.links, rates, strict=True) if rate is not ZERO]


@lru_cache(maxsize=64)
def unlisted_source(equations: Equations) -> tuple[Link, list[str]] | None:
    """An infection that goes on when the infected compartments are empty, but not when all are, and those it uses."""
    links = [link for link in equations.links if link.infects]
    typical = dict.fromkeys(equations.numbers.values(), TYPICAL)
    uninfected = substitute(
        [link.rate for link in links], typical | {equations.scope[x]: ZERO for x in equations.infected}
    )
    empty = substitute(uninfected, {equations.scope[name]: ZERO for name in equations.clock_of})
    for link, rate, without_anyone in zip(links, uninfected, empty, strict=True):
        if rate is not ZERO and without_anyone is ZERO:
            return link, sorted(compartments_in([rate]))
    return None


def by_open_links(equations: Equations, values: Array, rows: Array) -> Iterator[tuple[Array, list[Link]]]:
    """Groups of `rows`, each with the flows that no parameter of value zero has shut off."""
    zero, numbers = (values == 0)[rows], list(equations.numbers.values())
    for group in equal_rows(zero[:, zero.any(axis=0)]):
        yield rows[group], _open_links(equations, tuple(numbers[i] for i in np.flatnonzero(zero[group[0]])))


def is_closed(group: Population, links: list[Link]) -> bool:
    """Whether `group` is closed, also in effect: none of `links` is a birth or the death of somebody healthy."""
    turnover = any(
        x.target in group.names if not x.source else x.source in group.healthy and not x.target for x in links
    )
    return group.kind == "closed" or (bool(group.healthy) and not turnover)


def burns_out(equations: Equations, links: list[Link]) -> bool:
    """Whether every infected compartment lies on a way of no return, along which `links` bring nobody new."""
    pairs = [(link.source or "birth ", link.target or "death ") for link in links]
    supplied = {"birth "}
    for block in ordered_blocks(["birth ", *equations.clock_of], pairs):
        if any(source in supplied and target in block for source, target in pairs):
            supplied.update(block)
        leaks = any(source in block and target not in block for source, target in pairs)
        if (block[0] in supplied or not leaks) and not set(block).isdisjoint(equations.infected):
            return False
    return True
