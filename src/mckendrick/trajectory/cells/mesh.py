"""One level of a calendar as the kernel takes it: nodes in time, and the cohorts of each cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...kernels.cells import CELLS_IN_A_RUN, NODE, RUN, STENCIL, interpolate
from ...lowering.states import Profiles
from .calendar import Calendar, nearest
from .partition import Partition
from .plan import CellPlan, ClockPlan

HAIR = 4  # in slacks: each half of a restart takes the rates this far to its own side
SLIVER = 20  # a step this many times the one before begins with a restart, since extending would magnify rounding
TRACE = 1e-100  # of a passing cohort is left in a cell that may be empty
STENCIL_SIZE = 10  # nodes


class Mesh:
    """Level `level` of a `calendar`: each of its steps is divided into so many."""

    def __init__(
        self, plan: CellPlan, calendar: Calendar, cells: Sequence[Partition], level: int, times: Array, fronts: bool
    ) -> None:
        self.slack, self.hair, self.trace = calendar.slack, HAIR * calendar.slack, TRACE * fronts
        inner = calendar.nodes[:-1, None] + calendar.steps[:, None] * (np.arange(level) / level)
        self.offsets, self.steps = np.append(inner, calendar.nodes[-1]), np.repeat(calendar.steps / level, level)
        self.nodes = np.zeros(len(self.offsets), NODE)
        self.nodes["time"], self.nodes["half"][:-1] = calendar.start + self.offsets, self.steps / 2
        slivers = 1 + np.flatnonzero(calendar.steps[1:] > SLIVER * calendar.steps[:-1])
        restarts = np.append(calendar.restarts, slivers)
        self.nodes["restarts"][level * restarts] = 1
        self.grids = [Grid(clock, part, self) for clock, part in zip(plan.clocks, cells, strict=True)]
        self.crossings = any(x.watched.size for x in cells)
        self._plan_outputs(times - calendar.start, level * np.union1d(calendar.breaks, restarts))

    def _plan_outputs(self, wanted: Array, breaks: Array) -> None:
        """A restart has a place among the records for each side, and any other node one."""
        count, restarts = len(self.offsets), self.nodes["restarts"].astype(bool)
        closest = nearest(self.offsets, wanted)
        at_node = (np.abs(self.offsets[closest] - wanted) <= self.slack) & (not self.crossings)
        self.between, self.targets = np.flatnonzero(~at_node), wanted[~at_node]
        # An output at a break belongs to the segment before it, which matters only to the densities.
        segment = np.clip(np.searchsorted(self.offsets[breaks], self.targets - self.slack), 1, len(breaks) - 1)
        low, high = breaks[segment - 1] + self.crossings, breaks[segment]
        size = np.minimum(high - low + 1, STENCIL_SIZE)
        low = np.clip(np.searchsorted(self.offsets, self.targets) - size // 2, low, high + 1 - size)
        high = low + size - 1
        needed = np.cumsum(np.bincount(low, minlength=count + 1) - np.bincount(high + 1, minlength=count + 1))[:-1] > 0
        needed[closest[at_node]] = True
        has_before, has_after = needed & restarts, needed.copy()
        has_before[0] = has_after[-1] = False
        last = np.cumsum(has_before.astype(int) + has_after) - 1  # the last place of each node
        first = last - (has_before & has_after)
        self.nodes["record_before"], self.nodes["record_after"] = (
            np.where(has_before, first, -1),
            np.where(has_after, last, -1),
        )
        self.places, self.outputs = int(last[-1]) + 1, last[closest].clip(0)
        self.stencils = np.empty(len(low), STENCIL)
        self.stencils["first"], self.stencils["count"] = last[low], size
        self.recorded = np.repeat(np.arange(count), has_before.astype(int) + has_after)  # the node of each place

    def at_outputs(self, recorded: Array) -> Array:
        """Values at the output times, from those at the recorded places on the last axis."""
        result = recorded[..., self.outputs]
        if self.between.size:
            result[..., self.between] = self._interpolated(self.offsets[self.recorded], recorded)
        return result

    def densities(self, crossed: Array) -> Array:
        """At the output times, from the cohorts that crossed an edge in the step before each recorded node."""
        steps = self.steps[self.recorded - 1]
        return self._interpolated(self.offsets[self.recorded] - steps / 2, crossed / steps)

    def _interpolated(self, times: Array, values: Array) -> Array:
        flat = np.ascontiguousarray(values.reshape(-1, self.places))
        return interpolate(times, flat, self.targets, self.stencils).reshape(*values.shape[:-1], len(self.targets))


class Grid:
    """The cells of one clock, in runs of equally many cohorts. A run fills a vector, with spare lanes at its end."""

    def __init__(self, plan: ClockPlan, partition: Partition, mesh: Mesh) -> None:
        self.plan, self.mesh, self.partition, self.edges = plan, mesh, partition, partition.edges
        widths, middles = np.diff(self.edges), partition.middles
        closed = np.isfinite(widths)
        self.cohorts = np.where(closed, nearest(mesh.offsets, np.minimum(widths, mesh.offsets[-1])), 0)
        starts = np.flatnonzero(np.diff(self.cohorts, prepend=-1))
        lane = (np.arange(len(widths)) - np.repeat(starts, np.diff(starts, append=len(widths)))) % CELLS_IN_A_RUN
        heads = np.flatnonzero(lane == 0)
        self.runs = np.empty(len(heads), RUN)
        self.runs["cells"], self.runs["cohorts"] = np.diff(heads, append=len(widths)), self.cohorts[heads]
        position = (np.cumsum(lane == 0) - 1) * CELLS_IN_A_RUN + lane
        size = len(heads) * CELLS_IN_A_RUN
        cell = np.searchsorted(position, np.arange(size + 1), side="right") - 1  # a spare lane is like the cell before
        used = position[cell] == np.arange(size + 1)
        self.geometry = np.array(
            [
                middles[cell],
                np.where(used, widths[cell], 0),
                np.arange(size + 1) == 0,
                *partition.deaths_and_weights[:, cell],
            ],
            float,
        )
        places = np.append(position, size).astype(np.intc)
        self.band_starts = [places[np.append(np.searchsorted(middles, x.edges), len(middles))] for x in plan.matrices]
        self.watched = np.append(-1, position)[np.searchsorted(middles, partition.watched)].astype(np.intc)

    def populate(self, profiles: Profiles) -> Array:
        """[density, cohort] at the start. Each cell has those who never leave it, and then its cohorts by age."""
        counts, offsets = self.cohorts + 1, self.mesh.offsets
        ends = np.cumsum(counts)
        remaining = np.repeat(ends, counts) - np.arange(ends[-1])  # steps until the cohort has left
        ages = np.repeat(self.edges[1:], counts) - offsets[np.minimum(remaining, len(offsets) - 1)]
        ages[ends - counts] = self.edges[:-1]
        whole = np.diff(self.edges) <= offsets[-1] + self.mesh.slack
        ages[(ends - counts + 1)[whole]] = self.edges[:-1][whole]
        ages, result = np.append(ages, self.edges[-1]), np.zeros((len(self.plan.densities.names), ends[-1]))
        for row, name in zip(result, self.plan.densities.names, strict=True):
            if name in profiles:
                if np.isinf(self.edges[-1]):
                    ages[-1] = max(profiles[name].edges[-2], ages[-2])
                np.fmax(profiles[name].integrals(ages, self.mesh.slack), 0, out=row)
        return result * self.partition.scaling(ages, counts) if self.partition.hazard is not None else result
