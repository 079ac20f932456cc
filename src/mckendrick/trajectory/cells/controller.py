"""Chooses meshes of cells, and extrapolates over their levels until the promise holds."""

from __future__ import annotations

import numpy as np

from ... import limits
from ...arrays import Array, equal_rows
from ...model.jumps import Jumps
from ..extrapolation import Tableau, distance, levels, peaks
from ..failures import blows_up, out_of_reach
from .calendar import ROUNDING, Ages, Dates, common_measure
from .partition import Partition
from .run import CellRecipe, CellRun
from .sizing import (
    BOLD_HALVINGS,
    ages_of,
    cost_by_cells,
    cost_over_all_cohorts,
    is_bold,
    longest_steps,
    partition_of,
    within_limits,
)

RESOLVED = 0.3  # two meshes that agree this well have caught the dynamics
BOLD_GAP = 0.02  # how well they must agree while the steps are bold ones, far longer than a stay
CELL_SHARE = 0.7  # of rtol: what cells may miss of a smooth death rate
# A result is corrected by the change that halving the cells makes on level 2. This share of that change is taken to be
# left: a third for an error of second order, and the rest for the level's own error.
CELL_ERROR = 0.5
FIRST_DIVIDED = 16  # cells, if they are too wide: the youngest, where infection varies most. Then four times as many.
TYPICAL_LEVEL = 4
FINEST_LEVEL = 32  # past it, the error is not the expansion that extrapolation removes
DEAR = 2e8  # estimated nanoseconds for a mesh: past this, refinement goes on only while the error falls
FALLING = 0.5  # that is, to this share of the error before
FREE_HALVINGS = 2  # of the first steps, which are made at any cost
STUCK = 3  # meshes in a row that fail at one time, to a hundredth of the time until then, show a blow-up
HOPELESS = 3e10  # estimated nanoseconds over all cohorts: at this cost, a point that cells fail is refused at once
TIGHT = 1e-7  # unless rtol is below this, where interpolation or an empty band may be all that holds the cells back


class CellController:
    """Fills in `records` and `errors`. A living point whose error stays infinite is for the pass over all cohorts."""

    def __init__(self, run: CellRun, floors: Array, records: Array, errors: Array) -> None:
        self.run, self.floors, self.records, self.errors = run, floors, records, errors
        self.plan, self.system, self.batch, self.rtol = run.plan, run.plan.system, run.batch, run.rtol
        self.recipe: CellRecipe | None = None  # for a batch of one

    def solve(self, rows: Array) -> None:
        system, values = self.system, self.batch.values[rows]
        sources = [x for jumps in (system.time_jumps, *(c.jumps for c in system.clocks)) for x in jumps.sources]
        births = [x for clock in system.clocks for x in clock.births if not x.depends]
        deaths = [clock.smooth_deaths for clock in system.clocks]
        columns = system.equations.columns([*sources, *deaths, *system.equations.ends.values()])
        for index in equal_rows(np.hstack([values[:, columns], values[:, system.equations.columns(births)] > 0])):
            self._with_the_same_jumps(rows[index])

    def _with_the_same_jumps(self, rows: Array) -> None:
        system, values, watch, times = self.system, self.batch.values[rows[:1]], self.run.watch, self.run.times
        jumps = system.time_jumps.locate(system.equations.known(values), times[0], times[-1:])[0]
        clocks, cells, units = [], [], []
        for clock in system.clocks:
            watched = watch.ages if watch and watch.clock == clock.clock else np.empty(0)
            ages = ages_of(system, clock, values, self.run.profiles, times[0], watched)
            partition, unit = partition_of(system, clock, values, ages.edges, watched), 0.0
            if partition.hazard:
                end = ages.edges[-1:]
                unit = (np.isfinite(end[0]) and common_measure(np.diff(ages.edges), ROUNDING * end[0])) or 0.0
                if not unit or self._has_pole(clock.jumps, rows[:1], ages.edges[:-1])[0]:
                    return
                marks = clock.jumps.locate(system.equations.known(values), 0, end, landmarks=True)[0]
                if (fitted := partition.fitted(unit, self.rtol, np.setdiff1d(marks, ages.edges))) is None:
                    return
                partition = fitted
            clocks.append(ages)
            cells.append(partition)
            units.append(unit)
        rows, youngest = rows[~self._has_pole(system.time_jumps, rows, np.append(times[0], jumps))], FIRST_DIVIDED
        while rows.size:
            finer = [x.divided(unit) for x, unit in zip(cells, units, strict=True)]
            rows = self._on_cells(rows, jumps, clocks, cells, finer if any(units) else None)
            cells = [x.divided(unit, slice(youngest)) for x, unit in zip(cells, units, strict=True)]
            youngest *= 4

    def _has_pole(self, along: Jumps, rows: Array, walls: Array) -> Array:
        """Whether a rate is singular at one of the `walls`, at each point."""
        if not along.steep:
            return np.zeros(len(rows), bool)
        return along.pole(self.system.equations.known(self.batch.values[rows]), walls) > np.zeros(len(rows))

    def _on_cells(
        self, rows: Array, jumps: Array, clocks: list[Ages], cells: list[Partition], finer: list[Partition] | None
    ) -> Array:
        """Returns the points whose results differ too much from those on the `finer` cells."""
        clocks = [ages._replace(edges=x.edges) for ages, x in zip(clocks, finer or cells, strict=True)]
        dates, again = Dates(self.run.times, jumps, clocks, self.rtol), [rows[:0]]
        if dates.period is None:
            return rows[:0]
        longest = longest_steps(self.system, self.batch.values[rows], self.run.totals[rows], dates, cells, self.rtol)
        for index in equal_rows(longest):
            steps = longest[index[0]]
            calendar = dates.calendar(steps, self.run.watch is not None, limits.TIME_STEPS / TYPICAL_LEVEL)
            other = cost_over_all_cohorts(self.plan, cells, dates.span, steps.min() / TYPICAL_LEVEL)
            if calendar and cost_by_cells(self.plan, calendar, cells, TYPICAL_LEVEL) < other:
                recipe = CellRecipe(dates, steps, calendar, cells, any(x.fronts.size for x in clocks), [])
                again += self._resolve(recipe, rows[index], finer)
        return np.concatenate(again)

    def _resolve(self, recipe: CellRecipe, rows: Array, finer: list[Partition] | None) -> list[Array]:
        """Halve the steps until the first two levels agree roughly, and go on from there."""
        coarse, again, halvings = None, [], -BOLD_HALVINGS if is_bold(self.system, self.rtol) else 0
        earlier, stuck = np.full(len(rows), np.inf), np.zeros(len(rows), int)
        while rows.size and within_limits(self.plan, recipe.calendar, finer or recipe.cells, TYPICAL_LEVEL):
            coarse = self.run.level(recipe, 1, rows) if coarse is None else coarse
            stopped, fine = self.run.stopped[rows], self.run.level(recipe, 2, rows)
            gap, correction = self._distance(fine, coarse), np.zeros_like(fine)
            caught = gap < (RESOLVED if halvings >= 0 else BOLD_GAP)
            if finer and caught.any():
                correction[caught] = self.run.level(recipe._replace(cells=finer), 2, rows[caught]) - fine[caught]
            missed = CELL_ERROR * self._distance(fine + correction, fine) if finer else np.zeros(len(rows))
            good = caught & (missed <= CELL_SHARE * self.rtol)
            if good.any():
                self._refine(recipe, rows[good], {1: coarse[good], 2: fine[good]}, missed[good])
                self.records[rows[good]] += correction[good]
            again.append(rows[caught & ~good])
            recipe = recipe._replace(calendar=recipe.calendar.halved(), longest=recipe.longest / 2)
            stuck = (stuck + 1) * (np.abs(self.run.stopped[rows] - stopped) <= (stopped - self.run.times[0]) / 100)
            dear = halvings >= FREE_HALVINGS and cost_by_cells(self.plan, recipe.calendar, recipe.cells, 2) > DEAR
            lost = ~caught & ((stuck >= STUCK) | (dear & ~(gap < FALLING * earlier)))
            self._give_up(recipe, rows[lost], gap[lost])
            rows, coarse, earlier, stuck = (x[~caught & ~lost] for x in (rows, fine, gap, stuck))
            halvings += 1
        if halvings > FREE_HALVINGS:
            self._give_up(recipe, rows, earlier)
        return again

    def _distance(self, result: Array, other: Array) -> Array:
        counted = slice(len(self.floors))
        return distance(result[:, counted], other[:, counted], peaks(result[:, counted], self.floors))

    def _refine(self, recipe: CellRecipe, rows: Array, known: dict[int, Array], missed: Array) -> None:
        """Extrapolate over ever finer levels. The cells themselves have the errors `missed`."""
        tableau, history = Tableau(self.floors, True, np.zeros(len(rows))), np.full((len(rows), 3), np.inf)
        for level in levels(True):
            if level > FINEST_LEVEL or not within_limits(self.plan, recipe.calendar, recipe.cells, level):
                break
            result = known[level] if level in known else self.run.level(recipe, level, rows)
            values, errors, depths = tableau.add(level, result)
            history = np.column_stack([history[:, 1:], errors + missed])
            done = history[:, -1] <= self.rtol
            self.records[rows[done]], self.errors[rows[done]] = values[done], history[done, -1]
            if len(self.batch) == 1 and done[0]:
                self.recipe = recipe._replace(levels=tableau.levels[-depths[0] :])
            dear = cost_by_cells(self.plan, recipe.calendar, recipe.cells, level) > DEAR
            lost = ~done & dear & (history[:, -1] > FALLING**2 * history[:, 0])
            self._give_up(recipe, rows[lost], history[lost].min(axis=1))
            if not (pending := ~done & ~lost).any():
                return
            if not pending.all():
                rows, missed, history = rows[pending], missed[pending], history[pending]
                tableau.keep(pending)
        self._give_up(recipe, rows, history.min(axis=1))

    def _give_up(self, recipe: CellRecipe, rows: Array, errors: Array) -> None:
        """Fail the points, unless the pass over all cohorts is worth a try: its steps adapt, and it can be quick."""
        if not rows.size or self.rtol < TIGHT:
            return
        if (
            cost_over_all_cohorts(self.plan, recipe.cells, recipe.dates.span, recipe.longest.min() / TYPICAL_LEVEL)
            > HOPELESS
        ):
            for row, error in zip(rows.tolist(), errors.tolist(), strict=True):
                reason = "finer meshes do not agree better, as happens where the dynamics are chaotic"
                stopped = self.run.stopped[row]
                self.batch.fail(
                    [row], out_of_reach(self.rtol, error, reason) if np.isnan(stopped) else blows_up(stopped)
                )
