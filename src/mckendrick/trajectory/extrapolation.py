"""Richardson extrapolation in even powers of the step, with an estimate of the error that is left.

A symmetric method on level k, whose steps are h/k, has the error c2*(h/k)**2 + c4*(h/k)**4 + ... Neville's table
removes one term with each further level. With T[i, 0] the result on the level k[i],

    T[i, d] = T[i, d - 1] + (T[i, d - 1] - T[i - 1, d - 1]) / ((k[i]/k[i - d])**2 - 1).

The estimate for T[i, d] is a multiple of its *gap*, the distance from T[i - 1, d]. The gap is really the error of the
earlier result, so it stays safe when the expansion is *irregular*: when jumps off the lattice or singular rates add
terms that the table does not remove. If the error falls as k**-p, it is the gap over (k[i]/k[i - 1])**p - 1.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array

LEAST_PEAK = 1e-280  # errors of a record that stays 0 are relative to this
DEEPEST = 6  # levels in one extrapolation; coarser ones are rarely in the range where the expansion holds
SLOW = 0.25  # a gap above this share of the one before is taken to fall in first order, not second
SLOWEST = 0.75  # bounds that share, so that the geometric series of the gaps to come has a sum
FIRST_ORDER_SAFETY, SERIES_SAFETY, POLE_SAFETY = 1.2, 2, 2  # factors on the three estimates for slow convergence
# These three are by whether the expansion is regular, and guard against results that agree by chance.
FEWEST_LEVELS = {True: 3, False: 4}  # before there is an estimate
SAFETY = {True: 3.0, False: 8.0}  # the least estimate, in gaps
FASTEST_FALL = {True: 50.0, False: 0.5}  # an estimate is at least the gap before, divided by this
FEW_TIMES = 4  # irregular errors agree by chance more often at fewer output times than this, after the first


def levels(regular: bool) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, ...: each costs about twice the last, and errors are magnified less than tenfold.

    Where the expansion can be trusted, levels 5 and 10 often save the next one.
    """
    return sorted([1, *[5, 10] * regular, *(factor << power for power in range(20) for factor in (2, 3))])


def distance(x: Array, y: Array, scale: Array) -> Array:
    """The largest difference of any record at any time, relative to its `scale`, for each point."""
    with np.errstate(all="ignore"):
        gap = (np.abs(x - y).max(axis=2) / scale).max(axis=1, initial=0)
    return np.where(np.isnan(gap), np.inf, gap)


def peaks(x: Array, floors: Array) -> Array:
    """The scale of each point's records: their largest size at any time, or their `floors`."""
    return np.maximum(np.abs(x).max(axis=2), floors)


class Tableau:
    """Neville's table for a batch. Arrays are [point, record, time]; only the first `len(floors)` records count.

    Each point takes the depth with the smallest estimate. A rate with a pole of the power p, in `poles`, leaves an
    error of order 1 - p, which no run of gaps shows soon enough.
    """

    def __init__(self, floors: Array, regular: bool, poles: Array) -> None:
        self.floors, self.regular, self.poles = floors, regular, poles
        self.levels: list[int] = []
        self.row: list[Array] = []
        self.gaps: list[Array] = []

    def add(self, level: int, result: Array) -> tuple[Array, Array, Array]:
        """The best values so far, their estimated errors, and how many levels each point used."""
        row, counted = [result], slice(len(self.floors))
        with np.errstate(all="ignore"):
            for old, coarse in zip(self.row[: DEEPEST - 1], reversed(self.levels), strict=False):
                row.append(row[-1] + (row[-1] - old) * (1 / ((level / coarse) ** 2 - 1)))
        scale = peaks(result[:, counted], self.floors)
        before = [self.row[min(depth, len(self.row) - 1)] for depth in range(len(row))] if self.row else []
        gaps = [distance(x[:, counted], y[:, counted], scale) for x, y in zip(row, before, strict=False)]
        estimates = np.full((len(row), len(result)), np.inf)
        for depth in range(len(row) if len(row) >= FEWEST_LEVELS[self.regular] else 0):
            earlier = self.gaps[min(depth, len(self.gaps) - 1)]
            gap = np.max(gaps[depth : depth + 2], axis=0)  # among several depths, one may agree by chance
            factor = self._error_over_gap(gap, earlier, level / self.levels[-1])
            # Where extrapolation gained nothing on the level before, as when a steep response passes within one step,
            # the expansion does not hold yet, and a sudden fall of the gap is chance.
            gained = (earlier < SLOW * self.gaps[0]) | (len(row) == FEWEST_LEVELS[True])
            fall = np.where(gained, FASTEST_FALL[self.regular], FASTEST_FALL[False])
            estimates[depth] = np.maximum(gap * factor, earlier / fall)
        if not self.regular:
            estimates *= max(1, FEW_TIMES / max(result.shape[2] - 1, 1))
        self.row, self.gaps = row, gaps
        self.levels.append(level)
        best = len(row) - 1 - estimates[::-1].argmin(axis=0)
        values = row[-1].copy()
        for depth in range(len(row) - 1):
            values[best == depth] = row[depth][best == depth]
        return values, estimates.min(axis=0), best + 1

    def _error_over_gap(self, gap: Array, earlier: Array, finer: float) -> Array:
        """For a level `finer` times the last, whose `gap` follows an `earlier` one."""
        with np.errstate(all="ignore"):
            ratio = np.minimum(np.fmax(gap / earlier, 0), SLOWEST)
        slow = np.maximum(FIRST_ORDER_SAFETY / (finer - 1), SERIES_SAFETY * ratio / (1 - ratio))
        factor = np.maximum(np.where(ratio < SLOW, 1 / (finer**2 - 1), slow), SAFETY[self.regular])
        if self.poles.any():
            factor = np.maximum(factor, (self.poles > 0) * POLE_SAFETY / (finer ** (1 - self.poles) - 1))
        return factor

    def keep(self, points: Array) -> None:
        self.row, self.gaps = [x[points] for x in self.row], [x[points] for x in self.gaps]
        self.poles = self.poles[points]


def weights(used: list[int]) -> list[float]:
    """The coefficients with which the results of these levels extrapolate to step 0."""
    return [float(np.prod([k * k / (k * k - j * j) for j in used if j != k])) for k in used]
