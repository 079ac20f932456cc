"""Control of the global error, and the choice of method, for models without a clock.

Control of the local error does not bound the global error. So each point is solved repeatedly, each time with a tighter
local tolerance and more steps between stops, until two solutions agree to `rtol`. The later one is returned, and their
difference is the estimate of its error.

A point begins with Taylor series if the model has them, and otherwise with the explicit pair. It starts over with

    the explicit pair     if the series fail or cannot be made accurate enough;
    the implicit method   if it is stiff;
    the explicit pair     again, and for good, if the implicit method turns out to cost more;
    more steps            if it has used up its budget, and could still finish within the limit.

Paired points take the same steps and make the same attempts, until their difference is accurate too.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import SolverError
from ...kernels import poll
from ...kernels.common import Status
from ...kernels.ode import Integrator, Method
from ...lowering.batch import Batch
from ..failures import out_of_reach
from ..pairs import DIFFERENCE_RTOL, difference_errors
from ..plan import TrajectoryPlan
from .methods import TIGHTEST, dormand_prince, failure
from .plan import SmoothPlan, ode_plan
from .regimes import SwitchedPlan
from .stops import Stops, in_groups
from .switching import Switching

FIRST_TOLERANCE = 0.5  # the local tolerance of the first attempt, over rtol
TIGHTENING = 0.05  # that of each attempt over the last: so small that their difference is the error of the earlier one
LOOSEST_RTOL = 1e-4  # a looser one is treated as this, since the error estimates hold only for short steps
FEWEST_ATTEMPTS = 3  # before a point is refused, even if the tolerance cannot be tightened: the steps still get shorter
IMPLICIT_COST = 4  # of a step, in explicit ones
BUDGET_GROWTH = 8  # the budget of steps grows by this, twice, to the limit; so a hopeless point is refused early


class Trajectories(NamedTuple):
    records: Array  # [point, record, time]
    errors: Array  # estimated, relative to the peak of each component
    steps: Array


class _Attempt(NamedTuple):
    rows: Array
    method: Method
    number: int = 0  # how many solutions by this method came just before


def integrate(
    plan: TrajectoryPlan, batch: Batch, start: Array, times: Array, rtol: float, paired: bool = False
) -> Trajectories:
    """The records of `plan` at `times`, from `start` at the first. Points that fail are recorded in the `batch`.

    Only the points of a model without switches can be `paired`.
    """
    start, times, programs = np.ascontiguousarray(start), np.ascontiguousarray(times), ode_plan(plan)
    if isinstance(programs, SwitchedPlan):
        return _integrate_switched(plan, Switching(programs), batch, start, times, rtol)
    return (_PairedSolver if paired else _SmoothSolver)(plan, programs, batch, start, times, rtol).solve()


class _SmoothSolver:
    """Solves the points of a model without switches together, in groups that are at the same attempt."""

    paired = False
    stops: Stops  # of the group that is being solved

    def __init__(
        self, plan: TrajectoryPlan, programs: SmoothPlan, batch: Batch, start: Array, times: Array, rtol: float
    ) -> None:
        self.plan, self.programs, self.batch = plan, programs, batch
        self.start, self.times, self.rtol, size = start, times, rtol, len(batch)
        self.states = np.zeros((size, programs.system.components, len(times)))  # the latest solutions
        self.errors, self.steps = np.full(size, np.inf), np.zeros(size, int)
        self.budget = np.full(size, limits.TIME_STEPS // BUDGET_GROWTH**2, "l")  # of steps
        self.implicit_budget = np.zeros(size, "l")  # the steps within which the implicit method pays
        self._kernels: dict[bool, Integrator] = {}

    def solve(self) -> Trajectories:
        first = Method.SERIES if self.programs.series else Method.EXPLICIT_UNLESS_STIFF
        for stops, rows in self._groups():
            self.stops, pending = stops, [_Attempt(rows, first)] if rows.size else []
            while pending:
                attempt = pending.pop()
                most_steps = (self.implicit_budget if attempt.method == Method.IMPLICIT else self.budget)[attempt.rows]
                outcomes = self._run(attempt, most_steps)
                pending += [x for x in self._next_attempts(attempt, outcomes, most_steps) if x.rows.size]
        return Trajectories(self._records(), self.errors, self.steps)

    def _groups(self) -> Iterator[tuple[Stops, Array]]:
        return ((x, self.batch.living(x.rows)) for x in in_groups(self.plan, self.batch, self.times, self.rtol))

    def _kernel(self, series: bool) -> Integrator:
        if series not in self._kernels:
            tableau, plan = (None, self.programs.series) if series else (dormand_prince(), None)
            self._kernels[series] = Integrator(self.programs.system, poll=poll, tableau=tableau, series=plan)
        return self._kernels[series]

    def _run(self, attempt: _Attempt, most_steps: Array) -> Array:
        """Replace the solutions of the points of `attempt`, and return the kernel's outcomes."""
        rows, method, number = attempt
        whole = len(rows) == len(self.batch)
        out = self.states if whole else self.states[rows]
        outcomes = self._kernel(method == Method.SERIES).run(
            self.batch.values[rows],
            self.start[rows],
            out,
            stops=self.stops.of(rows, interpolated=method == Method.SERIES),
            times=self.times,
            method=method,
            tolerance=_tolerance(self.rtol, number, method),
            fewest=1 + number,
            most_steps=most_steps,
            paired=self.paired,
        )
        if not whole:
            self.states[rows] = out
        self.steps[rows] += outcomes["steps"]
        return outcomes

    def _next_attempts(self, attempt: _Attempt, outcomes: Array, most_steps: Array) -> list[_Attempt]:
        """Estimate the errors, fail the points for which nothing is left to try, and say what the others try next."""
        (rows, method, number), rtol, errors, status = attempt, self.rtol, self.errors, outcomes["status"]
        done = status == Status.DONE.value
        errors[rows[done]] = (outcomes["change"] + self.stops.bias[rows])[done] if number else np.inf
        inaccurate = done & ~(errors[rows] <= rtol)
        if done.all() and not _is_last(rtol, number, method):  # as is usual; the rest costs more than a small solve
            return [_Attempt(rows[inaccurate], method, number + 1)]

        exhausted = inaccurate & _is_last(rtol, number, method)
        stiff, unfinished = status == Status.STIFF, status == Status.TOO_LONG
        explicit_steps = outcomes["explicit_steps"][stiff]
        self.implicit_budget[rows[stiff]] = np.minimum(explicit_steps / IMPLICIT_COST, limits.TIME_STEPS)
        below_limit = most_steps < limits.TIME_STEPS
        leave_implicit = (exhausted | unfinished) & below_limit & (method == Method.IMPLICIT)
        leave_series = (exhausted | ~(done | stiff | unfinished)) & (method == Method.SERIES)
        extend = unfinished & below_limit & (method != Method.IMPLICIT)
        if extend.any():
            extend &= self._could_finish(rows, outcomes["time"], most_steps / limits.TIME_STEPS)
            self.budget[rows[extend]] = np.minimum(BUDGET_GROWTH * most_steps[extend], limits.TIME_STEPS)

        start_over = stiff | leave_implicit | leave_series | extend
        for i in np.flatnonzero(~(done | start_over)):
            self.batch.fail([rows[i]], failure(Status(status[i]), outcomes["time"][i]))
        self.batch.fail(rows[exhausted & ~start_over], lambda row: _too_sensitive(rtol, errors[row]))
        # An unfinished run has overwritten part of the solution to compare with, so all but the first count from 0.
        return [
            _Attempt(rows[inaccurate & ~exhausted], method, number + 1),
            _Attempt(rows[stiff], Method.IMPLICIT),
            _Attempt(rows[leave_implicit], Method.EXPLICIT),
            _Attempt(rows[extend], method),
            _Attempt(rows[leave_series], Method.EXPLICIT_UNLESS_STIFF),
        ]

    def _could_finish(self, rows: Array, reached: Array, used: Array) -> Array:
        """Whether points that took the share `used` of the limit on steps to get to the times `reached` may finish.

        They are judged only up to the next jump, where the step size can change. Even before it, their steps are
        allowed to grow by the factor 1/`used`.
        """
        begin = self.times[0]
        return reached - begin >= used**2 * (self.stops.next_jump(rows, reached) - begin)

    def _records(self) -> Array:
        programs, states, times, values = self.programs, self.states, self.times, self.batch.values
        if programs.selection is not None:
            return states[:, programs.selection]
        flat = states.transpose(0, 2, 1).reshape(-1, programs.system.components)
        records = programs.observe(np.repeat(values, len(times), axis=0), np.tile(times, len(values))[:, None], flat)
        return records.reshape(len(values), len(times), -1).transpose(0, 2, 1)


class _PairedSolver(_SmoothSolver):
    """The points 2k and 2k + 1 have one outcome, the worse of the two."""

    paired = True

    def _groups(self) -> Iterator[tuple[Stops, Array]]:
        if self.batch.alive.any():
            stops = Stops(self.plan, self.batch, self.batch.living(), self.times, self.rtol)
            yield stops, np.flatnonzero(np.repeat(self.batch.alive[::2] & self.batch.alive[1::2], 2))

    def _run(self, attempt: _Attempt, most_steps: Array) -> Array:
        earlier = self.states[attempt.rows]
        outcomes = super()._run(attempt, most_steps)
        change = np.maximum(outcomes["change"][::2], outcomes["change"][1::2])
        if attempt.number:
            errors = difference_errors(self.states[attempt.rows], earlier)
            change = np.maximum(change, errors * (self.rtol / DIFFERENCE_RTOL))
        worse = np.arange(0, len(outcomes), 2) + (outcomes["status"][::2] == Status.DONE.value)
        outcomes = outcomes.take(worse.repeat(2))
        outcomes["change"] = change.repeat(2)
        return outcomes


def _integrate_switched(
    plan: TrajectoryPlan, switching: Switching, batch: Batch, start: Array, times: Array, rtol: float
) -> Trajectories:
    """Solves the points one at a time. `switching` chooses the method anew after each event."""
    records = np.zeros((len(batch), len(plan.recorded), len(times)))
    errors, steps = np.full(len(batch), np.inf), np.zeros(len(batch), int)

    def solve(row: int, stops: Array, bias: float) -> Array:
        earlier = None
        for number in count():
            tolerance = _tolerance(rtol, number, Method.EXPLICIT)
            result = switching.run(batch.values[row], start[row], stops, times, tolerance, 1 + number)
            steps[row] += result.steps
            if earlier is not None:
                gaps, peaks = np.abs(result.states - earlier).max(axis=0), np.abs(result.states).max(axis=0)
                errors[row] = (gaps[gaps != 0] / peaks[gaps != 0]).max(initial=0) + bias
            if errors[row] <= rtol:
                break
            if _is_last(rtol, number, Method.EXPLICIT):
                raise _too_sensitive(rtol, errors[row])
            earlier = result.states
        return result.records.T

    for group in in_groups(plan, batch, times, rtol):
        for row in batch.living(group.rows).tolist():
            stops = group.of(np.array([row]), interpolated=False)[0]
            try:
                with np.errstate(all="ignore"):  # a switching function may be infinite far from its threshold
                    records[row] = solve(row, stops[np.isfinite(stops)], group.bias[row])
            except SolverError as problem:
                batch.fail([row], problem)
    return Trajectories(records, errors, steps)


def _tolerance(rtol: float, number: int, method: Method) -> float:
    """The local tolerance of the attempt of this `number`."""
    return max(min(rtol, LOOSEST_RTOL) * FIRST_TOLERANCE * TIGHTENING**number, TIGHTEST[method])


def _is_last(rtol: float, number: int, method: Method) -> bool:
    return number + 1 >= FEWEST_ATTEMPTS and _tolerance(rtol, number, method) == TIGHTEST[method]


def _too_sensitive(rtol: float, error: float) -> SolverError:
    return out_of_reach(rtol, error, "errors grow too much")
