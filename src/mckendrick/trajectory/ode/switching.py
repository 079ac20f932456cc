"""One integration over the time span, for a model without a clock that has switches in the state.

With every switch held on one side, or sliding, the equations are smooth. They are followed to the next event, at which
that mode stops being valid. There the next mode is chosen, and the integration starts again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import SolverError
from ...kernels import poll
from ...kernels.common import Status
from ...kernels.ode import JUMP_MARGIN, EventLocator, Method
from .filippov import NEAR, Mode, ModeChoice, unfollowable
from .methods import TIGHTEST, dormand_prince, failure
from .regimes import Regime, SwitchedPlan

FIRST_STEP = 1e-6 / np.pi  # of the span; irrational, so that samples do not keep step with a season
EVENT_LAG = 2e-14  # how well the time of an event is known, relative to that time
STALL_LAG = 1e-12  # the same where steps have shrunk to rounding because the rates are singular at the event
EMPTY_FLOOR = 1e-12  # of the largest component: the size against which the error of one that starts empty is measured
EVENT_WINDOW = 500  # events between tests of whether, at their present frequency, they would exceed the limit
STEP_WINDOW = 50_000  # the same for steps


class Trajectory(NamedTuple):
    states: Array  # [time, component]
    records: Array  # [time, record]
    steps: int


class Switching:
    """Follows points one at a time. It keeps a kernel for each regime, so it serves one thread."""

    def __init__(self, plan: SwitchedPlan) -> None:
        self.plan = plan
        self._kernels: dict[Regime, EventLocator] = {}

    def run(self, values: Array, start: Array, stops: Array, times: Array, tolerance: float, fewest: int) -> Trajectory:
        """`stops` holds the output `times` and the jumps in time. There are at least `fewest` steps between stops."""
        plan, span, drift = self.plan, stops[-1] - stops[0], max(tolerance, NEAR)
        t, trial, state, floors = stops[0], FIRST_STEP * span, start.copy(), np.zeros(len(start))
        states, outputs = np.tile(start, (len(stops), 1)), np.searchsorted(stops, times)
        records, recorded = np.empty((len(times), len(plan.records))), 0
        mode = ModeChoice(plan, values, _inside(stops, t), state).after(Mode(np.zeros(len(plan.switches), bool)), 0, 0)
        events, method, steps = _EventCounter(plan, t, stops[-1]), Method.EXPLICIT_UNLESS_STIFF, 0
        while True:
            regime, settings = plan.regime(mode.sliding), np.concatenate([values, mode.sides, [drift]])[None]
            if len(mode.sliding) > 1 and regime.coupling(settings, np.append(_inside(stops, t), state)[None]) > 0:
                reason = "the solution slides along these thresholds at once, and their effects do not add up"
                raise unfollowable(plan, (x.switches[0] for x in mode.sliding), t, reason)
            floors = np.where(state == 0, EMPTY_FLOOR * (np.abs(state).max() or 1), floors * (np.abs(state) < floors))
            began, local = t, max(tolerance, TIGHTEST[method])
            progress = self._kernel(regime).advance(
                settings,
                state,
                states,
                floors=floors,
                t=t,
                trial=trial,
                stops=stops,
                method=method,
                tolerance=local,
                fewest=fewest,
                most_steps=STEP_WINDOW,
            )
            status, t, trial, steps = progress.status, progress.time, progress.trial, steps + progress.steps
            if (due := np.searchsorted(times, t, "right" if t == stops[-1] else "left")) > recorded:
                new = slice(recorded, due)
                records[new] = regime.observe(
                    settings.repeat(due - recorded, axis=0), times[new, None], states[outputs[new]]
                )
                recorded = int(due)
            if t == stops[-1]:
                return Trajectory(states[outputs], records, steps)
            if status == Status.STIFF:
                method = Method.IMPLICIT
            elif status == Status.TOO_LONG:
                # The same allowance for growing steps as in `driver._SmoothSolver._could_finish`.
                ahead = stops[np.searchsorted(stops, t, "right")] - t
                if steps >= limits.TIME_STEPS or ahead * progress.steps**2 > (t - began) * limits.TIME_STEPS**2:
                    raise failure(Status.TOO_LONG, t)
            else:
                lag = (EVENT_LAG if status == Status.DONE else STALL_LAG) * max(abs(t), t - stops[0])
                old, mode = mode, ModeChoice(plan, values, _inside(stops, t), state).after(mode, lag, drift)
                if status != Status.DONE and old.sliding == mode.sliding and (old.sides == mode.sides).all():
                    raise self._stalled(Status(status), mode, t)
                events.count(t, mode.touching or old.touching)
                method, trial = Method.EXPLICIT_UNLESS_STIFF, trial if status == Status.DONE else FIRST_STEP * span

    def _kernel(self, regime: Regime) -> EventLocator:
        if regime not in self._kernels:
            self._kernels[regime] = EventLocator(regime.system, regime.guards, poll=poll, tableau=dormand_prince())
        return self._kernels[regime]

    def _stalled(self, status: Status, mode: Mode, t: float) -> SolverError:
        if mode.touching:
            return unfollowable(self.plan, mode.touching, t, "the rates have no limit at its threshold")
        return failure(status, t)


class _EventCounter:
    """Refuses a solution whose events come so fast that it would need more than the limit."""

    def __init__(self, plan: SwitchedPlan, start: float, end: float) -> None:
        self.plan, self.since, self.end, self.events = plan, start, end, 0
        self.switches: set[int] = set()

    def count(self, t: float, switches: tuple[int, ...]) -> None:
        self.events += 1
        self.switches.update(switches)
        if self.events % EVENT_WINDOW:
            return
        if (self.end - t) * EVENT_WINDOW >= (t - self.since) * (limits.CROSSINGS - self.events):
            reason = (
                f"the solution has crossed the threshold {self.events:,} times, "
                f"and at its present pace would need more than {limits.CROSSINGS:,} crossings"
            )
            raise unfollowable(self.plan, sorted(self.switches) or range(len(self.plan.switches)), t, reason)
        self.since, self.switches = t, set()


def _inside(stops: Array, t: float) -> float:
    """`t`, kept as far from the stops around it as the kernels keep it, since the rates may jump there."""
    following = np.searchsorted(stops, t, "right")
    low, high = stops[following - 1], stops[following]
    margin = JUMP_MARGIN * max(abs(low), abs(high))
    return min(max(t, low + margin), high - margin)
