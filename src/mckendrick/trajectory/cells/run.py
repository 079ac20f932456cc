"""Runs of the stepper on one mesh of cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels import poll
from ...kernels.cells import CellStepper
from ...kernels.common import Status
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from .calendar import Calendar, Dates
from .mesh import Mesh
from .partition import Partition
from .plan import CellPlan

ITERATION = 0.03  # of rtol: about what the iteration of a step may leave in its unknowns
RECORDED = 4_000_000  # doubles that one call of the kernel may write


class CellRecipe(NamedTuple):
    """How a point's result was made, so that it can be made again with other records."""

    dates: Dates
    longest: Array  # step in each interval between jumps
    calendar: Calendar
    cells: list[Partition]
    fronts: bool  # whether a band may be empty
    levels: list[int]


class Watch(NamedTuple):
    """Densities that are wanted at edges of the cells."""

    clock: str
    places: list[int]  # among the clock's densities
    ages: Array


class CellRun:
    """Points that start from the same densities. Those of a `watch`, by density and age, follow the plan's records."""

    def __init__(
        self,
        plan: CellPlan,
        batch: Batch,
        totals: Array,
        profiles: Profiles,
        times: Array,
        rtol: float,
        watch: Watch | None = None,
    ) -> None:
        self.plan, self.batch, self.totals, self.profiles, self.times = plan, batch, totals, profiles, times
        self.rtol, self.watch = rtol, watch
        self.work = np.zeros(len(batch))  # updates of one compartment in one cell
        self.stopped = np.full(len(batch), np.nan)  # when the last run failed, if it did

    def level(self, recipe: CellRecipe, level: int, rows: Array) -> Array:
        """The records on one mesh; NaN for points at which it is too coarse to solve."""
        mesh, own = Mesh(self.plan, recipe.calendar, recipe.cells, level, self.times, recipe.fronts), self.plan.records
        tolerance = max(self.rtol * ITERATION / (level + 4), 1e-14)  # what it leaves must show in the estimate
        stepper = CellStepper(self.plan, mesh, [grid.populate(self.profiles) for grid in mesh.grids], tolerance, poll)
        count = own + sum(len(grid.watched) * len(grid.plan.densities.names) for grid in mesh.grids)
        updates = sum(len(grid.cohorts) * len(grid.plan.densities.names) for grid in mesh.grids)
        size, parts = max(1, RECORDED // (count * mesh.places + 1)), []
        for some in np.split(rows, range(size, len(rows), size)):
            out = np.empty((len(some), max(count, 1), mesh.places))
            outcomes = stepper.run(self.batch.values[some], self.totals[some], out)
            failed = outcomes["status"] != Status.DONE
            out[failed], self.stopped[some] = np.nan, np.where(failed, outcomes["time"], np.nan)
            self.work[some] += outcomes["passes"] * updates
            parts.append(mesh.at_outputs(out[:, :own]))
            if self.watch:
                crossed = out[:, own:].reshape(len(some), -1, len(self.watch.ages), mesh.places)[:, self.watch.places]
                parts[-1] = np.hstack([parts[-1], mesh.densities(crossed.reshape(len(some), -1, mesh.places))])
        return np.concatenate(parts)
