"""A definition with its names resolved and its clocks checked: the input of the plan."""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array, is_number
from ..errors import ModelError
from . import mixing
from .contacts import ContactMatrix
from .expression import AGE, BANDED, DENSITY, TIME, Node, T, constant, evaluate, leaves, node, postorder, rebuild
from .flows import Flow, Infection, Parameter, label
from .parser import Text
from .piecewise import Piecewise, fit, vectorised
from .tables import Bands, Schedule

ANY_AGE = node("age")  # the argument of a table or callable, until its use shows which clock is meant


class Link(NamedTuple):
    """A flow whose rate is an expression graph."""

    source: str | None
    target: str | None
    rate: Node
    infects: bool  # counts as new infections
    label: str


def names_in(value: Parameter, place: str) -> tuple[str, ...]:
    """The names that a parameter or a rate uses."""
    text = value.period if isinstance(value, Schedule) else value
    return Text(text, place).names if isinstance(text, str) else ()


class Equations:
    """The structure of a model. Numeric parameters stay symbols, so one instance serves all their values.

    `reach` gives the age up to which callables are sampled on each clock.
    """

    def __init__(
        self,
        ages: Mapping[str, float | str],
        reach: Mapping[str, float],
        compartments: Mapping[str, str | None],
        infected: Sequence[str],
        parameters: Mapping[str, Parameter],
        flows: Sequence[Flow],
    ) -> None:
        self.clock_of = dict(compartments)
        self.infected = tuple(infected)
        self.untagged: tuple[str, ...] = ()  # further compartments of infected people, which no linearisation moves
        self.reach = dict(reach)
        self.parameter_names = tuple(parameters)
        self.numbers = {name: node("parameter", data=name) for name, x in parameters.items() if is_number(x)}
        self.ends = {c: self.numbers[end] if isinstance(end, str) else constant(end) for c, end in ages.items()}
        self.used = {end for end in ages.values() if isinstance(end, str)}
        self.scope = {"t": T, **{clock: node("age", data=clock) for clock in ages}, **self.numbers}
        self.scope |= {name: node("density" if clock else "total", data=name) for name, clock in compartments.items()}
        self.requirements: dict[Node, str] = {}  # tests of the numeric parameters, and what is wrong if one gives 0
        self._fits: dict[tuple[Node, str], Piecewise] = {}
        texts = [x for x in (*parameters.values(), *(flow.rate for flow in flows)) if isinstance(x, str)]
        limits.require(
            sum(min(len(x), limits.EXPRESSION_LENGTH) for x in texts), limits.MODEL_TEXT, "characters of text"
        )
        self._define(parameters)
        for flow in flows:
            self.used.update(names_in(flow.rate, label(flow)))
        self.links = tuple(self._links(flows))
        self.forced = any(link.rate.depends & TIME for link in self.links)

    def _define(self, parameters: Mapping[str, Parameter]) -> None:
        needs = {name: names_in(value, f"parameter {name}") for name, value in parameters.items()}
        self.used.update(*needs.values())
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as cycle:
            raise ModelError(f"parameters form a cycle: {' -> '.join(reversed(cycle.args[1]))}") from None
        for name in order:
            if name in parameters and name not in self.numbers:
                self.scope[name] = self._graph(parameters[name], f"parameter {name}", self.scope, list(parameters))

    def _graph(
        self, value: Parameter, place: str, scope: Mapping[str, Node], known: Sequence[str] = (), matrix: bool = True
    ) -> Node:
        if is_number(value):
            return constant(value)
        if isinstance(value, str):
            return Text(value, place).build(scope, known, matrix)
        if isinstance(value, Bands):
            return node("table", ANY_AGE, data=value._piecewise)
        if isinstance(value, Schedule):
            return value._graph(None if value.period is None else self._period(value, place, scope, known))
        if isinstance(value, Piecewise):
            return node("table", ANY_AGE, data=value)
        if isinstance(value, ContactMatrix):
            return mixing.single(value)
        if callable(value):
            return node("callable", ANY_AGE, data=(vectorised(value, place), place))
        raise ModelError(f"{place}: expected a number, an expression, a function of age or a table, not {value!r}")

    def _period(self, schedule: Schedule, place: str, scope: Mapping[str, Node], known: Sequence[str]) -> Node:
        assert schedule.period is not None
        period = self._graph(schedule.period, f"{place}: the period", scope, known, matrix=False)
        if period.depends:
            raise ModelError(f"{place}: the period may use only numeric parameters")
        span = constant(schedule.times[-1] - schedule.times[0])
        if isinstance(schedule.period, str):
            wrong = f"{place}: the period {schedule.period} must exceed {span.data:g}, which the Schedule's times span"
            self.requirements[span.call("lt", period)] = wrong
        return period

    def expression(
        self, value: Parameter, clock: str | None, place: str, extra: Mapping[str, Parameter] | None = None
    ) -> Node:
        """`value` as a function of `clock`, or of no age at all. `extra` defines further names."""
        scope = dict(self.scope)
        for name, definition in (extra or {}).items():
            if name in scope:
                raise ModelError(f"{place}: the name {name!r} is already part of the model")
            if name == "pi":
                raise ModelError(f"{place}: 'pi' cannot name a parameter: the word is reserved in expressions")
            if is_number(definition) and np.isnan(float(definition)):
                raise ModelError(f"{place}: parameter {name} is NaN")
            scope[name] = self._graph(definition, f"parameter {name}", scope)
        graph = self._graph(value, place, scope, matrix=False)
        if graph.op == "matrix":
            raise ModelError(f"{place}: a ContactMatrix must be a parameter, used as contact(C, ...)")
        done: dict[Node, Node] = {}
        for x in postorder([graph]):
            args = [done[arg] for arg in x.args]
            done[x] = self._close(x, args, place) if x.op in ("integral", "contact") else rebuild(x, args)
        return self._bind(done[graph], clock, place)

    def _clocks(self, roots: Sequence[Node]) -> dict[str, str]:
        """The clocks on which `roots` depend outside any integral, each with the name that brings it in."""
        found = {}
        for x in postorder(roots, lambda x: x.op in ("integral", "contact")):
            if x.op == "density":
                found[str(self.clock_of[x.data])] = x.data
            elif x.op == "contact":
                found[x.data[0]] = "contact(...)"
            elif x.op == "age" and x.data:
                found[x.data] = x.data
        return found

    def _close(self, x: Node, args: list[Node], place: str) -> Node:
        """An integral or contact term, with its clock worked out."""
        clocks = self._clocks(args)
        if len(clocks) > 1:
            raise ModelError(f"{place}: {x.op}(...) mixes the clocks {' and '.join(clocks)}; integrate each alone")
        if not all(arg.depends & (AGE | DENSITY | BANDED) for arg in args) or not (clocks or len(self.ends) == 1):
            raise ModelError(f"{place}: {x.op}(...) needs a density or a clock inside it")
        clock = next(iter(clocks or self.ends))
        bound = [self._bind(arg, clock, place) for arg in args]
        return node(x.op, *bound, data=clock if x.op == "integral" else (clock, x.data[1]))

    def _bind(self, graph: Node, clock: str | None, place: str) -> Node:
        for other, name in self._clocks([graph]).items():
            if clock is None:
                raise ModelError(f"{place}: {name} varies with age {other}, which has no value here; use integral(...)")
            if other != clock:
                raise ModelError(f"{place}: mixes the clocks {clock} and {other} ({name}) without an integral")
        done: dict[Node, Node] = {}
        for x in postorder([graph]):
            if x is ANY_AGE:
                if clock is None:
                    raise ModelError(f"{place}: uses a function of age, but there is no age here; use integral(...)")
                done[x] = self.scope[clock]
            elif x.op == "callable":
                assert clock is not None
                if (x, clock) not in self._fits:
                    self._fits[x, clock] = fit(x.data[0], self.reach[clock], x.data[1])
                done[x] = node("table", self.scope[clock], data=self._fits[x, clock])
            else:
                done[x] = rebuild(x, [done[arg] for arg in x.args])
        return done[graph]

    def _links(self, flows: Sequence[Flow]) -> Iterator[Link]:
        operations, contacts = 0, set()
        for flow in flows:
            link = self._link(flow)
            nodes = postorder([link.rate])
            contacts |= {x for x in nodes if x.op == "contact"}
            operations += len(nodes)
            written_out = operations + sum(x.data[1].values.size for x in contacts)
            limits.require(written_out, limits.OPERATIONS, f"operations in the rates up to the {link.label}")
            yield link

    def _link(self, flow: Flow) -> Link:
        place = label(flow)
        rate = self.expression(flow.rate, self.clock_of[flow.source] if flow.source else None, place)
        if rate.depends & DENSITY:
            name = next(x.data for x in postorder([rate], lambda x: not x.depends & DENSITY) if x.op == "density")
            raise ModelError(
                f"{place}: a rate cannot use the density {name} age by age. "
                f"Write integral({name}) for its total, or contact(C, {name}) for mixing by age."
            )
        names = {x.data for x in leaves([rate], "total") + leaves([rate], "density")}
        inherited = flow.source is None and flow.target in self.infected and not names.isdisjoint(self.infected)
        return Link(flow.source, flow.target, rate, isinstance(flow, Infection) or inherited, place)

    def known(self, values: Array, trailing: int = 0) -> dict[Node, Array]:
        """Rows of parameter `values` as a mapping for `evaluate`, with `trailing` more axes to broadcast over."""
        shape = (len(values), *[1] * trailing)
        return {x: values[:, i].reshape(shape) for i, x in enumerate(self.numbers.values())}

    def end(self, clock: str, values: Array) -> Array:
        """The upper end of `clock` for each row of parameter `values`."""
        return evaluate([self.ends[clock]], self.known(values))[0] + np.zeros(len(values))

    def columns(self, roots: Sequence[Node]) -> list[int]:
        """Which parameters `roots` use."""
        used = set(leaves(roots, "parameter"))
        return [i for i, x in enumerate(self.numbers.values()) if x in used]
