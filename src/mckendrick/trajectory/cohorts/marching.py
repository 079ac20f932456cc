"""Runs of the stepper on one mesh."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...kernels import poll
from ...kernels.cohorts import Stepper
from ...kernels.common import Status
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from ..plan import TrajectoryPlan
from .mesh import Layout, Mesh, Scheme

CACHE = 600_000  # bytes for the cohorts and tables of the points that are followed at once
ITERATION = 0.03  # of rtol: about what the iteration of a step may leave in the drives
SURVEY = 1e-3  # and what it may leave in a run that only chooses strides
STEP_ERROR = 6e-3  # steps are lengthened until one of them has this relative error on the coarsest level
ALL_STEPS_ERROR = 1.0  # or until one in each block would add up to this


class Run:
    """Points that start from the same densities and have their jumps in the same places."""

    def __init__(self, plan: TrajectoryPlan, batch: Batch, totals: Array, profiles: Profiles, rtol: float) -> None:
        self.plan, self.batch, self.totals, self.profiles, self.rtol = plan, batch, totals, profiles, rtol
        self.work = np.zeros(len(batch))  # passes over one cohort of one compartment
        self.stopped = np.full(len(batch), np.nan)  # when the last run failed, if it did

    def level(self, layout: Layout, scheme: Scheme, level: int, rows: Array, strides: Array | None = None) -> Array:
        """The records on one mesh; NaN for points at which it is too coarse to solve."""
        return self._run(Mesh(layout, scheme, level, self.plan.clocks), rows, self._tolerance(level), strides, None)

    def survey(self, layout: Layout, scheme: Scheme, rows: Array, longest: float) -> tuple[Array, Array, Array]:
        """The records on level 1, the sum of the errors of its steps, and the strides that would do as well.

        No stride makes a step longer than `longest`. If there is a choice of strides, the records are only rough.
        """
        mesh, ratio = Mesh(layout, scheme, 1, self.plan.clocks), min(scheme.ratios)
        roughness = np.zeros((len(rows), len(mesh.free) + 1))
        records = self._run(mesh, rows, max(self._tolerance(1), SURVEY * (ratio > 1)), None, roughness)
        with np.errstate(divide="ignore"):
            doublings = np.floor(np.log2(min(STEP_ERROR, ALL_STEPS_ERROR / len(mesh.free)) / roughness[:, :-1]) / 3)
        strides = 2 ** np.clip(doublings, 0, int(np.log2(np.clip(longest / scheme.step, 1, ratio))))
        return records, roughness[:, -1], np.where(mesh.free, strides, 1).astype(np.intc)

    def _tolerance(self, level: int) -> float:
        """Tighter on finer meshes, so that what the iteration leaves shows up in the estimate of the error."""
        return max(self.rtol * ITERATION / (level + 4), 1e-14)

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

    def _run(self, mesh: Mesh, rows: Array, tolerance: float, strides: Array | None, roughness: Array | None) -> Array:
        initial = self._populated(mesh)
        assert strides is None or mesh.blocks.max() < strides.shape[1]
        values = self.batch.values[rows]
        same = [bool((values[:, clock.columns] == values[0, clock.columns]).all()) for clock in self.plan.clocks]
        own = sum(
            2 * x.size + (0 if shared else grid.stride * len(grid.phases))
            for x, shared, grid in zip(initial, same, mesh.grids, strict=True)
        )
        tracks = min(len(rows), 1 + CACHE // (8 * own + 1))
        stepper = Stepper(self.plan, mesh, initial, same, tracks, tolerance, poll)
        out = np.empty((len(rows), self.plan.records, mesh.recorded))
        status, reached, work = stepper.run(values, self.totals[rows], strides, out, roughness)
        out[status != Status.DONE] = np.nan
        self.stopped[rows] = np.where(status != Status.DONE, reached, np.nan)
        self.work[rows] += work
        return mesh.at_outputs(out)
