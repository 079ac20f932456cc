"""Programs for the trajectories of a model without a clock."""

from __future__ import annotations

from functools import lru_cache

from ...lowering.program import Program, Section
from ...model.expression import T
from ..plan import TrajectoryPlan
from .held import has_switch
from .regimes import SwitchedPlan
from .series import series_plan
from .system import OdeSystem


class SmoothPlan:
    """The programs of a model that has no switch in the state."""

    def __init__(self, plan: TrajectoryPlan) -> None:
        parameters, y = plan.form.parameters, plan.components
        self.system = OdeSystem(parameters, y, plan.changes)
        self.series = series_plan(parameters, y, plan.changes)
        self.observe = Program([Section([*parameters, T, *y], plan.recorded)])
        position = {x: i for i, x in enumerate(y)}
        # Where each record is just a component, these are their places, and `observe` need not run.
        self.selection = [position[x] for x in plan.recorded] if position.keys() >= set(plan.recorded) else None


@lru_cache(maxsize=64)
def ode_plan(plan: TrajectoryPlan) -> SmoothPlan | SwitchedPlan:
    if not has_switch(plan.changes):
        return SmoothPlan(plan)
    links, parameters = plan.equations.links, plan.form.parameters
    return SwitchedPlan(links, parameters, plan.components, plan.changes, plan.recorded, plan.observed)
