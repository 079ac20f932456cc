"""Chooses meshes of cells, runs the stepper on them, and extrapolates until the promise holds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array, equal_rows
from ...kernels import poll
from ...kernels.cells import CellStepper
from ...kernels.common import Status
from ...lowering.batch import Batch
from ...lowering.states import Profiles
from ...model.equations import Equations
from ...model.jumps import Jumps
from ..cohorts.extrapolation import Tableau, distance, levels, peaks
from .calendar import ROUNDING, Calendar, Dates, common_measure
from .mesh import Mesh
from .partition import Partition
from .plan import CellPlan
from .sizing import ages_of, longest_steps, partition_of, pays, within_limits

ITERATION = 0.03  # of rtol: about what the iteration of a step may leave in its unknowns
RESOLVED = 0.3  # two meshes that agree this well have caught the dynamics
CELL_SHARE = 0.7  # of rtol: what cells may miss of a smooth death rate
# A result is corrected by the change that halving the cells makes on level 2. This share of that change is taken to be
# left: a third for an error of second order, and the rest for the level's own error.
CELL_ERROR = 0.5
FIRST_DIVIDED = 16  # cells, if they are too wide: the youngest, where infection varies most. Then four times as many.
TYPICAL_LEVEL = 4
FINEST_LEVEL = 32  # past it, the error is not the expansion that extrapolation removes
RECORDED = 4_000_000  # doubles that one call of the kernel may write
NO_AGES = np.empty(0)


class CellRecipe(NamedTuple):
    """How a point's result was made, so that it can be made again with other records."""

    dates: Dates
    longest: Array  # step in each interval between jumps
    calendar: Calendar
    cells: list[Partition]
    fronts: bool  # whether a band may be empty
    levels: list[int]


class CellRun:
    """Points that start from the same densities. Those that `solve` leaves are for the pass over all cohorts.

    The densities at the ages `watched` on each clock, by density and age, follow the records of the plan.
    """

    def __init__(
        self,
        plan: CellPlan,
        batch: Batch,
        totals: Array,
        profiles: Profiles,
        times: Array,
        rtol: float,
        watched: Mapping[str, Array] | None = None,
    ) -> None:
        self.plan, self.batch, self.totals, self.profiles, self.times = plan, batch, totals, profiles, times
        self.rtol, self.watched = rtol, [(watched or {}).get(x.clock, NO_AGES) for x in plan.system.clocks]
        clocks = zip(plan.system.clocks, self.watched, strict=True)
        self.count = plan.records + sum(len(clock.names) * len(ages) for clock, ages in clocks)
        self.work = np.zeros(len(batch))  # updates of one compartment in one cell
        self.recipe: CellRecipe | None = None  # for a batch of one

    def solve(self, rows: Array, floors: Array, records: Array, errors: Array) -> None:
        """Fill in the `records` and the `errors` of those `rows` that the method can solve."""
        system, values = self.plan.system, self.batch.values
        self.floors, self.records, self.errors = floors, records, errors
        sources = [x for jumps in (system.time_jumps, *(c.jumps for c in system.clocks)) for x in jumps.sources]
        births = [x for clock in system.clocks for x in clock.births if not x.depends]
        deaths = [clock.smooth_deaths for clock in system.clocks]
        columns = system.equations.columns([*sources, *deaths, *system.equations.ends.values()])
        born = (values[rows][:, system.equations.columns(births)] > 0).astype(float)
        for index in equal_rows(np.hstack([values[rows][:, columns], born])):
            self._with_the_same_jumps(rows[index])

    def _with_the_same_jumps(self, rows: Array) -> None:
        system, values, start = self.plan.system, self.batch.values[rows], float(self.times[0])
        jumps = system.time_jumps.locate(system.equations.known(values[:1]), start, self.times[-1:])[0]
        clocks = [
            ages_of(system, clock, values[:1], self.profiles, start, watched)
            for clock, watched in zip(system.clocks, self.watched, strict=True)
        ]
        rows = rows[~_has_pole(system.time_jumps, system.equations, values, np.append(start, jumps))]
        cells, units = [], []
        for clock, ages, watched in zip(system.clocks, clocks, self.watched, strict=True):
            partition, unit = partition_of(system, clock, values[:1], ages.edges, watched), None
            if partition.hazard:
                bounded = np.isfinite(ages.edges[-1])
                unit = common_measure(np.diff(ages.edges), ROUNDING * ages.edges[-1]) if bounded else None
                if not unit or _has_pole(clock.jumps, system.equations, values[:1], ages.edges[:-1])[0]:
                    return
            cells.append(partition.fitted(unit or 0.0, self.rtol))
            units.append(unit or 0.0)
        youngest = FIRST_DIVIDED
        while rows.size:
            finer = [x.divided(unit) for x, unit in zip(cells, units, strict=True)]
            dates = Dates(
                self.times, jumps, [x._replace(edges=y.edges) for x, y in zip(clocks, finer, strict=True)], self.rtol
            )
            if dates.period is None:
                return
            longest, again = longest_steps(system, self.batch.values[rows], self.totals[rows], dates, cells), [rows[:0]]
            for index in equal_rows(longest):
                own, interpolated = longest[index[0]], self.count > self.plan.records
                calendar = dates.calendar(own, interpolated, limits.TIME_STEPS / TYPICAL_LEVEL)
                if calendar and pays(self.plan, calendar, cells, float(own.min()), TYPICAL_LEVEL):
                    recipe = CellRecipe(dates, own, calendar, cells, any(x.fronts.size for x in clocks), [])
                    again += self._resolve(recipe, rows[index], finer if any(units) else None)
            cells = [x.divided(unit, slice(youngest)) for x, unit in zip(cells, units, strict=True)]
            rows, youngest = np.concatenate(again), 4 * youngest

    def _resolve(self, recipe: CellRecipe, rows: Array, finer: list[Partition] | None) -> list[Array]:
        """Halve the steps until the first two levels agree roughly. Returns the points that need the `finer` cells."""
        coarse, again = None, []
        while rows.size and within_limits(self.plan, recipe.calendar, finer or recipe.cells, TYPICAL_LEVEL):
            coarse = self.level(recipe, 1, rows) if coarse is None else coarse
            fine = self.level(recipe, 2, rows)
            caught, correction = self._distance(fine, coarse) < RESOLVED, np.zeros_like(fine)
            if finer and caught.any():
                correction[caught] = self.level(recipe._replace(cells=finer), 2, rows[caught]) - fine[caught]
            missed = CELL_ERROR * self._distance(fine + correction, fine)
            good = caught & (missed <= CELL_SHARE * self.rtol)
            if good.any():
                self._refine(recipe, rows[good], {1: coarse[good], 2: fine[good]}, missed[good])
                self.records[rows[good]] += correction[good]
            again.append(rows[caught & ~good])
            rows, coarse = rows[~caught], fine[~caught]
            recipe = recipe._replace(calendar=recipe.calendar.halved(), longest=recipe.longest / 2)
        return again

    def _distance(self, result: Array, other: Array) -> Array:
        counted = slice(len(self.floors))
        return distance(result[:, counted], other[:, counted], peaks(result[:, counted], self.floors))

    def _refine(self, recipe: CellRecipe, rows: Array, known: dict[int, Array], missed: Array) -> None:
        """Extrapolate over ever finer levels. The cells themselves have the errors `missed`."""
        tableau = Tableau(self.floors, True, np.zeros(len(rows)))
        for level in levels(True):
            if level > FINEST_LEVEL or not within_limits(self.plan, recipe.calendar, recipe.cells, level):
                return
            values, errors, depths = tableau.add(
                level, known[level] if level in known else self.level(recipe, level, rows)
            )
            errors = errors + missed
            done = errors <= self.rtol
            self.records[rows[done]], self.errors[rows[done]] = values[done], errors[done]
            if len(self.batch) == 1 and done[0]:
                self.recipe = recipe._replace(levels=tableau.levels[-depths[0] :])
            if done.all():
                return
            if done.any():
                rows, missed = rows[~done], missed[~done]
                tableau.keep(~done)

    def level(self, recipe: CellRecipe, level: int, rows: Array) -> Array:
        """The records on one mesh; NaN for points at which it is too coarse to solve."""
        mesh = Mesh(self.plan, recipe.calendar, recipe.cells, level, self.times, recipe.fronts)
        tolerance = max(self.rtol * ITERATION / (level + 4), 1e-14)  # what it leaves must show in the estimate
        stepper = CellStepper(self.plan, mesh, [grid.populate(self.profiles) for grid in mesh.grids], tolerance, poll)
        result, own = np.empty((len(rows), self.count, len(self.times))), self.plan.records
        updates = sum(len(grid.cohorts) * len(grid.plan.densities.names) for grid in mesh.grids)
        size = max(1, RECORDED // (self.count * mesh.places + 1))
        for first in range(0, len(rows) if self.count else 0, size):
            some, part = rows[first : first + size], result[first : first + size]
            out = np.empty((len(some), self.count, mesh.places))
            outcomes = stepper.run(self.batch.values[some], self.totals[some], out)
            out[outcomes["status"] != Status.DONE] = np.nan
            part[:, :own] = mesh.at_outputs(out[:, :own])
            if self.count > own:
                part[:, own:] = mesh.densities(out[:, own:])
            self.work[some] += outcomes["passes"] * updates
        return result


def _has_pole(along: Jumps, equations: Equations, values: Array, walls: Array) -> Array:
    """Whether a rate is singular at one of the `walls`, at each point."""
    return np.zeros(len(values), bool) | (along.pole(equations.known(values), walls) > 0 if along.steep else False)
