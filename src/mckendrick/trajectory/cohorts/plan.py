"""Programs for the trapezoid step of a model with a clock.

With q half of the step and z = y + q*f at its start, the totals at its end solve y = z + q*f(t, y, integrals). The
core program makes one step of Newton's method for that, with the elimination of 1 - q*df/dy written out. If f is linear
in y, that step is the solution. cext/cohorts/trapezoid.pxi has the iteration around it.
"""

from __future__ import annotations

from functools import lru_cache

from ...kernels.cohorts import CoreSection
from ...lowering.program import Program, Section, eliminate
from ...model.expression import ONE, ZERO, Node, T, gradients, leaves, substitute, variable
from ..plan import TrajectoryPlan
from .passes import ClockPlan, is_linear
from .triangular import HALF


class CohortPlan:
    """What the steppers need to form the records of `plan`."""

    def __init__(self, plan: TrajectoryPlan) -> None:
        self.equations, self.form = plan.equations, plan.form
        form, y = plan.form, plan.components
        self.parameters, self.integrals, self.drives = len(form.parameters), len(form.integrals), len(plan.drives)
        self.totals, self.records = plan.totals, plan.records
        dynamic = set(leaves([*plan.changes, *plan.drives], "variable")) if plan.counters else form.dynamic
        self.clocks = [ClockPlan(form, clock, dynamic) for clock in form.clocks.values()]
        self.linear = is_linear(plan.changes, y)
        z = [variable("z", i) for i in range(len(y))]
        state, improved = [T, HALF, *z, *y, *form.integrals], _newton_step(plan, z, self.linear)
        drives = substitute(plan.drives, dict(zip(y, improved, strict=True)))
        sections = {
            CoreSection.CORE_SETUP: Section(form.parameters),
            CoreSection.CORE_STEP: Section(state, improved + drives),
            CoreSection.CORE_RECORD: Section(state, plan.drives + plan.changes + plan.recorded),
        }
        self.core = Program([sections[x] for x in CoreSection])


def _newton_step(plan: TrajectoryPlan, z: list[Node], linear: bool) -> list[Node]:
    y = plan.components
    matrix, column = {(i, i): ONE for i in range(len(y))}, {x: i for i, x in enumerate(y)}
    for i, slopes in enumerate(gradients(plan.changes, y)):
        for x, slope in slopes.items():
            matrix[i, column[x]] = matrix.get((i, column[x]), ZERO) - HALF * slope
    if linear:
        sources = substitute(plan.changes, dict.fromkeys(y, ZERO))
        return eliminate(matrix, [old + HALF * source for old, source in zip(z, sources, strict=True)])
    residuals = [old - now + HALF * change for old, now, change in zip(z, y, plan.changes, strict=True)]
    return [now + move for now, move in zip(y, eliminate(matrix, residuals), strict=True)]


@lru_cache(maxsize=64)
def cohort_plan(plan: TrajectoryPlan) -> CohortPlan:
    return CohortPlan(plan)
