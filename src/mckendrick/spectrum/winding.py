"""The number of characteristic roots to the right of a vertical line, by the argument principle.

The function is sampled up the line until the delayed feedback K has died away. Where the spectral radius of |K| is
below 1 there is no root, and the rest of the turning has a closed form. Below that, a step is halved until the bend
of the curve is small beside its distance from zero. Long delays add a ripple that wide steps could stride over, so
each sample between wide steps gets a twin close by, whose slope shows it. The kernel chooses the samples.

Feedback can be quiet at low frequencies and loud above them. Where the force of infection is high, a slow rise in
prevalence is offset by the susceptibles that it uses up, and a fast one is not. So a line that ends below the fastest
rate of the model is probed up to that rate, and traced again if the feedback revives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import poll
from ..kernels.spectrum import RUNG_RATIO, Lines
from ..steady.system import ROUGH
from .characteristic import BESIDE_ZERO, SHARP, Characteristic

FIRST_RUNGS = np.append([0, 1], 2 * RUNG_RATIO ** np.arange(6))  # in base frequencies
QUIET = 0.6  # |K| must stay below this over the last three rungs
PROBE_RATIO = RUNG_RATIO**2  # between probes; a peak that reaches 1 is above QUIET over a wider range
MARGIN = 1e-8  # a root this close to the line, relative to its frequency, may lie on either side
ROUGH_MARGIN = 2e-3
BUDGET = 1e7  # work for one line


class Samples(NamedTuple):
    point: Array
    frequency: Array
    logarithm: Array

    def take(self, which: Array) -> Samples:
        return Samples(*(x[which] for x in self))


class Line(NamedTuple):
    number: Array  # of roots; NaN where it could not be found
    doubt: Array  # where a root is too close to the line, how far to move the line to clear it; else 0
    samples: Samples  # in order of point, then of frequency; `point` counts along the request


def merged(parts: list[Samples]) -> Samples:
    whole = Samples(*(np.concatenate(x) for x in zip(*parts, strict=True)))
    return whole.take(np.lexsort((whole.frequency, whole.point)))


def _try_combs(f: Characteristic, lines: Lines, points: Array, real: Array, base: Array, tolerance: float) -> None:
    """Listen at the frequencies at which a rate repeats with age, and keep the samples that are anything but quiet."""
    owners, teeth = f.combs
    asked = np.isin(owners, points)
    point, frequency = np.searchsorted(points, owners[asked]), teeth[asked]
    if point.size:
        logarithm, matrix = f(points[point], real[point] + 1j * frequency, tolerance)
        loud = lines.hear(point, frequency, matrix, QUIET / 2) | np.isnan(logarithm)
        kept = merged([Samples(point, frequency, logarithm).take(loud)])
        apart = np.diff(kept.frequency, prepend=-np.inf) > 0.01 * base[kept.point]
        lines.add(*kept.take(apart | (np.diff(kept.point, prepend=-1) != 0)))


def _lines(f: Characteristic, points: Array, real: Array, base: Array, tolerance: float, highest: Array) -> Lines:
    table = np.column_stack([real, base, base * FIRST_RUNGS[-1], highest, f.neutral[points]])
    margin = ROUGH_MARGIN if tolerance == ROUGH else MARGIN
    return Lines(table, f.limit[points] + 0j, f.instant[points], f.totals, margin, 3 * BESIDE_ZERO, poll)


def _revivals(f: Characteristic, points: Array, real: Array, line: Line) -> Array:
    """For each line that has a count, the highest frequency above its samples at which the feedback is loud; else 0."""
    top, revived = np.zeros((2, len(points)))
    np.maximum.at(top, line.samples.point, line.samples.frequency)
    fastest = np.where(np.isnan(line.number), 0, f.whole.fastest_anywhere[f.index[points]])
    probes = np.ceil(np.log(np.fmax(fastest / top, 1)) / np.log(PROBE_RATIO))
    point, rung = np.nonzero(np.arange(probes.max(initial=0)) < probes[:, None])
    if point.size:
        point, frequency = np.ascontiguousarray(point), top[point] * PROBE_RATIO ** (rung + 1)
        matrix = f.without_echoes(points[point], real[point] + 1j * frequency)
        loud = _lines(f, points, real, 0 * top, ROUGH, top).hear(point, frequency, matrix, QUIET)
        np.maximum.at(revived, point[loud], frequency[loud])
    return revived


def _trace(f: Characteristic, points: Array, real: Array, tolerance: float, limits: Array) -> tuple[Line, Array]:
    """The lines, and which were given up. `limits` has the most work and the highest frequency of each."""
    base = f.base[points] if (real >= 0).all() else f.base_at(points, real)
    lines = _lines(f, points, real, base, tolerance, limits[:, 1])
    if (revived := np.flatnonzero(f.revival[points])).size:
        frequency = f.revival[points[revived]]
        lines.hear(revived, frequency, f.without_echoes(points[revived], real[revived] + 1j * frequency), QUIET)
    point, frequency = np.repeat(np.arange(len(points)), len(FIRST_RUNGS)), np.outer(base, FIRST_RUNGS).ravel()
    _try_combs(f, lines, points, real, base, tolerance)
    while point.size:
        logarithm, matrix = f(points[point], real[point] + 1j * frequency, tolerance)
        lines.add(point, frequency, logarithm)
        lines.hear(point, frequency, matrix, QUIET)
        point, frequency = lines.wanted(limits[:, 0] - f.work[points])
    (count, doubt, given_up), *samples = lines.results()
    sound = (np.abs(count - count.round()) < 0.01) & (count > -0.5)
    return Line(np.where(sound, count.round() + 0.0, np.nan), doubt, Samples(*samples)), given_up > 0


def _replaced(line: Line, which: Array, better: Line) -> Line:
    line.number[which], line.doubt[which] = better.number, better.doubt
    others = line.samples.take(~np.isin(line.samples.point, which))
    return line._replace(samples=merged([others, better.samples._replace(point=which[better.samples.point])]))


def _count(f: Characteristic, points: Array, real: Array, limits: Array) -> Line:
    """By rough walks, and by sharp ones where those leave a doubt."""
    line, given_up = _trace(f, points, real, ROUGH, limits)
    if not (again := np.flatnonzero(np.isnan(line.number) & ~given_up)).size:
        return line
    return _replaced(line, again, _trace(f, points[again], real[again], SHARP, limits[again])[0])


def count_roots(
    f: Characteristic, points: Array, real: Array, budget: Array | float = BUDGET, highest: Array | float = np.inf
) -> Line:
    """Count the roots with real parts above `real`, for each of the increasing `points`.

    The count is given up if it needs more work than `budget`, or frequencies above `highest`.
    """
    limit = np.column_stack([f.work[points] + budget, np.broadcast_to(highest, len(points))])
    line = _count(f, points, real, limit)
    revived = _revivals(f, points, real, line)
    if not (again := np.flatnonzero(revived)).size:
        return line
    f.revival[points[again]] = revived[again]
    return _replaced(line, again, _count(f, points[again], real[again], limit[again]))
