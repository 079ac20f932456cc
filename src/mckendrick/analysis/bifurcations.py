"""Finds where, between two points of a branch, roots cross the imaginary axis.

A fold is the zero of the tangent's component along the parameter. Any other change in the number of unstable roots is
the zero of a root's real part. Brent's method finds each, as a share of the way between the two points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from ..spectrum.spectrum import Spectrum
from .curve import Curve, Point

LOCATED = 1e-10  # as a share of a step, which is far below the 1e-6 that is promised


class Crossing(NamedTuple):
    share: float  # of the way between the two points
    kind: str
    frequency: float
    point: Point


def spectrum_of(curve: Curve, points: list[Point]) -> Spectrum:
    z, rows = np.array([point.z for point in points]), np.arange(len(points))
    system = curve.held(z[:, -1], np.array([point.sides for point in points]))
    return Spectrum(system, rows, z[:, :-1], system.evaluate(rows, z[:, :-1]).values.infected > 0)


def _zero(function: Callable[[float], float]) -> float:
    from scipy.optimize import brentq

    ends = function(0), function(1)
    if ends[0] * ends[1] > 0:  # one end lies on the crossing, to rounding
        return float(abs(ends[1]) < abs(ends[0]))
    return float(brentq(function, 0, 1, xtol=LOCATED))


def crossings(curve: Curve, one: Point, other: Point, counts: tuple[float, float]) -> Iterator[Crossing]:
    """`counts` are the numbers of unstable roots at the two points, or NaN."""
    point_at = cache(lambda share: curve.between(one, other, share))
    turns = one.tangent[-1] * other.tangent[-1] < 0
    if turns:
        normal = curve.covector(other.z - one.z)
        share = _zero(lambda share: point_at(share).tangent[-1] / (normal @ point_at(share).tangent))
        yield Crossing(share, "fold", 0.0, point_at(share))
    if not abs(counts[0] - counts[1]) > turns:
        return
    fewer, more = sorted(map(int, counts))
    unstable = spectrum_of(curve, [one if counts[0] == more else other]).roots(1, unstable=True).roots[0]
    if len(unstable) < more:
        raise SolverError(f"the roots that change sides near the value {one.z[-1]:.6g} could not be located")
    place = fewer
    while place < more:  # in order of real part, the root at each of these places changes sides
        wanted = int((unstable[: place + 1].imag >= 0).sum())

        @cache
        def root_at(share: float, place: int = place, wanted: int = wanted) -> complex:
            spectrum = spectrum_of(curve, [point_at(share)])
            for asked in sorted({wanted, place + 1}):
                if len(roots := spectrum.roots(asked).roots[0]) > place:
                    return complex(roots[place])
            return complex(-abs(unstable[place]))  # far to the left

        share = _zero(lambda share: root_at(share).real)
        frequency = abs(root_at(share).imag)
        if frequency or not turns:
            yield Crossing(share, "hopf" if frequency else "transcritical", frequency, point_at(share))
        place += 2 if frequency else 1
