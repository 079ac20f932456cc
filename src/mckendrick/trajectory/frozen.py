"""Points of a model with clocks, run on the meshes that a point beside them chose."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..lowering.batch import Batch
from ..lowering.states import Profiles, Start
from ..model.expression import Node
from .cells.plan import cell_plan
from .cells.run import CellRecipe, CellRun
from .cohorts.controller import SHARP, Recipe
from .cohorts.held import held_model
from .cohorts.layout import poles
from .cohorts.marching import Run
from .extrapolation import Tableau, levels, peaks
from .pairs import DIFFERENCE_RTOL, RESOLUTION
from .plan import trajectory_plan
from .request import Request

ITERATION_SHARE = 1e-3  # of rtol, for the iteration within a step: its number of rounds can differ within a pair
FINER = 3  # times the centre's finest level, past which the differences are taken not to converge

Level = Callable[[int, Array], Array]  # the records of some points on one level


class FrozenMeshes:
    """The meshes of `recipe`, which the centre of a paired batch chose (see pairs.py).

    They suit a point that has its jumps where the centre has them.
    """

    def __init__(
        self, request: Request, batch: Batch, start: Start, times: Array, rtol: float, recipe: Recipe | CellRecipe
    ) -> None:
        self.request, self.batch, self.start, self.times, self.recipe = request, batch, start, times, recipe
        self.rtol, self.work = rtol * ITERATION_SHARE, np.zeros(len(batch))

    def add_differences(self, records: Array, floors: Array) -> Array:
        """Add each point's difference from the centre to its `records`. Returns the mask of points that are left."""
        batch, recipe, count = self.batch, self.recipe, len(floors)
        moved = (batch.values != batch.values[0]).any(axis=1)
        wanted = np.repeat((moved[::2] | moved[1::2]) & batch.alive[::2] & batch.alive[1::2], 2)
        rows = np.flatnonzero(wanted & moved & self._suited())
        if not rows.size:
            return wanted
        regular, sharpest = True, np.zeros(1)
        if isinstance(recipe, Recipe):
            form = trajectory_plan(batch.equations, *self.request).form
            regular = recipe.scheme.regular and max(recipe.scheme.ratios) <= SHARP and not form.time_jumps.hidden
            sharpest = poles(form, batch.values[:1], recipe.layout)
        # All points are the records of one tableau, so that all are extrapolated with the same weights.
        tableau = Tableau(
            np.tile(RESOLUTION * peaks(records[0, None, :count], floors)[0], len(rows)), regular, sharpest
        )
        runs = [(np.flatnonzero(np.isin(np.append(0, rows), own)), self._runner(x)) for own, x in self.start.groups]
        for level in (x for x in levels(regular) if x <= FINER * recipe.levels[-1]):
            found = np.empty((1 + len(rows), count, len(self.times)))
            for index, run in (x for x in runs if x[0].size):
                found[index] = run(level, np.append(0, rows)[index])[:, :count]
            differences, errors, _ = tableau.add(level, (found[1:] - found[0]).reshape(1, -1, len(self.times)))
            if errors[0] <= DIFFERENCE_RTOL:
                records[rows, :count] += differences.reshape(len(rows), count, -1)
                return wanted & ~self._suited()
        return wanted

    def _suited(self) -> Array:
        """Whether the meshes suit both points of each one's pair."""
        batch, equations = self.batch, self.batch.equations
        shaping: Sequence[Node]
        if isinstance(self.recipe, CellRecipe):
            plan = cell_plan(equations, self.request)
            assert plan is not None
            jumps = [plan.system.time_jumps, *(x.jumps for x in plan.system.clocks)]
            shaping = [x.smooth_deaths for x in plan.system.clocks]
        elif held_model(general := trajectory_plan(equations, *self.request)):  # crossings move with every parameter
            return np.zeros(len(batch), bool)
        else:
            jumps, shaping = [general.form.time_jumps, *(x.jumps for x in general.form.clocks.values())], []
        columns = equations.columns(
            [*shaping, *(x for along in jumps for x in along.sources), *equations.ends.values()]
        )
        suited = (batch.values[:, columns] == batch.values[0, columns]).all(axis=1)
        centre = next(profiles for rows, profiles in self.start.groups if rows[0] == 0)
        for rows, profiles in self.start.groups:
            suited[rows] &= all(np.array_equal(x.jumps, centre[name].jumps) for name, x in profiles.items())
        return np.repeat(suited[::2] & suited[1::2], 2)

    def _runner(self, profiles: Profiles) -> Level:
        batch, recipe, totals = self.batch, self.recipe, self.start.totals
        if isinstance(recipe, CellRecipe):
            plan = cell_plan(batch.equations, self.request)
            assert plan is not None
            cells = CellRun(plan, batch, totals, profiles, self.times, self.rtol)
            cells.work = self.work
            return lambda level, rows: cells.level(recipe, level, rows)
        counted = np.pad(totals, ((0, 0), (0, len(self.request.counters))))
        cohorts = Run(trajectory_plan(batch.equations, *self.request), batch, counted, profiles, self.rtol)
        cohorts.work = self.work
        return lambda level, rows: cohorts.level(recipe.layout, recipe.scheme, level, rows)
