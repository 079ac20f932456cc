"""Names to expression graphs: parameters written out, clocks worked out, and strata broadcast."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..arrays import is_number
from ..errors import ModelError, within
from . import mixing
from .broadcasting import ALONG_STRATA, Broadcaster, Stratified
from .clocks import Clock, measured_in_time
from .contacts import ContactMatrix
from .expression import AGE, BANDED, DENSITY, Node, T, constant, evaluate, node, postorder, rebuild, total
from .flows import Parameter
from .parser import RESERVED, Text
from .piecewise import Piecewise, fit, vectorised
from .smooth_kernels import Kernel, Smooth, Surface, surface_of
from .strata import By, Strata, plain_values
from .tables import Bands, Schedule, Table

ANY_AGE = node("age")  # the argument of a table or callable, until its use shows which clock is meant
OTHER_AGE = node("age", data="")  # that of the contact, in a Kernel


def _written(value: Parameter) -> object:
    return value.function if isinstance(value, Kernel) else value


def has_callable(*values: Parameter) -> bool:
    return any(callable(x) and not isinstance(x, Table) for x in map(_written, plain_values(values)))


def texts_in(*values: Parameter) -> list[str]:
    """The expressions that parameters or rates hold."""
    found = (x.period if isinstance(x, Schedule) else _written(x) for x in plain_values(values))
    return [x for x in found if isinstance(x, str)]


def names_in(value: Parameter, place: str) -> list[str]:
    return [name for text in texts_in(value) for name in Text(text, place).names]


def variable_numbers(parameters: Mapping[str, Parameter], ends: Iterable[object]) -> list[str]:
    """The numeric parameters that stay symbols: all but those that shape a `Kernel`, as the `ends` of clocks do."""
    kernels = [(name, x) for name, value in parameters.items() for x in plain_values([value]) if isinstance(x, Kernel)]
    pending = [used for name, x in kernels for used in names_in(x, f"parameter {name}")]
    fixed = set(ends if kernels else ())
    while pending:
        if (name := pending.pop()) in parameters and name not in fixed:
            fixed.add(name)
            pending += names_in(parameters[name], f"parameter {name}")
    return [name for name, x in parameters.items() if is_number(x) and name not in fixed]


class Resolver:
    """What each name of a model stands for. Numeric parameters stay symbols.

    `scope` holds the user's names, in the user's units and with strata as axes, and also the leaf of each member of a
    compartment. `stratified` and `expression` give graphs as solvers take them. `reach` gives the age up to which
    callables are sampled on each clock.
    """

    def __init__(
        self, ages: Mapping[str, Clock], reach: Mapping[str, float], strata: Strata, parameters: Mapping[str, Parameter]
    ) -> None:
        self.strata, self.reach = strata, dict(reach)
        self.clock_of = {name: x.clock for name, x in strata.owner.items()}
        self.speeds = {name: clock.speed for name, clock in ages.items()}
        self.parameter_names = tuple(parameters)
        self.used = {x.end for x in ages.values() if isinstance(x.end, str)}
        self.numbers = {name: node("parameter", data=name) for name in variable_numbers(parameters, self.used)}
        self.requirements: dict[Node, str] = {}  # tests of the numeric parameters, and what is wrong if one gives 0
        self._fits: dict[tuple[Node, str], Piecewise] = {}
        self.scope = {"t": T, **{clock: node("age", data=clock) for clock in ages}, **self.numbers}
        self.scope |= {name: node("density" if clock else "total", data=name) for name, clock in self.clock_of.items()}
        self.scope |= {name: strata.nested(name, self.scope, mixing.by_label) for name in strata.declared}
        self.scope |= {name: node("stratum", data=(name, labels)) for name, labels in strata.labels.items()}
        self._define(parameters)

    def _define(self, parameters: Mapping[str, Parameter]) -> None:
        needs = {name: names_in(value, f"parameter {name}") for name, value in parameters.items()}
        self.used.update(*needs.values())
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as cycle:
            raise ModelError(f"parameters form a cycle: {' -> '.join(reversed(cycle.args[1]))}") from None
        for name in order:
            if name in parameters and name not in self.numbers:
                self.scope[name] = self._graph(parameters[name], f"parameter {name}", self.scope)

    def _graph(self, value: Parameter, place: str, scope: Mapping[str, Node], matrix: bool = True) -> Node:
        """`value` as it was written. Text may give a `matrix` only if that is allowed."""
        if is_number(value):
            return constant(value)
        if isinstance(value, str):
            return Text(value, place).build(scope, self.parameter_names, matrix)
        if isinstance(value, By):
            graphs = [self._graph(x, place, scope, matrix) for x in self.strata.in_order(value, place)]
            with within(place):
                return mixing.by_label(value.stratum, graphs)
        if isinstance(value, Bands):
            return node("table", ANY_AGE, data=value._piecewise)
        if isinstance(value, Schedule):
            return value._graph(None if value.period is None else self._period(value, place, scope))
        if isinstance(value, Piecewise):
            return node("table", ANY_AGE, data=value)
        if isinstance(value, ContactMatrix):
            self._check_size(value, place)
            return mixing.single(value)
        if isinstance(value, Kernel):
            return mixing.single(self._smooth(value, place, scope))
        if callable(value):
            return node("callable", ANY_AGE, data=(vectorised(value, place), place))
        raise ModelError(f"{place}: expected a number, an expression, a function of age or a table, not {value!r}")

    def _smooth(self, kernel: Kernel, place: str, scope: Mapping[str, Node]) -> Smooth:
        if not isinstance(kernel.function, str):
            surface = surface_of(kernel.function, place)
            return Smooth(lambda clock: surface, place)
        if kernel.other in scope or kernel.other in self.parameter_names or kernel.other in RESERVED:
            raise ModelError(f"{place}: the name {kernel.other!r} is taken. Give the Kernel another with other=.")
        graph = self._number(kernel.function, place, {**scope, kernel.other: OTHER_AGE})
        if graph.depends & ~AGE or any(x.op in (*ALONG_STRATA, "parameter") for x in postorder([graph])):
            raise ModelError(
                f"{place}: a Kernel may use only the two ages and fixed numbers. Put other factors outside it, "
                "as in contact(season*K, I), and give each stratum its own with By."
            )

        def on(clock: str) -> Surface:
            bound = self._bind(graph, clock, place)
            return lambda first, second: evaluate([bound], {self.scope[clock]: first, OTHER_AGE: second})[0]

        return Smooth(on, place)

    def _check_size(self, matrix: ContactMatrix, place: str) -> None:
        if matrix.over is not None:
            with within(place):
                self.strata.require(matrix.over)
            rows, count = len(matrix.values), len(self.strata.labels[matrix.over])
            if rows != count:
                raise ModelError(f"{place}: the matrix has {rows} rows for the {count} labels of {matrix.over}")

    def _period(self, schedule: Schedule, place: str, scope: Mapping[str, Node]) -> Node:
        assert schedule.period is not None
        period = self._graph(schedule.period, f"{place}: the period", scope, matrix=False)
        if any(x.depends or x.op == "by" for x in postorder([period])):
            raise ModelError(f"{place}: the period may use only numeric parameters")
        if isinstance(schedule.period, str):
            span = constant(schedule.times[-1] - schedule.times[0])
            wrong = f"{place}: the period {schedule.period} must exceed {span.data:g}, which the Schedule's times span"
            self.requirements[span.call("lt", period)] = wrong
        return period

    def stratified(
        self, value: Parameter, clock: str | None, place: str, extra: Mapping[str, Parameter] | None = None
    ) -> Stratified:
        """`value` in each of its strata, as a function of `clock` or of no age at all. `extra` defines more names."""
        scope = dict(self.scope) if extra else self.scope
        for name, definition in (extra or {}).items():
            if name in scope:
                raise ModelError(f"{place}: the name {name!r} is already part of the model")
            if name == "pi":
                raise ModelError(f"{place}: 'pi' cannot name a parameter: the word is reserved in expressions")
            if is_number(definition) and np.isnan(float(definition)):
                raise ModelError(f"{place}: parameter {name} is NaN")
            scope[name] = self._graph(definition, f"parameter {name}", scope)
        return self._resolved(self._number(value, place, scope), clock, place, Broadcaster(self.strata))

    def expression(
        self, value: Parameter, clock: str | None, place: str, extra: Mapping[str, Parameter] | None = None
    ) -> Node:
        """As `stratified`, for a value that must have no strata."""
        axes, graphs = self.stratified(value, clock, place, extra)
        if axes:
            raise ModelError(f"{place}: this has a value for each {' and '.join(axes)}. Add them up with sum(...).")
        return graphs[0]

    def _number(self, value: Parameter, place: str, scope: Mapping[str, Node]) -> Node:
        graph = self._graph(value, place, scope, matrix=False)
        if graph.op == "matrix":
            raise ModelError(f"{place}: a ContactMatrix or Kernel must be a parameter, used as contact(C, ...)")
        return graph

    def _resolved(self, graph: Node, clock: str | None, place: str, broadcaster: Broadcaster) -> Stratified:
        """Clocks are worked out once for all strata, before those are written out."""
        done: dict[Node, Node] = {}
        for x in postorder([graph]):
            args = [done[arg] for arg in x.args]
            done[x] = self._close(x, args, place) if x.op in ("integral", "contact") else rebuild(x, args)
        bound = self._bind(done[graph], clock, place)
        with within(place):
            result = broadcaster(bound)
        if any(speed != 1 for speed in self.speeds.values()):
            return result._replace(graphs=tuple(measured_in_time(result.graphs, self.speeds)))
        return result

    def _clocks(self, roots: Sequence[Node]) -> dict[str, str]:
        """The clocks on which `roots` depend outside any integral, each with the name that brings it in."""
        found = {}
        for x in postorder(roots, lambda x: x.op in ("integral", "contact")):
            if x.op == "density":
                found[str(self.clock_of[x.data])] = self.strata.owner[x.data].name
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
        if not all(arg.depends & (AGE | DENSITY | BANDED) for arg in args) or not (clocks or len(self.speeds) == 1):
            grouped = x.op == "contact" and self.strata.labels
            hint = ". For a matrix between the labels of a stratum, write ContactMatrix(..., over=stratum)."
            raise ModelError(f"{place}: {x.op}(...) needs a density or a clock inside it{hint if grouped else ''}")
        clock = next(iter(clocks or self.speeds))
        bound = [self._bind(arg, clock, place) for arg in args]
        if x.op == "contact" and isinstance(x.data[1], Smooth):
            age, amount = self.scope[clock], bound[0] / bound[1] if len(bound) == 2 else bound[0]
            tables = ([node("table", age, data=y) for y in term] for term in x.data[1].terms(clock, self.reach[clock]))
            return total(first * node("integral", second * amount, data=clock) for first, second in tables)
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
