"""The times at which steps must end, and the errors at those times that comparing two solutions cannot show.

A *stop* is such a time. The stops are the output times, the jumps of the rates, and times in and around narrow pulses,
which a long step could pass without evaluating the rates inside them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...arrays import Array, equal_rows
from ...errors import SolverError
from ...kernels.ode import JUMP_MARGIN
from ...lowering.batch import Batch
from ..failures import out_of_reach
from ..plan import TrajectoryPlan
from .rounding import misplaced_share

NARROW = 16  # a pulse gets stops of its own if this many of its widths fit between two other stops
AROUND_PULSE = np.array([-8, -2, 2, 8])  # those stops, in widths from its centre: on its flanks and past its tails
MANY_STOPS = 1000  # from this many, output times get no such stops around them, which would multiply the steps by five
POLE_SAFETY = 4  # on the share of a pole's integral that is missed, which is known only in order of magnitude
POOLED = 256  # points whose stops differ and are sought together; each is sampled at thousands of times
SHARED = 64  # so many points with the same stops repay a search and a solve of their own


class Stops:
    """For the points `rows` of a batch, in increasing order. Arrays of times are padded with infinity.

    `bias` is each point's error from the rounding of t, which is the same in all of its solutions. A point fails if
    that takes more than half of `rtol`.
    """

    def __init__(self, plan: TrajectoryPlan, batch: Batch, rows: Array, times: Array, rtol: float) -> None:
        self.rows, self.times, self.bias = rows, times, np.zeros(len(batch))
        self._found: dict[bool, Array] = {}
        if not plan.equations.forced or len(times) == 1:
            self.jumps = self._marks = np.empty((1, 0))
            self._widths = np.full(1, np.inf)
            return
        along, columns = plan.form.time_jumps, _columns(plan)
        _, first, kinds = np.unique(batch.values[rows][:, columns], axis=0, return_index=True, return_inverse=True)
        values, self._kinds, ends = batch.values[rows[first]], kinds.ravel(), np.full(len(first), times[-1])
        self.jumps = along.locate(plan.equations.known(values), times[0], ends)
        self._marks = along.locate(plan.equations.known(values), times[0], ends, landmarks=True)
        self._widths, missed, misplaced = np.zeros((3, len(values)))
        counts = np.isfinite(self.jumps).sum(axis=1)
        for some in equal_rows(counts[:, None]):
            jumps = self.jumps[some, : counts[some[0]]]
            self._widths[some] = along.scale(plan.equations.known(values[some]), times[0], times[-1], jumps)
            missed[some] = _missed_at_poles(plan, values[some], times, jumps)
            misplaced[some] = misplaced_share(plan.form, values[some], times, jumps)
        self.bias[rows] = missed[self._kinds]
        sharp = rows[self.bias[rows] > rtol / 2]
        batch.fail(sharp, lambda row: out_of_reach(rtol, 2 * self.bias[row], "a rate becomes infinite too sharply"))
        self.bias[rows] += misplaced[self._kinds]
        batch.fail(rows[self.bias[rows] > rtol / 2], lambda row: _too_brief(rtol, 2 * self.bias[row]))

    def of(self, rows: Array, interpolated: bool) -> Array:
        """The stops of some of the points, or one row for all. Of `interpolated` outputs, only the ends are stops."""
        if interpolated not in self._found:
            self._found[interpolated] = self._with(
                self.times[[0, -1]][: len(self.times)] if interpolated else self.times
            )
        return self._pick(self._found[interpolated], rows)

    def next_jump(self, rows: Array, reached: Array) -> Array:
        """For each point, the first jump from the time `reached` on, or else the last time."""
        jumps = self._pick(self.jumps, rows)
        return np.where(jumps >= reached[:, None], jumps, np.inf).min(axis=1, initial=self.times[-1])

    def _pick(self, table: Array, rows: Array) -> Array:
        return table if len(table) == 1 else table[self._kinds[self.rows.searchsorted(rows)]]

    def _with(self, outputs: Array) -> Array:
        if not self._marks.size and np.isinf(self._widths[0]):
            return outputs[None]
        stops = _union(np.broadcast_to(outputs, (len(self._marks), len(outputs))), self._marks)
        finite = np.isfinite(stops)
        narrow = self._widths < np.diff(np.where(finite, stops, outputs[-1])).max(axis=1) / NARROW
        if not narrow.any():
            return stops
        few = finite.sum(axis=1, keepdims=True) < MANY_STOPS
        centres = np.where(narrow[:, None] & (few | ~np.isin(stops, outputs)), stops, np.inf)
        near = (centres[..., None] + self._widths[:, None, None] * AROUND_PULSE).reshape(len(stops), -1)
        return _union(stops, np.where((near > outputs[0]) & (near < outputs[-1]), near, np.inf))


def _union(*tables: Array) -> Array:
    """The distinct values of each row, in order."""
    merged = np.sort(np.hstack(tables), axis=1)
    merged[:, 1:][merged[:, 1:] == merged[:, :-1]] = np.inf
    merged.sort(axis=1)
    return np.ascontiguousarray(merged[:, : np.isfinite(merged).sum(axis=1).max()])


@lru_cache(maxsize=64)
def _columns(plan: TrajectoryPlan) -> list[int]:
    """The parameters on which the stops depend."""
    return plan.equations.columns([*plan.form.time_jumps.sources, *plan.form.time_jumps.parts])


def in_groups(plan: TrajectoryPlan, batch: Batch, times: Array, rtol: float) -> Iterator[Stops]:
    """The living points, in groups that either share their stops or are small."""
    living, pool = batch.living(), []
    groups = [living[x] for x in equal_rows(batch.values[living][:, _columns(plan)])] if _columns(plan) else [living]
    for rows in groups:
        if len(rows) < min(SHARED, len(living)):
            pool += rows.tolist()
        elif rows.size:
            yield Stops(plan, batch, rows, times, rtol)
    for first in range(0, len(pool), POOLED):
        yield Stops(plan, batch, np.sort(pool[first : first + POOLED]), times, rtol)


def _missed_at_poles(plan: TrajectoryPlan, values: Array, times: Array, jumps: Array) -> Array | float:
    """Of the integral of a pole |t - t0|**-p, the share (margin/span)**(1 - p) lies where no rate is evaluated."""
    along = plan.form.time_jumps
    if not along.steep:
        return 0.0
    power = along.pole(plan.equations.known(values), np.insert(jumps, 0, times[0], axis=1))
    return POLE_SAFETY * (power > 0) * (JUMP_MARGIN * np.abs(times).max() / (times[-1] - times[0])) ** (1 - power)


def _too_brief(rtol: float, reached: float) -> SolverError:
    return SolverError(
        f"could not reach rtol={rtol:g}: a rate acts so briefly that the rounding of t changes its effect by about "
        f"{min(reached, 1):.1e} of itself. Let it act for longer at a lower rate, or count time from nearer to it."
    )
