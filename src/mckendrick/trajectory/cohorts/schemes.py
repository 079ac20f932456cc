"""The choice of a time step and of cohort widths, and what a mesh costs.

The error of the trapezoid rule expands in even powers of the step only if every jump lies on the lattice of steps and
cohorts. So a scheme takes as its unit the largest common measure of as many jumps as it can afford. The others get a
node of their own, or a correction within their cohort, which leaves an irregular error of third order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from .layout import Layout
from .passes import ClockPlan

SLACK = 1e-9  # of a step: closer than this to the lattice is on it
ROUNDING = 1e-14  # and so is this share of the distance from the start
MOST_MARKS = 24  # jumps that a unit is tried against, since a life table has a hundred
JUMP_REFINEMENT = 4  # a unit may be this many times smaller than the cohorts need, to hold the jumps,
OUTPUT_REFINEMENT = 2  # or this many to hold the outputs, which can also be interpolated
MOST_SUBSTEPS = 1024  # time steps in the width of a cohort; each needs tables of its own
SLOW_CLOCK = 4  # cohorts this many units wide get a lattice of their own, and may shrink as much to fit it
SPARE_COHORTS = 3  # between a cutoff and the open cohort, so that a jump at the cutoff has neighbours
GROUP_SIZE = 32  # doubles in a group of the widest SIMD vectors. Cohorts are padded to it on every processor.
STATE_ARRAYS = 4  # that a stepper keeps for each density, at most


class Scheme(NamedTuple):
    """The coarsest member of a family of meshes. Level k divides all its sizes by k."""

    step: float
    ratios: tuple[int, ...]  # time steps in the width of a cohort, for each clock
    ends: tuple[float, ...]  # finite, also where the clock is not
    aligned: bool  # whether all jumps are on the lattice
    regular: bool  # whether the output times are too


def scheme_for(layout: Layout, step: float, widths: Sequence[float], cutoffs: Sequence[float]) -> Scheme:
    """Steps no longer than `step`, and cohorts no wider than `widths` unless the steps are.

    The open cohort of an unbounded clock begins just after its entry of `cutoffs`.
    """
    widths = [min(max(width, step), step * MOST_SUBSTEPS) for width in widths]
    changes, outputs = layout.time_jumps - layout.times[0], layout.times[1:] - layout.times[0]
    marks = [
        np.concatenate([jumps[jumps < cutoff], [end] if np.isfinite(end) else [], changes])
        for jumps, end, cutoff in zip(layout.age_jumps, layout.ends, cutoffs, strict=True)
    ]
    unit = _unit(np.concatenate(marks), outputs, min(widths))
    unit /= max(1, int(unit / max(widths) / 2))  # what remains is halved
    for_step, *for_widths = (max(0, math.ceil(math.log2(unit / size) - SLACK)) for size in (step, *widths))
    fine, ratios = unit / 2**for_step, [2 ** (for_step - halvings) for halvings in for_widths]
    for i, width in enumerate(widths):
        if width >= SLOW_CLOCK * unit and width > min(widths):
            own = np.array([_unit(marks[i], outputs, width)])
            most = max(1, min(int(width / unit), MOST_SUBSTEPS // ratios[i]))
            ratios[i] *= next((k for k in range(most, most // SLOW_CLOCK, -1) if _on_lattice(own, k * unit)[0]), most)
    ends = tuple(
        end if np.isfinite(end) else (math.ceil(cutoff / (fine * ratio)) + SPARE_COHORTS) * fine * ratio
        for end, cutoff, ratio in zip(layout.ends, cutoffs, ratios, strict=True)
    )
    aligned = all(_on_lattice(x, fine * ratio).all() for x, ratio in zip(marks, ratios, strict=True))
    regular = aligned and all(_on_lattice(outputs, fine * ratio).all() for ratio in ratios)
    return Scheme(fine, tuple(ratios), ends, aligned, regular)


def _on_lattice(marks: Array, unit: float) -> Array:
    return np.abs(marks / unit - np.round(marks / unit)) <= SLACK + ROUNDING * np.abs(marks / unit)


def _unit(marks: Array, outputs: Array, finest: float) -> float:
    """A measure of as many `marks` as cohorts of about the width `finest` can afford, and of all `outputs` or none."""
    # Round numbers come first: a lattice that holds one of them is likely to hold the others.
    decimals = (~_on_lattice(marks * np.array([[1], [10], [100]]), 1)).sum(axis=0)
    unit = _common_unit(None, marks[np.argsort(decimals, kind="stable")], finest / JUMP_REFINEMENT)
    shared = _common_unit(unit, outputs, finest / OUTPUT_REFINEMENT)
    if shared is not None and (unit is None or _on_lattice(outputs, shared).all()):
        return shared
    return unit or finest


def _common_unit(unit: float | None, marks: Array, smallest: float) -> float | None:
    """The largest measure of `unit` and of as many `marks` as leave it at least `smallest`."""
    marks = marks[marks >= smallest]
    for _ in range(MOST_MARKS):
        marks = marks if unit is None else marks[~_on_lattice(marks, unit)]
        if not marks.size:
            break
        if unit is None:
            unit = float(marks[0])
        else:
            finer = unit / Fraction(marks[0] / unit).limit_denominator(max(int(unit / smallest), 1)).denominator
            unit = finer if _on_lattice(marks[:1], finer)[0] else unit
        marks = marks[1:]
    return unit


class Cost(NamedTuple):
    """Of one point on one mesh."""

    steps: float
    work: float  # updates of one density in one cohort
    memory: float  # doubles

    @property
    def within_limits(self) -> bool:
        return (
            self.steps <= limits.TIME_STEPS and self.work <= limits.COHORT_STEPS and self.memory <= limits.TABLE_VALUES
        )


def cost_of(layout: Layout, scheme: Scheme, level: int, plans: Sequence[ClockPlan]) -> Cost:
    at_jumps = 2 * level * len(layout.time_jumps)  # further nodes, at most
    steps = (layout.times[-1] - layout.times[0]) / scheme.step * level + at_jumps
    work = memory = 0.0
    for plan, ratio, end in zip(plans, scheme.ratios, scheme.ends, strict=True):
        cohorts = end / (scheme.step * ratio) * level
        phases = min(ratio, steps) + 1 + (0 if scheme.aligned else at_jumps)
        work += steps * cohorts * len(plan.members)
        overlap = 2 * GROUP_SIZE * max(map(len, plan.first_band), default=0)  # of the windows of the bands
        memory += (cohorts + overlap) * phases * len(plan.tables) + STATE_ARRAYS * cohorts * len(plan.members)
    return Cost(steps, work, memory)
