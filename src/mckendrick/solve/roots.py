"""The rightmost characteristic roots.

Muller's method starts from the samples on a vertical line, with the roots already known divided out. A set of roots is
accepted only when the count on a line just left of it agrees. A line that counts more is moved towards what is missing.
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
SPARE_BUDGET = 1e5  # work for the roots that decide nothing


class Rightmost(NamedTuple):
    roots: Array
    complete: Array  # every root right of this is among them


def in_order(*parts: Array) -> Array:
    """Arrays of roots as one."""
    roots = np.hstack(parts)
    roots = np.take_along_axis(roots, np.lexsort((-roots.imag, -roots.real), axis=1), axis=1)
    return roots[:, : (~np.isnan(roots)).sum(axis=1).max(initial=0)]


def _real_part(roots: Array, place: int) -> Array:
    """That of the root at `place`, where a pair counts once; -inf if there are too few."""
    upper = in_order(np.where(roots.imag >= 0, roots, np.nan))
    return np.fmax(upper[:, place].real, -np.inf) if place < upper.shape[1] else np.full(len(roots), -np.inf)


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
    distance = np.where(np.diff(point, append=-1) == 0, np.fmin(np.abs(step), np.inf), np.inf)
    chosen = np.flatnonzero((distance < np.roll(distance, 1)) & (distance <= np.roll(distance, -1)))
    point = point[chosen]
    best = np.minimum(_ranks(point, distance[chosen]), _ranks(point, -step[chosen].real)) < tries[point]
    return point[best], z[:, chosen[best]], logarithms[:, chosen[best]]


def _search(
    f: Characteristic, points: Array, line: Line, real: Array, known: Array, tries: Array, wall: Array
) -> Array:
    """New roots right of `wall`, for each of `points`."""
    base, top = f.base[points], np.zeros(len(points))
    np.maximum.at(top, line.samples.point, line.samples.frequency)
    point, z, logarithms = _starts(line, real, known, tries, top)
    owners, roots = [point[:0]], [z[0, :0]]
    for turn in range(24):
        step, secant = _muller_step(z, logarithms)
        new = z[2] + step * np.minimum(1, 4 * (np.abs(z[0] - z[2]) + np.abs(z[1] - z[2])) / np.abs(step))
        # A huge value at a distant point also makes the step small, so the last two points must agree with it.
        left = np.maximum(np.abs(step), np.abs(secant) / 10) / (np.abs(new) + base[point])
        settled = (left < (SETTLED if turn < 12 else SAME / 10)) & (np.abs(z[2] - z[1]) < 0.01 * base[point])
        owners.append(point[settled])
        roots.append(new[settled])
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
    order = np.argsort(point, kind="stable")
    point, found = point[order], found[order]
    place = np.arange(len(point)) - np.searchsorted(point, point)
    table = np.full((len(points), place.max(initial=-1) + 1), np.nan, complex)
    table[point, place] = found
    same = SAME * (np.abs(table) + base[:, None])
    table = table.real + 1j * np.where(np.abs(table.imag) < same / 2, 0, np.abs(table.imag))
    table[np.tril(np.abs(table[:, :, None] - table[:, None]) < same[:, :, None], -1).any(axis=2)] = np.nan
    return np.hstack([table, np.where(table.imag > 0, table.conj(), np.nan)])


def rightmost(f: Characteristic, others: Array, wanted: int, unstable: bool) -> Rightmost:
    """Enough roots to know the `wanted` rightmost of them and `others`.

    With `unstable`, all unstable roots and the rightmost one are needed, and the rest only if they come cheap.
    """
    size = len(f)
    with np.errstate(all="ignore"):
        wall = np.where(np.isfinite(f.floor), f.floor + SLIVER * np.abs(f.floor), -np.inf)
        roots, real = np.empty((size, 0), complex), np.maximum(wall, 0)
        complete, lacking, expected = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size)
        active, limit, decided = np.arange(size), f.work + 4 * BUDGET, np.zeros(size, bool)
        for turn in range(60):
            line = count_roots(f, active, real[active], np.minimum((limit - f.work)[active] / 2, BUDGET))
            missing = line.number - (roots[active].real > real[active, None]).sum(axis=1)
            enough = (missing == 0) & (_real_part(in_order(roots, others), wanted - 1)[active] > real[active])
            failed = np.isnan(missing) & (line.doubt == 0)
            tries = np.where(enough | failed, 0, wanted + 1 + np.fmax(missing, 0) // 2)
            new = _search(f, active, line, real[active], roots[active], tries, wall[active])
            added = np.full((size, new.shape[1]), np.nan, complex)
            added[active] = np.where(new.real < complete[active, None], new, np.nan)
            roots = in_order(roots, added)

            sure = line.doubt == 0
            agrees = line.number == (roots[active].real > real[active, None]).sum(axis=1)
            complete[active[agrees]] = real[active[agrees]]
            short = active[sure & ~agrees]
            lacking[short], expected[short] = real[short], line.number[sure & ~agrees]
            filled = np.isfinite(lacking) & ((roots.real > lacking[:, None]).sum(axis=1) == expected)
            complete[filled], lacking[filled] = lacking[filled], -np.inf
            complete[complete <= wall] = -np.inf

            both, ceiling = in_order(roots, others), 1e-300 if unstable else np.inf
            newly = ~decided & (complete < np.minimum(_real_part(both, 0 if unstable else wanted - 1), ceiling))
            limit[newly], decided = f.work[newly] + SPARE_BUDGET, decided | newly
            goal = np.minimum(_real_part(both, wanted - 1), ceiling)
            going = (complete >= goal) & (complete > -np.inf) & (f.work < limit - 0.3 * SPARE_BUDGET)
            active = active[(going & (complete - lacking > SAME * f.base))[active]]
            if not active.size:
                break
            last = np.fmin.reduce(roots.real, axis=1, initial=np.inf)  # first make sure of what has been found
            goal = np.where(last < complete, np.maximum(goal, last), goal)
            next_left = np.fmax.reduce(
                np.where(roots.real < (goal - 1e-3 * f.base)[:, None], roots.real, np.nan), axis=1, initial=-np.inf
            )
            target = goal - (0.5 + 0.1 * np.sin(turn)) * np.fmin(goal - next_left, f.base + 1e-4 * np.abs(goal))
            target = np.maximum(np.maximum(target, 3 * np.minimum(complete, 0) - (3 + 0.1 * turn) * f.base), wall)
            between = np.where(np.isinf(complete), 8 * lacking + 8 * f.base, (lacking + complete) / 2)
            real = np.where(target > lacking, target, between)
    return Rightmost(in_order(np.where(roots.real > complete[:, None], roots, np.nan)), complete)
