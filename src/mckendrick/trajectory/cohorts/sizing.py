"""First guesses at the time step, the cohort widths, and the cutoff: the age at which an open cohort begins.

They come from the rates without infection, sampled along age. The controller corrects them, so they decide the cost
and guard against features that a coarse mesh would step over, but do not set the accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array, equal_rows
from ...lowering.states import Profiles, support, tail_shares
from ...model.expression import T, evaluate, node
from ...model.jumps import Jumps
from ...model.piecewise import Piecewise
from ...steady.walk_plan import matrix_entries
from .layout import Layout
from .passes import ClockPlan
from .plan import CohortPlan

SAMPLES = np.geomspace(1e-7, 1, 192)  # where the rates are sampled, as shares of the oldest age that anyone attains
INSIDE = 1 - 1e-9  # keeps the last sample off a pole at the end of a clock
FEWEST_STEPS, FEWEST_COHORTS = 8, 16  # over the span, and over the ages at which anyone lives
NEGLIGIBLE = 1e-4  # of rtol: the share of people whose age the first cutoff may misjudge
MANY_ALIVE = 1e-3  # a short stay narrows the cohorts only at ages that this share of newborns attains
MANY_OLDER = 1e-2  # a function's size is its largest at the ages that this share of people is above
LAYER = 4  # initial densities that vary within a stay over this limit the time step too
E_FOLDINGS = 40  # of survival until the first output, which leave nobody
PAST_LANDMARKS = 1.25  # a cutoff is at least this many times the age of the last jump or peak of a rate
EARLIEST_CUTOFF = 1 / 64  # of the age at which nobody is left, which bounds the doublings that correct it
CUTOFFS_PER_DOUBLING = 4  # to which they are rounded
RATE_BASE = 4  # the fastest rate is rounded up to a power of this, and is at least 1/(RATE_BASE*step)
HUGE, LARGEST_EXPONENT = 1e100, 700  # keep sums and exponentials of unbounded rates finite


class Sizes(NamedTuple):
    """For points that can share their meshes. The lists are by clock."""

    step: float
    fastest_rate: float  # of leaving a density, at any age that a newborn can live to
    widths: list[float]
    cutoffs: list[float]
    oldest: list[float]  # the age that nobody passes within the span, where a cutoff is exact


def first_sizes(
    plan: CohortPlan, values: Array, profiles: Profiles, layout: Layout, rtol: float
) -> list[tuple[Array, Sizes]]:
    """Groups of the points in `values`, with their sizes. Those are rounded to a few values, so groups are large."""
    equations, (start, stop) = plan.equations, layout.times[[0, -1]]
    scale = plan.form.time_jumps.scale(equations.known(values), start, stop, layout.time_jumps)
    step, fastest_rate = np.minimum((stop - start) / FEWEST_STEPS, scale) + np.zeros(len(values)), np.zeros(len(values))
    widths, cutoffs, oldest = [], [], []
    for clock, jumps, end in zip(plan.clocks, layout.age_jumps, layout.ends, strict=True):
        own = [profiles[name] for name in clock.clock.names if name in profiles]
        last = end if np.isfinite(end) else max([0, *(support(x, NEGLIGIBLE * rtol) for x in own)]) + stop - start
        ages = last * SAMPLES * INSIDE
        slowest, fastest = _rates_of_leaving(clock, values, ages)
        alive = np.exp(-np.minimum(np.cumsum(slowest * np.diff(ages, prepend=0), axis=1), LARGEST_EXPONENT))
        inhabited = cutoff = np.full(len(values), last)
        if np.isinf(end):
            # Those who start where nobody lasts until the first output matter only for the time that they do last.
            brief = np.maximum(slowest * layout.first_interval / E_FOLDINGS, 1)
            older = np.max([alive, *(tail_shares(x, ages) / brief for x in own)], axis=0) / (NEGLIGIBLE * rtol)
            inhabited, cutoff = _cutoffs(clock, values, jumps, last, ages, older)
        width, detail = _age_scales(clock, values, own, jumps, inhabited)
        # Cohorts wider than a stay in a compartment are accurate only if each moves on at every step.
        stay = 1 / np.maximum(np.where(alive > MANY_ALIVE, fastest, 0).max(axis=1), 1e-300)
        # Then they also get right the thin layers that a short stay leaves in the initial densities.
        step = np.minimum(np.minimum(step, width), np.where(detail < stay / LAYER, detail, np.inf))
        widths.append(_rounded(np.minimum(np.minimum(width, detail), stay) / 2))
        cutoffs.append(cutoff)
        oldest.append(float(last))
        arriving = np.column_stack([np.ones(len(values)), alive[:, :-1]]) > NEGLIGIBLE * rtol
        fastest_rate = np.maximum(fastest_rate, np.where(arriving, fastest, 0).max(axis=1))
    step = _rounded(step)
    fastest_rate = RATE_BASE ** np.ceil(np.log2(np.maximum(fastest_rate, 1 / RATE_BASE / step)) / np.log2(RATE_BASE))

    def sizes(i: int) -> Sizes:
        own_widths, own_cutoffs = ([float(x[i]) for x in by_clock] for by_clock in (widths, cutoffs))
        return Sizes(float(step[i]), float(fastest_rate[i]), own_widths, own_cutoffs, oldest)

    return [(same, sizes(same[0])) for same in equal_rows(np.column_stack([step, fastest_rate, *widths, *cutoffs]))]


def _rates_of_leaving(plan: ClockPlan, values: Array, ages: Array) -> tuple[Array, Array]:
    """At each point and age, without infection: the slowest rate out of a cycle, and the fastest out of a density."""
    clock, entries = plan.clock, matrix_entries(plan.clock)
    known = plan.form.equations.known(values, 1) | dict.fromkeys([*clock.drives, T], 0.0) | {clock.age: ages}
    block = np.searchsorted(clock.blocks, np.arange(len(clock.names)), side="right")
    leaving, fastest = np.zeros((len(values), len(clock.names), len(ages))), np.zeros((len(values), len(ages)))
    for (i, j), entry in zip(entries, evaluate(list(entries.values()), known), strict=True):
        entry = np.clip(np.nan_to_num(entry), -HUGE, HUGE)
        leaving[:, j] -= entry * (block[i] == block[j])
        fastest = np.maximum(fastest, -entry * (i == j))
    return np.clip(leaving.min(axis=1, initial=np.inf), 0, HUGE), fastest


def _cutoffs(
    plan: ClockPlan, values: Array, jumps: Array, last: float, ages: Array, older: Array
) -> tuple[Array, Array]:
    """On an unbounded clock: the age at which nobody is left, and the cutoff.

    `older` is the share of people above each of the `ages`, over the share that is negligible. If all integrals are
    linear, people of different ages can be merged as soon as the functions of age have stopped changing.
    """
    marks = plan.clock.jumps.locate(plan.form.equations.known(values), 0, np.full(len(values), last), landmarks=True)
    least = PAST_LANDMARKS * np.where(marks < last, marks, 0).max(axis=1, initial=jumps[jumps < last].max(initial=0))
    inhabited = _past(older, ages, least, last)
    if not plan.linear:
        return inhabited, np.full(len(values), last)
    changing = _still_to_change(plan, values, ages, older)
    return inhabited, _past(changing, ages, np.maximum(least, inhabited * EARLIEST_CUTOFF), inhabited)


def _age_scales(
    plan: ClockPlan, values: Array, profiles: list[Piecewise], jumps: Array, inhabited: Array
) -> tuple[Array, Array]:
    """The shortest spans of age over which the rates vary, and over which the initial densities do."""
    clock, (of_rates, of_densities) = plan.clock, np.empty((2, len(values)))
    densities = Jumps([node("table", clock.age, data=x) for x in profiles], clock.age)
    for same in equal_rows(inhabited[:, None]):
        far, known = inhabited[same[0]], plan.form.equations.known(values[same])
        of_rates[same] = np.minimum(clock.jumps.scale(known, 0, far, jumps[jumps < far]), far / FEWEST_COHORTS)
        of_densities[same] = densities.scale({}, 0, far, jumps[jumps < far])[0]
    return of_rates, of_densities


def _still_to_change(plan: ClockPlan, values: Array, ages: Array, older: Array) -> Array:
    """The relative change of the functions of age from each age on, weighted by the `older` people who feel it."""
    known = plan.form.equations.known(values, 1) | {plan.clock.age: ages}
    change = np.zeros(older.shape)
    for part in evaluate(plan.clock.jumps.parts, known):
        part = np.clip(np.nan_to_num(part), -HUGE, HUGE) + np.zeros(older.shape)
        size = np.where(older > MANY_OLDER * older[:, :1], np.abs(part), 0).max(axis=1, keepdims=True) + 1e-200
        change[:, :-1] = np.maximum(change[:, :-1], np.minimum(np.abs(np.diff(part)) / size, 1))
    return np.cumsum((change * older)[:, ::-1], axis=1)[:, ::-1]


def _past(measure: Array, ages: Array, least: Array | float, most: Array | float) -> Array:
    """The age after which `measure` stays below 1, rounded up."""
    last = np.where(measure > 1, np.arange(len(ages)), 0).max(axis=1)
    age = np.maximum(ages[np.minimum(last + 1, len(ages) - 1)], least)
    return np.minimum(2 ** (np.ceil(CUTOFFS_PER_DOUBLING * np.log2(age)) / CUTOFFS_PER_DOUBLING), most)


def _rounded(sizes: Array) -> Array:
    return 2 ** np.floor(np.log2(sizes))
