"""A definition as links between compartments without strata: the input of the plan."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from . import mixing
from .broadcasting import Broadcaster
from .clocks import Clock
from .contacts import ContactMatrix
from .expression import DENSITY, TIME, ZERO, Node, constant, evaluate, leaves, node, postorder, total
from .flows import Flow, Infection, Migration, Parameter, between, label
from .resolver import Resolver, names_in, texts_in
from .strata import Axes, Strata

Move = tuple[str | None, str | None, Node]  # source, target and rate


class Link(NamedTuple):
    """A flow between two members of compartments, whose rate is an expression graph."""

    source: str | None
    target: str | None
    rate: Node
    infects: bool  # counts as new infections
    label: str


class Equations(Resolver):
    """The structure of a model. Numeric parameters stay symbols, so one instance serves all their values.

    `clock_of`, `infected` and `links` name the members of compartments (see `Strata`). `ends` and the graphs measure
    each clock in the unit of time (see clocks.py); `oldest` has the ends in the user's units.
    """

    def __init__(
        self,
        ages: Mapping[str, Clock],
        reach: Mapping[str, float],
        strata: Strata,
        infected: Sequence[str],
        parameters: Mapping[str, Parameter],
        flows: Sequence[Flow],
    ) -> None:
        texts = texts_in(*parameters.values(), *(flow.rate for flow in flows))
        limits.require(
            sum(min(len(x), limits.EXPRESSION_LENGTH) for x in texts), limits.MODEL_TEXT, "characters of text"
        )
        super().__init__(ages, reach, strata, parameters)
        self.infected = tuple(strata.members(*infected))
        self.untagged: tuple[str, ...] = ()  # further compartments of infected people, which no linearisation moves
        self.oldest = {c: self.scope[x.end] if isinstance(x.end, str) else constant(x.end) for c, x in ages.items()}
        self.ends = {clock: end / self.speeds[clock] for clock, end in self.oldest.items()}
        for flow in flows:
            self.used.update(names_in(flow.rate, label(flow)))
        self.links = tuple(self._links(flows))
        self.forced = any(link.rate.depends & TIME for link in self.links)

    def _links(self, flows: Sequence[Flow]) -> list[Link]:
        links: list[Link] = []
        operations, contacts, infected, broadcaster = 0, set(), set(self.infected), Broadcaster(self.strata)
        for flow in flows:
            moves = self._migrations if isinstance(flow, Migration) else self._moves
            first = len(links)
            for source, target, rate in moves(flow, broadcaster):
                inherited = source is None and target in infected and not infected.isdisjoint(_compartments(rate))
                links.append(
                    Link(source, target, rate, isinstance(flow, Infection) or inherited, between(source, target))
                )
                if len(links) > limits.LINKS:
                    raise ModelError(
                        f"{label(flow)}: too many flows when each stratum counts; the limit is {limits.LINKS:,}"
                    )
            nodes = postorder(link.rate for link in links[first:])
            contacts |= {x for x in nodes if x.op == "contact"}
            operations += len(nodes)
            written_out = operations + sum(x.data[1].values.size for x in contacts)
            limits.require(written_out, limits.OPERATIONS, f"operations in the rates up to the {label(flow)}")
        return links

    def _moves(self, flow: Flow, broadcaster: Broadcaster) -> Iterator[Move]:
        """One for each cell of the strata that either end of the flow has."""
        place, strata = label(flow), self.strata
        source, target = (strata.declared[name].axes if name else () for name in (flow.source, flow.target))
        axes = strata.ordered(source, target)
        own, rates = self._rates(self._number(flow.rate, place, self.scope), flow, axes, broadcaster)
        for name in target if flow.source else ():
            if name not in source and name not in own:
                raise ModelError(
                    f"{place}: {flow.target} has the stratum {name} and {flow.source} does not, so the rate must say "
                    f'how people are shared out. Multiply it by shares, as in By("{name}", [...]).'
                )
        for cell, rate in zip(strata.cells(axes), rates, strict=True):
            yield (
                flow.source and strata.member(flow.source, cell),
                flow.target and strata.member(flow.target, cell),
                rate,
            )

    def _migrations(self, flow: Flow, broadcaster: Broadcaster) -> Iterator[Move]:
        """One for each entry off the diagonal that is not zero."""
        place, strata, name = label(flow), self.strata, str(flow.source)
        matrices, axes = self._graph(flow.rate, place, self.scope), strata.declared[name].axes
        if matrices.op != "matrix" or any(matrix.over is None for matrix in matrices.data):
            raise ModelError(f"{place}: the rate must be a ContactMatrix(..., over=stratum), or a sum of multiples")
        rates: dict[tuple[str, str], Node] = {}
        for weight, matrix in mixing.terms_of(matrices):
            if not isinstance(matrix, ContactMatrix) or matrix.over not in axes:
                raise ModelError(f"{place}: the matrix is over {matrix.over}, a stratum that {name} does not have")
            count = sum(map(len, matrix._nonzero_rows)) * math.prod(strata.shape(axes)) // len(matrix.values)
            limits.require(count, limits.LINKS, f"flows in the {place}", " Each entry that is not zero counts.")
            for cell, factor in zip(strata.cells(axes), self._rates(weight, flow, axes, broadcaster)[1], strict=True):
                for j, entry in matrix._nonzero_rows[cell[matrix.over]]:
                    ends = strata.member(name, cell), strata.member(name, cell | {matrix.over: j})
                    rates[ends] = rates.get(ends, ZERO) + factor * entry
        return ((source, target, rate) for (source, target), rate in rates.items() if source != target)

    def _rates(self, graph: Node, flow: Flow, axes: Axes, broadcaster: Broadcaster) -> tuple[Axes, tuple[Node, ...]]:
        """The strata of the rate `graph` itself, and its value in each cell of `axes`."""
        place, clock = label(flow), self.strata.declared[flow.source].clock if flow.source else None
        rate = self._resolved(graph, clock, place, broadcaster)
        for x in postorder(rate.graphs, lambda x: not x.depends & DENSITY):
            if x.op == "density":
                name = self.strata.owner[x.data].name
                raise ModelError(
                    f"{place}: a rate cannot use the density {name} age by age. "
                    f"Write integral({name}) for its total, or contact(C, {name}) for mixing by age."
                )
        for name in rate.axes:
            if name not in axes:
                raise ModelError(
                    f"{place}: the rate varies with {name}, a stratum that neither end of the flow has. "
                    f"Add it up with sum(..., {name}), or give the compartments that stratum."
                )
        limits.require(math.prod(self.strata.shape(axes)), limits.LINKS, f"flows in the {place}, one for each stratum")
        return rate.axes, broadcaster.over(rate, axes)

    def size(self, name: str) -> Node:
        """The number of people in a compartment or in one member, over all ages and strata."""
        clock, members = self.strata.compartment(name).clock, map(self.scope.__getitem__, self.strata.members(name))
        return total(node("integral", x, data=clock) if clock else x for x in members)

    def known(self, values: Array, trailing: int = 0) -> dict[Node, Array]:
        """Rows of parameter `values` as a mapping for `evaluate`, with `trailing` more axes to broadcast over."""
        shape = (len(values), *[1] * trailing)
        return {x: values[:, i].reshape(shape) for i, x in enumerate(self.numbers.values())}

    def end(self, clock: str, values: Array) -> Array:
        """The upper end of `clock`, in the unit of time, for each row of parameter `values`."""
        return evaluate([self.ends[clock]], self.known(values))[0] + np.zeros(len(values))

    def columns(self, roots: Sequence[Node]) -> list[int]:
        """Which parameters `roots` use."""
        used = set(leaves(roots, "parameter"))
        return [i for i, x in enumerate(self.numbers.values()) if x in used]


def _compartments(rate: Node) -> set[str]:
    return {x.data for x in postorder([rate]) if x.op in ("total", "density")}
