"""Event location: one point on one mesh, with the crossings of its switches.

With its switches held the model is smooth, and so is each guard as a function of the length of a trapezoid step. If a
step ends with a negative guard, the length at which the first guard vanishes is found by regula falsi with the
Illinois rule. The run goes that far, changes the mode, and restarts. Each mesh so has crossing times of its own, wrong
in second order like the rest of its solution, and extrapolation removes and estimates both errors together.

The parts of a step on either side of a crossing are divided further. A part that lies within one step of every mesh
would otherwise have the same error on all, which no comparison of them would show. On level k, a part that is s steps
long becomes PARTS*sqrt(s*k) steps. For a given duration s grows as k, so that number does too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import EventStepper
from .held import FREE, Places
from .mesh import Mesh

RESOLUTION = 1e-11  # of a step: crossings are located no more finely, since the tables of a sliver lose their digits
PARTS = 2  # steps into which a whole step of level 1 is divided beside a crossing
MOST_TRIALS = 100  # for one crossing; bisection alone would need 37
BURST = 16  # successive crossings of one switch, by whose duration its pace is judged
CHATTER = 1e-3  # of a step: a burst as short as this is sliding
QUICKENING_BURSTS = 6  # and so are this many, each shorter than the one before,
QUICKENING = 4  # if the first is this many times as long as the last
LOW, HIGH = -1, 1  # the ends of a bracket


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


class EventLocator:
    """A run of a `kernel` that has begun. It notes the `crossings`, and `samples` beside them."""

    def __init__(self, kernel: EventStepper, mesh: Mesh, places: Places, kinks: Array) -> None:
        self.kernel, self.mesh, self.places, self.kinks = kernel, mesh, places, kinks
        self.modes = np.full(places.switches, FREE)
        self.crossings: list[Crossing] = []
        self.samples: list[Sample] = []
        self._arc = -1
        self._crossed_at: list[list[float]] = [[] for _ in kinks]

    def complete(self) -> None:
        """Go to the end of the mesh, or raise `Unsolved` or `Sliding`."""
        kernel = self.kernel
        self._restart()
        self._hold_as_compared(self.modes == FREE)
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

    def _hold_as_compared(self, free: Array) -> None:
        """Hold the switches that are `free` at the values of their comparisons."""
        self.modes[free] = self.kernel.records[self.places.tests][free]
        self._restart()

    def _clearances(self, records: Array) -> Array:
        """The guards plus their deadbands: negative past a crossing, and infinite where a guard has no value."""
        clearances = records[self.places.guards] + self.kernel.deadbands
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
            self._hold_as_compared(self.modes == FREE)

    def _parts(self, end: float) -> list[float]:
        """The ends of equal steps from here to `end`, from last to first; none if that is no distance."""
        start = self.kernel.position
        count = math.ceil(PARTS * math.sqrt((end - start) * self.mesh.level))
        return [end - (end - start) * i / count for i in range(count)]

    def _locate(self, high: float, beyond: Array | None) -> float:
        """The end of a step that just passes the first crossing, or that just fails. One to `high` does either.

        If the steps past a crossing fail, the end of one whose guard is within its deadband.
        """
        low, before = self.kernel.position, self._clearances(self.kernel.records)
        resolution, moved = max(RESOLUTION, 4 * np.spacing(high)), 0
        weights = {LOW: 1.0, HIGH: 1.0}  # the Illinois rule halves the value at an end that stays twice in a row
        for _ in range(MOST_TRIALS):
            if high - low < 2 * resolution or (beyond is not None and (beyond >= -self.kernel.deadbands).all()):
                break
            share = 0.5
            if beyond is not None:
                with np.errstate(all="ignore"):  # aim at clearances between -deadband and 0
                    above, below = before + self.kernel.deadbands / 2, beyond + self.kernel.deadbands / 2
                    shares = (weights[LOW] * above / (weights[LOW] * above - weights[HIGH] * below))[below < 0]
                share = float(shares.min()) if np.isfinite(shares).all() and np.isfinite(below.min()) else 0.5
            middle = min(max(low + share * (high - low), low + resolution), high - resolution)
            found = self._try(middle)
            side = LOW if found is not None and found.min() >= 0 else HIGH
            if found is not None and side == LOW:
                low, before = middle, found
                if beyond is None and self._in_deadband(self.kernel.trial).any():
                    return low
            else:
                high, beyond = middle, found
            weights[side], weights[-side], moved = 1.0, weights[-side] / (2 if side == moved else 1), side
        return high

    def _in_deadband(self, records: Array) -> Array:
        """The switches whose guards have fallen into their deadbands since the accepted state."""
        guards = records[self.places.guards]
        return (guards <= self.kernel.deadbands) & (self.kernel.records[self.places.guards] > self.kernel.deadbands)

    def _cross(self, root: float) -> None:
        """Step to `root` and change the modes."""
        kernel = self.kernel
        if kernel.attempt(root):
            arrived = self._in_deadband(kernel.trial) & (self._clearances(kernel.trial).min() >= 0)
            kernel.accept()
            self._sample()
            for switch in np.flatnonzero(arrived)[:1].tolist():  # the new guard starts negative by up to this
                kernel.least_deadbands[switch] = kernel.deadbands[switch]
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
        self._hold_as_compared(self.modes == FREE)
        changed = np.flatnonzero(self.modes != held).tolist()
        if not changed:
            raise Unsolved
        for switch in changed:
            self._note(switch)
        self._begin_arc()

    def _settle(self) -> None:
        """Change the modes of crossed switches, one at a time, since each may move the guards of the others."""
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
