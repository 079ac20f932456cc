"""Programs for a model without a clock that has switches in the state.

Between events each switch is held on one side, or the solution slides along its threshold g = 0. Let f0 be the rates of
change with g > 0 at every such threshold, and fj those with threshold j alone on its other side. Filippov's sliding
solution has the rates f0 + sum of wj*(fj - f0), with the weights wj for which every dg/dt is 0. A weight is the share
of the time that the switch spends on its other side, so every record is averaged with the same weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...arrays import Array
from ...kernels.ode import Sections
from ...lowering.program import Program, Section, eliminate
from ...model.equations import Link
from ...model.expression import ONE, STATE, ZERO, Node, T, constant, gradients, node, postorder, substitute, total
from ...model.formula import formula
from ...model.piecewise import Piecewise
from .held import Held
from .system import OdeSystem, program_of

GUARD_MARGIN = 1e-14  # by which a guard must pass zero, relative to its terms, so that rounding is no event
ADDITIVE = 1e-10  # effects of switches add up if they do so to this share of their size


class Threshold(NamedTuple):
    """Switches that change together. The first one's function is the threshold's."""

    switches: tuple[int, ...]
    aligned: tuple[bool, ...]  # whether each one's function has the sign of the first

    def sides(self, negative: bool) -> list[bool]:
        """The side of each switch where the threshold's function is `negative`, or else positive."""
        return [aligned == negative for aligned in self.aligned]


class SwitchValues(NamedTuple):
    """The switching functions at one state, for each of several choices of sides: [choice, switch]."""

    tests: Array  # the comparisons as written
    values: Array
    sizes: Array  # of the terms in each value
    derivatives: Array  # dg/dt along the solution
    normals: Array  # [choice, switch, component]: the derivatives by the components, and last by time
    changes: Array  # [choice, component]


class SwitchedPlan:
    """Its programs take the parameters, the side of each switch and the allowed drift from a threshold."""

    def __init__(
        self,
        links: Sequence[Link],
        parameters: Sequence[Node],
        totals: Sequence[Node],
        changes: Sequence[Node],
        records: Sequence[Node],
        observed: int,
    ) -> None:
        held = Held([*changes, *records])
        self.totals, self.observed, self.switches = list(totals), observed, held.switches
        self.changes = [_continued(x, written) for x, written in zip(held.roots, changes, strict=False)]
        self.records = held.roots[len(changes) :]
        self.drift = node("variable", data=("drift",))
        self.settings = [*parameters, *(x.side for x in self.switches), self.drift]
        self.normals = _normals([x.function for x in self.switches], totals)
        self.sizes = [total((slope * x).call("abs") for x, slope in normal.items()) for normal in self.normals]
        fields = {
            "tests": [x.test for x in self.switches],
            "values": [x.function for x in self.switches],
            "sizes": self.sizes,
            "derivatives": [self.derivative(i, self.changes) for i in range(len(self.switches))],
            "normals": [normal.get(x, ZERO) for normal in self.normals for x in (*totals, T)],
            "changes": self.changes,
        }
        outputs: list[Node] = []
        self._columns: dict[str, slice] = {}  # of each field of `SwitchValues` among the outputs
        for name, nodes in fields.items():
            self._columns[name] = slice(len(outputs), len(outputs) + len(nodes))
            outputs += nodes
        self._program = Program([Section([*self.settings, T, *totals], outputs)])
        self._links = links
        self._regimes: dict[tuple[Threshold, ...], Regime] = {}

    def derivative(self, switch: int, changes: Sequence[Node]) -> Node:
        """The derivative of a switching function along a solution with these rates of change."""
        velocity = dict(zip(self.totals, changes, strict=True)) | {T: ONE}
        return total(slope * velocity[x] for x, slope in self.normals[switch].items())

    def evaluate(self, values: Array, sides: Array, t: float, state: Array) -> SwitchValues:
        """For one row of parameter `values` and each row of `sides`."""
        count, size = len(self.switches), len(state)
        inputs = np.empty((len(sides), len(self.settings) + 1 + size))
        inputs[:] = np.concatenate([values, sides[0], (0, t), state])
        inputs[:, len(values) : len(values) + count] = sides
        result = self._program(inputs)
        found = {name: result[:, columns] for name, columns in self._columns.items()}
        found["tests"], found["normals"] = found["tests"] != 0, found["normals"].reshape(len(sides), count, size + 1)
        return SwitchValues(**found)

    def regime(self, sliding: tuple[Threshold, ...]) -> Regime:
        return self._regimes.get(sliding) or self._regimes.setdefault(sliding, Regime(self, sliding))

    def label(self, switch: int) -> str:
        """How messages name a switch."""
        written = self.switches[switch].written
        places = (f" in the {link.label}" for link in self._links if written in postorder([link.rate]))
        return f"the switch {formula(written)}{next(places, '')}"


class Regime:
    """The smooth `system` that slides along the thresholds `sliding`, for cext/ode/events.pxi.

    It holds while no output of `guards` is negative. `coupling` is positive if the thresholds' effects do not add up:
    the solution then depends on how their switching is interleaved, which the model does not say.
    """

    def __init__(self, plan: SwitchedPlan, sliding: tuple[Threshold, ...]) -> None:
        self._plan, self._sliding, size = plan, sliding, len(plan.totals)
        base = self._corner([])  # f0, and the records that go with it
        corners = [self._corner([x]) for x in sliding]  # each fj
        effects = [[ZERO if x is y else x - y for x, y in zip(corner, base, strict=True)] for corner in corners]

        # The weights solve matrix @ w = -dg/dt under f0, where column j is what fj - f0 adds to each dg/dt.
        at_base, *at_corners = ([plan.derivative(x.switches[0], f[:size]) for x in sliding] for f in (base, *corners))
        matrix = {(i, i): ZERO for i in range(len(sliding))}
        for i, before in enumerate(at_base):
            matrix |= {(i, j): after[i] - before for j, after in enumerate(at_corners) if after[i] is not before}
        weights = eliminate(matrix, [-x for x in at_base])
        # 1 - weight, found from the other side, since the subtraction would lose a side that is very much stronger.
        complements = [-eliminate(matrix, [-x for x in column])[j] for j, column in enumerate(at_corners)]

        mean = []
        for i, x in enumerate(base):
            acting = [j for j, effect in enumerate(effects) if effect[i] is not ZERO]
            if len(acting) == 1:
                mean.append(complements[acting[0]] * x + weights[acting[0]] * corners[acting[0]][i])
            else:
                mean.append(x + total(weights[j] * effects[j][i] for j in acting))
        changes, records = mean[:size], mean[size:]
        for threshold in sliding:  # a compartment that is held at a level stays there without rounding
            normal = plan.normals[threshold.switches[0]]
            if len(moved := normal.keys() - {T}) == 1:
                held = moved.pop()
                changes[plan.totals.index(held)] = -normal.get(T, ZERO) / normal[held]

        coupling = self._coupling(base, effects) if len(sliding) > 1 else ZERO
        guards = [*self._switch_guards(), -coupling]
        for j in range(len(sliding)):  # each threshold must attract, and each weight stay in [0, 1]
            shares = (weights[j], at_base[j]), (complements[j], at_corners[j][j])
            guards += [matrix[j, j], *(share + _terms(slope) * GUARD_MARGIN / matrix[j, j] for share, slope in shares)]

        state = [T, *plan.totals]
        self.system = OdeSystem(plan.settings, plan.totals, changes)
        self.guards = program_of({Sections.SETUP: Section(plan.settings), Sections.VALUES: Section(state, guards)})
        self.observe = Program([Section([*plan.settings, *state], records)])
        self.coupling = Program([Section([*plan.settings, *state], [coupling])])

    def _corner(self, negative: Sequence[Threshold]) -> list[Node]:
        """The changes and records with the `negative` thresholds on that side, and the others on the positive."""
        sides = {
            self._plan.switches[i].side: constant(side)
            for threshold in self._sliding
            for i, side in zip(threshold.switches, threshold.sides(threshold in negative), strict=True)
        }
        return substitute([*self._plan.changes, *self._plan.records], sides)

    def _switch_guards(self) -> list[Node]:
        """A held switch stays on its side, and one that slides stays near its threshold."""
        plan, guards = self._plan, []
        sliding = {i for threshold in self._sliding for i in threshold.switches}
        for i, (switch, size) in enumerate(zip(plan.switches, plan.sizes, strict=True)):
            if i in sliding:
                guards += [plan.drift * size - switch.function, plan.drift * size + switch.function]
            else:
                guards.append(switch.side.call("where", -switch.function, switch.function) + size * GUARD_MARGIN)
        return guards

    def _coupling(self, base: list[Node], effects: list[list[Node]]) -> Node:
        """By how much the effect of all thresholds together differs from the sum of their effects, beyond rounding."""
        excess = ZERO
        for i, joint in enumerate(self._corner(self._sliding)[: len(self._plan.totals) + self._plan.observed]):
            terms = [-joint, base[i], *(effect[i] for effect in effects)]
            excess = excess.call("max", total(terms).call("abs") - total(x.call("abs") for x in terms) * ADDITIVE)
        return excess


def _terms(root: Node) -> Node:
    """The size that `root` would have if none of its terms cancelled."""
    size: dict[Node, Node] = {}
    for x in postorder([root]):
        if x.op in ("add", "sub", "neg"):
            size[x] = total(size[arg] for arg in x.args)
        elif x.op == "mul":
            size[x] = size[x.args[0]] * size[x.args[1]]
        else:
            size[x] = x.call("abs")
    return size[root]


def _continued(held: Node, written: Node) -> Node:
    """A step looks a little past a threshold, where the held form of, say, ``sqrt(max(I - K, 0))`` has no value."""
    if any(x.op in ("sqrt", "log", "pow") and x.depends & STATE for x in postorder([held])):
        return held.call("eq", held).call("where", held, written)
    return held


def _normals(functions: Sequence[Node], totals: Sequence[Node]) -> list[dict[Node, Node]]:
    """The derivatives of each function by the totals and by time, also through tables in time."""
    tables = [x for x in postorder(functions) if x.op == "table" and x.data.coefficients.shape[1] > 1]
    normals = gradients(functions, [*totals, T, *tables])
    for table in tables:
        series = chebyshev.chebder(table.data.coefficients, axis=1) * (2 / np.diff(table.data.edges))[:, None]
        slope = node("table", *table.args, data=Piecewise(table.data.edges[:-1], series))
        for normal in (x for x in normals if table in x):
            normal[T] = (
                normal.get(T, ZERO) + normal.pop(table) * constant(table.data.edges[0]).call("le", *table.args) * slope
            )
    return normals
