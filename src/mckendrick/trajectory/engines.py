"""The methods for trajectories, behind one interface."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.form import size_of
from ..lowering.states import Start
from .cohorts.controller import Controller, Recipe
from .cohorts.held import held_model
from .cohorts.marching import Run
from .cohorts.snapshots import snapshot
from .cohorts.switched_runs import SwitchedRun
from .cohorts.tracing import Tracer
from .ode import driver as ode
from .plan import MotionPlan, motion_plan

LEAST_PEAK = 1e-280  # errors of a record that stays 0 are relative to this


class Followed(NamedTuple):
    records: Array  # [point, record, time]
    errors: Array  # estimated, relative to each record's peak
    work: Array  # steps, or with clocks: passes over one cohort of one compartment
    recipe: Recipe | None  # for a batch of one with clocks


class Engine(ABC):
    """Advances the points of a `batch` from a state, to `rtol`. Points that fail are recorded in the batch."""

    def __init__(self, batch: Batch, rtol: float) -> None:
        self.batch, self.rtol = batch, rtol

    @abstractmethod
    def record(self, plan: MotionPlan, start: Start, times: Array, floors: Array) -> Followed:
        """The records of `plan` at `times`, from the state `start` at the first of them.

        Each observed one is right to `rtol` times its peak, or its entry of `floors` if that is larger.
        """

    @abstractmethod
    def advance(self, start: Start, begin: float, end: float) -> Start:
        """The state at the time `end`, from `start` at `begin`. Either method can go on from it."""

    def _sizes(self) -> MotionPlan:
        """A plan that records the size of each compartment."""
        equations = self.batch.equations
        return motion_plan(equations, tuple(size_of(equations, name) for name in equations.clock_of))


class OdeEngine(Engine):
    """For models without a clock."""

    def record(self, plan: MotionPlan, start: Start, times: Array, floors: Array) -> Followed:
        return Followed(*ode.integrate(plan, self.batch, _with_counters(plan, start), times, self.rtol), None)

    def advance(self, start: Start, begin: float, end: float) -> Start:
        plan = self._sizes()
        followed = self.record(plan, start, np.array([begin, end], float), np.zeros(plan.observed))
        return Start(np.maximum(followed.records[:, : plan.observed, -1], 0), start.groups)


class CohortEngine(Engine):
    """For models with a clock."""

    def record(self, plan: MotionPlan, start: Start, times: Array, floors: Array) -> Followed:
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
        batch, plan, times = self.batch, self._sizes(), np.array([begin, end], float)
        clockless = np.array([clock is None for clock in batch.equations.clock_of.values()])
        reached = Start(np.zeros_like(start.totals), [])
        for rows, profiles in start.groups:
            for row in batch.living(rows).tolist():
                point, first = Batch(batch.model, batch.values[[row]]), Start(start.totals[[row]], [(ONLY, profiles)])
                followed = CohortEngine(point, self.rtol).record(plan, first, times, np.zeros(plan.observed))
                if followed.recipe is None:
                    batch.fail([row], point.failures[0])
                    continue
                sizes = np.maximum(followed.records[0, : plan.observed], 0)
                reached.totals[row] = sizes[clockless, -1]
                peaks = dict(zip(batch.equations.clock_of, sizes.max(axis=1).tolist(), strict=True))
                try:
                    densities = snapshot(Tracer(point, first, followed.recipe, self.rtol), end, peaks)
                except SolverError as error:
                    batch.fail([row], error)
                else:
                    reached.groups.append((np.array([row]), densities))
        return reached


def engine_for(plan: MotionPlan, batch: Batch, rtol: float) -> Engine:
    """The method that suits `plan`."""
    return (CohortEngine if plan.clocks else OdeEngine)(batch, rtol)


def _with_counters(plan: MotionPlan, start: Start) -> Array:
    """The totals of `start`, and the counters of `plan` at 0."""
    return np.hstack([start.totals, np.zeros((len(start.totals), plan.totals - start.totals.shape[1]))])
