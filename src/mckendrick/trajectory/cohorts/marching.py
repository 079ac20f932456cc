"""Runs of the stepper on one mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels import poll
from ...kernels.cohorts import Stepper
from ...kernels.common import Status
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from ..plan import TrajectoryPlan
from .layout import Layout
from .mesh import Mesh
from .plan import cohort_plan
from .schemes import Scheme

CACHE = 600_000  # bytes for the cohorts and tables of the points that are followed at once, so that they stay in L2
# The iteration of a step may leave rtol*ITERATION/(level + LEVEL_OFFSET) in the drives. That falls with the level, so
# what it leaves differs between meshes and shows in the estimate of the error.
ITERATION, LEVEL_OFFSET = 0.03, 4
TIGHTEST = 1e-14  # rounding would keep the iteration from meeting less
PILOT_TOLERANCE = 1e-3  # is enough for a run that only chooses strides
STEP_ERROR = 6e-3  # steps are lengthened until one of them has this relative error on level 1,
ALL_STEPS_ERROR = 1.0  # or until one in each block would add up to this
LOCAL_ORDER = 3  # of the error of one step


class StepErrors(NamedTuple):
    """The estimated relative errors of the single steps of a run."""

    largest: Array  # [point, block]
    total: Array  # [point]


class Pilot(NamedTuple):
    """What a run on level 1 shows about each point."""

    records: Array  # only rough, if there is a choice of strides
    error: Array  # the sum over its steps
    strides: Array  # [point, block]: by how much its steps can be lengthened


class Run:
    """Points that start from the same densities and have their jumps in the same places."""

    def __init__(self, plan: TrajectoryPlan, batch: Batch, totals: Array, profiles: Profiles, rtol: float) -> None:
        self.plan, self.batch, self.totals, self.profiles, self.rtol = cohort_plan(plan), batch, totals, profiles, rtol
        self.work = np.zeros(len(batch))  # updates of one density in one cohort
        self.stopped = np.full(len(batch), np.nan)  # when the last run failed, if it did

    def level(self, layout: Layout, scheme: Scheme, level: int, rows: Array, strides: Array | None = None) -> Array:
        """The records on one mesh; NaN for points at which it is too coarse to solve."""
        return self._run(Mesh(layout, scheme, level, self.plan.clocks), rows, self._tolerance(level), strides, None)

    def pilot(self, layout: Layout, scheme: Scheme, rows: Array, longest: float) -> Pilot:
        """Level 1 with equal steps. No stride makes a step longer than `longest`, or than a cohort is wide."""
        mesh, ratio = Mesh(layout, scheme, 1, self.plan.clocks), min(scheme.ratios)
        errors = StepErrors(np.zeros((len(rows), len(mesh.free))), np.zeros(len(rows)))
        records = self._run(mesh, rows, max(self._tolerance(1), PILOT_TOLERANCE * (ratio > 1)), None, errors)
        allowed = min(STEP_ERROR, ALL_STEPS_ERROR / len(mesh.free))
        with np.errstate(divide="ignore"):
            doublings = np.floor(np.log2(allowed / errors.largest) / LOCAL_ORDER)
        strides = 2 ** np.clip(doublings, 0, int(np.log2(np.clip(longest / scheme.step, 1, ratio))))
        return Pilot(records, errors.total, np.where(mesh.free, strides, 1).astype(np.intc))

    def _tolerance(self, level: int) -> float:
        return max(self.rtol * ITERATION / (level + LEVEL_OFFSET), TIGHTEST)

    def reviewed(self, rows: Array, finest: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        """The `values` extrapolated up to the records `finest`, and their `errors`, with what else the runs showed."""
        return values, errors

    def crosses(self, rows: Array) -> Array:
        """Whether each point crossed a switch in the state on its last mesh."""
        return np.zeros(len(rows), bool)

    def reason(self, row: int, reason: str) -> str:
        """Why a point cannot be solved, given the `reason` that its meshes suggest."""
        return reason

    def _populated(self, mesh: Mesh) -> list[Array]:
        return [
            grid.populate([[self.profiles[x] for x in names if x in self.profiles] for names in clock.members])
            for clock, grid in zip(self.plan.clocks, mesh.grids, strict=True)
        ]

    def _run(
        self, mesh: Mesh, rows: Array, tolerance: float, strides: Array | None, errors: StepErrors | None
    ) -> Array:
        initial = self._populated(mesh)
        assert strides is None or mesh.block_of.max() < strides.shape[1]
        values = self.batch.values[rows]
        same = [bool((values[:, clock.columns] == values[0, clock.columns]).all()) for clock in self.plan.clocks]
        bytes_each = sum(
            2 * x.nbytes + (0 if shared else grid.table_size * grid.phases.nbytes)
            for x, shared, grid in zip(initial, same, mesh.grids, strict=True)
        )
        concurrent = min(len(rows), 1 + CACHE // (bytes_each + 1))
        stepper = Stepper(self.plan, mesh, initial, same, concurrent, tolerance, poll)
        out = np.empty((len(rows), self.plan.records, mesh.recorded))
        outcomes = stepper.run(values, self.totals[rows], strides, out, errors)
        failed = outcomes["status"] != Status.DONE
        out[failed] = np.nan
        self.stopped[rows] = np.where(failed, outcomes["time"], np.nan)
        self.work[rows] += outcomes["work"]
        return mesh.at_outputs(out)
