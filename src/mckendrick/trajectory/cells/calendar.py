"""The coarsest mesh in time, on which every step carries exactly one cohort across every edge.

A cohort that enters a cell in one step must leave it in one step, so the mesh repeats with a *period* that divides the
width of every cell that people pass through. Within the period the steps may be of any length. So each date gets a
node, with its copies in all other periods, and so does each time at which a jump in the initial densities reaches an
edge. The segments between these nodes are divided evenly, which keeps the error an expansion in even powers.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...arrays import Array

ROUNDING = 2e-14  # of the largest time or age: marks as close as this are one
SHORTEST = 0.1  # of that slack over rtol: between closer jumps, rounding would change how long a rate acts
MOST_PARTS = 20_000  # periods in the narrowest cell
MOST_PAIRS = 4_000_000  # of edges with jumps, or of segments with intervals between jumps
NODES_AT_OUTPUTS = 2.5  # outputs get nodes unless that takes this many times the steps that interpolation needs
LOOSE = 5e-5  # above this rtol, interpolation costs no further level, and they get nodes only if that is free
FEWEST_TO_INTERPOLATE = 2  # steps in a segment, so that the finer levels have a polynomial of high degree


class Ages(NamedTuple):
    """What one clock asks of the mesh."""

    edges: Array  # of the cells, from 0 to the end, which may be infinite
    jumps: Array  # of the initial densities
    fronts: Array  # those at which people give way to nobody: a ratio of two integrals can jump when one passes an edge


class Calendar(NamedTuple):
    """Times are counted from the start."""

    start: float
    nodes: Array
    steps: Array  # exactly equal within a segment
    restarts: Array  # the nodes at which rates may jump, with the first and the last
    breaks: Array  # those at which the solution may have a kink
    slack: float

    def halved(self) -> Calendar:
        nodes = np.append(np.column_stack([self.nodes[:-1], self.nodes[:-1] + self.steps / 2]), self.nodes[-1])
        return Calendar(self.start, nodes, np.repeat(self.steps / 2, 2), 2 * self.restarts, 2 * self.breaks, self.slack)


class Dates:
    """The marks that a mesh must hold. `period` is None if no mesh can."""

    def __init__(self, times: Array, jumps: Array, clocks: Sequence[Ages], rtol: float) -> None:
        self.start, self.span = float(times[0]), float(times[-1] - times[0])
        self.outputs, self.jumps = times - self.start, np.concatenate([[0], jumps - self.start, [self.span]])
        finite = [x.edges[np.isfinite(x.edges)] for x in clocks]
        self.slack = ROUNDING * max(np.abs(times).max(), self.span, *(edges[-1] for edges in finite))
        self.period, self.dearest_nodes = None, 1 if rtol > LOOSE else NODES_AT_OUTPUTS
        if np.diff(self.jumps).min() < SHORTEST * self.slack / rtol:
            return
        if sum(len(edges) * (len(edges) + len(x.jumps)) for edges, x in zip(finite, clocks, strict=True)) > MOST_PAIRS:
            return
        marks, self.restarts = [self.jumps], self.jumps
        for edges, clock in zip(finite, clocks, strict=True):
            marks.append(self._crossings(edges, np.append(edges, clock.jumps)))
            self.restarts = np.append(self.restarts, self._crossings(edges, clock.fronts))
        self.marks = distinct(np.concatenate(marks), self.slack)
        widths = np.concatenate([np.diff(edges) for edges in finite])
        lengths = widths[widths < self.span - self.slack]
        self.period = common_measure(lengths, self.slack) if lengths.size else self.span

    def _crossings(self, edges: Array, ages: Array) -> Array:
        """The times at which those who start at the `ages` reach the `edges`."""
        times = np.subtract.outer(edges, ages).ravel()
        return times[(times > 0) & (times < self.span)]

    def calendar(self, longest: Array, interpolated: bool, most: float) -> Calendar | None:
        """Steps up to `longest` in each interval between jumps; None if that takes more than `most` of them.

        Outputs get nodes of their own if that is cheap, unless they must be `interpolated`.
        """
        period = self.period
        assert period is not None
        sparse = self._segments(self.marks, period)
        counts = self._counts(sparse, longest, period)
        segments = self._segments(np.append(self.marks, self.outputs), period)
        if len(segments) > len(sparse) or interpolated:
            dense, counts = self._counts(segments, longest, period), np.maximum(counts, FEWEST_TO_INTERPOLATE)
            if interpolated or dense.sum() > self.dearest_nodes * counts.sum():
                segments = sparse
            else:
                counts = dense
        periods = int(np.ceil((self.span - self.slack) / period))
        if periods * counts.sum() > most:
            return None
        lengths = np.repeat(_equalised(np.diff(segments) / counts, self.slack / counts), counts)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        nodes = np.append(
            period * np.arange(periods)[:, None] + (np.repeat(segments[:-1], counts) + within * lengths),
            periods * period,
        )
        last = nearest(nodes, self.span)
        nodes, steps = np.append(nodes[:last], self.span), np.tile(lengths, periods)[:last]
        restarts = np.unique(nearest(nodes, self.restarts))
        return Calendar(self.start, nodes, steps, restarts, np.unique(nearest(nodes, self._breaks(period))), self.slack)

    def _breaks(self, period: float) -> Array:
        """A jump in a rate leaves a kink where each edge is at that time, which travels on to the other edges."""
        copies = period * np.arange(np.ceil(self.span / period))[:, None] + self._segments(self.marks, period)
        return np.minimum(copies.ravel(), self.span)

    def _segments(self, marks: Array, period: float) -> Array:
        """The `marks` within one period, with both its ends."""
        phases = np.mod(marks, period)
        phases = phases[(phases > self.slack) & (phases < period - self.slack)]
        return np.concatenate([[0], distinct(phases, self.slack), [period]])

    def _counts(self, segments: Array, longest: Array, period: float) -> Array:
        """The steps in each segment: as many as any interval that holds a copy of it needs."""
        step = longest.min()
        if step < longest.max() and len(segments) * len(longest) <= MOST_PAIRS:
            copies = np.floor((self.jumps[:, None] - (segments[:-1] + segments[1:]) / 2) / period)
            step = np.where(np.diff(copies, axis=0) > 0, longest[:, None], longest.max()).min(axis=0)
        return np.ceil(np.minimum(np.diff(segments) / step * (1 - 1e-9), 2.0**31)).astype(int)


def distinct(x: Array, slack: float) -> Array:
    """In increasing order, without those within `slack` of the one before."""
    x = np.sort(x)
    return x[np.diff(x, prepend=-np.inf) > slack]


def nearest(nodes: Array, x: Array | float) -> Array:
    """The place of the nearest of the increasing `nodes`."""
    after = np.clip(np.searchsorted(nodes, x), 1, len(nodes) - 1)
    return np.asarray(after - (x - nodes[after - 1] < nodes[after] - x))


def _equalised(steps: Array, slack: Array) -> Array:
    """Steps that differ only by rounding, as between evenly spaced outputs, become one length."""
    return np.full(len(steps), steps.mean()) if np.ptp(steps) <= 2 * slack.min() else steps


def common_measure(lengths: Array, slack: float) -> float | None:
    """The largest length of which all the `lengths` are multiples."""
    lengths, parts = distinct(lengths, slack), 1  # the latter of the shortest
    while True:
        multiples = np.round(lengths / lengths[0] * parts)
        unit = float(multiples @ lengths / (multiples @ multiples))  # by least squares, since all are rounded
        misses = np.abs(lengths - multiples * lengths[0] / parts) > slack * (1 + lengths / lengths[0])
        if not misses.any():
            return unit if (np.abs(lengths - multiples * unit) <= slack).all() else None
        ratio = Fraction(lengths[misses][0] / lengths[0] * parts).limit_denominator(max(MOST_PARTS // parts, 1))
        if ratio.denominator == 1:
            return None
        parts *= ratio.denominator
