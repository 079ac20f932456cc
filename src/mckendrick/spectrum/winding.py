"""The number of characteristic roots to the right of a vertical line, by the argument principle.

The characteristic function factors as f(λ) = det(λP - J∞) det(1 - K(λ)), with the feedback matrix
K = (λP - J∞)⁻¹ (J(λ) - J∞). Suppose that the spectral radius of |K| is below 1 from the frequency ω upwards, and let μ
be the roots of the first factor. Since f is real on the real axis, the number of roots right of Re λ = x is

    (Σ arg(x + iω - μ) + arg det(1 - K(x + iω)) - the change of arg f from x to x + iω) / π.

The first two terms are known in closed form. The last comes from samples of f, which cext/spectrum/winding.pxi chooses.

The bound on K is sampled, not proved, and K can be small at low frequencies and large above them. Two causes are tested
for. A rate that is periodic in age resonates at its own frequency. And where the force of infection is high, a slow
rise in prevalence is offset by the susceptibles that it uses up, while a fast one is not; so K is probed up to the
fastest rate of the model, and the line is sampled again if it is large there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import poll
from ..kernels.spectrum import GRID_RATIO, Lines, Samples
from ..steady.system import ROUGH
from .characteristic import ACCURATE, BESIDE_ZERO, Characteristic

FIRST_GRID = np.append([0, 1], 2 * GRID_RATIO ** np.arange(6))  # in base frequencies
WEAK_FEEDBACK = 0.6  # the bound on the radius of |K| at the end of the grid; below 1, for peaks between the samples
WEAK_AT_RESONANCE = WEAK_FEEDBACK / 2  # the same for a single sample, which may be off the top of a narrow peak
PROBE_RATIO = GRID_RATIO**2  # between probes; a smooth peak that reaches 1 is above WEAK_FEEDBACK over a wider range
DISTINCT = 0.01  # in base frequencies: samples closer than this would give a slope that is mostly error
MARGIN = 1e-8  # a root this close to the line, relative to its frequency, may lie on either side
ROUGH_MARGIN = 2e-3  # the same, if f comes from walks at the tolerance ROUGH
NEUTRAL_MARGIN = 3 * BESIDE_ZERO  # the same beside a neutral root, where f is not evaluated
WHOLE = 0.01  # a count further than this from a whole number shows that the samples are not to be trusted
BUDGET = 1e7  # of `Characteristic.work`, for one line


class Count(NamedTuple):
    """For each of several lines."""

    number: Array  # of roots; NaN where it could not be found
    clearance: Array  # where a root is too close to the line, how far to move the line to clear it; else 0
    samples: Samples  # in order of line, then of frequency

    @property
    def top(self) -> Array:
        """The highest frequency that was sampled."""
        top = np.zeros(len(self.number))
        np.maximum.at(top, self.samples.line, self.samples.frequency)
        return top


class _Request(NamedTuple):
    """Lines on which to count."""

    points: Array  # of the characteristic function, increasing
    real: Array
    most_work: Array  # the line is abandoned once the point's work has passed this,
    highest: Array  # or if it needs a frequency above this

    def take(self, which: Array) -> _Request:
        return _Request(*(x[which] for x in self))


def count_roots(
    f: Characteristic, points: Array, real: Array, budget: Array | float = BUDGET, highest: Array | float = np.inf
) -> Count:
    """Count the roots with real parts above `real`, for each of the increasing `points`.

    The count is abandoned if it needs more work than `budget`, or frequencies above `highest`.
    """
    request = _Request(points, real, f.work[points] + budget, np.full(len(points), highest))
    count = _count(f, request)
    missed = _missed_feedback(f, request, count)
    if not (again := np.flatnonzero(missed)).size:
        return count
    f.strong_frequency[points[again]] = missed[again]
    return _replaced(count, again, _count(f, request.take(again)))


def selected(samples: Samples, which: Array) -> Samples:
    return Samples(*(x[which] for x in samples))


def _merged(*parts: Samples) -> Samples:
    whole = Samples(*(np.concatenate(x) for x in zip(*parts, strict=True)))
    return selected(whole, np.lexsort((whole.frequency, whole.line)))


def _replaced(count: Count, which: Array, better: Count) -> Count:
    count.number[which], count.clearance[which] = better.number, better.clearance
    others = selected(count.samples, ~np.isin(count.samples.line, which))
    return count._replace(samples=_merged(others, better.samples._replace(line=which[better.samples.line])))


def _count(f: Characteristic, request: _Request) -> Count:
    """By rough walks, and again by accurate ones where those give no count."""
    if f.whole.by_cells:  # rough walks would be no cheaper
        return _sample(f, request, ACCURATE)[0]
    count, abandoned = _sample(f, request, ROUGH)
    if not (again := np.flatnonzero(np.isnan(count.number) & ~abandoned)).size:
        return count
    return _replaced(count, again, _sample(f, request.take(again), ACCURATE)[0])


def _sample(f: Characteristic, request: _Request, tolerance: float) -> tuple[Count, Array]:
    """The counts from walks at one `tolerance`, and which lines were abandoned."""
    points, real = request.points, request.real
    base = f.base[points] if (real >= 0).all() else f.base_at(points, real)
    lines = _lines(f, request, base, ROUGH_MARGIN if tolerance == ROUGH else MARGIN)
    if (line := np.flatnonzero(f.strong_frequency[points])).size:
        frequency = f.strong_frequency[points[line]]
        lines.test_feedback(line, frequency, f.smooth_part(points[line], real[line] + 1j * frequency), WEAK_FEEDBACK)
    _sample_resonances(f, lines, request, base, tolerance)
    line, frequency = np.repeat(np.arange(len(points)), len(FIRST_GRID)), np.outer(base, FIRST_GRID).ravel()
    while line.size:
        for first in range(0, len(line), f.chunk):
            some, at = line[first : first + f.chunk], frequency[first : first + f.chunk]
            logarithm, jacobians = f(points[some], real[some] + 1j * at, tolerance)
            lines.add(some, at, logarithm)
            lines.test_feedback(some, at, jacobians, WEAK_FEEDBACK)
        line, frequency = lines.next_samples(request.most_work - f.work[points])
    number, clearance, abandoned = lines.windings()
    sound = (np.abs(number - number.round()) < WHOLE) & (number.round() >= 0)
    return Count(np.where(sound, np.abs(number.round()), np.nan), clearance, lines.samples()), abandoned


def _lines(f: Characteristic, request: _Request, base: Array, margin: float) -> Lines:
    return Lines(
        real=request.real,
        base=base,
        top=base * FIRST_GRID[-1],
        highest=request.highest,
        neutral=f.neutral[request.points],
        limit=f.limit[request.points] + 0j,
        limit_roots=f.limit_roots[request.points],
        totals=f.totals,
        margin=margin,
        neutral_margin=NEUTRAL_MARGIN,
        poll=poll,
    )


def _sample_resonances(f: Characteristic, lines: Lines, request: _Request, base: Array, tolerance: float) -> None:
    """Sample the frequencies at which a rate is periodic in age, and keep those at which the feedback is not weak."""
    owners, frequencies = f.resonances
    wanted = np.isin(owners, request.points)
    line, frequency = np.searchsorted(request.points, owners[wanted]), frequencies[wanted]
    if line.size:
        logarithm, jacobians = f(request.points[line], request.real[line] + 1j * frequency, tolerance)
        strong = lines.test_feedback(line, frequency, jacobians, WEAK_AT_RESONANCE) | np.isnan(logarithm)
        kept = _merged(selected(Samples(line, frequency, logarithm), strong))
        distinct = np.diff(kept.frequency, prepend=-np.inf) > DISTINCT * base[kept.line]
        lines.add(*selected(kept, distinct | (np.diff(kept.line, prepend=-1) != 0)))


def _missed_feedback(f: Characteristic, request: _Request, count: Count) -> Array:
    """For each line that has a count, the highest frequency above its samples with strong feedback; else 0."""
    top, missed = count.top, np.zeros(len(request.points))
    fastest = np.where(np.isnan(count.number), 0, f.fastest_rate[request.points])
    probes = np.ceil(np.log(np.fmax(fastest / top, 1)) / np.log(PROBE_RATIO))
    line, probe = np.nonzero(np.arange(probes.max(initial=0)) < probes[:, None])
    if line.size:
        line, frequency = np.ascontiguousarray(line), top[line] * PROBE_RATIO ** (probe + 1)
        jacobians = f.smooth_part(request.points[line], request.real[line] + 1j * frequency)
        gridless = _lines(f, request, np.zeros(len(top)), ROUGH_MARGIN)  # whose top is 0, so it tests every frequency
        strong = gridless.test_feedback(line, frequency, jacobians, WEAK_FEEDBACK)
        np.maximum.at(missed, line[strong], frequency[strong])
    return missed
