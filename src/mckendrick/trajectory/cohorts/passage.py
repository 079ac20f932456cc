"""One point on one mesh, with the crossings of its switches located.

With its switches held the model is smooth, and so is each margin as a function of the length of a trapezoid step. If a
step ends with a negative margin, the length at which the first margin vanishes is found by regula falsi with the
Illinois rule. The run goes that far, changes the mode, and restarts. Each mesh so has crossing times of its own, wrong
in second order like the rest of its solution, and extrapolation removes and estimates both errors together.

The parts of a step on either side of a crossing are divided further. A part that lies within one step of every mesh
would otherwise have the same error on all, which no comparison of them would show. One that is s steps long on level k
becomes about 2*sqrt(s*k) steps, which for a given duration is in proportion to k.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import EventStepper
from .held import FREE, Columns
from .mesh import Mesh

RESOLUTION = 1e-11  # of a step: crossings are located no more finely, since the tables of a sliver lose their digits
MOST_TRIALS = 100  # for one crossing; bisection alone would need 37
BURST = 16  # successive crossings of one switch, by whose duration its pace is judged
CHATTER = 1e-3  # of a step: a burst as short as this is sliding
QUICKENING_BURSTS = 6  # and so are this many, each shorter than the one before,
QUICKENING = 4  # if the first is this many times as long as the last


class Crossing(NamedTuple):
    position: float  # in steps from the start
    switch: int
    mode: float  # after it


class Sample(NamedTuple):
    """The records at one position, on the smooth arc that begins at the last restart."""

    arc: int
    position: float
    records: Array


class Unsolved(Exception):
    """The equations of a step have no finite solution that can be found."""


class Sliding(Exception):
    """Both sides of a switch drive the solution back to it."""

    def __init__(self, switch: int) -> None:
        self.switch = switch


class Passage:
    """A run of a `kernel` that has begun. It notes the `crossings`, and `samples` beside them."""

    def __init__(self, kernel: EventStepper, mesh: Mesh, columns: Columns, kinks: Array) -> None:
        self.kernel, self.mesh, self.columns, self.kinks = kernel, mesh, columns, kinks
        self.modes = np.full(columns.switches, FREE)
        self.crossings: list[Crossing] = []
        self.samples: list[Sample] = []
        self._arc = -1
        self._crossed_at: list[list[float]] = [[] for _ in kinks]

    def complete(self) -> None:
        """Go to the end of the mesh, or raise `Unsolved` or `Sliding`."""
        kernel = self.kernel
        self._restart()
        self._take_up(self.modes == FREE)
        self._begin_arc()
        while not kernel.march():
            self._sample()
            if kernel.coming() == kernel.position:
                kernel.pass_jump()
                self._restart()
                self._settle()
            else:
                self._split_step(kernel.coming())
        self._sample()

    def _sample(self) -> None:
        self.samples.append(Sample(self._arc, self.kernel.position, self.kernel.records.copy()))

    def _begin_arc(self) -> None:
        self._arc += 1
        self._sample()

    def _restart(self) -> None:
        self.kernel.hold(self.modes)
        if not self.kernel.restart():
            raise Unsolved

    def _take_up(self, free: Array) -> None:
        """Hold the switches that are `free` at the values of their comparisons."""
        self.modes[free] = self.kernel.records[self.columns.tests][free]
        self._restart()

    def _clearances(self, records: Array) -> Array:
        """The margins with their bands: negative where a switch has been crossed, and infinite where there is none."""
        clearances = records[self.columns.margins] + self.kernel.bands
        return np.where(np.isnan(clearances), np.inf, clearances)

    def _try(self, position: float) -> Array | None:
        """The clearances after a step to `position`, if it can be taken."""
        return self._clearances(self.kernel.trial) if self.kernel.attempt(position) else None

    def _split_step(self, end: float) -> None:
        """Take one step of the mesh in parts."""
        kernel, stops, divided = self.kernel, [end], False
        while stops:
            clearances = self._try(stops[-1])
            if clearances is not None and clearances.min() >= 0:
                kernel.accept()
                self._sample()
                stops.pop()
                continue
            root = self._locate(stops[-1], clearances)
            if not divided and (parts := self._parts(root)[1:]):
                stops, divided = stops + parts, True
                continue
            self._cross(root)
            stops, divided = self._parts(end), False
        if (self.modes == FREE).any():
            self._take_up(self.modes == FREE)

    def _parts(self, end: float) -> list[float]:
        """The ends of equal steps from here to `end`, from last to first; none if that is no distance."""
        start = self.kernel.position
        count = math.ceil(2 * math.sqrt((end - start) * self.mesh.level))
        return [end - (end - start) * i / count for i in range(count)]

    def _locate(self, high: float, beyond: Array | None) -> float:
        """The end of a step that just passes the first crossing, or that just fails. One to `high` does either.

        If the steps past a crossing fail, the end of one that all but reaches it.
        """
        low, before = self.kernel.position, self._clearances(self.kernel.records)
        resolution, moved = max(RESOLUTION, 4 * np.spacing(high)), 0
        weights = {-1: 1.0, 1: 1.0}  # of the values at the lower and the upper end
        for _ in range(MOST_TRIALS):
            if high - low < 2 * resolution or (beyond is not None and (beyond >= -self.kernel.bands).all()):
                break
            share = 0.5
            if beyond is not None:
                with np.errstate(all="ignore"):  # aim at the middle of what is close enough
                    above, below = before + self.kernel.bands / 2, beyond + self.kernel.bands / 2
                    shares = (weights[-1] * above / (weights[-1] * above - weights[1] * below))[below < 0]
                share = float(shares.min()) if np.isfinite(shares).all() and np.isfinite(below.min()) else 0.5
            middle = min(max(low + share * (high - low), low + resolution), high - resolution)
            found = self._try(middle)
            side = -1 if found is not None and found.min() >= 0 else 1
            if found is not None and side < 0:
                low, before = middle, found
                if beyond is None and self._all_but_reached(self.kernel.trial).any():
                    return low
            else:
                high, beyond = middle, found
            weights[side], weights[-side], moved = 1.0, weights[-side] / (2 if side == moved else 1), side
        return high

    def _all_but_reached(self, records: Array) -> Array:
        """The switches whose margins have fallen into their bands since the accepted state."""
        margins = records[self.columns.margins]
        return (margins <= self.kernel.bands) & (self.kernel.records[self.columns.margins] > self.kernel.bands)

    def _cross(self, root: float) -> None:
        """Step to `root` and change the modes."""
        kernel = self.kernel
        if kernel.attempt(root):
            reached = self._all_but_reached(kernel.trial) & (self._clearances(kernel.trial).min() >= 0)
            kernel.accept()
            self._sample()
            for switch in np.flatnonzero(reached)[:1].tolist():  # the band must go on covering what is left
                kernel.least_bands[switch] = kernel.bands[switch]
                self._change(switch)
            self._settle()
            return
        # A held rate may have no value past its switch, as in sqrt(max(x, 0)), even at the start of the step.
        held, self.modes = self.modes, np.full(len(self.modes), FREE)
        kernel.hold(self.modes)
        if not kernel.attempt(root):
            raise Unsolved
        kernel.accept()
        self._sample()
        self._take_up(self.modes == FREE)
        changed = np.flatnonzero(self.modes != held).tolist()
        if not changed:
            raise Unsolved
        for switch in changed:
            self._note(switch)
        self._begin_arc()

    def _settle(self) -> None:
        """Change the modes of crossed switches, one at a time, since each may move the margins of the others."""
        while (crossed := np.flatnonzero(self._clearances(self.kernel.records) < 0)).size:
            self._change(int(crossed[0]))
        self._begin_arc()

    def _change(self, switch: int) -> None:
        self.modes[switch] = 1 - self.modes[switch]
        self._note(switch)
        self._restart()

    def _note(self, switch: int) -> None:
        """Record a crossing. A kink that chatters has rates that agree on both sides, and is free for this step."""
        positions = self._crossed_at[switch]
        positions.append(self.kernel.position)
        self.crossings.append(Crossing(self.kernel.position, switch, self.modes[switch]))
        bursts = -np.diff(positions[: -2 - BURST * QUICKENING_BURSTS : -BURST])  # the latest first
        if self.kinks[switch]:
            if bursts.size and bursts[0] < 1:
                self.modes[switch] = FREE
            return
        quickens = len(bursts) == QUICKENING_BURSTS and (np.diff(bursts) > 0).all()
        if bursts.size and (bursts[0] < CHATTER or (quickens and bursts[-1] > QUICKENING * bursts[0])):
            raise Sliding(switch)
