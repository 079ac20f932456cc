"""The number of characteristic roots to the right of a vertical line, by the argument principle.

The function is sampled up the line until the delayed feedback K has died away. Where the spectral radius of |K| is
below 1 there is no root, and the rest of the turning has a closed form. Below that, a step is halved until the bend
of the curve is small beside its distance from zero. Long delays add a ripple that wide steps could stride over, so
each sample between wide steps gets a twin close by, whose slope shows it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .characteristic import BESIDE_ZERO, SHARP, Characteristic
from .growth import eigenvalues
from .system import ROUGH

RATIO = 1.618  # between the rungs of the ladder of frequencies; no delay is in step with it
FIRST_RUNGS = np.append(0, np.append(1, 2 * RATIO ** np.arange(6)))
QUIET = 0.6  # |K| must stay below this over the last three rungs
SAFETY = 4  # on the estimated bend
MARGIN = 1e-8  # a root this close to the line, relative to its frequency, may lie on either side
ROUGH_MARGIN = 2e-3
WIDE, TWIN = 2.2, 0.7  # in base frequencies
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


class _Tracer:
    def __init__(self, f: Characteristic, points: Array, real: Array, tolerance: float, allowed: Array) -> None:
        self.f, self.points, self.real, self.tolerance = f, points, real, tolerance
        self.limit, self.highest = allowed.T  # the most work, and the highest frequency
        self.failed = np.zeros(len(points), bool)
        self.base = f.base[points] if (real >= 0).all() else f.base_at(points, real)
        self.top = np.zeros(len(points))
        self.needed = RATIO * f.instant[points].imag.max(axis=1, initial=0)  # the top must pass this
        self.beyond = np.zeros(len(points))  # the angle of det(1 - K) at the top, on the branch that ends at 0
        self.spans = np.abs(f.instant[points] - real[:, None]) + self.base[:, None]

    def sample(self, point: Array, frequency: Array, threshold: float = QUIET) -> tuple[Samples, Array]:
        """New samples, and which of them are loud. Those push the top up."""
        shifts = self.real[point] + 1j * frequency
        values = self.f(self.points[point], shifts, self.tolerance)
        self.failed[point[np.isnan(values.logarithm)]] = True
        self.failed |= self.f.work[self.points] > self.limit
        high = np.flatnonzero((RATIO**2 * frequency >= 0.999 * self.top[point]) & ~self.failed[point])
        feedback = self.f.feedback(self.points[point[high]], shifts[high], values.matrix[high])
        loudness = np.zeros(len(point))
        loudness[high] = np.abs(eigenvalues(np.abs(feedback))).max(axis=1)
        loud = ~(loudness < threshold)
        np.maximum.at(self.needed, point[loud], frequency[loud] * RATIO**2.5)
        last = frequency[high] == self.top[point[high]]
        self.beyond[point[high[last]]] = np.angle(1 - eigenvalues(feedback[last])).sum(axis=1)
        self.failed[point[~(loudness < 1e12)]] = True
        self.failed |= (self.needed > self.highest) & (self.needed > self.top)
        return Samples(point, frequency, values.logarithm), loud

    def start(self) -> list[Samples]:
        self.top = self.base * FIRST_RUNGS[-1]
        point = np.repeat(np.arange(len(self.points)), len(FIRST_RUNGS))
        found = [self.sample(point, np.outer(self.base, FIRST_RUNGS).ravel())[0]]
        owners, teeth = self.f.combs
        if (asked := np.isin(owners, self.points)).any():
            tried, loud = self.sample(np.searchsorted(self.points, owners[asked]), teeth[asked], QUIET / 2)
            kept = merged([tried.take(loud)])
            apart = np.diff(kept.frequency, prepend=-np.inf) > 0.01 * self.base[kept.point]
            found.append(kept.take(apart | (np.diff(kept.point, prepend=-1) != 0)))
        return found

    def climb(self) -> list[Samples]:
        found = []
        while (short := np.flatnonzero((self.top < self.needed) & ~self.failed)).size:
            rungs = np.minimum(np.ceil(np.log(self.needed[short] / self.top[short]) / np.log(RATIO)), 3)
            index, step = np.nonzero(np.arange(3) < rungs[:, None])
            frequency = self.top[short[index]] * RATIO ** (step + 1.0)
            np.maximum.at(self.top, short[index], frequency)
            found.append(self.sample(short[index], frequency)[0])
        return found

    def normaliser(self, point: Array, frequency: Array) -> Array:
        """The logarithm of a function without roots right of the line, which grows as the characteristic one does."""
        totals = np.log(1j * frequency[:, None] + self.spans[point]).sum(axis=1)
        zeros = np.log(1j * frequency + self.base[point] + np.abs(self.real[point]))
        return totals - self.f.neutral[self.points[point]] * zeros

    def rest(self) -> Array:
        """How far the curve still turns above the top."""
        shifts = self.real + 1j * self.top
        angle = np.angle(shifts[:, None] - self.f.instant[self.points]).sum(axis=1) + self.beyond
        angle -= self.f.neutral[self.points] * np.angle(shifts)
        return self.normaliser(np.arange(len(self.points)), self.top).imag - angle


def _steps(samples: Samples, curve: Array) -> tuple[Array, Array, Array]:
    """For the step after each sample: whether there is one, whether to halve it, and how far off a root would be."""
    inside = np.diff(samples.point, append=-1) == 0
    first = samples.frequency == 0
    width = np.where(inside, np.diff(samples.frequency, append=0), np.nan)
    chord = np.diff(curve, append=0)
    slope = chord / width
    before = np.where(first, width, np.roll(width, 1))  # below zero, the curve is its own mirror image
    bend = np.abs(slope - np.where(first, -slope.conj(), np.roll(slope, 1))) / (width + before)
    bend = np.fmax(bend, np.roll(bend, -1)) * width**2 / 4
    share = np.clip(np.nan_to_num(-(curve * chord.conj()).real / np.abs(chord) ** 2), 0, 1)
    distance = np.abs(curve + share * chord)
    return inside, inside & ~(SAFETY * bend < distance), distance / np.abs(slope)


def _trace(tracer: _Tracer, margin: float) -> Line:
    size = len(tracer.points)
    turned, doubt = np.full(size, np.nan), np.zeros(size)
    pending, finished = tracer.start(), []
    while pending:
        samples = merged(pending + tracer.climb())
        finished.append(samples.take(tracer.failed[samples.point]))
        point, frequency, logarithm = samples = samples.take(~tracer.failed[samples.point])
        with np.errstate(all="ignore"):
            curve = np.exp(logarithm - tracer.normaliser(point, frequency))
            inside, halve, gap = _steps(samples, curve)
            angles = np.where(inside, np.angle(np.roll(curve, -1) / curve), 0)
        scale, width = frequency + tracer.base[point], np.diff(frequency, append=0)
        blind = (frequency == 0) & (tracer.f.neutral[tracer.points[point]] > 0)  # no sample is taken at zero itself
        limit = scale * np.where(blind, max(margin, 3 * BESIDE_ZERO), margin)
        close = inside & (halve & (width < margin * scale) | ~halve & (gap < limit))
        np.maximum.at(doubt, point[close], 10 * limit[close])
        wide, twin = width > WIDE * tracer.base[point], TWIN * tracer.base[point]
        loud = RATIO**2 * frequency < 0.999 * tracer.top[point]
        new = [(halve, width / 2), (halve & loud & (width > 2 * WIDE * tracer.base[point]), width / 2 + twin)]
        new.append((wide & loud & np.roll(wide, 1), twin))
        where, offset = (np.concatenate(x) for x in zip(*((np.flatnonzero(x), y[x]) for x, y in new), strict=True))
        where, offset = where[doubt[point[where]] == 0], offset[doubt[point[where]] == 0]
        going = np.isin(point, point[where])
        turned[point[~going]] = np.bincount(point, angles, size)[point[~going]]
        finished.append(samples.take(~going))
        pending = []
        if where.size:
            pending = [samples.take(going), tracer.sample(point[where], frequency[where] + offset)[0]]
    count = -(turned + tracer.rest()) / np.pi
    sound = (np.abs(count - count.round()) < 0.01) & (count > -0.5) & (doubt == 0)
    return Line(np.where(sound, count.round() + 0.0, np.nan), doubt, merged(finished))


def count_roots(
    f: Characteristic, points: Array, real: Array, budget: Array | float = BUDGET, highest: Array | float = np.inf
) -> Line:
    """Count the roots with real parts above `real`, for each of the increasing `points`.

    The count is given up if it needs more work than `budget`, or frequencies above `highest`.
    """
    limit = np.column_stack([f.work[points] + budget, np.broadcast_to(highest, len(points))])
    tracer = _Tracer(f, points, real, ROUGH, limit)
    line = _trace(tracer, ROUGH_MARGIN)
    again = np.flatnonzero(np.isnan(line.number) & ~tracer.failed)
    if not again.size:
        return line
    exact = _trace(_Tracer(f, points[again], real[again], SHARP, limit[again]), MARGIN)
    line.number[again], line.doubt[again] = exact.number, exact.doubt
    others = line.samples.take(~np.isin(line.samples.point, again))
    return line._replace(samples=merged([others, exact.samples._replace(point=again[exact.samples.point])]))
