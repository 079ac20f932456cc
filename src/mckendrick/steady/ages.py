"""The range of a clock in a steady state: where its walks must break, and what its rates tend to if it has no end."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Array
from ..lowering.form import Clock
from ..model.equations import Equations
from ..model.expression import evaluate
from .walk_plan import Sparse

# The essential bound averages A over the ages from a to 2a, for the first of FAR_AGES at which it can be evaluated.
FAR_AGES = (1e11, 1e7, 1e4, 1e3, 1e2, 30)
FAR_SAMPLES = 1 + (np.arange(256) * 0.6180339887) % 1  # by the golden ratio, so as not to resonate with a periodic rate
FASTEST_RATE = 1e12  # rates are clipped to this, against overflow
UNBOUNDED_RATE = 1e8  # a mean rate above this grows without bound

_last_breaks: WeakKeyDictionary[Clock, Array] = WeakKeyDictionary()  # of the clocks on which no parameter moves a jump


def breaks_of(equations: Equations, values: Array, clock: Clock) -> Array:
    """[point, break]: 0, the jumps and landmarks, and the end. One row stands for all points if they are alike."""
    ends = equations.end(clock.name, values)
    if shared := not clock.jumps.moves and (len(ends) == 1 or (ends == ends[0]).all()):
        ends, last = ends[:1], _last_breaks.get(clock)
        if last is not None and last[0, -1] == ends[0]:
            return last
    inner = clock.jumps.locate(equations.known(values), 0, ends, landmarks=True)
    breaks = np.column_stack([np.zeros(len(ends)), np.minimum(inner, ends[:, None]), ends])
    if shared:
        breaks.flags.writeable, _last_breaks[clock] = False, breaks
    return breaks


def with_breaks(breaks: Array, more: Array) -> Array:
    """`breaks` with the ages `more` in every row."""
    return np.sort(np.hstack([breaks, np.minimum(more, breaks[:, -1:])]), axis=1)


def far_growth_rate(
    equations: Equations, values: Array, drives: Array, clock: Clock, entries: Sparse, mask: Array
) -> Array:
    """That of the slowest masked cohorts at great age, from the `entries` of A. It is -inf on a bounded clock."""
    bound, pending = np.full(len(values), -np.inf), np.isinf(equations.end(clock.name, values)) & mask.any()
    if not pending.any():
        return bound
    known = equations.known(values, 1)
    for leaf, drive in clock.drives.items():
        known[leaf] = drives[:, drive.first + len(drive.edges or "1") - 1, None]
    for age in FAR_AGES:
        known[clock.age] = age * FAR_SAMPLES[None]
        matrix = np.zeros((len(values), len(mask), len(mask)))
        for (i, j), entry in zip(entries, evaluate(list(entries.values()), known), strict=True):
            matrix[:, i, j] = np.atleast_1d(np.clip(entry, -FASTEST_RATE, FASTEST_RATE)).mean(axis=-1)
        ready = pending & np.isfinite(matrix).all(axis=(1, 2))
        rate = np.linalg.eigvals(matrix[ready][:, mask][:, :, mask]).real.max(axis=1, initial=-np.inf)
        bound[ready] = np.where(rate < -UNBOUNDED_RATE, -np.inf, rate)
        pending &= ~ready
        if not pending.any():
            break
    return bound
