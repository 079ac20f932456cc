"""The rightmost characteristic roots.

Muller's method starts from the samples on a vertical line, with the roots already known divided out. A set of roots is
accepted only when the count on a line just left of it agrees. A line that counts more is moved towards what is missing.
The number of roots that is asked for only says when to stop, and has no part in choosing lines or starts. So a search
for more roots repeats that for fewer and then goes on, and cannot lose any.

Arrays of roots have a row for each point, rightmost first and padded with NaN.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .characteristic import SHARP, Characteristic
from .winding import BUDGET, Line, count_roots

SETTLED, SAME = 1e-9, 1e-6  # distances, relative to the size of a root
SLIVER = 0.02  # the share of the essential bound within which nothing is looked for
MOST_LINES = 60
SPARE_BUDGET = 1e5  # work for the roots that decide nothing
AHEAD = 3  # how many of those one line aims to add
SHORE = 0.1  # how closely a line that rounding drowns is approached, as a share of its real part
PROBES, NOISY = 4, 1e-4  # samples that tell whether it does, and the relative noise that shows it in half of them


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


def _deflated(logarithm: Array, shifts: Array, known: Array) -> Array:
    return logarithm - np.nansum(np.log(shifts[:, None] - known + 1e-300), axis=1)


def _muller_step(z: Array, logarithms: Array) -> tuple[Array, Array]:
    """From the last of three points to the nearer root of the parabola through them, and of the last secant."""
    f = np.exp(logarithms - logarithms.real.max(axis=0))
    early, late = (f[1] - f[0]) / (z[1] - z[0]), (f[2] - f[1]) / (z[2] - z[1])
    bend = (late - early) / (z[2] - z[0])
    slope = late + bend * (z[2] - z[1])
    root = np.sqrt(slope**2 - 4 * f[2] * bend)
    return -2 * f[2] / (slope + np.where((slope * root.conj()).real >= 0, root, -root)), -f[2] / late


def _ranks(point: Array, key: Array) -> Array:
    """The place of each entry among those of its point, in order of `key`. `point` is sorted."""
    return np.argsort(np.lexsort((key, point))) - np.searchsorted(point, point)


def _starts(line: Line, real: Array, known: Array, tries: Array, top: Array) -> tuple[Array, Array, Array]:
    """For each point up to twice `tries` triples of samples that seem to have a root nearby."""
    point, frequency, _ = line.samples
    point, frequency, logarithm = line.samples.take((tries[point] > 0) & (frequency < 0.7 * top[point]))
    shifts = real[point] + 1j * frequency
    columns = np.array([shifts, _deflated(logarithm, shifts, known[point])])
    after = np.roll(columns, -1, axis=1)
    z, logarithms = np.stack([np.where(frequency == 0, after.conj(), np.roll(columns, 1, axis=1)), after, columns], 1)
    step, _ = _muller_step(z, logarithms)
    # A steep slope also makes the step small. Only beside a root are the secants to both neighbours short too.
    secants = np.abs((z[:2] - z[2]) / np.expm1(logarithms[:2] - logarithms[2])).max(axis=0)
    distance = np.where(np.diff(point, append=-1) == 0, np.fmin(np.maximum(np.abs(step), secants / 2), np.inf), np.inf)
    chosen = np.flatnonzero((distance < np.roll(distance, 1)) & (distance <= np.roll(distance, -1)))
    point = point[chosen]
    best = np.minimum(_ranks(point, distance[chosen]), _ranks(point, -step[chosen].real)) < tries[point]
    return point[best], z[:, chosen[best]], logarithms[:, chosen[best]]


def _search(
    f: Characteristic, points: Array, line: Line, real: Array, known: Array, tries: Array, wall: Array, top: Array
) -> Array:
    """New roots right of `wall`, for each of `points`."""
    base = f.base[points]
    point, z, logarithms = _starts(line, real, known, tries, top)
    owners, roots, depths = [point[:0]], [z[0, :0]], [z[0, :0]]
    wall = np.maximum(wall, 3 * np.minimum(real, 0) - 10 * base)
    for turn in range(24):
        step, secant = _muller_step(z, logarithms)
        new = z[2] + step * np.minimum(1, 4 * (np.abs(z[0] - z[2]) + np.abs(z[1] - z[2])) / np.abs(step))
        # A huge value at a distant point also makes the step small, so the last two points must agree with it.
        left = np.maximum(np.abs(step), np.abs(secant) / 10) / (np.abs(new) + base[point])
        settled = (left < (SETTLED if turn < 12 else SAME / 10)) & (np.abs(z[2] - z[1]) < 0.01 * base[point])
        owners.append(point[settled])
        roots.append(new[settled])
        depths.append(logarithms[2, settled])
        new = np.where(new.real < wall[point], new + (wall[point] + z[2].real) / 2 - new.real, new)
        new = np.where(new == z[2], new + SETTLED * base[point], new)
        going = ~settled & (np.abs(new.imag) < top[point]) & (new.real - wall[point] > 0.02 * np.abs(step))
        going &= (turn < 6) | (left < 0.5 ** (turn - 4))  # by now it should be closing in
        if not going.any():
            break
        point, z, logarithms, new = point[going], z[:, going], logarithms[:, going], new[going]
        value = _deflated(f(points[point], new, SHARP).logarithm, new, known[point])
        z, logarithms = np.vstack([z[1:], new]), np.vstack([logarithms[1:], value])
    point, found = np.concatenate(owners), np.concatenate(roots)
    beside = found + 1e-4 * (np.abs(found) + base[point])  # in rounding noise the steps shrink too, but nothing dips
    dips = (
        _deflated(f(points[point], beside, SHARP).logarithm, beside, known[point]) - np.concatenate(depths)
    ).real > 5
    order = np.flatnonzero(dips)[np.argsort(point[dips], kind="stable")]
    point, found = point[order], found[order]
    place = np.arange(len(point)) - np.searchsorted(point, point)
    table = np.full((len(points), place.max(initial=-1) + 1), np.nan, complex)
    table[point, place] = found
    same = SAME * (np.abs(table) + base[:, None])
    table = table.real + 1j * np.where(np.abs(table.imag) < same / 2, 0, np.abs(table.imag))
    table[np.tril(np.abs(table[:, :, None] - table[:, None]) < same[:, :, None], -1).any(axis=2)] = np.nan
    return np.hstack([table, np.where(table.imag > 0, table.conj(), np.nan)])


def _drowned(f: Characteristic, points: Array, line: Line, real: Array, asked: Array) -> Array:
    """Which of the lines `asked` have no value, or too much rounding noise where their samples crowd most."""
    point, frequency, logarithm = line.samples.take(asked[line.samples.point])
    void = np.bincount(point, np.isnan(logarithm), len(points)) > 0
    width = np.where(np.diff(point, append=-1) == 0, np.diff(frequency, append=0), np.inf)
    chosen = np.flatnonzero((_ranks(point, width) < PROBES) & ~void[point])
    if not chosen.size:
        return void
    point, shifts = point[chosen], real[point[chosen]] + 1j * frequency[chosen]
    here, beside = np.split(f(np.tile(points[point], 2), np.append(shifts, shifts * (1 + 1e-14)), SHARP).logarithm, 2)
    return void | (np.bincount(point, ~(np.abs(np.expm1(here - beside)) < NOISY), len(points)) >= PROBES / 2)


class RootSearch:
    """The search at each point for the rightmost of the roots of `f` and `others`. It can be resumed.

    With `unstable`, all unstable roots and the rightmost one are needed, and the rest only if they come cheap.

    All roots right of `complete` are known. The line at `lacking` counted `expected` roots, which is more than are
    known, or was given up. Far to the left there are roots without end, and rounding drowns the function, so a line
    may cost only a few times what the lines before it did; that allowance doubles whenever it was too small. Once a
    line is known to be `drowned`, little more is spent, and none of it close to that line.
    """

    def __init__(self, f: Characteristic, others: Array, unstable: bool) -> None:
        self.f, self.others, self.unstable, size = f, others, unstable, len(f)
        self.lines, self.aim = np.zeros(size, int), np.ones(size, int)  # those counted; the roots the next is to pass
        self.wall = f.floor * (1 + SLIVER * np.sign(f.floor))
        self.roots, self.real = np.empty((size, 0), complex), np.maximum(self.wall, 0)
        self.complete, self.lacking, self.expected = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size)
        self.limit, self.decided = f.work + 2 * BUDGET, np.zeros(size, bool)
        self.allowed = np.zeros((2, size))  # the work and the frequency
        self.drowned = np.full(size, -np.inf)

    def _right_of(self, real: Array) -> Array:
        return (self.roots.real > real[:, None]).sum(axis=1)

    def _goal(self, wanted: Array | int) -> Array:
        """How far left the roots must be known."""
        parts = _real_parts(in_order(self.roots, self.others))
        goal = parts[np.arange(len(parts)), np.minimum(wanted, parts.shape[1]) - 1]
        return np.minimum(goal, 1e-300) if self.unstable else goal

    def _examine(self, active: Array, first: bool) -> None:
        """Count on the current lines, and search from their samples."""
        f, real, before = self.f, self.real[active], self.f.work[active]
        work, highest = (BUDGET, np.inf) if first else self.allowed[:, active]
        line = count_roots(f, active, real, np.minimum(self.limit[active] - before, work), highest)
        top, failed = np.zeros(len(active)), np.isnan(line.number) & (line.doubt == 0)
        np.maximum.at(top, line.samples.point, line.samples.frequency)
        earned = np.maximum(self.allowed[:, active], [20 * (f.work[active] - before), 5 * top])
        self.allowed[:, active] = np.where(failed, 2 * self.allowed[:, active], earned)

        missing = line.number - self._right_of(self.real)[active]
        enough = (missing == 0) & (self._goal(self.aim)[active] > real)
        tries = np.where(enough | failed, 0, self.aim[active] + 1 + np.fmax(missing, 0) // 2)
        new = _search(f, active, line, real, self.roots[active], tries, self.wall[active], top)
        added = np.full((len(f), new.shape[1]), np.nan, complex)
        added[active] = np.where(new.real < self.complete[active, None], new, np.nan)
        self.roots = in_order(self.roots, added)
        if first:
            more = np.where(failed, 0, np.maximum(BUDGET / 30, 50 * (f.work - before)))
            self.limit = np.minimum(self.limit, f.work + more)

        agrees = line.number == self._right_of(self.real)[active]
        short = (line.doubt == 0) & ~agrees
        drowned = _drowned(f, active, line, real, short & (real < 0) & np.isnan(new).all(axis=1))
        self.drowned[active[drowned]] = real[drowned]
        self.limit[active[drowned]] = np.minimum(self.limit, f.work + 4 * SPARE_BUDGET)[active[drowned]]
        self.complete[active[agrees]] = real[agrees]
        self.lacking[active[short]], self.expected[active[short]] = real[short], line.number[short]
        filled = np.isfinite(self.lacking) & (self._right_of(self.lacking) == self.expected)
        self.complete[filled], self.lacking[filled] = self.lacking[filled], -np.inf
        self.complete[self.complete <= self.wall] = -np.inf
        self.lines[active] += 1
        if self.unstable:
            newly = active[(~self.decided & (self.complete < self._goal(1)))[active]]
            self.limit[newly], self.decided[newly] = f.work[newly] + SPARE_BUDGET, True
            self.limit[active] -= self.decided[active] * SPARE_BUDGET / 12  # even a cheap line takes its time

    def _unfinished(self, wanted: int) -> Array:
        room = (self.f.work < self.limit) & (self.complete - self.lacking > SAME * self.f.base)
        room &= (self.complete > (1 - SHORE) * self.drowned) & (self.lines < MOST_LINES)
        return np.flatnonzero(room & (self.complete >= self._goal(wanted)) & (self.complete > -np.inf))

    def _move(self, active: Array) -> None:
        """Choose the next lines: just left of the next roots, or towards those that are missing."""
        base, complete, turn = self.f.base, self.complete, self.lines - 1
        passed = (_real_parts(in_order(self.roots, self.others)) > complete[:, None]).sum(axis=1)
        self.aim = passed + np.where(self.decided, AHEAD, 1)
        goal = self._goal(self.aim)
        last = np.fmin.reduce(self.roots.real, axis=1, initial=np.inf)
        goal = np.where(last < complete, np.maximum(goal, last), goal)  # first make sure of what has been found
        beyond = np.where(self.roots.real < (goal - 1e-3 * base)[:, None], self.roots.real, -np.inf)
        gap = np.fmin(goal - beyond.max(axis=1, initial=-np.inf), base + 1e-4 * np.abs(goal))
        target = goal - (0.5 + 0.1 * np.sin(turn)) * gap  # never the same twice, in case that was on a root
        target = np.maximum(np.maximum(target, 3 * np.minimum(complete, 0) - (3 + 0.1 * turn) * base), self.wall)
        # A line that was given up for its cost gets another chance.
        again = np.isnan(self.expected) & (self.real == complete) & (self.lacking > self.drowned)
        target = np.where(again, np.maximum(target, self.lacking), target)
        self.lacking[active] = np.where(again, self.drowned, self.lacking)[active]
        between = np.where(np.isinf(complete), 8 * self.lacking + 8 * base, (self.lacking + complete) / 2)
        # A line just right of one that counted too many would do so again, unless a known root lies between them.
        promising = (target > between) | (self._right_of(target) < self._right_of(self.lacking))
        promising |= np.isnan(self.expected) | np.isinf(self.lacking) | np.isinf(complete)
        self.real[active] = np.where((target > self.lacking) & promising, target, between)[active]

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
