"""Where an expression in age or time changes sign, found by sampling and bisection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import limits
from ..arrays import Array

Curve = Callable[[Array], Array]  # the values at positions [point, sample]

SAMPLES = 4097
# Shares of a bounded range. They are shaken, since evenly spaced samples can all meet a wave at the same phase.
_SHARES = np.linspace(0, 1, SAMPLES) + np.append(0.4 * np.sin(np.arange(SAMPLES - 1) ** 2) / SAMPLES, 0)
_FAR = np.append(0, np.geomspace(1e-4, 1e6, SAMPLES - 1))


def spread(low: float, high: Array, stride: int = 1) -> Array:
    """Samples [point, sample] from `low` to each `high`, which may be infinite."""
    bounded = np.minimum(high - low, 1e300)[:, None] * _SHARES[::stride]
    return low + np.where(np.isfinite(high)[:, None], bounded, _FAR[::stride])


def crossings(curve: Curve, samples: Array, exact: bool) -> Array:
    """The changes of sign for each point, padded with infinity. Samples are added until there are four for each.

    If `exact`, they are found to rounding, and 0 is a sign of its own. Otherwise it is taken for an underflow.
    """
    samples = np.sort(samples, axis=1)
    sign = np.where(np.isfinite(samples), np.sign(curve(samples)), np.nan)
    change = np.abs(np.diff(sign, axis=1)) > (0 if exact else 1)
    count = change.sum(axis=1).max()
    if samples.shape[1] < 4 * count <= 4 * limits.JUMPS:
        return crossings(curve, np.hstack([samples, (samples[:, 1:] + samples[:, :-1]) / 2]), exact)
    if not count:
        return samples[:, :0]
    first = np.argsort(~change, axis=1, kind="stable")[:, :count]
    left, right, start, real = (np.take_along_axis(y, first, 1) for y in (samples, samples[:, 1:], sign, change))
    left = np.where(real, left, 0)
    right = np.where(real & (start != 0), right, left)
    for _ in range(60 if exact else 24):
        middle = (left + right) / 2
        same = np.sign(curve(middle)) == start
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return np.where(real, right, np.inf)
