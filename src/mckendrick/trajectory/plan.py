"""The equations and records of a trajectory, from which each method compiles its own programs."""

from __future__ import annotations

from functools import lru_cache, reduce

from ..lowering.form import INFECTION_FACTOR, by_band, lower
from ..model.equations import Equations
from ..model.expression import ONE, Node, constant, leaves, substitute, variable
from .request import probed_links

PROBE_AGES = (0.01, 0.1, 0.3, 0.6, 0.95)  # where a run watches the sign of a rate, as shares of the clock
PROBE_SPAN = 100  # of a longer or unbounded clock, only so much is watched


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
        self.changes, self.drives, self.recorded = (
            substitute(group, {INFECTION_FACTOR: ONE})
            for group in (
                form.changes + form.observables[len(observables) : self.observed],
                form.drives,
                form.drives if history else form.observables[: len(observables)] + counts + probes,
            )
        )
        self.totals, self.records = len(self.components), len(self.recorded)

    def _probe(self, rate: Node) -> Node:
        """The lowest value of `rate` over the contact bands and a few ages."""
        values = by_band(rate, None)[1]
        for age in leaves([rate], "age"):
            span = self.equations.ends[age.data].call("min", PROBE_SPAN)
            values = [x for share in PROBE_AGES for x in substitute(values, {age: span * constant(share)})]
        return reduce(lambda x, y: x.call("min", y), values)


@lru_cache(maxsize=64)
def trajectory_plan(
    equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...] = (), history: bool = False
) -> TrajectoryPlan:
    return TrajectoryPlan(equations, observables, counters, history)
