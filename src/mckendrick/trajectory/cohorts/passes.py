"""One pass over the cohorts of a clock, as tables, rows and programs for cext/cohorts/pass.pxi.

A pass solves (1 - q*A) X = Z in each cohort and forms the integrals of X. Each rate in A is written as a sum of scalars
times *arrays* over the cohorts. An array is a table of a function of age, a banded rate (a table times the drive of
each contact band), or an expression in those. The scalars hold the drives, and the parameters wherever they can, so
that the tables outlast a step and serve many points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import BANDED_INTEGRAL, BANDED_RATE, PassSection, TableKind, TableSection
from ...lowering.form import Clock, Edges, Form, Integral
from ...lowering.layouts import table
from ...lowering.program import Program, Section, eliminate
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
from .reduction import Move, reduced
from .triangular import EXTENSION, HALF, Product, Summand, Triangular, triangular

CEILING = variable("highest death rate that the mesh can follow")
Rates = dict[tuple[int, int], list[tuple[Node, Node]]]  # by target and source: scalars times arrays, or times ONE


class Table(NamedTuple):
    kind: TableKind
    function: Node  # of age
    edges: Edges | None  # of the bands into which it is split


class Integrand(NamedTuple):
    weight: Node  # a table
    value: Node  # the array that it multiplies, in terms of the people in each cohort


@dataclass
class Pass:
    """If A is `triangular`, its rows take the step and form the linear integrals. The program does the rest."""

    triangular: Triangular | None
    program: Program
    banded_integrals: Array  # of BANDED_INTEGRAL, for the integrands that the program writes
    plain_integrals: Array  # those over all ages that it sums itself


class ClockPlan:
    """What the kernels need for one clock. The integrals `dynamic` are formed at every step."""

    def __init__(self, form: Form, clock: Clock, dynamic: set[Node]) -> None:
        self.form, self.clock = form, clock
        used = [x.edges for x in clock.drives.values()] + [x.edges for x in clock.integrals]
        partitions = [edges for edges in dict.fromkeys(used) if edges]
        self.first_band = dict(zip(partitions, accumulate(map(len, partitions), initial=0), strict=False))
        self.edges = np.concatenate([[], *partitions])  # of all bands, one partition after another
        self._tables: dict[Table, Node] = {}  # with the variables that stand for them
        self._banded: dict[tuple[Node, Node], Node] = {}  # the same for banded rates, by function of age and drive
        self.members, self._densities, births, moves, rests = reduced(clock)
        self._rates = self._matrix(moves)
        order = sorted(clock.integrals, key=lambda x: dynamic.isdisjoint(clock.integrals[x]))
        place = {x: i for i, x in enumerate(form.integrals)}
        self._first_integral = {x: place[clock.integrals[x][0]] for x in order}
        self._integrands = {x: self._integrand(x.age, rests[x.rest], x.edges) for x in order}
        drives = [(age, clock.drives[x]) for age, x in self._banded]
        banded = [(self._table(TableKind.WEIGHT, age, drive.edges), drive.first) for age, drive in drives]
        self.tables, self._index = list(self._tables), {leaf: i for i, leaf in enumerate(self._tables.values())}
        self.banded_rates = table(BANDED_RATE, ({"table": self._index[x], "first_drive": i} for x, i in banded))
        functions = [x.function for x in self.tables]
        sections = {
            TableSection.TABLE_SETUP: Section(form.parameters),
            TableSection.TABLE_VALUES: Section([clock.age, CEILING], functions),
        }
        self.functions = Program([sections[x] for x in TableSection])
        self.columns = np.array(form.equations.columns(functions), np.intc)
        self.linear = is_linear([x.rest for x in order], clock.densities)  # so cohorts may be merged
        self._plan_passes(order, dynamic, births)

    def _matrix(self, moves: list[Move]) -> Rates:
        entries: dict[tuple[int, int], list[Term]] = {}
        for source, target, terms, is_death in moves:
            for row in (source, target):
                if row is not None:
                    entries.setdefault((row, source), []).extend(_capped(terms) if is_death else terms)
        return {entry: self._rate(terms) for entry, terms in entries.items()}

    def _table(self, kind: TableKind, function: Node = ONE, edges: Edges | None = None) -> Node:
        return self._tables.setdefault(Table(kind, function, edges), variable("table", len(self._tables)))

    def _banded_rate(self, age: Node, drive: Node) -> Node:
        return self._banded.setdefault((age, drive), variable("banded rate", len(self._banded)))

    def _along_age(self, x: Node) -> Node:
        """`x`, which is not a product of a function of age and a scalar, in terms of arrays over the cohorts."""
        x, changes = self._across_moving_edges(x), {}
        for part in postorder([x], lambda part: part.depends == AGE):
            if part.depends == AGE:
                changes[part] = self._table(TableKind.MEAN, part)
            elif part in self.clock.drives and self.clock.drives[part].edges:
                changes[part] = self._banded_rate(ONE, part) / self._table(TableKind.WEIGHT)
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
                variation = slope * self._table(TableKind.WIDTH)
                share = variation.call("where", (0.5 - gap / variation).call("max", 0).call("min", 1), test)
                holds, fails = (self._across_moving_edges(substitute([x], {test: side})[0]) for side in (ONE, ZERO))
                return share.call("where", share * holds, 0) + (1 - share).call("where", (1 - share) * fails, 0)
        return x

    def _rate(self, terms: Sequence[Term]) -> list[tuple[Node, Node]]:
        """A rate as a sum of scalars times arrays. Parameters stay in the scalars, so that points share tables."""
        merged = [x for x in terms if x.rest is ONE and x.age is not ONE and x.factor.op == "constant"]
        fixed = total(x.factor * x.age for x in merged)
        scalars = {self._table(TableKind.WEIGHT, fixed): ONE} if fixed is not ZERO else {}
        for age, factor, rest in (x for x in terms if x not in merged):
            if factor in self.clock.drives and self.clock.drives[factor].edges:
                factor, array = ONE, self._banded_rate(age, factor)
            else:
                array = ONE if age is ONE and rest is ONE else self._table(TableKind.WEIGHT, age)
            if rest is not ONE:
                array = array.call("where", array * self._along_age(rest), 0)
            scalars[array] = scalars.get(array, ZERO) + factor
        return [(scalar, array) for array, scalar in scalars.items()]

    def _integrand(self, age: Node, rest: Node, edges: Edges | None) -> Integrand:
        """The integral of `age` times `rest`. Unless that is homogeneous in the densities, it needs their means."""
        weight, value = self._table(TableKind.WEIGHT, age, edges), self._along_age(rest)
        if linear_form(rest):
            return Integrand(weight, value)
        if degree(rest, lambda x: x.op == "density") != 1:
            scale = self._table(TableKind.INVERSE_WIDTH)
            value = substitute([value], {x: x * scale for x in self._densities})[0] * self._table(TableKind.WIDTH)
        if rest.depends != DENSITY or any(x.op not in ("add", "sub", "mul") for x in postorder([rest]) if x.args):
            inside = self._table(TableKind.WEIGHT, age) if edges else weight
            value = inside.call("where", value, 0)  # an empty cohort past the last age may give NaN
        return Integrand(weight, value)

    def _plan_passes(self, order: list[Integral], dynamic: set[Node], births: list[Node]) -> None:
        self._arrays = {x: i for i, x in enumerate([*self._banded.values(), *self._tables.values()])}
        arrays = {array for entry in self._rates.values() for _, array in entry} - {ONE}
        in_rows = all(i >= j for i, j in self._rates) and arrays <= self._arrays.keys()
        acting = [x for x in order if not dynamic.isdisjoint(self.clock.integrals[x])]
        scalars: dict[Node, int] = {}
        self.step, self.recording_step = (
            self._in_rows(x, births, scalars) if in_rows else self._in_program(x, *self._step())
            for x in (acting, order)
        )
        self.restart = self._in_program(order, self._densities, self._restart())
        self.scalars = Program(self._sections([*births, *scalars], None))

    def _sections(self, scalars: list[Node], cohorts: Section | None) -> list[Section]:
        sections = {
            PassSection.PASS_SETUP: Section(self.form.parameters),
            PassSection.PASS_SCALARS: Section([HALF, EXTENSION, *self.form.drive_leaves], scalars),
            PassSection.PASS_COHORTS: cohorts,
        }
        return [section for x in PassSection if (section := sections[x])]

    def _in_program(self, integrals: list[Integral], state: list[Node], ahead: list[Node]) -> Pass:
        """A program with the outputs `ahead`, and then the `integrals` of `state`."""
        change = dict(zip(self._densities, state, strict=True))
        values = dict(zip(integrals, substitute([self._integrands[x].value for x in integrals], change), strict=True))
        banded, plain = [x for x in integrals if x.edges], [x for x in integrals if not x.edges]
        cohorts = Section([*self._densities, *self._arrays], ahead + [values[x] for x in banded])
        sums = [(self._integrands[x].weight, values[x]) for x in plain]
        program = Program(self._sections([], cohorts), uniform=PassSection.PASS_COHORTS, sums=sums)
        by_band = [
            {"table": self._index[self._integrands[x].weight], "first_integral": self._first_integral[x]}
            for x in banded
        ]
        places = np.array([self._first_integral[x] for x in plain], np.intc)
        return Pass(None, program, table(BANDED_INTEGRAL, by_band), places)

    def _in_rows(self, integrals: list[Integral], births: list[Node], scalars: dict[Node, int]) -> Pass:
        """The rows form the linear integrals. Their `scalars` follow the births in one program."""
        summands, others = [], []
        for x in integrals:
            (weights, value), first = self._integrands[x], self._first_integral[x]
            if (form := linear_form(value)) is None:
                others.append(x)
            for density, scalar in (form or {}).items():
                for band in range(len(x.edges) if x.edges else 1):
                    weight = Product(scalar, self._index[weights], band if x.edges else -1)
                    summands.append(Summand(self._densities.index(density), first + band, weight))
        read = leaves([self._integrands[x].value for x in others], "density")
        rows = triangular(
            {entry: [x for pair in pairs for x in self._products(*pair)] for entry, pairs in self._rates.items()},
            births,
            summands,
            set(map(self._densities.index, read)),
            lambda x: scalars.setdefault(x, len(births) + len(scalars)),
        )
        return replace(self._in_program(others, self._densities, []), triangular=rows)

    def _products(self, scalar: Node, array: Node) -> list[Product]:
        """A banded rate is one product for each band: its drive times its window."""
        if array is ONE or array in self._index:
            return [Product(scalar, self._index.get(array, -1))]
        rate = self.banded_rates[self._arrays[array]]
        index, first = int(rate["table"]), int(rate["first_drive"])
        drives = self.form.drive_leaves[first : first + len(self.tables[index].edges or ())]
        return [Product(scalar * drive, index, band) for band, drive in enumerate(drives)]

    def _step(self) -> tuple[list[Node], list[Node]]:
        """X from (1 - q*A) X = Z, and the next Z."""
        z = self._densities
        matrix = {(i, i): ONE for i in range(len(z))}
        for (i, j), pairs in self._rates.items():
            terms = [HALF * scalar * array for scalar, array in pairs]
            matrix[i, j] = total([ONE, *terms]) if i == j else -total(terms)
        state = eliminate(matrix, z)
        return state, [node("extend", x, old, EXTENSION) for x, old in zip(state, z, strict=True)]

    def _restart(self) -> list[Node]:
        """Z from X."""
        ahead = list(self._densities)
        for (i, j), pairs in self._rates.items():
            moved = total(EXTENSION * scalar * array for scalar, array in pairs) * self._densities[j]
            ahead[i] = ahead[i] - moved if i == j else ahead[i] + moved
        return ahead


def is_linear(expressions: Sequence[Node], variables: Sequence[Node]) -> bool:
    """Whether the `variables` are in no derivative of the `expressions`, and in no comparison, which has none."""
    slopes = [x for row in gradients(expressions, variables) for x in row.values()]
    comparisons = [x for x in postorder(expressions) if x.op in ("lt", "le", "eq", "ne")]
    return set(variables).isdisjoint(postorder([*slopes, *comparisons]))


def _capped(terms: list[Term]) -> list[Term]:
    """A death rate whose fixed part stays below the ceiling, however fast it grows with age."""
    fixed = [x for x in terms if x.rest is ONE and not x.factor.depends]
    rate = total(x.factor * x.age for x in fixed)
    if not rate.depends:
        return terms
    return [Term(rate.call("min", CEILING), ONE, ONE), *(x for x in terms if x not in fixed)]
