"""The first steps and cells for each point, and whether they cost less than a pass over all cohorts would."""

from __future__ import annotations

import numpy as np

from ... import limits
from ...arrays import Array
from ...kernels.cells import CELLS_IN_A_RUN
from ...lowering.states import Profiles
from ...model.expression import ZERO, Node, T, evaluate
from .calendar import LOOSE, ROUNDING, Ages, Calendar, Dates, distinct
from .partition import Partition
from .plan import CellPlan
from .system import Densities, System

STAYS = 2.0  # in a first step: with more, the trapezoid rule would turn a decay into an oscillation
LOOSE_STAYS = 3.0  # which does little harm to a loose tolerance
BOLD_HALVINGS = 2  # a loose solve without forcing may change slowly, so it first tries steps this many doublings longer
BOLD_STAYS = 2.5 * 2**BOLD_HALVINGS
FEWEST_STEPS = 8
SIZES_IN_AN_OCTAVE = 4  # first steps are rounded down to these, so that points share meshes
PROBE = 1e-9  # of the oldest edge: how far to either side of a jump the initial densities are compared

# Nanoseconds, roughly, which only choose between the two methods for clocks.
STEP_COST, RUN_COST, ENTRY_COST, PRODUCT_COST = 150, 10, 2.0, 0.5
COHORT_STEP_COST = 40
CUTOFF = 0.1  # of the span: about how far past its last edge an unbounded clock needs cohorts
COHORT_COST = 8  # for each density and cohort. It allows for the finer meshes that dates and outputs cost there.


def ages_of(system: System, clock: Densities, values: Array, profiles: Profiles, start: float, watched: Array) -> Ages:
    """What a clock asks of the mesh, at one row of parameter `values`."""
    known, end = system.equations.known(values), system.equations.end(clock.clock, values)
    inner = np.concatenate([clock.jumps.locate(known, 0, end)[0], watched])
    slack = ROUNDING * inner.max(initial=0)
    edges = np.concatenate([[0], distinct(inner[(inner > slack) & (inner < end[0] - slack)], slack), end])
    own = [profiles[name] for name in clock.names if name in profiles]
    jumps = np.unique(np.concatenate([[0], *(x.jumps for x in own)]))
    jumps = jumps[jumps < end[0]]
    sides = jumps + PROBE * max(jumps[-1], edges[-2], 1e-3) * np.array([[-1], [1]])
    empty = sum((x(sides) for x in own), np.zeros(sides.shape)) == 0
    at_birth = known | dict.fromkeys(system.acting, 0.0) | dict.fromkeys(system.totals, 0.0) | {T: start}
    empty[0, 0] = not any((x > 0).all() for x in evaluate(clock.births, at_birth))
    return Ages(edges, jumps, jumps[empty.any(axis=0)])


def is_bold(system: System, rtol: float) -> bool:
    return rtol > LOOSE and not system.equations.forced


def longest_steps(
    system: System, values: Array, totals: Array, dates: Dates, cells: list[Partition], rtol: float
) -> Array:
    """[point, interval between jumps], from the rates without infection and the scale of the forcing."""
    known: dict[Node, Array | float] = dict(system.equations.known(values, 2)) | dict.fromkeys(system.acting, 0.0)
    known |= {x: totals[:, i, None, None] for i, x in enumerate(system.totals)}
    known[T] = dates.start + (dates.jumps[:-1, None] + dates.jumps[1:, None]) / 2
    rates = evaluate(system.leaving, known)
    for clock, partition in zip(system.clocks, cells, strict=True):
        rates += evaluate(clock.leaving(), known | {clock.age: partition.middles})
    stays = BOLD_STAYS if is_bold(system, rtol) else LOOSE_STAYS if rtol > LOOSE else STAYS
    fastest = np.full((len(values), len(dates.jumps) - 1), FEWEST_STEPS * stays / dates.span)
    for rate in rates:
        fastest = np.maximum(fastest, np.atleast_1d(np.where(np.isfinite(rate), rate, 0)).max(axis=-1))
    first, last, jumps = dates.start, dates.start + dates.span, dates.start + dates.jumps[1:-1]
    scale = system.time_jumps.scale(system.equations.known(values), first, last, jumps)
    octaves = np.log2(np.minimum(stays / fastest, scale[:, None]))
    return 2 ** (np.floor(SIZES_IN_AN_OCTAVE * octaves) / SIZES_IN_AN_OCTAVE)


def partition_of(system: System, clock: Densities, values: Array, edges: Array, watched: Array) -> Partition:
    """At one row of parameter `values`."""
    known = {x: value[0] for x, value in system.equations.known(values).items()}

    def hazard(ages: Array) -> Array:
        return evaluate([clock.smooth_deaths], known | {clock.age: ages})[0]

    return Partition(edges, None if clock.smooth_deaths is ZERO else hazard, watched)


def step_cost(plan: CellPlan, cells: list[Partition]) -> float:
    result = STEP_COST
    for clock, partition in zip(plan.clocks, cells, strict=True):
        runs = np.ceil((len(partition.edges) - 1) / CELLS_IN_A_RUN)
        result += runs * (RUN_COST + ENTRY_COST * len(clock.entries) + PRODUCT_COST * len(clock.products))
    return float(result)


def cost_by_cells(plan: CellPlan, calendar: Calendar, cells: list[Partition], level: int) -> float:
    return len(calendar.steps) * level * step_cost(plan, cells)


def cost_over_all_cohorts(plan: CellPlan, cells: list[Partition], span: float, step: float) -> float:
    cost = COHORT_STEP_COST
    for clock, partition in zip(plan.clocks, cells, strict=True):
        oldest = partition.edges[-1] if np.isfinite(partition.edges[-1]) else partition.edges[-2] + CUTOFF * span
        cost += COHORT_COST * len(clock.densities.names) * oldest / step
    return float(span / step * cost)


def within_limits(plan: CellPlan, calendar: Calendar, cells: list[Partition], level: int) -> bool:
    steps, doubles = len(calendar.steps) * level, 0.0
    for clock, partition in zip(plan.clocks, cells, strict=True):
        widths = np.diff(partition.edges)
        cohorts = np.minimum(widths[np.isfinite(widths)], calendar.nodes[-1] * level) / calendar.nodes[-1] * steps
        doubles += max(cohorts.sum(), CELLS_IN_A_RUN * cohorts.max(initial=0)) * (
            4 * len(clock.densities.names) + len(clock.entries)
        )
    return (
        steps <= limits.TIME_STEPS
        and doubles <= limits.TABLE_VALUES
        and steps * step_cost(plan, cells) <= limits.COHORT_STEPS
    )
