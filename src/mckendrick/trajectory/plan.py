"""Programs and index arrays for trajectories."""

from __future__ import annotations

from functools import lru_cache, reduce

from ..lowering.form import INFECTION_FACTOR, by_band, lower
from ..lowering.program import Program, Section, eliminate, rows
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
from .ode.held import has_switch
from .ode.regimes import SwitchedPlan
from .ode.series import series_plan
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
        self._y = form.totals + counts
        self._changes, drives, self._records = (
            substitute(group, {INFECTION_FACTOR: ONE})
            for group in (
                form.changes + form.observables[len(observables) : self.observed],
                form.drives,
                form.drives if history else form.observables[: len(observables)] + counts + probes,
            )
        )
        self.totals, self.slots, self.drives = len(self._y), len(form.integrals), len(drives)
        self.records = len(self._records)
        position = {x: i for i, x in enumerate(self._y)}
        slopes = gradients(self._changes, self._y)
        self._jacobian = {(i, position[x]): slope for i, row in enumerate(slopes) for x, slope in row.items()}
        dynamic = set(leaves([*self._changes, *drives], "variable")) if counters else form.dynamic
        self.clocks = [CohortPlan(form, clock, dynamic) for clock in form.clocks.values()]
        self.switched: SwitchedPlan | None = None
        if self.clocks:
            self._plan_steps(drives)
        elif has_switch(self._changes):
            self.switched = SwitchedPlan(
                equations.links, form.parameters, self._y, self._changes, self._records, self.observed
            )
        else:
            self.pattern = rows(list(self._jacobian), 2)
            rates = [Section([T, *self._y], self._changes), Section([], list(self._jacobian.values()))]
            self.core = Program([Section(form.parameters), *rates])
            self.series = series_plan(form.parameters, self._y, self._changes)
            self.observe = Program([Section([*form.parameters, T, *self._y], self._records)])
            self.plain = [position.get(x, -1) for x in self._records]  # records that are just a component

    def _plan_steps(self, drives: list[Node]) -> None:
        y, z = self._y, [variable("z", i) for i in range(self.totals)]
        tests = [x for x in postorder(self._changes) if x.op in COMPARISONS]  # which no derivative shows
        self.linear = set(y).isdisjoint(postorder([*self._jacobian.values(), *tests]))
        matrix = {(i, i): ONE for i in range(len(y))}
        for place, slope in self._jacobian.items():
            matrix[place] = matrix.get(place, ZERO) - HALF * slope
        if self.linear:
            sources = substitute(self._changes, dict.fromkeys(y, ZERO))
            better = eliminate(matrix, [old + HALF * source for old, source in zip(z, sources, strict=True)])
        else:
            misses = [old - now + HALF * change for old, now, change in zip(z, y, self._changes, strict=True)]
            better = [now + move for now, move in zip(y, eliminate(matrix, misses), strict=True)]
        state = [T, HALF, *z, *y, *self.form.integrals]
        following = substitute(drives, dict(zip(y, better, strict=True)))
        sections = [Section(state, better + following), Section(state, drives + self._changes + self._records)]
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
