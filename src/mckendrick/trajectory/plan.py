"""Programs and index arrays for trajectories."""

from __future__ import annotations

from functools import lru_cache, reduce

from ..lowering.form import INFECTION_FACTOR, by_band, lower
from ..lowering.program import Program, Section, eliminate
from ..model.equations import Equations
from ..model.expression import (
    ONE,
    ZERO,
    Node,
    T,
    constant,
    gradients,
    leaves,
    postorder,
    substitute,
    variable,
)
from .cohorts.passes import CohortPlan
from .cohorts.rows import HALF
from .request import probed_links

PROBE_AGES = (0.01, 0.1, 0.3, 0.6, 0.95)  # where a run watches the sign of a rate, as shares of the clock
COMPARISONS = ("lt", "le", "eq", "ne")


class TrajectoryPlan:
    """A model ready to be followed in time.

    Its records are those of a `Request` for the `observables` and `counters`. With `history`, they are the drives.
    """

    def __init__(
        self, equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...], history: bool
    ) -> None:
        self.equations, self.observables, self.counters = equations, observables, counters
        self.form = form = lower(equations, (*observables, *counters, *(x.rate for x in probed_links(equations))))
        self.observed = len(observables) + len(counters)
        counts = [variable("counter", i) for i in range(len(counters))]
        probes = [self._probe(rate) for rate in form.observables[self.observed :]]
        self.components = form.totals + counts
        self.changes, drives, self.recorded = (
            substitute(group, {INFECTION_FACTOR: ONE})
            for group in (
                form.changes + form.observables[len(observables) : self.observed],
                form.drives,
                form.drives if history else form.observables[: len(observables)] + counts + probes,
            )
        )
        self.totals, self.slots, self.drives = len(self.components), len(form.integrals), len(drives)
        self.records = len(self.recorded)
        dynamic = set(leaves([*self.changes, *drives], "variable")) if counters else form.dynamic
        self.clocks = [CohortPlan(form, clock, dynamic) for clock in form.clocks.values()]
        if self.clocks:
            self._plan_steps(drives)

    def _plan_steps(self, drives: list[Node]) -> None:
        position = {x: i for i, x in enumerate(self.components)}
        slopes = gradients(self.changes, self.components)
        jacobian = {(i, position[x]): slope for i, row in enumerate(slopes) for x, slope in row.items()}
        y, z = self.components, [variable("z", i) for i in range(self.totals)]
        tests = [x for x in postorder(self.changes) if x.op in COMPARISONS]  # which no derivative shows
        self.linear = set(y).isdisjoint(postorder([*jacobian.values(), *tests]))
        matrix = {(i, i): ONE for i in range(len(y))}
        for place, slope in jacobian.items():
            matrix[place] = matrix.get(place, ZERO) - HALF * slope
        if self.linear:
            sources = substitute(self.changes, dict.fromkeys(y, ZERO))
            better = eliminate(matrix, [old + HALF * source for old, source in zip(z, sources, strict=True)])
        else:
            misses = [old - now + HALF * change for old, now, change in zip(z, y, self.changes, strict=True)]
            better = [now + move for now, move in zip(y, eliminate(matrix, misses), strict=True)]
        state = [T, HALF, *z, *y, *self.form.integrals]
        following = substitute(drives, dict(zip(y, better, strict=True)))
        sections = [Section(state, better + following), Section(state, drives + self.changes + self.recorded)]
        self.core = Program([Section(self.form.parameters), *sections])

    def _probe(self, rate: Node) -> Node:
        """The lowest value of `rate` over the contact bands and a few ages."""
        values = by_band(rate, None)[1]
        for age in leaves([rate], "age"):
            span = self.equations.ends[age.data].call("min", 100)
            values = [x for share in PROBE_AGES for x in substitute(values, {age: span * constant(share)})]
        return reduce(lambda x, y: x.call("min", y), values)


@lru_cache(maxsize=64)
def trajectory_plan(
    equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...] = (), history: bool = False
) -> TrajectoryPlan:
    return TrajectoryPlan(equations, observables, counters, history)
