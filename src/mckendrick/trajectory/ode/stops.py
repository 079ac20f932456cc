"""The times at which steps must end, and the errors at those times that comparing two solutions cannot show.

A *stop* is such a time. The stops are the output times, the jumps of the rates, and times in and around narrow pulses,
which a long step could pass without evaluating the rates inside them.
"""

from __future__ import annotations

from collections.abc import Iterator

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


def stop_times(plan: TrajectoryPlan, values: Array, times: Array, interpolated: bool) -> Array:
    """The stops for one row of parameter `values`. Of `interpolated` outputs, only the first and last are stops."""
    times = np.unique(times[[0, -1]]) if interpolated else times
    if not plan.equations.forced or len(times) == 1:
        return times
    known, jumps = plan.equations.known(values), plan.form.time_jumps
    stops = np.union1d(times, jumps.locate(known, times[0], times[-1:], landmarks=True))
    width = jumps.scale(known, times[0], times[-1], jump_times(plan, values, times))[0]
    if not width < np.diff(stops).max() / NARROW:
        return stops
    centres = stops if len(stops) < MANY_STOPS else np.setdiff1d(stops, times)
    near = (centres[:, None] + width * AROUND_PULSE).ravel()
    return np.union1d(stops, near[(near > times[0]) & (near < times[-1])])


def jump_times(plan: TrajectoryPlan, values: Array, times: Array) -> Array:
    """The jumps of the rates within the span of `times`, for one row of parameter `values`."""
    return plan.form.time_jumps.locate(plan.equations.known(values), times[0], times[-1:])[0]


def groups_with_equal_stops(
    plan: TrajectoryPlan, batch: Batch, times: Array, rtol: float, bias: Array
) -> Iterator[Array]:
    """The rows of living points that share their stops.

    `bias` (out) gets each point's error from the rounding of t, which is the same in all of its solutions. A point
    fails if that takes more than half of `rtol`.
    """
    living, jumps = batch.living(), plan.form.time_jumps
    columns = batch.equations.columns([*jumps.sources, *jumps.parts])
    for rows in (living[group] for group in equal_rows(batch.values[living][:, columns])):
        bias[rows] = _missed_at_poles(plan, batch.values[rows], times)
        sharp = rows[bias[rows] > rtol / 2]
        batch.fail(sharp, lambda row: out_of_reach(rtol, 2 * bias[row], "a rate becomes infinite too sharply"))
        bias[rows] += misplaced_share(plan.form, batch.values[rows[:1]], times)
        batch.fail(rows[bias[rows] > rtol / 2], lambda row: _too_brief(rtol, 2 * bias[row]))
        if (rows := batch.living(rows)).size:
            yield rows


def _missed_at_poles(plan: TrajectoryPlan, values: Array, times: Array) -> Array | float:
    """Of the integral of a pole |t - t0|**-p, the share (margin/span)**(1 - p) lies where no rate is evaluated."""
    jumps = plan.form.time_jumps
    if not jumps.steep or len(times) == 1:
        return 0.0
    power = jumps.pole(plan.equations.known(values), np.append(times[0], jump_times(plan, values[:1], times)))
    return POLE_SAFETY * (power > 0) * (JUMP_MARGIN * np.abs(times).max() / (times[-1] - times[0])) ** (1 - power)


def _too_brief(rtol: float, reached: float) -> SolverError:
    return SolverError(
        f"could not reach rtol={rtol:g}: a rate acts so briefly that the rounding of t changes its effect by about "
        f"{min(reached, 1):.1e} of itself. Let it act for longer at a lower rate, or count time from nearer to it."
    )
