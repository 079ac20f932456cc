"""One pass over the cohorts of a clock, as tables, rows and programs for cext/cohorts/cohorts.pxi."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...lowering.form import Clock, Edges, Form, Integral
from ...lowering.program import Program, Section, eliminate, rows
from ...lowering.separate import Term, linear_form
from ...model.expression import (
    AGE,
    DENSITY,
    ONE,
    ZERO,
    Node,
    degree,
    gradients,
    leaves,
    node,
    postorder,
    substitute,
    total,
    variable,
)
from .followed import Move, followed
from .rows import HALF, NO_ROWS, REACH, Product, Rows, Sum, plan_rows

WEIGHT, MEAN, WIDTH, INVERSE_WIDTH = range(4)  # kinds of table, as in cext/cohorts/cells.pxi
CEILING = variable("highest death rate that the mesh can follow")
Rates = dict[tuple[int, int], list[tuple[Node, Node]]]  # by target and source: scalars times arrays, or times ONE


class Pass(NamedTuple):
    """The rows of cext/cohorts/rows.h take the step, if the flows allow it. The program does everything else."""

    rows: Rows
    program: Program
    gathers: Array  # table and first slot of each integrand that the program writes, to be summed band by band
    dots: Array  # the slots of its plain integrals


class CohortPlan:
    """What the kernels need for one clock. The integrals `dynamic` are formed at every step."""

    def __init__(self, form: Form, clock: Clock, dynamic: set[Node]) -> None:
        self.form, self.clock = form, clock
        self._number, self.partitions, self.edges = clock.partitions()
        self._tables: dict[tuple[int, Node, Edges | None], Node] = {}
        self._spreads: dict[tuple[Node, Node], Node] = {}
        self.members, self._densities, births, moves, rests = followed(clock)
        self._rates = self._matrix(moves)
        order = sorted(clock.integrals, key=lambda x: dynamic.isdisjoint(clock.integrals[x]))
        slot = {x: i for i, x in enumerate(form.integrals)}
        self._slots = {x: slot[clock.integrals[x][0]] for x in order}
        self._integrands = {x: self._integrand(x.age, rests[x.rest], x.edges) for x in order}
        spreads = [(self._table(WEIGHT, age, clock.drives[x].edges), clock.drives[x].first) for age, x in self._spreads]
        index = {leaf: i for i, leaf in enumerate(self._tables.values())}
        self.spreads, self._index = rows([(index[table], first) for table, first in spreads], 2), index
        self.kinds = rows([(kind, self._number[edges]) for kind, _, edges in self._tables], 2)
        functions = [function for _, function, _ in self._tables]
        self.functions = Program([Section(form.parameters), Section([clock.age, CEILING], functions)])
        self.columns = np.array(form.equations.columns(functions), np.intc)
        slopes = [x for row in gradients([x.rest for x in order], clock.densities) for x in row.values()]
        switches = [x for x in postorder([x.rest for x in order]) if x.op in ("lt", "le") and x.depends & DENSITY]
        self.linear = not switches and not any(x.depends & DENSITY for x in slopes)  # so cohorts may be merged
        self._plan_passes(order, dynamic, births)

    def _matrix(self, moves: list[Move]) -> Rates:
        entries: dict[tuple[int, int], list[Term]] = {}
        for source, target, terms, deadly in moves:
            for row in (source, target):
                if row is not None:
                    entries.setdefault((row, source), []).extend(_capped(terms) if deadly else terms)
        return {entry: self._rate(terms) for entry, terms in entries.items()}

    def _table(self, kind: int, function: Node = ONE, edges: Edges | None = None) -> Node:
        return self._tables.setdefault((kind, function, edges), variable("table", len(self._tables)))

    def _spread(self, age: Node, field: Node) -> Node:
        return self._spreads.setdefault((age, field), variable("spread", len(self._spreads)))

    def _along_age(self, x: Node) -> Node:
        """An inseparable `x` in terms of arrays over the cohorts."""
        x, changes = self._across_moving_edges(x), {}
        for part in postorder([x], lambda part: part.depends == AGE):
            if part.depends == AGE:
                changes[part] = self._table(MEAN, part)
            elif part in self.clock.drives and self.clock.drives[part].edges:
                changes[part] = self._spread(ONE, part) / self._table(WEIGHT)
        return substitute([x], changes)[0]

    def _across_moving_edges(self, x: Node) -> Node:
        """`x` as its mean over a cohort, where it jumps at an age that moves with time or with the state.

        A comparison at the cohort's mean age would put the jump at an edge of the cohort, perhaps at the same one on
        all meshes. So each side counts with its share of the cohort, by the slope of what is compared.
        """
        age = self.clock.age
        for test in reversed(postorder([x])):
            if test.op in ("lt", "le") and test.depends & AGE and test.depends != AGE and not test.depends & DENSITY:
                gap = test.args[0] - test.args[1]
                slope = gradients([gap], [age])[0].get(age, ZERO).call("abs")
                if slope is ZERO:
                    continue
                spread = slope * self._table(WIDTH)
                share = spread.call("where", (0.5 - gap / spread).call("max", 0).call("min", 1), test)
                holds, fails = (self._across_moving_edges(substitute([x], {test: side})[0]) for side in (ONE, ZERO))
                return share.call("where", share * holds, 0) + (1 - share).call("where", (1 - share) * fails, 0)
        return x

    def _rate(self, terms: Sequence[Term]) -> list[tuple[Node, Node]]:
        """A rate as a sum of scalars times arrays. Parameters stay in the scalars, so that points share tables."""
        merged = [x for x in terms if x.rest is ONE and x.age is not ONE and x.factor.op == "constant"]
        fixed = total(x.factor * x.age for x in merged)
        scalars = {self._table(WEIGHT, fixed): ONE} if fixed is not ZERO else {}
        for age, factor, rest in (x for x in terms if x not in merged):
            if factor in self.clock.drives and self.clock.drives[factor].edges:
                factor, array = ONE, self._spread(age, factor)
            else:
                array = ONE if age is ONE and rest is ONE else self._table(WEIGHT, age)
            if rest is not ONE:
                array = array.call("where", array * self._along_age(rest), 0)
            scalars[array] = scalars.get(array, ZERO) + factor
        return [(scalar, array) for array, scalar in scalars.items()]

    def _integrand(self, age: Node, rest: Node, edges: Edges | None) -> tuple[Node, Node]:
        """The table of weights, and the array that they multiply, in terms of cohort totals."""
        weight, value = self._table(WEIGHT, age, edges), self._along_age(rest)
        if linear_form(rest):
            return weight, value
        if degree(rest, lambda x: x.op == "density") != 1:
            scale = self._table(INVERSE_WIDTH)
            value = substitute([value], {x: x * scale for x in self._densities})[0] * self._table(WIDTH)
        if rest.depends != DENSITY or any(x.op not in ("add", "sub", "mul") for x in postorder([rest]) if x.args):
            value = (self._table(WEIGHT, age) if edges else weight).call("where", value, 0)  # empty cells may give NaN
        return weight, value

    def _plan_passes(self, order: list[Integral], dynamic: set[Node], births: list[Node]) -> None:
        self._arrays = {x: i for i, x in enumerate([*self._spreads.values(), *self._tables.values()])}
        arrays = {array for entry in self._rates.values() for _, array in entry} - {ONE}
        in_rows = all(i >= j for i, j in self._rates) and arrays <= self._arrays.keys()
        self._head = [Section(self.form.parameters), Section([HALF, REACH, *self.form.drive_leaves])]
        acting = [x for x in order if not dynamic.isdisjoint(self.clock.integrals[x])]
        scalars: dict[Node, int] = {}
        self.passes = [
            self._in_rows(x, births, scalars) if in_rows else self._in_program(x, *self._step())
            for x in (acting, order)
        ]
        self.passes.append(self._in_program(order, self._densities, self._restart()))
        self.scalars = Program([self._head[0], Section(self._head[1].inputs, [*births, *scalars])])

    def _in_program(self, integrals: list[Integral], state: list[Node], ahead: list[Node]) -> Pass:
        """A program with the outputs `ahead`, and then the `integrals` of `state`."""
        change = dict(zip(self._densities, state, strict=True))
        values = dict(zip(integrals, substitute([self._integrands[x][1] for x in integrals], change), strict=True))
        banded, dots = [x for x in integrals if x.edges], [x for x in integrals if not x.edges]
        sections = [*self._head, Section([*self._densities, *self._arrays], ahead + [values[x] for x in banded])]
        program = Program(sections, 2, [(self._integrands[x][0], values[x]) for x in dots])
        gathers = rows([(self._index[self._integrands[x][0]], self._slots[x]) for x in banded], 2)
        return Pass(NO_ROWS, program, gathers, np.array([self._slots[x] for x in dots], np.intc))

    def _in_rows(self, integrals: list[Integral], births: list[Node], scalars: dict[Node, int]) -> Pass:
        """The rows form the linear integrals. Their `scalars` follow the births in one program."""
        sums, others = [], []
        for x in integrals:
            (table, value), first = self._integrands[x], self._slots[x]
            if (form := linear_form(value)) is None:
                others.append(x)
            for density, scalar in (form or {}).items():
                for band in range(len(x.edges or "1")):
                    weight = Product(scalar, self._index[table], band if x.edges else -1)
                    sums.append(Sum(self._densities.index(density), first + band, weight))
        read = leaves([self._integrands[x][1] for x in others], "density")
        plan = plan_rows(
            {entry: [x for pair in pairs for x in self._products(*pair)] for entry, pairs in self._rates.items()},
            births,
            sums,
            set(map(self._densities.index, read)),
            lambda x: scalars.setdefault(x, len(births) + len(scalars)),
        )
        return self._in_program(others, self._densities, [])._replace(rows=plan)

    def _products(self, scalar: Node, array: Node) -> list[Product]:
        """A spread is a drive times a window for each band."""
        if array is ONE or array in self._index:
            return [Product(scalar, self._index.get(array, -1))]
        table, first = self.spreads[self._arrays[array]].tolist()
        drives = self.form.drive_leaves[first : first + self.partitions[self.kinds[table, 1], 1]]
        return [Product(scalar * drive, table, band) for band, drive in enumerate(drives)]

    def _step(self) -> tuple[list[Node], list[Node]]:
        """X from (1 - q*A) X = Z, and the next Z."""
        z = self._densities
        matrix = {(i, i): ONE for i in range(len(z))}
        for (i, j), pairs in self._rates.items():
            terms = [HALF * scalar * array for scalar, array in pairs]
            matrix[i, j] = total([ONE, *terms]) if i == j else -total(terms)
        state = eliminate(matrix, z)
        return state, [node("extend", x, old, REACH) for x, old in zip(state, z, strict=True)]

    def _restart(self) -> list[Node]:
        """Z from X."""
        ahead = list(self._densities)
        for (i, j), pairs in self._rates.items():
            moved = total(REACH * scalar * array for scalar, array in pairs) * self._densities[j]
            ahead[i] = ahead[i] - moved if i == j else ahead[i] + moved
        return ahead


def _capped(terms: list[Term]) -> list[Term]:
    """A death rate whose fixed part stays below the ceiling, however fast it grows with age."""
    fixed = [x for x in terms if x.rest is ONE and not x.factor.depends]
    rate = total(x.factor * x.age for x in fixed)
    if not rate.depends:
        return terms
    return [Term(rate.call("min", CEILING), ONE, ONE), *(x for x in terms if x not in fixed)]
