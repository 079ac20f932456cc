"""First guesses at the time step, the cohort widths and the age at which an unbounded clock gets its open cohort."""

from __future__ import annotations

import numpy as np

from ...arrays import Array, equal_rows
from ...lowering.states import Profiles, support, tail_shares
from ...model.expression import T, evaluate, node
from ...model.jumps import Jumps
from ...steady.walk_plan import matrix_entries
from ..plan import TrajectoryPlan
from .mesh import Layout
from .passes import CohortPlan

NEGLIGIBLE = 1e-4  # of rtol: the share of people whose age the first cut of an unbounded clock may misjudge
_AGES = np.geomspace(1e-7, 1, 192)  # where the rates are sampled, as shares of the oldest age that anyone reaches


def first_sizes(plan: TrajectoryPlan, values: Array, profiles: Profiles, layout: Layout, rtol: float) -> Array:
    """For each point: the time step, the fastest rate, and for each clock the widest cohort, a cut and the exact cut.

    All are rounded to a few values, so that points share meshes.
    """
    equations, (start, stop) = plan.equations, layout.times[[0, -1]]
    scale = plan.form.time_jumps.scale(equations.known(values), start, stop, layout.time_jumps)
    step, columns = np.minimum((stop - start) / 8, scale) + np.zeros(len(values)), []
    deadliest = np.zeros(len(values))
    for cohorts, jumps, end in zip(plan.clocks, layout.age_jumps, layout.ends, strict=True):
        clock = cohorts.clock
        own = [profiles[name] for name in clock.names if name in profiles]
        exact = end if np.isfinite(end) else max([0, *(support(x, NEGLIGIBLE * rtol) for x in own)]) + stop - start
        ages = exact * _AGES * (1 - 1e-9)
        slowest, fastest = _rates_of_leaving(cohorts, values, ages)
        alive = np.exp(-np.minimum(np.cumsum(slowest * np.diff(ages, prepend=0), axis=1), 700))
        reach = cut = np.full(len(values), exact)
        if np.isinf(end):
            # Those who start where nobody lasts until the first output matter only for the time that they do last.
            brief = np.maximum(slowest * layout.soonest / 40, 1)
            older = np.max([alive, *(tail_shares(x, ages) / brief for x in own)], axis=0) / (NEGLIGIBLE * rtol)
            marks = clock.jumps.locate(equations.known(values), 0, reach, landmarks=True)
            least = 1.25 * np.where(marks < exact, marks, 0).max(axis=1, initial=jumps[jumps < exact].max(initial=0))
            reach = _past(older, ages, least, exact)
            if cohorts.linear:
                cut = _past(_still_to_change(cohorts, values, ages, older), ages, np.maximum(least, reach / 64), reach)
        width, detail = np.empty((2, len(values)))
        tables = Jumps([node("table", clock.age, data=x) for x in own], clock.age)
        for same in equal_rows(reach[:, None]):
            far = reach[same[0]]
            width[same] = np.minimum(
                clock.jumps.scale(equations.known(values[same]), 0, far, jumps[jumps < far]), far / 16
            )
            detail[same] = tables.scale({}, 0, far, jumps[jumps < far])[0]
        # Cohorts wider than a stay in a compartment are accurate only if each moves on at every step.
        stay = 1 / np.maximum(np.where(alive > 1e-3, fastest, 0).max(axis=1), 1e-300)
        # Then they also get right the thin layers that a short stay leaves in the initial densities.
        step = np.minimum(np.minimum(step, width), np.where(detail < stay / 4, detail, np.inf))
        columns += [_rounded(np.minimum(np.minimum(width, detail), stay) / 2), cut, np.full(len(values), exact)]
        arriving = np.column_stack([np.ones(len(values)), alive[:, :-1]]) > NEGLIGIBLE * rtol
        deadliest = np.maximum(deadliest, np.where(arriving, fastest, 0).max(axis=1))
    deadliest = 4 ** np.ceil(np.log2(np.maximum(deadliest, 0.25 / _rounded(step))) / 2)
    return np.column_stack([_rounded(step), deadliest, *columns])


def _rates_of_leaving(cohorts: CohortPlan, values: Array, ages: Array) -> tuple[Array, Array]:
    """At each point and age, without infection: the slowest rate out of a cycle, and the fastest out of a density."""
    clock, entries = cohorts.clock, matrix_entries(cohorts.clock)
    known = cohorts.form.equations.known(values, 1) | dict.fromkeys([*clock.drives, T], 0.0) | {clock.age: ages}
    block = np.searchsorted(clock.blocks, np.arange(len(clock.names)), side="right")
    leaving, fastest = np.zeros((len(values), len(clock.names), len(ages))), np.zeros((len(values), len(ages)))
    for (i, j), entry in zip(entries, evaluate(list(entries.values()), known), strict=True):
        entry = np.clip(np.nan_to_num(entry), -1e100, 1e100)
        leaving[:, j] -= entry * (block[i] == block[j])
        fastest = np.maximum(fastest, -entry * (i == j))
    return np.clip(leaving.min(axis=1, initial=np.inf), 0, 1e100), fastest


def _still_to_change(cohorts: CohortPlan, values: Array, ages: Array, older: Array) -> Array:
    """The relative change of the functions of age from each age on, weighted by the `older` people who feel it."""
    known = cohorts.form.equations.known(values, 1) | {cohorts.clock.age: ages}
    change = np.zeros(older.shape)
    for part in evaluate(cohorts.clock.jumps.parts, known):
        part = np.clip(np.nan_to_num(part), -1e100, 1e100) + np.zeros(older.shape)
        size = np.where(older > 1e-2 * older[:, :1], np.abs(part), 0).max(axis=1, keepdims=True) + 1e-200
        change[:, :-1] = np.maximum(change[:, :-1], np.minimum(np.abs(np.diff(part)) / size, 1))
    return np.cumsum((change * older)[:, ::-1], axis=1)[:, ::-1]


def _past(measure: Array, ages: Array, least: Array | float, most: Array | float) -> Array:
    """The age after which `measure` stays below 1, rounded up."""
    last = np.where(measure > 1, np.arange(len(ages)), 0).max(axis=1)
    age = np.maximum(ages[np.minimum(last + 1, len(ages) - 1)], least)
    return np.minimum(2 ** (np.ceil(4 * np.log2(age)) / 4), most)


def _rounded(sizes: Array) -> Array:
    return 2 ** np.floor(np.log2(sizes))
