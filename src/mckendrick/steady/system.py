"""The steady equations G(v) = 0 of a batch, and their linearisation at any complex frequency."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import McKendrickError, McKendrickWarning, ModelError, SolverError
from ..kernels import poll
from ..kernels.age import CACHE_LENGTH, PANEL_NODES
from ..kernels.common import Status
from ..lowering.batch import Batch
from ..model.expression import ZERO, Node, node
from ..model.piecewise import Piecewise
from .ages import breaks_of, far_growth_rate, with_breaks
from .outputs import Outputs
from .plan import Part, steady_plan
from .walk_plan import WalkPlan, lobatto_rule
from .walker import Walker

# Tolerances of the walk on the profiles. The integrals converge at twice the order, and are far better.
PROFILE, EXACT, FINE, ROUGH = 1e-11, 1e-8, 1e-4, 1e-2
PROMISED = 1e-8  # the relative error of R0 and of steady states
MOST_POLE_ERROR = 1e-6  # a result that an infinite rate spoils by more is refused, and by less draws a warning
MEMORY_STEPS = 16  # in each doubling, to which a memory is rounded up, so that similar points can share work
LEAST_MEMORY = 1e-30  # stands for none, and can be divided by
FIRST_ROOM = 256  # panels that are recorded before their number is known
NESTING = 4  # rounds that find the drives of a given state; each settles one level of integrals inside integrands
FREE = -1.0  # the side of a switch that is not held
_NO_RESPONSES = np.empty((0, 0, 0))
_WALK_FAILURES = {
    Status.DIVERGED: "an integral over the unbounded clock does not converge: everyone must leave it in the end",
    Status.NOT_FINITE: "a rate or an integrand is not finite at some age",
    Status.TOO_LONG: "the rates change too often with age to be integrated",
}


class Walked(NamedTuple):
    integrals: Array
    responses: Array | None  # [point, integral, drive]
    outcomes: list[Array]  # for each clock, a table of `Outcome` in cext/age/age.pxd

    @property
    def panels(self) -> Array:
        """How many each point took, on all clocks together."""
        return sum((x["panels"] for x in self.outcomes), np.zeros(len(self.integrals), int))

    def ended(self, *statuses: Status) -> Array:
        """The points at which the walk on some clock ended with one of the `statuses`, which are failures."""
        found = np.zeros(len(self.integrals), bool)
        for outcome in self.outcomes:
            if np.count_nonzero(status := outcome["status"]):
                found |= np.isin(status, statuses)
        return found


class Panels(NamedTuple):
    """Room in which a walk records the densities on one clock."""

    ends: Array  # [point, panel]
    densities: Array  # [point, panel, compartment, node]


class Evaluation(NamedTuple):
    """`jacobian` has a row for each equation and then each measure; `by_factor` is its derivative by the factor."""

    residual: Array
    values: Outputs
    jacobian: Array
    by_factor: Array
    walked: Walked

    def take(self, index: Array) -> Evaluation:
        """The same for some of the points."""
        integrals, responses, outcomes = self.walked
        walked = Walked(integrals[index], None if responses is None else responses[index], [x[index] for x in outcomes])
        return Evaluation(self.residual[index], self.values[index], self.jacobian[index], self.by_factor[index], walked)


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
        for i, clock in enumerate(plan.form.clocks.values()):
            breaks = breaks_of(batch.equations, batch.values, clock)
            if given is not None:
                tables = {x: node("table", clock.age, data=given[x.data]) for x in clock.densities if x.data in given}
                self.walks[i] = WalkPlan(plan.form, clock, dict.fromkeys(clock.densities, ZERO) | tables)
                more = np.concatenate([[], *(x.data.jumps for x in tables.values())])
                breaks = with_breaks(breaks, np.concatenate([more, *(x.data.landmarks for x in tables.values())]))
            self.breaks.append(breaks)
        self._own_kernels: dict[object, Any] = {}

    @property
    def _kernels(self) -> dict[object, Any]:
        return vars(self.plan.kernels) if self.given is None else self._own_kernels  # type: ignore[return-value]

    def _walkers(self, part: Part | None, parts: int, strict: bool, lean: bool) -> list[Walker]:
        """One for each clock."""
        if (key := (part, parts, strict, lean)) not in self._kernels:
            used = part or self.plan.part(self.plan.everyone)
            cells = self.plan.cells if self.given is None else [None] * len(self.walks)
            clocks = zip(self.walks, cells, used.active, used.wanted, used.needed, strict=True)
            self._kernels[key] = [
                Walker(walk, plan, active, wanted, needed if lean else None, parts, strict)
                for walk, plan, active, wanted, needed in clocks
            ]
        return list(self._kernels[key])

    def walks_by_cells(self, part: Part) -> bool:
        """Whether the complex responses of `part` are exact, and cost the same, at any tolerance."""
        return all(walker.cells for walker in self._walkers(part, parts=2, strict=True, lean=True))

    def walk(
        self,
        rows: Array,
        v: Array,
        tolerance: float,
        part: Part | None = None,
        shifts: Array | None = None,
        strict: bool = False,
        records: list[Panels] | None = None,
        lean: bool = False,
        until: list[Array] | None = None,
        widths: Array | None = None,
        memory: bool = False,
    ) -> Walked:
        """The integrals that the drives in `v` give, and the responses of `part` at the frequencies `shifts`.

        `strict` holds the responses to the tolerance too. A `lean` walk gives 0 for the integrals that `part` does not
        need. `until` cuts each clock short. `widths` caches the widths of the panels from one walk of a point to
        the next, and is renewed. The outcomes hold a `memory` only if it is asked for.
        Points at which the walk fails get NaN.
        """
        plan, parts = self.plan, 0 if part is None else 1 if shifts is None else 2
        kernels = self._kernels.get((part, parts, strict, lean)) or self._walkers(part, parts, strict, lean)
        integrals = np.empty((len(rows), len(plan.form.integrals)))
        responses = np.zeros((*integrals.shape, (plan.size - plan.totals) * parts))
        values = np.concatenate([self.batch.values.take(rows, 0), v[:, plan.totals :]], axis=1)
        outcomes, shifts = [], None if shifts is None else np.ascontiguousarray(shifts, complex)
        for i, (kernel, breaks) in enumerate(zip(kernels, self.breaks, strict=True)):
            breaks = breaks[rows] if len(breaks) > 1 else breaks
            breaks = breaks if until is None else np.minimum(breaks, until[i][:, None])
            if kernel.cells and not records:
                outcomes.append(kernel.by_cells(values, breaks, tolerance, shifts, integrals, responses, memory))
                continue
            outcome = kernel.panels.run(
                values,
                breaks,
                tolerance,
                shifts=shifts,
                caches=None if widths is None else widths[:, i],
                integrals=integrals,
                responses=responses,
                panel_ends=records[i].ends if records else None,
                panel_densities=records[i].densities if records else None,
            )
            outcomes.append(outcome)
        for outcome in outcomes:
            if np.count_nonzero(status := outcome["status"]):
                integrals[status != Status.DONE] = responses[status != Status.DONE] = np.nan
        return Walked(integrals, responses.view(complex) if parts == 2 else responses if parts else None, outcomes)

    def blank_widths(self, count: int) -> Array:
        """Empty caches of panel widths, for `count` states."""
        return np.zeros((count, len(self.walks), CACHE_LENGTH))

    def memory(self, rows: Array, walked: Walked) -> list[Array]:
        """For each clock, the age past which the responses in `walked` add next to nothing to any integral."""
        ends = (breaks[rows if len(breaks) > 1 else 0, -1] for breaks in self.breaks)
        steps = (np.ceil(MEMORY_STEPS * np.log2(np.maximum(x["memory"], LEAST_MEMORY))) for x in walked.outcomes)
        return [np.minimum(end, 2.0 ** (x / MEMORY_STEPS)) for end, x in zip(ends, steps, strict=True)]

    def assemble(
        self, rows: Array, v: Array, factor: float | Array, walked: Walked, held: Array | None = None
    ) -> Evaluation:
        """The equations at this infection factor, given the walk.

        `held` [point, switch] fixes the test of each switch at 0 or 1.
        """
        poll()  # a model without a clock has no walk to do this
        kernel = self._kernels.get("assembler") or self._kernels.setdefault("assembler", self.plan.assembler())
        responses = _NO_RESPONSES if walked.responses is None else walked.responses
        parts = 0 if walked.responses is None else responses.itemsize // 8
        factors = factor if isinstance(factor, np.ndarray) else np.array([factor], float)
        parameters, times = self.batch.values, self.times
        if self.plan.switches:
            sides = np.full((len(rows), len(self.plan.switches)), FREE) if held is None else held
            parameters, times = np.hstack([parameters[rows], sides]), times[rows] if len(times) > 1 else times
            rows = np.arange(len(rows))
        found = kernel.run(parameters, rows, times, factors, v, walked.integrals, responses.view(float), parts)
        values = Outputs(found.values, self.plan.columns)
        return Evaluation(found.residual, values, found.jacobian.view(responses.dtype), found.by_factor, walked)

    def evaluate(
        self,
        rows: Array,
        v: Array,
        tolerance: float = EXACT,
        part: Part | None = None,
        factor: float | Array = 1.0,
        lean: bool = False,
        widths: Array | None = None,
    ) -> Evaluation:
        return self.assemble(rows, v, factor, self.walk(rows, v, tolerance, part, lean=lean, widths=widths))

    def characteristic(self, rows: Array, v: Array, part: Part, shifts: Array | None, tolerance: float) -> Array:
        """The Jacobian of `part`, with the densities responding at the frequencies `shifts` (default: 0)."""
        jacobian = self.assemble(rows, v, 1.0, self.walk(rows, v, tolerance, part, shifts, strict=True)).jacobian
        return part.of(jacobian)

    def state_with(self, rows: Array, totals: Array, integrals: Array, factor: float = 1.0) -> Array:
        """The unknowns that have these totals and the drives that follow from them."""
        v = np.concatenate([totals, np.zeros((len(rows), self.plan.size - self.plan.totals))], axis=1)
        implied = self.assemble(rows, v, factor, Walked(integrals, None, [])).residual
        v[:, self.plan.totals :] = implied[:, self.plan.totals :]
        return v

    def fault(self, evaluation: Evaluation, index: int) -> McKendrickError | None:
        """Why a point's walk failed, or which of its rates is negative."""
        for walk, outcome in zip(self.walks, evaluation.walked.outcomes, strict=True):
            if (flow := outcome["negative_flow"][index]) >= 0:
                return ModelError(f"{walk.labels[flow]}: the rate is negative at some age in this state")
            if status := outcome["status"][index]:
                return SolverError(_WALK_FAILURES[Status(status)])
        for link, rate in zip(self.plan.form.scalar_rates, evaluation.values.rates[index], strict=True):
            if not rate >= 0:
                return ModelError(f"{self.batch.equations.links[link].label}: the rate is {rate:.4g} in this state")
        return None

    def faulty(self, evaluation: Evaluation) -> Array:
        """Which points have a `fault`."""
        wrong = np.asarray(~(evaluation.values.rates >= 0).all(axis=1))
        for outcome in evaluation.walked.outcomes:
            wrong |= (outcome["status"] != 0) | (outcome["negative_flow"] >= 0)
        return wrong

    def report(self, rows: Array, evaluation: Evaluation) -> None:
        for index in np.flatnonzero(self.faulty(evaluation)).tolist():
            self.batch.fail([rows[index]], self.fault(evaluation, index) or SolverError("no value"))
        self.report_poles(rows, evaluation.walked.outcomes)

    def report_poles(self, rows: Array, outcomes: list[Array]) -> None:
        """Say where an age at which a rate is infinite could not be approached closely enough."""
        for clock, outcome in zip(self.plan.form.clocks, outcomes, strict=True):
            if not np.count_nonzero(error := outcome["pole_error"]):
                continue
            cause = f"a rate or an integrand is infinite at some age {clock}"
            advice = "Cap it with min(), or shift its pole outside the ages at which it applies."
            self.batch.fail(
                rows[error > MOST_POLE_ERROR], SolverError(f"{cause}, too sharply to be integrated. {advice}")
            )
            if (error[self.batch.alive[rows]] > PROMISED).any():
                text = f"{cause}, so the relative error may reach about {MOST_POLE_ERROR:.0e}. {advice}"
                warnings.warn(text, McKendrickWarning, stacklevel=2)

    def profiles(self, row: int, v: Array) -> dict[str, Piecewise]:
        """The densities of one point as functions of age, zero past the end of their clock."""
        rows, room = np.array([row]), FIRST_ROOM
        while True:
            shapes = [(1, room, len(clock.names), PANEL_NODES) for clock in self.plan.form.clocks.values()]
            records = [Panels(np.empty((1, room)), np.empty(shape)) for shape in shapes]
            outcomes = self.walk(rows, v[None], PROFILE, records=records).outcomes
            panels = [int(outcome["panels"][0]) for outcome in outcomes]
            if max(panels, default=0) <= room:
                break
            room = max(panels)
        result = {}
        for i, (clock, count) in enumerate(zip(self.plan.form.clocks.values(), panels, strict=True)):
            if status := outcomes[i]["status"][0]:
                raise SolverError(_WALK_FAILURES[Status(status)])
            ends, breaks = records[i].ends[0, :count], self.breaks[i][row if len(self.breaks[i]) > 1 else 0]
            edges = np.concatenate([[0], ends[:-1], np.nextafter(ends[-1:], np.inf)])
            for name, values in zip(clock.names, records[i].densities[0, :count].swapaxes(0, 1), strict=True):
                result[name] = Piecewise.through(edges, lobatto_rule()["nodes"][0], values, 0.0)
                result[name].landmarks = breaks[1:-1]
        return result

    def essential_bound(self, rows: Array, v: Array, masks: list[Array]) -> Array:
        """The growth rate of the slowest masked cohorts at great age on an unbounded clock, or -inf."""
        bound = np.full(len(rows), -np.inf)
        equations, values, drives = self.batch.equations, self.batch.values[rows], v[:, self.plan.totals :]
        for clock, walk, mask in zip(self.plan.form.clocks.values(), self.walks, masks, strict=True):
            bound = np.maximum(bound, far_growth_rate(equations, values, drives, clock, walk.matrix, mask > 0))
        return bound
