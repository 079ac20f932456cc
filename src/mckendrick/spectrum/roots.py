"""The rightmost characteristic roots, with none left out between them.

The search alternates two things on a vertical line: it counts the roots right of the line (winding.py), and it looks
for roots from the samples of that count (muller.py). If the count equals the number of roots known there, the set is
complete up to the line, and the next line lies left of the next few roots. If the count is higher, the next line
bisects the strip that holds what is missing.

The number of roots that is asked for only says when to stop, and has no part in choosing lines or starts. So a search
for more roots repeats that for fewer and then goes on, and cannot lose any.

Arrays of roots have a row for each point, rightmost first and padded with NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .characteristic import ACCURATE, Characteristic
from .muller import SAME, new_roots, ranks
from .winding import BUDGET, Count, count_roots, selected

# Where lines go. Distances are in base frequencies.
ESSENTIAL_MARGIN = 0.02  # of the essential bound: no line goes closer, since the integrals over age diverge there
AHEAD = 3  # roots that one line aims to add, once the verdict is settled; before that, one
SAME_REAL_PART = 1e-3  # roots that are closer in their real parts are passed together, as no line would fit between
RELATIVE_GAP = 1e-4  # far from zero, this share of a root's real part is added to the gap that a line may keep from it
JITTER = 0.1  # varies the place of a line from one to the next, in case the last was on a root
LEFTWARD = 3  # a line is at most this many times as far left as the last complete one, plus this: cost rises steeply
RIGHTWARD = 8  # the same for the move to the right, while no line is complete

# What they may cost, in `Characteristic.work`. Far to the left there are roots without end, at ever higher frequencies.
MOST_LINES = 60
TOTAL_BUDGET = 2 * BUDGET
LATER_BUDGET, LATER_FACTOR = (
    BUDGET / 30,
    50,
)  # all lines after the first get the larger of this, and this times its work
WORK_GROWTH, FREQUENCY_GROWTH = 20, 5  # a line may need so many times the work and the top frequency of an earlier one
SPARE_BUDGET = 1e5  # for the roots that do not bear on the verdict
SPARE_LINES = 12  # each line is charged at least this share of it, for the fixed cost of its calls
NOISY_BUDGET = 4 * SPARE_BUDGET  # what is left to spend once a line has met rounding noise

# Left of zero, rounding errors in f grow like exp(-Re λ * the longest delay).
NOISE_PROBES = 4  # samples at which f is evaluated twice. The line is noisy if half of them differ
NOISE_OFFSET, NOISE_LEVEL = 1e-14, 1e-4  # by this relative change of λ, and by more than this in f
NOISE_MARGIN = 0.1  # of the real part of a noisy line: the search ends when it is complete to within this


class Rightmost(NamedTuple):
    roots: Array
    complete: Array  # every root right of this is among them


def in_order(*parts: Array) -> Array:
    """Arrays of roots as one."""
    roots = np.hstack(parts)
    roots = np.take_along_axis(roots, np.lexsort((-roots.imag, -roots.real), axis=1), axis=1)
    return roots[:, : (~np.isnan(roots)).sum(axis=1).max(initial=0)]


def _real_parts(roots: Array) -> Array:
    """In falling order, where a pair counts once. Each row ends with at least one -inf."""
    upper = in_order(np.where(roots.imag >= 0, roots, np.nan))
    return np.column_stack([np.fmax(upper.real, -np.inf), np.full(len(roots), -np.inf)])


def _noisy(f: Characteristic, points: Array, real: Array, count: Count, asked: Array) -> Array:
    """Which of the lines `asked` have no value, or too much rounding noise where their samples are densest."""
    line, frequency, logarithm = selected(count.samples, asked[count.samples.line])
    void = np.bincount(line, np.isnan(logarithm), len(points)) > 0
    width = np.where(np.diff(line, append=-1) == 0, np.diff(frequency, append=0), np.inf)
    chosen = np.flatnonzero((ranks(line, width) < NOISE_PROBES) & ~void[line])
    if not chosen.size:
        return void
    line, shifts = line[chosen], real[line[chosen]] + 1j * frequency[chosen]
    twice = f(np.tile(points[line], 2), np.append(shifts, shifts * (1 + NOISE_OFFSET)), ACCURATE)
    here, beside = np.split(twice.logarithm, 2)
    differs = ~(np.abs(np.expm1(here - beside)) < NOISE_LEVEL)
    return void | (np.bincount(line, differs, len(points)) >= NOISE_PROBES / 2)


class RootSearch:
    """The search at each point for the rightmost of the roots of `f` and `others`. It can be resumed.

    With `unstable`, all unstable roots and the rightmost one are needed, and the rest only if they come cheap.
    """

    def __init__(self, f: Characteristic, others: Array, unstable: bool) -> None:
        self.f, self.others, self.unstable, size = f, others, unstable, len(f)
        self.roots = np.empty((size, 0), complex)  # those of `f` that are known
        self.left_limit = f.essential_bound * (1 + ESSENTIAL_MARGIN * np.sign(f.essential_bound))
        self.real = np.maximum(self.left_limit, 0)  # of the current line
        self.lines = np.zeros(size, int)  # how many have been counted
        self.aim = np.ones(size, int)  # how many roots the current line is meant to have on its right
        self.complete = np.full(size, np.inf)  # every root right of this is known
        self.incomplete = np.full(size, -np.inf)  # a line that counted more roots than are known, or was abandoned
        self.expected = np.zeros(size)  # its count, or NaN
        self.noisy = np.full(size, -np.inf)  # a line on which f is rounding noise
        self.decided = np.zeros(size, bool)  # whether the roots that `unstable` needs are known
        self.most_work = f.work + TOTAL_BUDGET
        self.line_work, self.line_frequency = np.zeros(size), np.zeros(size)  # the limits for the next line

    @np.errstate(all="ignore")
    def find(self, wanted: int) -> Rightmost:
        """Go on until enough roots of `f` are known to tell the `wanted` rightmost, or the work allowed is spent."""
        if not self.lines.any():
            self._examine(np.arange(len(self.f)), first=True)
        while (active := self._unfinished(wanted)).size:
            self._move(active)
            self._examine(active, first=False)
        certain = np.where(self.roots.real > self.complete[:, None], self.roots, np.nan)
        return Rightmost(in_order(certain), self.complete.copy())

    def _right_of(self, real: Array) -> Array:
        return (self.roots.real > real[:, None]).sum(axis=1)

    def _goal(self, wanted: Array | int) -> Array:
        """How far left the roots must be known."""
        parts = _real_parts(in_order(self.roots, self.others))
        goal = parts[np.arange(len(parts)), np.minimum(wanted, parts.shape[1]) - 1]
        return np.minimum(goal, 1e-300) if self.unstable else goal  # which a complete line at 0 is left of

    def _unfinished(self, wanted: int) -> Array:
        room = (self.f.work < self.most_work) & (self.complete - self.incomplete > SAME * self.f.base)
        room &= (self.complete > (1 - NOISE_MARGIN) * self.noisy) & (self.lines < MOST_LINES)
        return np.flatnonzero(room & (self.complete >= self._goal(wanted)) & (self.complete > -np.inf))

    def _examine(self, active: Array, first: bool) -> None:
        """Count on the current lines, and search from their samples."""
        f, real, before = self.f, self.real[active], self.f.work[active]
        work, highest = (BUDGET, np.inf) if first else (self.line_work[active], self.line_frequency[active])
        count = count_roots(f, active, real, np.minimum(self.most_work[active] - before, work), highest)
        failed = np.isnan(count.number) & (count.clearance == 0)
        for limit, earned in (
            (self.line_work, WORK_GROWTH * (f.work[active] - before)),
            (self.line_frequency, FREQUENCY_GROWTH * count.top),
        ):  # a limit that was too small doubles
            limit[active] = np.where(failed, 2 * limit[active], np.maximum(limit[active], earned))

        missing = count.number - self._right_of(self.real)[active]
        enough = (missing == 0) & (self._goal(self.aim)[active] > real)
        tries = np.where(enough | failed, 0, self.aim[active] + 1 + np.fmax(missing, 0) // 2)
        new = new_roots(f, active, real, count, self.roots[active], tries, self.left_limit[active])
        added = np.full((len(f), new.shape[1]), np.nan, complex)
        added[active] = np.where(new.real < self.complete[active, None], new, np.nan)
        self.roots = in_order(self.roots, added)
        if first:
            later = np.where(failed, 0, np.maximum(LATER_BUDGET, LATER_FACTOR * (f.work - before)))
            self.most_work = np.minimum(self.most_work, f.work + later)
        self._compare(active, count, new)
        self.lines[active] += 1
        if self.unstable:
            newly = active[(~self.decided & (self.complete < self._goal(1)))[active]]
            self.most_work[newly], self.decided[newly] = f.work[newly] + SPARE_BUDGET, True
            self.most_work[active] -= self.decided[active] * SPARE_BUDGET / SPARE_LINES

    def _compare(self, active: Array, count: Count, new: Array) -> None:
        """Mark each current line as complete, incomplete or noisy. `new` has the roots just found from it."""
        f, real = self.f, self.real[active]
        agrees = count.number == self._right_of(self.real)[active]
        short = (count.clearance == 0) & ~agrees
        noisy = _noisy(f, active, real, count, short & (real < 0) & np.isnan(new).all(axis=1))
        self.noisy[active[noisy]] = real[noisy]
        self.most_work[active[noisy]] = np.minimum(self.most_work, f.work + NOISY_BUDGET)[active[noisy]]
        self.complete[active[agrees]] = real[agrees]
        self.incomplete[active[short]], self.expected[active[short]] = real[short], count.number[short]
        filled = np.isfinite(self.incomplete) & (self._right_of(self.incomplete) == self.expected)
        self.complete[filled], self.incomplete[filled] = self.incomplete[filled], -np.inf
        self.complete[self.complete <= self.left_limit] = -np.inf

    def _move(self, active: Array) -> None:
        """Choose the next lines: just left of the next roots, or towards those that are missing."""
        complete = self.complete
        passed = (_real_parts(in_order(self.roots, self.others)) > complete[:, None]).sum(axis=1)
        self.aim = passed + np.where(self.decided, AHEAD, 1)
        target = self._left_of_aim()

        # A line that was abandoned for its cost gets another chance, now that the limits have grown.
        again = np.isnan(self.expected) & (self.real == complete) & (self.incomplete > self.noisy)
        target = np.where(again, np.maximum(target, self.incomplete), target)
        self.incomplete[active] = np.where(again, self.noisy, self.incomplete)[active]

        incomplete = self.incomplete
        between = np.where(np.isinf(complete), RIGHTWARD * (incomplete + self.f.base), (incomplete + complete) / 2)
        # A line just right of one that counted too many would do so again, unless a known root lies between them.
        promising = (target > between) | (self._right_of(target) < self._right_of(incomplete))
        promising |= np.isnan(self.expected) | np.isinf(incomplete) | np.isinf(complete)
        self.real[active] = np.where((target > incomplete) & promising, target, between)[active]

    def _left_of_aim(self) -> Array:
        """Real parts about half way from the root that is aimed at to the next, and within a base frequency of it."""
        base, complete, turn, goal = self.f.base, self.complete, self.lines - 1, self._goal(self.aim)
        last = np.fmin.reduce(self.roots.real, axis=1, initial=np.inf)
        goal = np.where(last < complete, np.maximum(goal, last), goal)  # first make sure of what has been found
        beyond = np.where(self.roots.real < (goal - SAME_REAL_PART * base)[:, None], self.roots.real, -np.inf)
        gap = np.fmin(goal - beyond.max(axis=1, initial=-np.inf), base + RELATIVE_GAP * np.abs(goal))
        target = goal - (0.5 + JITTER * np.sin(turn)) * gap
        furthest = LEFTWARD * np.minimum(complete, 0) - (LEFTWARD + JITTER * turn) * base
        return np.maximum(np.maximum(target, furthest), self.left_limit)
