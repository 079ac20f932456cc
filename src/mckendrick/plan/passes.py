"""One pass over the cohorts of a clock, as tables, rows and programs for cext/cohorts.pxi."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.expression import (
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
from .form import Clock, Edges, Form, Integral
from .graph import closure
from .program import Program, Section, eliminate, rows
from .separate import Term

WEIGHT, MEAN, WIDTH, INVERSE_WIDTH = range(4)  # kinds of table, as in cext/cells.pxi
SUMS = 3  # integrals that one row can form: FEW in cext/rows.h
HALF, REACH = variable("half of the step"), variable("reach of the next Z")
CEILING = variable("highest death rate that the mesh can follow")
Rates = dict[tuple[int, int], list[tuple[Node, Node]]]  # by target and source: scalars times arrays


class Pass(NamedTuple):
    """The rows of cext/rows.h take the step, if the flows allow it. The program does everything else."""

    rows: Array  # losses, gains, sums, whether anything reads X
    terms: Array  # array, scalar, row of the source, slot of the sum or -1
    program: Program
    gathers: int  # integrands that the program writes, to be summed band by band
    dots: Array  # the slots of its plain integrals


class CohortPlan:
    """What the kernels need for one clock. The integrals `dynamic` are formed at every step.

    `names` are the densities that are followed: those from which people can reach one that an integral reads.
    """

    def __init__(self, form: Form, clock: Clock, dynamic: set[Node]) -> None:
        self.form, self.clock = form, clock
        self._number, self.partitions, self.edges = clock.partitions()
        self._tables: dict[tuple[int, Node, Edges | None], Node] = {}
        self._spreads: dict[tuple[Node, Node], Node] = {}
        followed = _followed(clock)
        self.names, self._densities = [clock.names[i] for i in followed], [clock.densities[i] for i in followed]
        self._rates = self._matrix(followed)
        order = sorted(clock.integrals, key=lambda x: dynamic.isdisjoint(clock.integrals[x]))
        slot = {x: i for i, x in enumerate(form.slots)}
        self._slots = {x: slot[clock.integrals[x][0]] for x in order}
        self._integrands = {x: self._integrand(x.age, x.rest, x.edges) for x in order}
        spreads = [(self._table(WEIGHT, age, clock.drives[x].edges), clock.drives[x].first) for age, x in self._spreads]
        index = {leaf: i for i, leaf in enumerate(self._tables.values())}
        self.spreads = rows([(index[table], first) for table, first in spreads], 2)
        self.gathers = rows([(index[self._integrands[x][0]], self._slots[x]) for x in order if x.edges], 2)
        self.kinds = rows([(kind, self._number[edges]) for kind, _, edges in self._tables], 2)
        functions = [function for _, function, _ in self._tables]
        self.functions = Program([Section(form.parameters), Section([clock.age, CEILING], functions)])
        self.columns = np.array(form.equations.columns(functions), np.intc)
        slopes = [x for row in gradients([x.rest for x in order], clock.densities) for x in row.values()]
        switches = [x for x in postorder([x.rest for x in order]) if x.op in ("lt", "le") and x.depends & DENSITY]
        self.linear = not switches and not any(x.depends & DENSITY for x in slopes)  # so cohorts may be merged
        self._plan_passes(order, dynamic, [clock.births[i] for i in followed])

    def _matrix(self, followed: list[int]) -> Rates:
        entries: dict[tuple[int, int], list[Term]] = {}
        place = {old: new for new, old in enumerate(followed)}
        for index, (source, target, terms, _) in enumerate(self.clock.moves):
            terms = _capped(terms) if index in self.clock.deaths else terms
            for row in (source, target):
                if row in place:
                    entries.setdefault((place[row], place[source]), []).extend(terms)
        return {entry: self._rate(terms) for entry, terms in entries.items()}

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
            value = substitute([value], {x: x * scale for x in self._densities})[0] * self._table(WIDTH)
        if rest.depends != DENSITY or any(x.op not in ("add", "sub", "mul") for x in postorder([rest]) if x.args):
            value = (self._table(WEIGHT, age) if edges else weight).call("where", value, 0)  # empty cells may give NaN
        return weight, value

    def _plan_passes(self, order: list[Integral], dynamic: set[Node], births: list[Node]) -> None:
        self._arrays = {x: i for i, x in enumerate([*self._spreads.values(), *self._tables.values()])}
        pairs = [pair for entry in self._rates.values() for pair in entry]
        in_rows = all(i >= j for i, j in self._rates) and all(array in self._arrays for _, array in pairs)
        scalars = list(dict.fromkeys(scalar for scalar, _ in pairs)) if in_rows else []
        self._scalars = {x: len(births) + i for i, x in enumerate(scalars)}
        self._head = [Section(self.form.parameters), Section([HALF, REACH, *self.form.drive_leaves])]
        self.scalars = Program([self._head[0], Section(self._head[1].inputs, births + [HALF * x for x in scalars])])
        acting = [x for x in order if not dynamic.isdisjoint(self.clock.integrals[x])]
        self.passes = [self._in_rows(x) if in_rows else self._in_program(x, *self._step()) for x in (acting, order)]
        self.passes.append(self._in_program(order, self._densities, self._restart()))

    def _in_program(self, integrals: list[Integral], state: list[Node], ahead: list[Node]) -> Pass:
        """A program with the outputs `ahead`, and then the `integrals` of `state`."""
        change = dict(zip(self._densities, state, strict=True))
        values = dict(zip(integrals, substitute([self._integrands[x][1] for x in integrals], change), strict=True))
        gathers, dots = [values[x] for x in integrals if x.edges], [x for x in integrals if not x.edges]
        sections = [*self._head, Section([*self._densities, *self._arrays], ahead + gathers)]
        program = Program(sections, 2, [(self._integrands[x][0], values[x]) for x in dots])
        return Pass(rows([], 4), rows([], 4), program, len(gathers), np.array([self._slots[x] for x in dots], np.intc))

    def _in_rows(self, integrals: list[Integral]) -> Pass:
        sums = [[x for x in integrals if not x.edges and self._integrands[x][1] is y][:SUMS] for y in self._densities]
        others = [x for x in integrals if not any(x in own for own in sums)]
        read = set(leaves([self._integrands[x][1] for x in others], "density"))
        sources = {j for i, j in self._rates if i != j}
        table, terms = [], []
        for row, (density, own) in enumerate(zip(self._densities, sums, strict=True)):
            flows = [(j, *pair) for (i, j), pairs in self._rates.items() if i == row for pair in pairs]
            losses = [(self._arrays[array], self._scalars[x], j, -1) for j, x, array in flows if j == row]
            gains = [(self._arrays[array], self._scalars[x], j, -1) for j, x, array in flows if j != row]
            terms += losses + gains + [(self._arrays[self._integrands[x][0]], 0, row, self._slots[x]) for x in own]
            table.append((len(losses), len(gains), len(own), row in sources or density in read))
        return self._in_program(others, self._densities, [])._replace(rows=rows(table, 4), terms=rows(terms, 4))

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


def _followed(clock: Clock) -> list[int]:
    linked = np.zeros((len(clock.names), len(clock.names)), bool)
    for source, target, _, _ in clock.moves:
        linked[source, source if target is None else target] = True
    read = [clock.densities.index(x) for x in leaves([x.rest for x in clock.integrals], "density")]
    return np.flatnonzero(closure(linked)[:, read].any(axis=1)).tolist()


def _capped(terms: list[Term]) -> list[Term]:
    """A death rate whose fixed part stays below the ceiling, however fast it grows with age."""
    fixed = [x for x in terms if x.rest is ONE and not x.factor.depends]
    rate = total(x.factor * x.age for x in fixed)
    if not rate.depends:
        return terms
    return [Term(rate.call("min", CEILING), ONE, ONE), *(x for x in terms if x not in fixed)]
