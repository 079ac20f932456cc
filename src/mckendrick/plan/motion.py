"""Programs and index arrays for trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from ..model.equations import Equations
from ..model.expression import (
    AGE,
    DENSITY,
    ONE,
    STATE,
    ZERO,
    Node,
    T,
    constant,
    degree,
    gradients,
    leaves,
    node,
    postorder,
    substitute,
    total,
    variable,
)
from .form import GAIN, Clock, Edges, Form, by_band, lower
from .program import Program, Section, eliminate, rows
from .separate import Term

WEIGHT, MEAN, WIDTH, INVERSE_WIDTH = range(4)  # kinds of table, as in cext/cells.pxi
HALF, REACH = variable("half of the step"), variable("reach of the next Z")
CEILING = variable("highest death rate that the mesh can follow")
PROBE_AGES = (0.01, 0.1, 0.3, 0.6, 0.95)  # where a run watches the sign of a rate, as shares of the clock


class CohortPlan:
    """What cext/cells.pxi and cext/cohorts.pxi need for one clock. The integrals `dynamic` are formed at every step."""

    def __init__(self, form: Form, clock: Clock, dynamic: set[Node]) -> None:
        self.form, self.clock = form, clock
        self._number, self.partitions, self.edges = clock.partitions()
        self._tables: dict[tuple[int, Node, Edges | None], Node] = {}
        self._spreads: dict[tuple[Node, Node], Node] = {}
        entries: dict[tuple[int, int], list[Term]] = {}
        for index, (source, target, terms, _) in enumerate(clock.moves):
            terms = _capped(terms) if index in clock.deaths else terms
            entries.setdefault((source, source), []).extend(terms)
            if target is not None:
                entries.setdefault((target, source), []).extend(terms)
        rates = {place: self._rate(terms) for place, terms in entries.items()}
        slot = {x: i for i, x in enumerate(form.slots)}
        order = sorted(clock.integrals, key=lambda x: dynamic.isdisjoint(clock.integrals[x]))
        integrands = {x: self._integrand(x.age, x.rest, x.edges) for x in order}
        gathers, dots = [x for x in order if x.edges], [x for x in order if not x.edges]
        spread_tables = [self._table(WEIGHT, age, clock.drives[leaf].edges) for age, leaf in self._spreads]
        index = {leaf: i for i, leaf in enumerate(self._tables.values())}
        firsts = [clock.drives[leaf].first for _, leaf in self._spreads]
        self.spreads = rows([(index[x], first) for x, first in zip(spread_tables, firsts, strict=True)], 2)
        self.gathers = rows([(index[integrands[x][0]], slot[clock.integrals[x][0]]) for x in gathers], 2)
        self.dots = np.array([slot[clock.integrals[x][0]] for x in dots], np.intc)
        self.kinds = rows([(kind, self._number[edges]) for kind, _, edges in self._tables], 2)
        functions = [function for _, function, _ in self._tables]
        self.functions = Program([Section(form.parameters), Section([clock.age, CEILING], functions)])
        self.columns = np.array(form.equations.columns(functions), np.intc)
        slopes = [x for row in gradients([x.rest for x in order], clock.densities) for x in row.values()]
        switches = [x for x in postorder([x.rest for x in order]) if x.op in ("lt", "le") and x.depends & DENSITY]
        self.linear = not switches and not any(x.depends & DENSITY for x in slopes)  # so cohorts may be merged
        self.passes = []
        for restart, recording in ((False, False), (False, True), (True, True)):
            state, ahead = self._restart(rates) if restart else self._step(rates)
            change = dict(zip(clock.densities, state, strict=True))
            used = [x for x in order if recording or not dynamic.isdisjoint(clock.integrals[x])]
            values = dict(zip(used, substitute([integrands[x][1] for x in used], change), strict=True))
            inputs = [*clock.densities, *self._spreads.values(), *self._tables.values()]
            sections = [
                Section(form.parameters),
                Section([HALF, REACH, *form.drive_leaves], clock.births),
                Section(inputs, ahead + [values[x] for x in gathers if x in values]),
            ]
            self.passes.append(Program(sections, 2, [(integrands[x][0], values[x]) for x in dots if x in values]))

    def _table(self, kind: int, function: Node = ONE, edges: Edges | None = None) -> Node:
        return self._tables.setdefault((kind, function, edges), variable("table", len(self._tables)))

    def _spread(self, age: Node, field: Node) -> Node:
        return self._spreads.setdefault((age, field), variable("spread", len(self._spreads)))

    def _along_age(self, x: Node) -> Node:
        """An inseparable `x` in terms of arrays over the cohorts."""
        changes = {}
        for part in postorder([x], lambda part: part.depends == AGE):
            if part.depends == AGE:
                changes[part] = self._table(MEAN, part)
            elif part in self.clock.drives and self.clock.drives[part].edges:
                changes[part] = self._spread(ONE, part) / self._table(WEIGHT)
        return substitute([x], changes)[0]

    def _rate(self, terms: Sequence[Term]) -> list[tuple[Node, Node]]:
        """A rate as a sum of scalars times arrays. The terms that never change share one table."""
        fixed = total(x.factor * x.age for x in terms if x.rest is ONE and not x.factor.depends)
        pairs = [(ONE, self._table(WEIGHT, fixed))] if fixed is not ZERO else []
        for age, factor, rest in terms:
            if factor in self.clock.drives and self.clock.drives[factor].edges:
                factor, array = ONE, self._spread(age, factor)
            elif rest is not ONE or factor.depends:
                array = self._table(WEIGHT, age)
            else:
                continue
            pairs.append((factor, array if rest is ONE else array.call("where", array * self._along_age(rest), 0)))
        return pairs

    def _integrand(self, age: Node, rest: Node, edges: Edges | None) -> tuple[Node, Node]:
        """The table of weights, and the array that they multiply, in terms of cohort totals."""
        weight, value = self._table(WEIGHT, age, edges), self._along_age(rest)
        if degree(rest, lambda x: x.op == "density") != 1:
            scale = self._table(INVERSE_WIDTH)
            value = substitute([value], {x: x * scale for x in self.clock.densities})[0] * self._table(WIDTH)
        if rest.depends != DENSITY or any(x.op not in ("add", "sub", "mul") for x in postorder([rest]) if x.args):
            value = (self._table(WEIGHT, age) if edges else weight).call("where", value, 0)  # empty cells may give NaN
        return weight, value

    def _step(self, rates: dict[tuple[int, int], list[tuple[Node, Node]]]) -> tuple[list[Node], list[Node]]:
        """X from (1 - q*A) X = Z, and the next Z."""
        z = self.clock.densities
        matrix = {(i, i): ONE for i in range(len(z))}
        for (i, j), pairs in rates.items():
            terms = [HALF * scalar * array for scalar, array in pairs]
            matrix[i, j] = total([ONE, *terms]) if i == j else -total(terms)
        state = eliminate(matrix, z)
        return state, [node("extend", x, old, REACH) for x, old in zip(state, z, strict=True)]

    def _restart(self, rates: dict[tuple[int, int], list[tuple[Node, Node]]]) -> tuple[list[Node], list[Node]]:
        state, ahead = self.clock.densities, list(self.clock.densities)
        for (i, j), pairs in rates.items():
            moved = total(REACH * scalar * array for scalar, array in pairs) * state[j]
            ahead[i] = ahead[i] - moved if i == j else ahead[i] + moved
        return state, ahead


def _capped(terms: list[Term]) -> list[Term]:
    """A death rate whose fixed part stays below the ceiling, however fast it grows with age."""
    fixed = [x for x in terms if x.rest is ONE and not x.factor.depends]
    rate = total(x.factor * x.age for x in fixed)
    if not rate.depends:
        return terms
    return [Term(rate.call("min", CEILING), ONE, ONE), *(x for x in terms if x not in fixed)]


class MotionPlan:
    """A model ready to be followed in time.

    Its records are the `observables`, the integrals over time of `counters`, and then a probe of each rate that the
    state could turn negative. With `history`, they are the drives instead.
    """

    def __init__(
        self, equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...], history: bool
    ) -> None:
        watched = [link for link in equations.links if link.rate.depends & STATE and not _plainly_positive(link.rate)]
        self.equations, self.probe_labels = equations, [link.label for link in watched]
        self.form = form = lower(equations, (*observables, *counters, *(link.rate for link in watched)))
        self.observed = len(observables) + len(counters)
        counts = [variable("counter", i) for i in range(len(counters))]
        probes = [self._probe(rate) for rate in form.observables[self.observed :]]
        self._y = form.totals + counts
        self._changes, drives, self._records = (
            substitute(group, {GAIN: ONE})
            for group in (
                form.changes + form.observables[len(observables) : self.observed],
                form.drives,
                form.drives if history else form.observables[: len(observables)] + counts + probes,
            )
        )
        self.totals, self.slots, self.drives = len(self._y), len(form.slots), len(drives)
        self.records = len(self._records)
        position = {x: i for i, x in enumerate(self._y)}
        slopes = gradients(self._changes, self._y)
        self._jacobian = {(i, position[x]): slope for i, row in enumerate(slopes) for x, slope in row.items()}
        dynamic = set(leaves([*self._changes, *drives], "variable")) if counters else form.dynamic
        self.clocks = [CohortPlan(form, clock, dynamic) for clock in form.clocks.values()]
        if self.clocks:
            self._plan_steps(drives)
        else:
            self.pattern = rows(list(self._jacobian), 2)
            rates = [Section([T, *self._y], self._changes), Section([], list(self._jacobian.values()))]
            self.core = Program([Section(form.parameters), *rates])
            self.observe = Program([Section([*form.parameters, T, *self._y], self._records)])
            self.plain = [position.get(x, -1) for x in self._records]  # records that are just a component

    def _plan_steps(self, drives: list[Node]) -> None:
        y, z = self._y, [variable("z", i) for i in range(self.totals)]
        self.linear = set(y).isdisjoint(postorder(self._jacobian.values()))
        matrix = {(i, i): ONE for i in range(len(y))}
        for place, slope in self._jacobian.items():
            matrix[place] = matrix.get(place, ZERO) - HALF * slope
        if self.linear:
            sources = substitute(self._changes, dict.fromkeys(y, ZERO))
            better = eliminate(matrix, [old + HALF * source for old, source in zip(z, sources, strict=True)])
        else:
            misses = [old - now + HALF * change for old, now, change in zip(z, y, self._changes, strict=True)]
            better = [now + move for now, move in zip(y, eliminate(matrix, misses), strict=True)]
        state = [T, HALF, *z, *y, *self.form.slots]
        sections = [Section(state, better), Section(state, drives), Section([], self._changes + self._records)]
        self.core = Program([Section(self.form.parameters), *sections])

    def _probe(self, rate: Node) -> Node:
        """The lowest value of `rate` over the contact bands and a few ages."""
        values = by_band(rate, None)[1]
        for age in leaves([rate], "age"):
            span = self.equations.ends[age.data].call("min", 100)
            values = [x for share in PROBE_AGES for x in substitute(values, {age: span * constant(share)})]
        return reduce(lambda x, y: x.call("min", y), values)


def _plainly_positive(rate: Node) -> bool:
    """Whether no state can make `rate` negative unless its coefficients are, which `RateCheck` looks for."""
    parts = postorder([rate], lambda x: not x.depends & (STATE | DENSITY))
    safe = ("add", "mul", "div", "ratio", "integral", "contact", "total", "density")
    return all(x.op in safe for x in parts if x.depends & (STATE | DENSITY)) and not any(
        x.op in ("sub", "neg") or (x.op == "constant" and x.data < 0) for x in parts
    )


@lru_cache(maxsize=64)
def motion_plan(
    equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...] = (), history: bool = False
) -> MotionPlan:
    return MotionPlan(equations, observables, counters, history)
