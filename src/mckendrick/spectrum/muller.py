"""Roots of the characteristic function near a vertical line, by Muller's method with deflation.

Each iteration fits a parabola through the last three values of f, and moves to its nearer root. That needs no
derivative, and can leave the real axis. The roots that are known already are divided out of f. The first three values
are neighbouring samples from the count on the line, so a start costs nothing.

f is carried as its logarithm, since a determinant can overflow. Distances are relative to |λ| plus the base frequency,
unless a comment says otherwise. Nothing here needs to succeed: roots.py checks the result against a count.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .characteristic import ACCURATE, Characteristic
from .winding import Count, selected

CONVERGED = 1e-9  # a step that ends the iteration
SAME = 1e-6  # roots that are closer are one
MOST_ITERATIONS = 24
LENIENT_AFTER = 12  # iterations; then a step of SAME/10 is enough, since rounding in f may allow no better
FREE_ITERATIONS, FREE_STEP = 6, 0.25  # after so many, the step must be below this and halve each time
LONGEST_STEP = 4  # over the spread of the three points, far beyond which the parabola says nothing
SECANT_SLACK = 10  # the secant's step may be this much longer than CONVERGED, as it is of lower order
CLOSE_POINTS = 0.01  # in base frequencies: the last two points must be this close, for their secant to be a tangent
HIGHEST_START = 0.7  # of the top of the line; above it the feedback is weak, and there is no root to start for
# Iterates stay right of so many times the line's real part, less so many base frequencies, since f is costly far left.
LEFT_FACTOR, LEFT_OFFSET = 3, 10
AT_LIMIT = 0.02  # an iterate this close to its left limit, relative to its step, is heading for a root beyond it
DIP_DISTANCE, DIP_DEPTH = 1e-4, 5  # at that distance from a true root, log|f| is higher by at least this


class _Iterates(NamedTuple):
    line: Array
    z: Array  # [3, iterate]: the last three points, the latest last
    logarithms: Array  # of the deflated function there


def new_roots(
    f: Characteristic, points: Array, real: Array, count: Count, known: Array, tries: Array, left_limit: Array
) -> Array:
    """Roots that are not `known` and lie right of `left_limit`, from the `count` on the line `real` of each point.

    There are up to twice `tries` starts on each line. The result has a row for each, padded with NaN.
    """
    base, top = f.base[points], count.top
    line, z, logarithms = _starts(count, real, known, tries)
    owners, roots, depths = [line[:0]], [z[0, :0]], [z[0, :0]]
    left_limit = np.maximum(left_limit, LEFT_FACTOR * np.minimum(real, 0) - LEFT_OFFSET * base)
    for iteration in range(MOST_ITERATIONS):
        step, secant = _muller_step(z, logarithms)
        new = z[2] + step * np.minimum(1, LONGEST_STEP * (np.abs(z[0] - z[2]) + np.abs(z[1] - z[2])) / np.abs(step))
        # A huge value at a distant point also makes the step small, so the last two points must agree with it.
        error = np.maximum(np.abs(step), np.abs(secant) / SECANT_SLACK) / (np.abs(new) + base[line])
        converged = error < (CONVERGED if iteration < LENIENT_AFTER else SAME / 10)
        converged &= np.abs(z[2] - z[1]) < CLOSE_POINTS * base[line]
        owners.append(line[converged])
        roots.append(new[converged])
        depths.append(logarithms[2, converged])
        limit = left_limit[line]
        new = np.where(new.real < limit, new + (limit + z[2].real) / 2 - new.real, new)  # only half way to the limit
        new = np.where(new == z[2], new + CONVERGED * base[line], new)
        going = ~converged & (np.abs(new.imag) < top[line]) & (new.real - limit > AT_LIMIT * np.abs(step))
        going &= (iteration < FREE_ITERATIONS) | (error < FREE_STEP * 0.5 ** (iteration - FREE_ITERATIONS))
        if not going.any():
            break
        line, z, logarithms, new = line[going], z[:, going], logarithms[:, going], new[going]
        value = _deflated(f(points[line], new, ACCURATE).logarithm, new, known[line])
        z, logarithms = np.vstack([z[1:], new]), np.vstack([logarithms[1:], value])

    # In rounding noise the steps shrink too, but |f| does not dip.
    line, found = np.concatenate(owners), np.concatenate(roots)
    beside = found + DIP_DISTANCE * (np.abs(found) + base[line])
    rise = _deflated(f(points[line], beside, ACCURATE).logarithm, beside, known[line]) - np.concatenate(depths)
    return _distinct_pairs(line[rise.real > DIP_DEPTH], found[rise.real > DIP_DEPTH], base)


def ranks(line: Array, key: Array) -> Array:
    """The place of each entry among those of its line, in order of `key`. `line` is sorted."""
    return np.argsort(np.lexsort((key, line))) - np.searchsorted(line, line)


def _deflated(logarithm: Array, shifts: Array, known: Array) -> Array:
    if not known.size:
        return logarithm
    return logarithm - np.nansum(np.log(shifts[:, None] - known + 1e-300), axis=1)


def _muller_step(z: Array, logarithms: Array) -> tuple[Array, Array]:
    """From the last of three points to the nearer root of the parabola through them, and of the last secant."""
    f = np.exp(logarithms - logarithms.real.max(axis=0))
    early, late = (f[1] - f[0]) / (z[1] - z[0]), (f[2] - f[1]) / (z[2] - z[1])
    bend = (late - early) / (z[2] - z[0])
    slope = late + bend * (z[2] - z[1])
    root = np.sqrt(slope**2 - 4 * f[2] * bend)
    return -2 * f[2] / (slope + np.where((slope * root.conj()).real >= 0, root, -root)), -f[2] / late


def _starts(count: Count, real: Array, known: Array, tries: Array) -> _Iterates:
    """Triples of neighbouring samples at which the estimated distance to a root has a local minimum.

    Each line gives the `tries` whose roots seem nearest, and the `tries` whose roots seem furthest right.
    """
    line, frequency, _ = count.samples
    line, frequency, logarithm = selected(
        count.samples, (tries[line] > 0) & (frequency < HIGHEST_START * count.top[line])
    )
    shifts = real[line] + 1j * frequency
    here = np.array([shifts, _deflated(logarithm, shifts, known[line])])
    above = np.roll(here, -1, axis=1)
    below = np.where(frequency == 0, above.conj(), np.roll(here, 1, axis=1))
    z, logarithms = np.stack([below, above, here], 1)
    step, _ = _muller_step(z, logarithms)
    # A steep slope also makes the step small. Only beside a root are the secants to both neighbours short too.
    secants = np.abs((z[:2] - z[2]) / np.expm1(logarithms[:2] - logarithms[2])).max(axis=0)
    distance = np.where(np.diff(line, append=-1) == 0, np.fmin(np.maximum(np.abs(step), secants / 2), np.inf), np.inf)
    chosen = np.flatnonzero((distance < np.roll(distance, 1)) & (distance <= np.roll(distance, -1)))
    line = line[chosen]
    best = np.minimum(ranks(line, distance[chosen]), ranks(line, -step[chosen].real)) < tries[line]
    return _Iterates(line[best], z[:, chosen[best]], logarithms[:, chosen[best]])


def _distinct_pairs(line: Array, found: Array, base: Array) -> Array:
    """The roots `found` in a row for each line, without repeats and with their conjugates."""
    order = np.argsort(line, kind="stable")
    line, found = line[order], found[order]
    place = np.arange(len(line)) - np.searchsorted(line, line)
    table = np.full((len(base), place.max(initial=-1) + 1), np.nan, complex)
    table[line, place] = found
    same = SAME * (np.abs(table) + base[:, None])
    table = table.real + 1j * np.where(np.abs(table.imag) < same / 2, 0, np.abs(table.imag))
    table[np.tril(np.abs(table[:, :, None] - table[:, None]) < same[:, :, None], -1).any(axis=2)] = np.nan
    return np.hstack([table, np.where(table.imag > 0, table.conj(), np.nan)])
