"""Trajectories of models without a clock."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from itertools import count

import numpy as np

from ... import limits
from ...arrays import Array, equal_rows
from ...errors import SolverError
from ...kernels import poll
from ...kernels.common import Status
from ...kernels.ode import Ode
from ...lowering.batch import Batch
from ..failures import out_of_reach
from ..plan import TrajectoryPlan
from .methods import EXPLICIT, IMPLICIT, JUMP_MARGIN, SERIES, TIGHTEST, WATCHFUL, failure, tableau
from .plan import SmoothPlan, ode_plan
from .regimes import SwitchedPlan
from .rounding import misplaced_share
from .switching import Switching

FIRST, TIGHTER = 0.5, 0.05  # local tolerances: the first over rtol, and each over the last
IMPLICIT_COST = 4  # of a step, in explicit ones
PATIENCE = 8  # a point gets 1/64 of the limit on steps, and 8 times as many while its pace gives hope


def integrate(
    plan: TrajectoryPlan, batch: Batch, start: Array, times: Array, rtol: float
) -> tuple[Array, Array, Array]:
    """The records [point, record, time], each point's error relative to the peaks, and its number of steps.

    Local error control does not bound the global error, so each point is solved again, more tightly and with more
    steps, until two solutions agree to `rtol`. The later one is returned.
    """
    start, times = np.ascontiguousarray(start), np.ascontiguousarray(times)
    programs = ode_plan(plan)
    if isinstance(programs, SwitchedPlan):
        return _integrate_switched(plan, Switching(programs), batch, start, times, rtol)
    states = np.zeros((len(batch), plan.totals, len(times)))
    error, steps = np.full(len(batch), np.inf), np.zeros(len(batch), int)
    unseen = np.zeros(len(batch))
    allowance = np.zeros(len(batch), "l")  # the steps within which the implicit method pays
    budget = np.full(len(batch), limits.TIME_STEPS // PATIENCE**2, "l")
    kernel = cache(lambda series: Ode(programs, None if series else tableau(), poll))
    for rows in _with_the_same_jumps(plan, batch, times, rtol, unseen):
        stops = cache(partial(_stops, plan, batch.values[rows[:1]], times))
        queue = [(rows, SERIES if programs.series else WATCHFUL, 0)]
        while queue:
            rows, method, attempt = queue.pop()
            tolerance = _tolerance(rtol, attempt, method)
            whole = len(rows) == len(batch)
            out = states if whole else states[rows]
            most = allowance[rows] if method == IMPLICIT else budget[rows]
            series = method == SERIES
            outcome, figures = kernel(series).run(
                batch.values[rows], start[rows], stops(series), times, tolerance, 1 + attempt, method, most, out
            )
            if not whole:
                states[rows] = out
            steps[rows] += outcome[:, 1]
            done, stiff = outcome[:, 0] == Status.DONE, outcome[:, 0] == Status.STIFF
            allowance[rows[stiff]] = np.minimum(figures[stiff, 1] / IMPLICIT_COST, limits.TIME_STEPS)
            error[rows[done]] = figures[done, 1] + unseen[rows[done]] if attempt else np.inf
            again = done & ~(error[rows] <= rtol)
            spent = again & (tolerance == TIGHTEST[method] and attempt > 1)
            unfinished = outcome[:, 0] == Status.TOO_LONG
            back = (spent | unfinished) & (most < limits.TIME_STEPS) & (method == IMPLICIT)
            longer = unfinished & (most < limits.TIME_STEPS) & (method != IMPLICIT)
            if longer.any():
                longer &= _has_hope(plan, batch.values[rows[:1]], times, figures[:, 0], most / limits.TIME_STEPS)
                budget[rows[longer]] = np.minimum(PATIENCE * most[longer], limits.TIME_STEPS)
            unfit = (spent | ~(done | stiff | unfinished)) & series
            for i in np.flatnonzero(~(done | stiff | back | longer | unfit)):
                batch.fail([rows[i]], failure(Status(outcome[i, 0]), figures[i, 0]))
            batch.fail(
                rows[spent & ~(back | unfit)], lambda row: out_of_reach(rtol, error[row], "errors grow too much")
            )
            # An unfinished run has spoilt the solution that the next was to be compared with, so those begin anew.
            following = [(again & ~spent, method, attempt + 1), (stiff, IMPLICIT, 0), (back, EXPLICIT, 0)]
            following += [(longer, method, 0), (unfit, WATCHFUL, 0)]
            queue += [(rows[chosen], how, number) for chosen, how, number in following if chosen.any()]
    return _records(programs, batch, states, times), error, steps


def _integrate_switched(
    plan: TrajectoryPlan, switching: Switching, batch: Batch, start: Array, times: Array, rtol: float
) -> tuple[Array, Array, Array]:
    """As `integrate`, for a model with switches in the state."""
    records = np.zeros((len(batch), plan.records, len(times)))
    error, steps, unseen = np.full(len(batch), np.inf), np.zeros(len(batch), int), np.zeros(len(batch))

    def solve(row: int, stops: Array) -> Array:
        earlier = None
        for attempt in count():
            tolerance = _tolerance(rtol, attempt, WATCHFUL)
            result = switching.run(batch.values[row], start[row], stops, times, tolerance, 1 + attempt)
            steps[row] += result.steps
            if earlier is not None:
                gaps, peaks = np.abs(result.states - earlier).max(axis=0), np.abs(result.states).max(axis=0)
                error[row] = (gaps[gaps != 0] / peaks[gaps != 0]).max(initial=0) + unseen[row]
            if error[row] <= rtol:
                break
            if tolerance == TIGHTEST[WATCHFUL] and attempt > 1:
                raise out_of_reach(rtol, error[row], "errors grow too much")
            earlier = result.states
        return result.records.T

    for rows in _with_the_same_jumps(plan, batch, times, rtol, unseen):
        stops = _stops(plan, batch.values[rows[:1]], times, series=False)
        for row in rows.tolist():
            try:
                with np.errstate(all="ignore"):  # a switching function may be infinite far from its threshold
                    records[row] = solve(row, stops)
            except SolverError as problem:
                batch.fail([row], problem)
    return records, error, steps


def _tolerance(rtol: float, attempt: int, method: int) -> float:
    return max(min(rtol, 1e-4) * FIRST * TIGHTER**attempt, TIGHTEST[method])


def _with_the_same_jumps(
    plan: TrajectoryPlan, batch: Batch, times: Array, rtol: float, unseen: Array
) -> Iterator[Array]:
    """Groups of living points that share their stops. Fills in `unseen`, and fails those for which it is too large."""
    living, jumps = batch.living(), plan.form.time_jumps
    columns = batch.equations.columns([*jumps.sources, *jumps.parts])
    for rows in (living[group] for group in equal_rows(batch.values[living][:, columns])):
        unseen[rows] = _unseen(plan, batch.values[rows], times)
        sharp = rows[unseen[rows] > rtol / 2]
        batch.fail(sharp, lambda row: out_of_reach(rtol, 2 * unseen[row], "a rate becomes infinite too sharply"))
        unseen[rows] += misplaced_share(plan.form, batch.values[rows[:1]], times)
        batch.fail(rows[unseen[rows] > rtol / 2], lambda row: _too_brief(rtol, 2 * unseen[row]))
        if (rows := batch.living(rows)).size:
            yield rows


def _unseen(plan: TrajectoryPlan, values: Array, times: Array) -> Array | float:
    """A few times the share of a pole's integral that lies within rounding of it, which all solutions miss alike."""
    jumps = plan.form.time_jumps
    if not jumps.steep or len(times) == 1:
        return 0.0
    known = plan.equations.known(values)
    walls = np.append(times[0], jumps.locate(plan.equations.known(values[:1]), times[0], times[-1:])[0])
    power = jumps.pole(known, walls)
    return 4 * (power > 0) * (JUMP_MARGIN * np.abs(times).max() / (times[-1] - times[0])) ** (1 - power)


def _has_hope(plan: TrajectoryPlan, values: Array, times: Array, reached: Array, used: Array) -> Array:
    """Whether a point that has `used` a share of the limit may yet get to the next jump, where its pace can change.

    The pace is allowed to grow by the inverse of that share.
    """
    jumps = plan.form.time_jumps.locate(plan.equations.known(values), times[0], times[-1:])[0]
    ends = np.append(jumps, times[-1])[np.searchsorted(jumps, reached)]
    return reached - times[0] >= used**2 * (ends - times[0])


def _too_brief(rtol: float, reached: float) -> SolverError:
    return SolverError(
        f"could not reach rtol={rtol:g}: a rate acts so briefly that the rounding of t changes its effect by about "
        f"{min(reached, 1):.1e} of itself. Let it act for longer at a lower rate, or count time from nearer to it."
    )


def _stops(plan: TrajectoryPlan, values: Array, times: Array, series: bool) -> Array:
    """The output times, the jumps, and enough further stops that no pulse of a forced rate is stepped over.

    A `series` gives the outputs within a step, so it stops only at the first and the last.
    """
    times = np.unique(times[[0, -1]]) if series else times
    if not plan.equations.forced or len(times) == 1:
        return times
    known, jumps = plan.equations.known(values), plan.form.time_jumps
    stops = np.union1d(times, jumps.locate(known, times[0], times[-1:], landmarks=True))
    scale = jumps.scale(known, times[0], times[-1], jumps.locate(known, times[0], times[-1:])[0])[0]
    marks = stops if len(stops) < 1000 else np.setdiff1d(stops, times)
    near = (marks[:, None] + scale * np.array([-8, -2, 2, 8])).ravel() if scale < np.diff(stops).max() / 16 else times
    return np.union1d(stops, near[(near > times[0]) & (near < times[-1])])


def _records(plan: SmoothPlan, batch: Batch, states: Array, times: Array) -> Array:
    if min(plan.plain) >= 0:
        return states[:, plan.plain]
    flat = states.transpose(0, 2, 1).reshape(-1, plan.totals)
    records = plan.observe(np.repeat(batch.values, len(times), axis=0), np.tile(times, len(batch))[:, None], flat)
    return records.reshape(len(batch), len(times), -1).transpose(0, 2, 1)
