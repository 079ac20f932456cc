"""Densities at any age and time, each from its own characteristic.

The meshes that met the tolerance are run again to record the drives. With those known as functions of time, the
density along a characteristic solves a linear equation, which the age walk integrates. Nothing is smeared.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..lowering.batch import Batch
from ..lowering.form import Clock
from ..lowering.states import Start
from ..model.expression import Node, evaluate, node, substitute, variable
from ..model.piecewise import Piecewise
from ..steady.characteristics import Characteristics
from .cells.densities import cell_history
from .cells.run import CellRecipe
from .cohorts.controller import Recipe
from .cohorts.history import cohort_history

_BIRTH = variable("time of birth")


class Tracer:
    """For one model, from `start`."""

    def __init__(self, batch: Batch, start: Start, recipe: Recipe | CellRecipe, rtol: float) -> None:
        self.batch, self.profiles, self.rtol = batch, start.groups[0][1], rtol
        if isinstance(recipe, CellRecipe):
            history = cell_history(batch, start, recipe, rtol)
        else:
            history = cohort_history(batch, start, recipe, rtol)
        self.form, self.walls, self.stops, self.history = history
        self.first = self.walls.min()

    def _along(self, clock: Clock, time: Node) -> dict[Node, Node]:
        """Each drive of `clock` as a function of age and `time`."""
        changes = {}
        for leaf, drive in clock.drives.items():
            if drive.edges:
                band = node("table", clock.age, data=Piecewise(drive.edges, np.arange(len(drive.edges))[:, None]))
                tables = tuple(self.history[drive.first : drive.first + len(drive.edges)])
                changes[leaf] = node("tables", time, band, data=tables)
            else:
                changes[leaf] = node("table", time, data=self.history[drive.first])
        return changes

    def densities(self, name: str, times: Array, ages: Array) -> dict[str, Array]:
        """All densities of the clock `name` at each pair of `times` and `ages`."""
        clock, equations, values = self.form.clocks[name], self.batch.equations, self.batch.values
        births, end = times - ages, equations.end(name, values)
        newborn = births > self.first + 1e-12 * (np.abs(times) + ages)
        first = np.where(newborn, 0, np.minimum(np.maximum(self.first - births, 0), ages))
        known = equations.known(values) | {_BIRTH: births, clock.age: first}
        entering = evaluate(substitute(clock.births, self._along(clock, _BIRTH)), known)
        initial = [self.profiles[x](first) if x in self.profiles else 0 * first for x in clock.names]
        states = np.column_stack([np.where(newborn, born, old) for born, old in zip(entering, initial, strict=True)])
        states[ages > end] = 0
        characteristics = Characteristics(self.form, clock, _BIRTH, self._along(clock, _BIRTH + clock.age))
        jumps = clock.jumps.locate(equations.known(values), 0, end, landmarks=True)[0]
        moving = np.flatnonzero((first < ages) & (ages <= end))
        for index in np.array_split(moving, 1 + len(moving) * (len(self.stops) + len(jumps)) // 500_000):
            inner = np.sort(np.hstack([self.stops - births[index, None], np.tile(jumps, (len(index), 1))]), axis=1)
            breaks = np.column_stack([first[index], np.minimum(inner, ages[index, None]), ages[index]])
            states[index] = characteristics.follow(values, births[index], states[index], breaks, max(self.rtol, 1e-9))
        return dict(zip(clock.names, np.maximum(np.nan_to_num(states), 0).T, strict=True))
