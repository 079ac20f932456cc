"""Densities at any age and time, each from its own characteristic.

The meshes that met the tolerance are run again to record the drives. With those known as functions of time, the
density along a characteristic solves a linear equation, which the age walk integrates. Nothing is smeared.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels import compiled, poll
from ..model.expression import Node, evaluate, node, substitute, variable
from ..model.piecewise import Piecewise
from ..plan.form import Clock
from ..plan.motion import motion_plan
from ..plan.steady import TracePlan
from .batch import Batch
from .cohorts import Recipe
from .extrapolation import weights
from .marching import Run
from .profiles import Start

_NODES = -np.cos(np.pi * np.arange(7) / 6) * (1 - 1e-7)  # just inside, because drives may jump at an edge
_BIRTH = variable("time of birth")


class Tracer:
    """For one model, from `start`."""

    def __init__(self, batch: Batch, start: Start, recipe: Recipe, rtol: float) -> None:
        self.batch, self.profiles, self.rtol = batch, start.groups[0][1], rtol
        plan, layout, scheme = motion_plan(batch.equations, (), (), True), recipe.layout, recipe.scheme
        self.form, self.first = plan.form, layout.times[0]
        span, finest = layout.times[-1] - self.first, scheme.step / recipe.levels[-1]
        walls = np.concatenate([layout.times[[0, -1]], layout.time_jumps])
        piece = scheme.step / max(1, recipe.levels[-1] // 2)
        self.stops = _merged(walls, self.first + np.arange(0, span, 4 * scheme.step), finest)
        self.history: list[Piecewise] = []
        if plan.drives:
            edges = _merged(walls, self.first + np.arange(0, span, piece), finest)
            times = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
            dense = layout._replace(times=np.concatenate([edges[:1], times.ravel(), edges[-1:]]))
            run = Run(plan, batch, start.totals, self.profiles, rtol)
            pairs = zip(weights(recipe.levels), recipe.levels, strict=True)
            drives = sum(
                weight * run.level(dense, scheme, level, np.zeros(1, int))[0, :, 1:-1] for weight, level in pairs
            )
            self.history = [Piecewise.through(edges, _NODES, x.reshape(times.shape), x[-1]) for x in np.asarray(drives)]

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
        plan = TracePlan(self.form, clock, _BIRTH, self._along(clock, _BIRTH + clock.age))
        kernel = compiled.Walk(plan, np.ones(len(clock.names), np.uint8), np.empty(0, np.uint8), 0, False, poll)
        jumps = clock.jumps.locate(equations.known(values), 0, end, landmarks=True)[0]
        moving = np.flatnonzero((first < ages) & (ages <= end))
        for index in np.array_split(moving, 1 + len(moving) * (len(self.stops) + len(jumps)) // 500_000):
            inner = np.sort(np.hstack([self.stops - births[index, None], np.tile(jumps, (len(index), 1))]), axis=1)
            breaks = np.column_stack([first[index], np.minimum(inner, ages[index, None]), ages[index]])
            rows = np.column_stack([np.repeat(values, len(index), axis=0), births[index], states[index]])
            outcome, states[index] = kernel.run(
                rows, breaks, np.empty(0, complex), max(self.rtol, 1e-9), np.empty((len(index), 0)),
                np.empty((0, 0, 0)), np.empty((0, 0, 0)),
            )  # fmt: skip
            if outcome[:, 0].any():
                raise SolverError("a rate is not finite at some age that these densities pass through")
        return dict(zip(clock.names, np.maximum(np.nan_to_num(states), 0).T, strict=True))


def _merged(walls: Array, others: Array, gap: float) -> Array:
    """The `walls`, and those of the `others` that are not within a tenth of `gap` of one."""
    walls = np.unique(walls)
    after = np.clip(np.searchsorted(walls, others), 1, len(walls) - 1)
    return np.union1d(walls, others[np.minimum(walls[after] - others, others - walls[after - 1]) > 0.1 * gap])
