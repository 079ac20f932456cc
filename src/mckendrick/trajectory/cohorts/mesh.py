"""The nodes in time of one level of a scheme, and the way from them to the output times.

A node's position is its time in steps from the start. The nodes are the whole numbers, and the *breakpoints*: the
start, the end and the jumps in time. A jump is two nodes at one position, with a restart between them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import MOST_STEP_GROWTH, interpolate
from .grid import Grid
from .layout import Layout
from .passes import ClockPlan
from .schemes import SLACK, Scheme
from .stencils import CROWDED, stencils

OVERSHOOT = 3  # steps past a last output that is off the lattice, so that its stencil is nearly centred
MOST_BLOCKS = 2048  # spans of time, in each of which a point has one length of step; each point keeps a stride for each
SHORT = 2  # steps of level 1. An interval off the lattice that is shorter is divided into as many, to refine with them.
SNAP = 1e-6  # of a step: a node of such an interval moves this far to the lattice, rather than leave a sliver
TIME_ROUNDING = 4e-16  # of the latest time: what rounding leaves in a difference of times
TO_THE_SIDE = 1e-13  # of the latest time: clears the rounding of a condition such as t < 48.1


class Mesh:
    """cext/cohorts/cohorts.pxd documents the arrays that the steppers read, under `Trapezoid`."""

    def __init__(self, layout: Layout, scheme: Scheme, level: int, plans: Sequence[ClockPlan]) -> None:
        self.level, self.step, self.start = level, scheme.step / level, float(layout.times[0])
        breaks = np.unique(self._positions_of(np.concatenate([layout.times[[0, -1]], layout.time_jumps])))
        if breaks[-1] % 1 and breaks[-1] - breaks[-2] >= SHORT * level:
            # A last step of another length would leave an irregular error, so run on and interpolate.
            beyond = np.floor(min(breaks[-1] + OVERSHOOT, (layout.horizon - self.start) / self.step))
            breaks[-1] = max(breaks[-1], beyond)
        self.breakpoints, self.positions = breaks, _nodes(breaks, SHORT * level, min(scheme.ratios))
        self.halves = np.concatenate([[0], np.diff(self.positions), [0]]) * self.step / 2
        self.times = self.start + self.positions * self.step
        if len(layout.time_jumps) or plans[0].form.equations.forced:
            # Each of the two nodes of a jump evaluates the rates slightly to its own side.
            side = (self.halves[:-1] == 0) * 1.0 - (self.halves[1:] == 0)
            self.times += side * (2 * SLACK * self.step + TO_THE_SIDE * np.abs(layout.times).max())
        self.grids = [Grid(plan, layout, scheme, index, level, self.positions) for index, plan in enumerate(plans)]
        self.outputs = self._positions_of(layout.times)
        self._plan_records()
        born = (layout.times[-1] - self.start) / scheme.step / min(scheme.ratios)  # cohorts, on level 1
        self._plan_blocks(level * min(scheme.ratios), math.ceil(born / MOST_BLOCKS))

    def _positions_of(self, times: Array) -> Array:
        position = (times - self.start) / self.step
        slack = SLACK + TIME_ROUNDING * np.abs(times).max() / self.step
        return np.where(np.abs(position - np.round(position)) <= slack, np.round(position), position)

    def _plan_records(self) -> None:
        """Choose the nodes to record: those at an output time, and those in the stencil of one between nodes."""
        node = np.searchsorted(self.positions, self.outputs, side="right") - 1  # at a jump, the node after it
        on_node = self.positions[node] == self.outputs
        self._between, needed = np.flatnonzero(~on_node), np.zeros(len(self.positions), bool)
        needed[node[on_node]] = True
        if self._between.size:
            self._plan_stencils(self.outputs[self._between])
            needed[self._stencil_nodes] = True
        self.record_of = np.where(needed, np.cumsum(needed) - 1, -1).astype(np.intc)
        self.recorded, self._output_records = int(needed.sum()), self.record_of[node]

    def _plan_stencils(self, targets: Array) -> None:
        gaps = np.diff(self.positions, prepend=-1, append=self.positions[-1] + 1)
        at_break = np.isin(self.positions, self.breakpoints)
        crowded = (gaps[:-1] < CROWDED * gaps[1:]) | ((gaps[1:] < CROWDED * gaps[:-1]) & np.roll(at_break, -1))
        usable = np.flatnonzero(at_break | ~crowded)
        at, segment = self.positions[usable], np.searchsorted(self.breakpoints, targets) - 1
        found = stencils(
            before=np.searchsorted(at, targets, side="right") - 1,
            first=np.searchsorted(at, self.breakpoints[segment], side="right") - 1,
            last=np.searchsorted(at, self.breakpoints[segment + 1]),
        )
        opened = np.zeros(len(usable) + 1, int)
        np.add.at(opened, found["first"], 1)
        np.add.at(opened, found["last"] + 1, -1)
        covered = np.cumsum(opened[:-1]) > 0
        renumbered = np.cumsum(covered) - 1
        self._stencil_nodes = usable[covered]
        self._stencils = stencils(*(renumbered[found[field]] for field in ("before", "first", "last")))

    def _plan_blocks(self, length: int, merged: int) -> None:
        """Blocks of `merged` times `length` steps.

        A point may leave out nodes of a `free` block: one whose breakpoints and records are at multiples of `length`.
        """
        block, offset = (self.positions // (length * merged)).astype(np.intc), self.positions % length
        whole = np.bincount(block, offset != 0) == (length - 1) * merged
        pinned = (offset != 0) & ((self.record_of >= 0) | (offset % 1 != 0) | (self.halves[1:] == 0))
        self.free = whole & (np.bincount(block, pinned) == 0)
        self.free[-1] = False
        self.block_of = np.where(self.free[block], block, np.intc(-1))

    def at_outputs(self, recorded: Array) -> Array:
        """Values at the output times, from those at the recorded nodes on the last axis."""
        result = recorded[..., self._output_records]
        if self._between.size:
            nodes = self._stencil_nodes
            series = np.ascontiguousarray(recorded.reshape(-1, self.recorded)[:, self.record_of[nodes]])
            values = interpolate(self.positions[nodes], series, self.outputs[self._between], self._stencils)
            result[..., self._between] = values.reshape(*recorded.shape[:-1], -1)
        return result


def _nodes(breakpoints: Array, parts: int, ratio: int) -> Array:
    """The positions. A short interval, such as a campaign, is cut into `parts`, and where a new cohort begins."""
    lattice = np.arange(math.floor(breakpoints[-1]) + 1.0)
    low, high = breakpoints[:-1], breakpoints[1:]
    short = (high - low < parts) & ((low % 1 != 0) | (high % 1 != 0))
    inner = low[short, None] + (high - low)[short, None] * np.arange(1, parts) / parts
    inner = np.where(np.abs(inner - np.round(inner)) < SNAP, np.round(inner), inner)
    segment = np.minimum(np.searchsorted(breakpoints, lattice, side="right"), len(low)) - 1
    nodes = np.unique(np.concatenate([lattice[~short[segment] | (lattice % ratio == 0)], inner.ravel(), breakpoints]))
    steps = np.diff(nodes)
    # After a sliver of a step comes a restart too: extending its Z would magnify rounding errors.
    twice = np.union1d(breakpoints[1:-1], nodes[1:-1][steps[1:] > MOST_STEP_GROWTH * steps[:-1]])
    return np.sort(np.concatenate([nodes, twice]))
