"""The methods for trajectories, behind one interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Start
from .cells.controller import CellController
from .cells.plan import cell_plan
from .cells.run import CellRecipe, CellRun
from .cohorts.controller import Controller, Recipe
from .cohorts.held import held_model
from .cohorts.marching import Run
from .cohorts.switched_runs import SwitchedRun
from .extrapolation import LEAST_PEAK
from .frozen import FrozenMeshes
from .ode import driver as ode
from .ode.plan import ode_plan
from .ode.regimes import SwitchedPlan
from .pairs import SEPARATE
from .plan import TrajectoryPlan, trajectory_plan
from .request import Request, probed_links
from .snapshots import snapshot
from .tracing import Tracer


class Followed(NamedTuple):
    records: Array  # [point, record, time]
    errors: Array  # estimated, relative to each record's peak
    work: Array  # steps, or with clocks: updates of one compartment in one cohort or cell
    recipe: Recipe | CellRecipe | None  # for a batch of one with clocks


class Engine(ABC):
    """Advances the points of a `batch` from a state, to `rtol`. Points that fail are recorded in the batch."""

    def __init__(self, batch: Batch, rtol: float) -> None:
        self.batch, self.rtol = batch, rtol

    @abstractmethod
    def record(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        """The records of `request` at `times`, from the state `start` at the first of them.

        Each observed one is right to `rtol` times its peak, or its entry of `floors` if that is larger.
        """

    def record_pairs(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        """As `record`, for points whose differences are wanted (see pairs.py).

        The `errors` are the noise of separate meshes in those differences: 0 where a pair shared its mesh.
        """
        return type(self)(self.batch, max(self.rtol * SEPARATE, limits.SMALLEST_RTOL)).record(
            request, start, times, floors
        )

    @abstractmethod
    def advance(self, start: Start, begin: float, end: float) -> Start:
        """The state at the time `end`, from `start` at `begin`. Either method can go on from it."""

    def _sizes(self) -> Request:
        return Request.sizes(self.batch.equations, self.batch.equations.clock_of)


class OdeEngine(Engine):
    """For models without a clock."""

    def record(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        plan = trajectory_plan(self.batch.equations, *request)
        return Followed(*ode.integrate(plan, self.batch, _with_counters(plan, start), times, self.rtol), None)

    def record_pairs(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        plan = trajectory_plan(self.batch.equations, *request)
        if isinstance(ode_plan(plan), SwitchedPlan):
            return super().record_pairs(request, start, times, floors)
        records, _, steps = ode.integrate(plan, self.batch, _with_counters(plan, start), times, self.rtol, paired=True)
        return Followed(records, np.zeros(len(steps)), steps, None)

    def advance(self, start: Start, begin: float, end: float) -> Start:
        request = self._sizes()
        followed = self.record(request, start, np.array([begin, end], float), np.zeros(request.observed))
        return Start(np.maximum(followed.records[:, : request.observed, -1], 0), start.groups)


class CohortEngine(Engine):
    """For models with a clock: by cells where that suits and pays, and else over all cohorts."""

    def record(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        batch, count = self.batch, request.observed + len(probed_links(self.batch.equations))
        records, errors = np.full((len(batch), count, len(times)), np.nan), np.full(len(batch), np.inf)
        work, recipe, plan = np.zeros(len(batch)), None, cell_plan(batch.equations, request)
        for rows, profiles in start.groups if plan else ():
            assert plan is not None
            run = CellRun(plan, batch, start.totals, profiles, times, self.rtol)
            controller = CellController(run, floors + LEAST_PEAK, records, errors)
            controller.solve(batch.living(rows))
            work, recipe = work + run.work, controller.recipe
        left = np.isinf(errors) & batch.alive
        if not left.any():
            return Followed(records, errors, work, recipe)
        others = self._over_all_cohorts(trajectory_plan(batch.equations, *request), _only(start, left), times, floors)
        records[left], errors[left] = others.records[left], others.errors[left]
        return Followed(records, errors, work + others.work, others.recipe)

    def record_pairs(self, request: Request, start: Start, times: Array, floors: Array) -> Followed:
        """The centre chooses the meshes, and those points that they suit are run on them."""
        batch, centre = self.batch, Batch(self.batch.model, self.batch.values[:1])
        groups = [(ONLY, profiles) for rows, profiles in start.groups if rows[0] == 0 and batch.alive[0]]
        chosen = CohortEngine(centre, self.rtol).record(request, Start(start.totals[:1], groups), times, floors)
        records, errors = np.repeat(chosen.records, len(batch), axis=0), np.zeros(len(batch))
        batch.fail(centre.failures, centre.failures.__getitem__)
        if chosen.recipe is None:
            return Followed(records, errors, errors, None)
        frozen = FrozenMeshes(request, batch, start, times, self.rtol, chosen.recipe)
        left = frozen.add_differences(records, floors + LEAST_PEAK)
        work = frozen.work + chosen.work * (np.arange(len(batch)) == 0)
        if left.any():
            apart = super().record_pairs(request, _only(start, left), times, floors)
            records[left], errors[left], work = apart.records[left], apart.errors[left], work + apart.work
        return Followed(records, errors, work, None)

    def _over_all_cohorts(self, plan: TrajectoryPlan, start: Start, times: Array, floors: Array) -> Followed:
        batch, held, totals = self.batch, held_model(plan), _with_counters(plan, start)
        records = np.full((len(batch), (held.plan()[0] if held else plan).records, len(times)), np.nan)
        errors, work, recipe = np.full(len(batch), np.inf), np.zeros(len(batch)), None
        for rows, profiles in start.groups:
            run = (
                SwitchedRun(held, batch, totals, profiles, self.rtol)
                if held
                else Run(plan, batch, totals, profiles, self.rtol)
            )
            controller = Controller(run, times, floors + LEAST_PEAK, records, errors)
            controller.solve(batch.living(rows))
            work, recipe = work + run.work, controller.recipes.get(0)
        return Followed(records[:, : plan.records], errors, work, recipe)

    def advance(self, start: Start, begin: float, end: float) -> Start:
        """Each point reaches densities of its own, which are traced along the characteristics."""
        batch, request, times = self.batch, self._sizes(), np.array([begin, end], float)
        clockless = np.array([clock is None for clock in batch.equations.clock_of.values()])
        reached = Start(np.zeros_like(start.totals), [])
        for rows, profiles in start.groups:
            for row in batch.living(rows).tolist():
                point, first = Batch(batch.model, batch.values[[row]]), Start(start.totals[[row]], [(ONLY, profiles)])
                followed = CohortEngine(point, self.rtol).record(request, first, times, np.zeros(request.observed))
                if followed.recipe is None:
                    batch.fail([row], point.failures[0])
                    continue
                sizes = np.maximum(followed.records[0, : request.observed], 0)
                reached.totals[row] = sizes[clockless, -1]
                peaks = dict(zip(batch.equations.clock_of, sizes.max(axis=1).tolist(), strict=True))
                try:
                    densities = snapshot(Tracer(point, first, followed.recipe, self.rtol), end, peaks)
                except SolverError as error:
                    batch.fail([row], error)
                else:
                    reached.groups.append((np.array([row]), densities))
        return reached


def engine_for(request: Request, batch: Batch, rtol: float) -> Engine:
    """The method that suits the model."""
    aged = any(batch.equations.clock_of.values()) or trajectory_plan(batch.equations, *request).form.clocks
    return (CohortEngine if aged else OdeEngine)(batch, rtol)


def _only(start: Start, wanted: Array) -> Start:
    """`start` with only the points in the mask `wanted`."""
    return Start(
        start.totals, [(rows[wanted[rows]], profiles) for rows, profiles in start.groups if wanted[rows].any()]
    )


def _with_counters(plan: TrajectoryPlan, start: Start) -> Array:
    """The totals of `start`, and the counters of `plan` at 0."""
    return np.hstack([start.totals, np.zeros((len(start.totals), plan.totals - start.totals.shape[1]))])
