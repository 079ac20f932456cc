"""Time steps and cohort widths.

The error of the trapezoid rule expands in even powers of the step only if jumps lie on the lattice of steps and
cohorts. So a scheme takes as its unit the largest common measure of as many jumps as it can afford. The others get a
step or a cell boundary of their own, which leaves an irregular error of third order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...kernels.cohorts import interpolate
from ...lowering.program import rows
from ...model.piecewise import Piecewise
from .passes import CohortPlan

SLACK = 1e-9  # of a step: closer than this to the lattice is on it
QUANTUM = 32  # cohorts are padded to whole groups of the widest vectors
VECTOR = 8
E_FOLDINGS = 30  # leave nobody
OVERSHOOT = 3  # steps past a last output that is off the lattice
MOST_BLOCKS = 2048  # spans of time, in each of which a point has one length of step
MOST_SUBSTEPS = 1024  # time steps in the width of a cohort


class Scheme(NamedTuple):
    """The coarsest member of a family of meshes. Level k divides all its sizes by k."""

    step: float
    ratios: tuple[int, ...]  # time steps in the width of a cohort, for each clock
    ends: tuple[float, ...]  # finite, also where the clock is not
    aligned: bool  # whether all jumps are on the lattice
    regular: bool  # whether the output times are too


def _on_lattice(marks: Array, unit: float) -> Array:
    return np.abs(marks / unit - np.round(marks / unit)) <= SLACK + 1e-14 * np.abs(marks / unit)


def _common_unit(unit: float | None, marks: Array, smallest: float) -> float | None:
    """The largest measure of `unit` and of as many `marks` as leave it at least `smallest`."""
    marks = marks[marks >= smallest]
    for _ in range(24):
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


def _unit(marks: Array, outputs: Array, finest: float) -> float:
    """A measure of as many `marks` as cohorts of about the width `finest` can afford, and of all `outputs` or none."""
    # Round numbers come first: a lattice that holds one of them is likely to hold the others.
    digits = (~_on_lattice(marks * np.array([[1], [10], [100]]), 1)).sum(axis=0)
    unit = _common_unit(None, marks[np.argsort(digits, kind="stable")], finest / 4)
    shared = _common_unit(unit, outputs, finest / 2)
    if shared is not None and (unit is None or _on_lattice(outputs, shared).all()):
        return shared
    return unit or finest


class Layout(NamedTuple):
    """What a mesh has to respect."""

    times: Array  # of the outputs
    time_jumps: Array
    age_jumps: Sequence[Array]  # for each clock, with the jumps of the initial densities
    ends: Sequence[float]
    horizon: float  # the rates stay smooth from the last output until this time
    soonest: float  # the time from the start to the first output after it
    deadliest: float = 0.0  # the highest rate of leaving a density at any age that a newborn can reach

    def scheme(self, step: float, widths: Sequence[float], cuts: Sequence[float]) -> Scheme:
        """Steps no longer than `step`, and cohorts no wider than `widths` unless the steps are.

        The open cohort of an unbounded clock begins a few cohorts after its entry of `cuts`.
        """
        widths = [min(max(width, step), step * MOST_SUBSTEPS) for width in widths]
        changes, outputs = self.time_jumps - self.times[0], self.times[1:] - self.times[0]
        marks = [
            np.concatenate([jumps[jumps < cut], [end] if np.isfinite(end) else [], changes])
            for jumps, end, cut in zip(self.age_jumps, self.ends, cuts, strict=True)
        ]
        unit = _unit(np.concatenate(marks), outputs, min(widths))
        unit /= max(1, int(unit / max(widths) / 2))  # what remains is halved
        halvings = [max(0, math.ceil(math.log2(unit / size) - 1e-9)) for size in (step, *widths)]
        fine = unit / 2 ** halvings[0]
        ratios = [2 ** (halvings[0] - count) for count in halvings[1:]]
        for i, width in enumerate(widths):
            if width >= 4 * unit and width > min(widths):  # a slow clock need not share the lattice of a fast one
                own = np.array([_unit(marks[i], outputs, width)])
                most = max(1, min(int(width / unit), MOST_SUBSTEPS // ratios[i]))
                ratios[i] *= next((k for k in range(most, most // 4, -1) if _on_lattice(own, k * unit)[0]), most)
        ends = tuple(
            end if np.isfinite(end) else (math.ceil(cut / (fine * ratio)) + 3) * fine * ratio
            for end, cut, ratio in zip(self.ends, cuts, ratios, strict=True)
        )
        aligned = all(_on_lattice(x, fine * ratio).all() for x, ratio in zip(marks, ratios, strict=True))
        regular = aligned and all(_on_lattice(outputs, fine * ratio).all() for ratio in ratios)
        return Scheme(fine, tuple(ratios), ends, aligned, regular)


class Grid:
    """The cohorts of one clock, and the shape of their tables."""

    def __init__(self, plan: CohortPlan, layout: Layout, scheme: Scheme, index: int, mesh: Mesh) -> None:
        position, step, ratio, jumps = mesh.position, mesh.step, scheme.ratios[index], layout.age_jumps[index]
        self.width, self.last, end = step * ratio, -1, scheme.ends[index]
        if np.isinf(layout.ends[index]):
            self.last = round(end / self.width)  # the open cohort, which keeps everyone who gets that old
            end = (self.last + 2) * self.width
        self.end = end
        # Under the trapezoid rule the rate 2/step empties a cohort at once, and a rate r far above it only at the rate
        # 4/(r*step**2). The ceiling rises with each level, so that any harm it does shows in the estimate of the error.
        longest = step * min(scheme.ratios)
        emptying = max(2 / longest, 4 * layout.soonest / (E_FOLDINGS * longest**2))
        self.ceiling = max(emptying, layout.deadliest * mesh.level)
        self.count = _padded(end / self.width + 3, QUANTUM)
        turn = np.mod(position, ratio)
        phases, phase = np.unique(np.where(turn == 0, ratio, turn), return_inverse=True)
        self.phases, self.phase = phases * step, phase.astype(np.intc)
        self.shifts = ((turn == 0) & (np.diff(position, append=position[-1]) > 0)).astype(np.uint8)
        graded = self.width * 0.25 ** np.arange(12, 0, -1)  # for a singular derivative at age 0, as in Weibull rates
        cuts = np.append(jumps[jumps < end - SLACK * self.width], graded)
        order = np.argsort(cuts)
        self.cuts, self.jumps = cuts[order], (order < len(cuts) - len(graded)).astype(np.uint8)
        windows, lengths = [], []
        unit = QUANTUM if len(plan.passes[0].rows.rows) else VECTOR  # rows take whole groups from a window
        for offset, bands in plan.partitions:
            edges = np.minimum(np.append(plan.edges[offset : offset + bands], end), end) / self.width
            first = np.maximum(np.floor(edges[:-1]) - 2, 0) // unit * unit
            last = np.minimum(np.ceil((edges[1:] + 3) / unit) * unit, self.count)
            last[-1] = self.count
            windows.append(np.column_stack([first, last - first, np.cumsum(last - first) - (last - first)]))
            lengths.append(int((last - first).sum()))
        self.windows = rows(np.concatenate(windows).tolist() if windows else [], 3)
        offsets = np.cumsum([0] + [VECTOR + (self.count if part < 0 else lengths[part]) for part in plan.kinds[:, 1]])
        self.tables, self.stride = np.column_stack([plan.kinds, offsets[:-1]]).astype(np.intc), int(offsets[-1])

    def populate(self, profiles: Sequence[Sequence[Piecewise]]) -> Array:
        """The people of each density in each cohort, at the first time. A density is the sum of its `profiles`."""
        count = self.last + 1 if self.last >= 0 else math.ceil(self.end / self.width - SLACK)
        edges, result = np.minimum(np.arange(count + 1) * self.width, self.end), np.zeros((len(profiles), self.count))
        for row, parts in zip(result, profiles, strict=True):
            for profile in parts:
                edges[-1] = max(profile.edges[-2], self.end) if self.last >= 0 else edges[-1]
                row[:count] += np.maximum(np.nan_to_num(profile.integrals(edges)), 0)
        inside = (edges[-1] - edges[-2]) / self.width
        if self.last < 0 and inside < 1 - SLACK:  # the tables cut a density that goes on smoothly past the end
            mean = result[:, count - 1] / inside
            slope = (mean - result[:, count - 2]) * 2 / (1 + inside) * (count > 1)
            beyond = mean[:, None] + slope[:, None] * (np.array([1, 3]) - inside) / 2
            result[:, count - 1 : count + 1] = np.maximum(beyond, 0)
        return result


def _padded(count: float, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple


def demands(layout: Layout, scheme: Scheme, level: int, plans: Sequence[CohortPlan]) -> tuple[float, float, float]:
    """The time steps, the updates of one compartment in one cohort, and the doubles that a level needs."""
    steps = (layout.times[-1] - layout.times[0]) / scheme.step * level + 2 * level * len(layout.time_jumps)
    work = memory = 0.0
    for plan, ratio, end in zip(plans, scheme.ratios, scheme.ends, strict=True):
        cohorts = end / (scheme.step * ratio) * level
        phases = min(ratio, steps) + 1 + (0 if scheme.aligned else 2 * level * len(layout.time_jumps))
        work += steps * cohorts * len(plan.members)
        windows = 2 * QUANTUM * plan.partitions[:, 1].max(initial=0)
        memory += (cohorts + windows) * phases * len(plan.kinds) + 4 * cohorts * len(plan.members)
    return steps, work, memory


def within_limits(layout: Layout, scheme: Scheme, level: int, plans: Sequence[CohortPlan]) -> bool:
    steps, work, memory = demands(layout, scheme, level, plans)
    return steps <= limits.TIME_STEPS and work <= limits.COHORT_STEPS and memory <= limits.TABLE_VALUES


class Mesh:
    """The nodes in time of one level, as cext/cohorts/stepper.pxi takes them. A jump is two nodes at one time."""

    def __init__(self, layout: Layout, scheme: Scheme, level: int, plans: Sequence[CohortPlan]) -> None:
        self.level, self.step, self.start = level, scheme.step / level, float(layout.times[0])
        self.walls = np.unique(self._positions(np.concatenate([layout.times[[0, -1]], layout.time_jumps])))
        if self.walls[-1] % 1 and self.walls[-1] - self.walls[-2] >= 2 * level:
            # A last step of another length would leave an irregular error, so run on and interpolate.
            beyond = np.floor(min(self.walls[-1] + OVERSHOOT, (layout.horizon - self.start) / self.step))
            self.walls[-1] = max(self.walls[-1], beyond)
        self.position = self._nodes(level, min(scheme.ratios))
        self.halves = np.concatenate([[0], np.diff(self.position), [0]]) * self.step / 2
        self.times = self.start + self.position * self.step
        # At a jump, each of the two nodes looks a hair's breadth to its own side.
        hair = 2 * SLACK * self.step + 1e-13 * np.abs(layout.times).max()
        if len(layout.time_jumps) or plans[0].form.equations.forced:
            side = (self.halves[:-1] == 0) * 1.0 - (self.halves[1:] == 0)
            self.times += side * hair
        self.grids = [Grid(plan, layout, scheme, index, self) for index, plan in enumerate(plans)]
        self.wanted = self._positions(layout.times)
        self._plan_outputs(self.wanted)
        born = (layout.times[-1] - self.start) / scheme.step / min(scheme.ratios)  # cohorts, on level 1
        self._plan_blocks(level * min(scheme.ratios), math.ceil(born / MOST_BLOCKS))

    def _positions(self, times: Array) -> Array:
        position = (times - self.start) / self.step
        slack = SLACK + 4e-16 * np.abs(times).max() / self.step
        return np.where(np.abs(position - np.round(position)) <= slack, np.round(position), position)

    def _nodes(self, level: int, ratio: int) -> Array:
        lattice = np.arange(math.floor(self.walls[-1]) + 1.0)
        low, high = self.walls[:-1], self.walls[1:]
        short = (high - low < 2 * level) & ((low % 1 != 0) | (high % 1 != 0))  # such as a campaign of a few days
        inner = low[short, None] + (high - low)[short, None] * np.arange(1, 2 * level) / (2 * level)
        inner = np.where(np.abs(inner - np.round(inner)) < 1e-6, np.round(inner), inner)
        segment = np.minimum(np.searchsorted(self.walls, lattice, side="right"), len(low)) - 1
        nodes = np.unique(
            np.concatenate([lattice[~short[segment] | (lattice % ratio == 0)], inner.ravel(), self.walls])
        )
        steps = np.diff(nodes)
        # After a sliver of a step, the next Z is formed anew: extending it would magnify rounding errors.
        twice = np.union1d(self.walls[1:-1], nodes[1:-1][steps[1:] > 20 * steps[:-1]])
        return np.sort(np.concatenate([nodes, twice]))

    def _plan_outputs(self, wanted: Array) -> None:
        position = self.position
        node = np.searchsorted(position, wanted, side="right") - 1  # at a jump, the node after it
        self.between = np.flatnonzero(position[node] != wanted)
        needed = np.zeros(len(position), bool)
        needed[node[position[node] == wanted]] = True
        if self.between.size:
            gaps = np.diff(position, prepend=-1, append=position[-1] + 1)
            on_wall = np.isin(position, self.walls)
            crowded = (gaps[:-1] < 0.2 * gaps[1:]) | ((gaps[1:] < 0.2 * gaps[:-1]) & np.roll(on_wall, -1))
            usable = np.flatnonzero(on_wall | ~crowded)  # nodes that nearly coincide would make a poor stencil
            self.targets = wanted[self.between]
            segment = np.searchsorted(self.walls, self.targets) - 1
            at = position[usable]
            first = np.searchsorted(at, self.walls[segment], side="right") - 1
            last = np.searchsorted(at, self.walls[segment + 1])
            before = np.searchsorted(at, self.targets, side="right") - 1
            places = np.column_stack([np.maximum(first, before - 6), before, np.minimum(last, before + 7)])
            covered = np.zeros(len(usable) + 1, int)
            np.add.at(covered, places[:, 0], 1)
            np.add.at(covered, places[:, 2] + 1, -1)
            covered = np.cumsum(covered[:-1]) > 0
            self.stencil, self.places = usable[covered], (np.cumsum(covered) - 1)[places]
            needed[self.stencil] = True
        self.records = np.where(needed, np.cumsum(needed) - 1, -1).astype(np.intc)
        self.recorded, self.outputs = int(needed.sum()), self.records[node]

    def _plan_blocks(self, length: int, merged: int) -> None:
        """Blocks of `merged` times `length` steps.

        Nodes may be left out of a block that is `free`: its walls and records all lie at multiples of `length`.
        """
        block, offset = (self.position // (length * merged)).astype(np.intc), self.position % length
        whole = np.bincount(block, offset != 0) == (length - 1) * merged
        pinned = (offset != 0) & ((self.records >= 0) | (offset % 1 != 0) | (self.halves[1:] == 0))
        self.free = whole & (np.bincount(block, pinned) == 0)
        self.free[-1] = False
        self.blocks = np.where(self.free[block], block, np.intc(-1))

    def at_outputs(self, recorded: Array) -> Array:
        """Values at the output times, from those at the recorded nodes on the last axis."""
        result = recorded[..., self.outputs]
        if self.between.size:
            flat = np.ascontiguousarray(recorded.reshape(-1, self.recorded)[:, self.records[self.stencil]])
            values = interpolate(self.position[self.stencil], flat, self.targets, self.places)
            result[..., self.between] = values.reshape(*recorded.shape[:-1], -1)
        return result
