"""The steady equations G(v) = 0 of a batch, and their linearisation at any complex frequency."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import McKendrickError, McKendrickWarning, ModelError, SolverError
from ..kernels import poll
from ..kernels.age import GUIDE_LENGTH, Walk
from ..kernels.common import Status
from ..kernels.steady import Closure
from ..lowering.batch import Batch
from ..model.expression import ZERO, Node, evaluate, node
from ..model.piecewise import Piecewise
from .plan import NODES, Part, WalkPlan, steady_plan

# Tolerances of the walk on the profiles. The integrals converge at twice the order, and are far better.
PROFILE, EXACT, FINE, ROUGH = 1e-11, 1e-8, 1e-4, 1e-2
# The columns of a walk's outcome: a `Status`; the relative error, in 1e-12, from ages at which a rate is infinite; the
# panels taken and those tried; the first flow whose rate is negative, or -1; 16 log2 of the last age that is felt.
STATUS, BLUR, PANELS, ATTEMPTS, NEGATIVE, REACH = range(6)
PROMISED = 1e-8  # the relative error of R0 and of steady states
BLURRED = 1e-6  # a result that an infinite rate spoils by more is refused, and by less draws a warning
FREE = -1.0  # the side of a switch that is not held
_NO_RECORD = np.empty((0, 0, 0))
_NO_SHIFTS = np.empty(0, complex)
_WALK_FAILURES = {
    Status.DIVERGED: "an integral over the unbounded clock does not converge: everyone must leave it in the end",
    Status.NOT_FINITE: "a rate or an integrand is not finite at some age",
    Status.TOO_LONG: "the rates change too often with age to be integrated",
}


class Walked(NamedTuple):
    integrals: Array
    responses: Array | None  # [point, integral, drive]
    outcomes: list[Array]  # for each clock

    @property
    def panels(self) -> Array:
        """How many each point took, on all clocks together."""
        return sum((x[:, PANELS] for x in self.outcomes), np.zeros(len(self.integrals), int))

    def ended(self, status: Status) -> Array:
        """The points at which the walk on some clock ended with `status`."""
        return np.any([np.zeros(len(self.integrals), bool), *(x[:, STATUS] == status for x in self.outcomes)], axis=0)


class Evaluation(NamedTuple):
    """`jacobian` has a row for each equation and then each measure; `by_gain` is its column for the gain."""

    residual: Array
    values: Array  # the outputs of the plan's core, up to the derivatives
    jacobian: Array
    by_gain: Array
    walked: Walked

    def take(self, index: Array) -> Evaluation:
        """The same for some of the points."""
        integrals, responses, outcomes = self.walked
        walked = Walked(integrals[index], None if responses is None else responses[index], [x[index] for x in outcomes])
        return Evaluation(self.residual[index], self.values[index], self.jacobian[index], self.by_gain[index], walked)


class System:
    """`time` fixes t in forced rates, for all points or for each.

    `given` replaces the densities by profiles, the same for the whole batch."""

    def __init__(
        self,
        batch: Batch,
        observables: tuple[Node, ...] = (),
        time: float | Array = 0.0,
        given: Mapping[str, Piecewise] | None = None,
    ) -> None:
        self.batch, self.times, self.given = batch, np.array(time, float, ndmin=1), given
        self.plan = plan = steady_plan(batch.equations, observables)
        self.walks, self.breaks = list(plan.walks), []
        known = batch.equations.known(batch.values)
        for i, clock in enumerate(plan.form.clocks.values()):
            ends = batch.equations.end(clock.name, batch.values)
            ends = ends[:1] if not clock.jumps.moves and (ends == ends[0]).all() else ends
            inner = clock.jumps.locate(known, 0, ends, landmarks=True)
            if given is not None:
                tables = {x: node("table", clock.age, data=given[x.data]) for x in clock.densities if x.data in given}
                self.walks[i] = WalkPlan(plan.form, clock, dict.fromkeys(clock.densities, ZERO) | tables)
                more = np.concatenate([[], *(x.data.jumps for x in tables.values())])
                more = np.concatenate([more, *(x.data.landmarks for x in tables.values())])
                inner = np.sort(np.hstack([inner, np.tile(more, (len(inner), 1))]), axis=1)
            self.breaks.append(np.column_stack([np.zeros(len(ends)), np.minimum(inner, ends[:, None]), ends]))
        self._own_kernels: dict[object, Any] = {}

    @property
    def _kernels(self) -> dict[object, Any]:
        return vars(self.plan.kernels) if self.given is None else self._own_kernels  # type: ignore[return-value]

    def walk(
        self,
        rows: Array,
        v: Array,
        tolerance: float,
        part: Part | None = None,
        shifts: Array | None = None,
        strict: bool = False,
        records: list[Array] | None = None,
        lean: bool = False,
        until: list[Array] | None = None,
        widths: Array | None = None,
    ) -> Walked:
        """The integrals that the drives in `v` give, and the responses of `part` at the frequencies `shifts`.

        `strict` holds the responses to the tolerance too. A `lean` walk gives 0 for the integrals that `part` does not
        need. `until` cuts each clock short. `widths` propose the panels, and are overwritten with better ones.
        Points at which the walk fails get NaN.
        """
        plan, parts = self.plan, 0 if part is None else 1 if shifts is None else 2
        kernels = self._kernels.get((part, parts, strict, lean))
        if kernels is None:
            used = part or plan.part(plan.everyone)
            kernels = self._kernels[part, parts, strict, lean] = [
                Walk(walk, active, wanted, parts, strict, poll, needed if lean else None)
                for walk, active, wanted, needed in zip(self.walks, used.active, used.wanted, used.needed, strict=True)
            ]
        integrals = np.empty((len(rows), len(plan.form.integrals)))
        responses = np.zeros((*integrals.shape, (plan.size - plan.totals) * parts))
        values = np.concatenate([self.batch.values.take(rows, 0), v[:, plan.totals :]], axis=1)
        outcomes = []
        for i, (kernel, breaks) in enumerate(zip(kernels, self.breaks, strict=True)):
            breaks = breaks[rows] if len(breaks) > 1 else breaks
            outcome, _ = kernel.run(
                values,
                breaks if until is None else np.minimum(breaks, until[i][:, None]),
                _NO_SHIFTS if shifts is None else np.ascontiguousarray(shifts, complex),
                tolerance,
                integrals,
                responses,
                records[i] if records else _NO_RECORD,
                None if widths is None else widths[:, i],
            )
            outcomes.append(outcome)
        for outcome in outcomes:
            if np.count_nonzero(outcome[:, STATUS]):
                integrals[outcome[:, STATUS] != 0] = responses[outcome[:, STATUS] != 0] = np.nan
        return Walked(integrals, responses.view(complex) if parts == 2 else responses if parts else None, outcomes)

    def blank_widths(self, count: int) -> Array:
        """Guides for `count` states that propose nothing yet."""
        return np.zeros((count, len(self.walks), GUIDE_LENGTH))

    def memory(self, rows: Array, walked: Walked) -> list[Array]:
        """For each clock, the age past which the responses in `walked` add next to nothing to any integral."""
        ends = (breaks[rows if len(breaks) > 1 else 0, -1] for breaks in self.breaks)
        return [np.minimum(end, 2.0 ** (x[:, REACH] / 16)) for end, x in zip(ends, walked.outcomes, strict=True)]

    def assemble(
        self, rows: Array, v: Array, gain: float | Array, walked: Walked, held: Array | None = None
    ) -> Evaluation:
        """The equations, given the walk. `held` [point, switch] fixes the test of each switch at 0 or 1."""
        poll()  # a model without a clock has no walk to do this
        closure = self._kernels.get("closure") or self._kernels.setdefault("closure", Closure(self.plan))
        responses = _NO_RECORD if walked.responses is None else walked.responses
        parts = 0 if walked.responses is None else responses.itemsize // 8
        gains = gain if isinstance(gain, np.ndarray) else np.array([gain], float)
        parameters, times = self.batch.values, self.times
        if self.plan.switches:
            sides = np.full((len(rows), len(self.plan.switches)), FREE) if held is None else held
            parameters, times = np.hstack([parameters[rows], sides]), times[rows] if len(times) > 1 else times
            rows = np.arange(len(rows))
        residual, values, jacobian, by_gain = closure.run(
            parameters, rows, times, gains, v, walked.integrals, responses.view(float), parts
        )
        return Evaluation(residual, values, jacobian.view(responses.dtype), by_gain, walked)

    def evaluate(
        self,
        rows: Array,
        v: Array,
        tolerance: float = EXACT,
        part: Part | None = None,
        gain: float | Array = 1.0,
        lean: bool = False,
        widths: Array | None = None,
    ) -> Evaluation:
        return self.assemble(rows, v, gain, self.walk(rows, v, tolerance, part, lean=lean, widths=widths))

    def characteristic(self, rows: Array, v: Array, part: Part, shifts: Array | None, tolerance: float) -> Array:
        """The Jacobian of `part`, with the densities responding at the frequencies `shifts` (default: 0)."""
        jacobian = self.assemble(rows, v, 1.0, self.walk(rows, v, tolerance, part, shifts, strict=True)).jacobian
        return part.of(jacobian)

    def state_with(self, rows: Array, totals: Array, integrals: Array, gain: float = 1.0) -> Array:
        """The unknowns that have these totals and the drives that follow from them."""
        v = np.concatenate([totals, np.zeros((len(rows), self.plan.size - self.plan.totals))], axis=1)
        implied = self.assemble(rows, v, gain, Walked(integrals, None, [])).residual
        v[:, self.plan.totals :] = implied[:, self.plan.totals :]
        return v

    def fault(self, evaluation: Evaluation, index: int) -> McKendrickError | None:
        """Why a point's walk failed, or which of its rates is negative."""
        for walk, outcome in zip(self.walks, evaluation.walked.outcomes, strict=True):
            if (flow := outcome[index, NEGATIVE]) >= 0:
                return ModelError(f"{walk.links[flow]}: the rate is negative at some age in this state")
            if status := outcome[index, STATUS]:
                return SolverError(_WALK_FAILURES[Status(status)])
        for link, rate in zip(self.plan.form.scalar_rates, evaluation.values[index, self.plan.rates], strict=True):
            if not rate >= 0:
                return ModelError(f"{self.batch.equations.links[link].label}: the rate is {rate:.4g} in this state")
        return None

    def faulty(self, evaluation: Evaluation) -> Array:
        """Which points have a `fault`."""
        wrong = np.asarray(~(evaluation.values[:, self.plan.rates] >= 0).all(axis=1))
        for outcome in evaluation.walked.outcomes:
            wrong |= (outcome[:, STATUS] != 0) | (outcome[:, NEGATIVE] >= 0)
        return wrong

    def report(self, rows: Array, evaluation: Evaluation) -> None:
        for index in np.flatnonzero(self.faulty(evaluation)).tolist():
            self.batch.fail([rows[index]], self.fault(evaluation, index) or SolverError("no value"))
        self.report_poles(rows, evaluation.walked.outcomes)

    def report_poles(self, rows: Array, outcomes: list[Array]) -> None:
        """Say where an age at which a rate is infinite could not be approached closely enough."""
        for clock, outcome in zip(self.plan.form.clocks, outcomes, strict=True):
            if not np.count_nonzero(outcome[:, BLUR]):
                continue
            blur, cause = 1e-12 * outcome[:, BLUR], f"a rate or an integrand is infinite at some age {clock}"
            advice = "Cap it with min(), or shift its pole outside the ages at which it applies."
            self.batch.fail(rows[blur > BLURRED], SolverError(f"{cause}, too sharply to be integrated. {advice}"))
            if (blur[self.batch.alive[rows]] > PROMISED).any():
                text = f"{cause}, so the relative error may reach about {BLURRED:.0e}. {advice}"
                warnings.warn(text, McKendrickWarning, stacklevel=2)

    def profiles(self, row: int, v: Array) -> dict[str, Piecewise]:
        """The densities of one point as functions of age, zero past the end of their clock."""
        rows, room = np.array([row]), 256
        while True:
            records = [np.empty((1, room, 2 + NODES * walk.blocks[-1])) for walk in self.walks]
            outcomes = self.walk(rows, v[None], PROFILE, records=records).outcomes
            panels = [int(outcome[0, PANELS]) for outcome in outcomes]
            if max(panels, default=0) <= room:
                break
            room = max(panels)
        result = {}
        for i, (clock, count) in enumerate(zip(self.plan.form.clocks.values(), panels, strict=True)):
            if status := outcomes[i][0, STATUS]:
                raise SolverError(_WALK_FAILURES[Status(status)])
            record, breaks = records[i][0, :count], self.breaks[i][row if len(self.breaks[i]) > 1 else 0]
            edges = np.append(record[:, 0], np.nextafter(record[-1, 1], np.inf))
            for j, name in enumerate(clock.names):
                values = record[:, 2 + j * NODES : 2 + (j + 1) * NODES]
                result[name] = Piecewise.through(edges, self.walks[i].rule[0], values, 0.0)
                result[name].landmarks = breaks[1:-1]
        return result

    def essential_bound(self, rows: Array, v: Array, masks: list[Array]) -> Array:
        """The growth rate of the slowest masked cohorts at great age on an unbounded clock, or -inf."""
        bound = np.full(len(rows), -np.inf)
        equations, values = self.batch.equations, self.batch.values[rows]
        for clock, walk, mask in zip(self.plan.form.clocks.values(), self.walks, masks, strict=True):
            pending = np.isinf(equations.end(clock.name, values)) & mask.any()
            if not pending.any():
                continue
            known = equations.known(values, 1)
            for leaf, drive in clock.drives.items():
                known[leaf] = v[:, self.plan.totals + drive.first + len(drive.edges or "1") - 1, None]
            for age in (1e11, 1e7, 1e4, 1e3, 1e2, 30):  # as far out as the rates can be evaluated
                known[clock.age] = age * (1 + (np.arange(256) * 0.6180339887) % 1)[None]
                matrix = np.zeros((len(rows), len(mask), len(mask)))
                for (i, j), entry in zip(walk.matrix, evaluate(list(walk.matrix.values()), known), strict=True):
                    matrix[:, i, j] = np.atleast_1d(np.clip(entry, -1e12, 1e12)).mean(axis=-1)
                ready = pending & np.isfinite(matrix).all(axis=(1, 2))
                rate = np.linalg.eigvals(matrix[ready][:, mask > 0][:, :, mask > 0]).real.max(axis=1, initial=-np.inf)
                bound[ready] = np.maximum(bound[ready], np.where(rate < -1e8, -np.inf, rate))
                pending &= ~ready
                if not pending.any():
                    break
        return bound
