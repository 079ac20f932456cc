"""Densities at any age and time, each from its own characteristic.

The meshes that met the tolerance are run again to record the drives. With those known as functions of time, the
density along a characteristic solves a linear equation, which the age walk integrates. Nothing is smeared.

Each mesh crosses a switch in the state at a time of its own. Its drives are read at times that are stretched to match,
so that only values from the same side of a crossing are extrapolated together.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...lowering.batch import ONLY, Batch
from ...lowering.form import Clock, lower
from ...lowering.states import Start
from ...model.expression import Node, evaluate, node, substitute, variable
from ...model.piecewise import Piecewise
from ...steady.characteristics import Characteristics
from ..plan import trajectory_plan
from .controller import Recipe
from .extrapolation import weights
from .held import held_model
from .marching import Run
from .switched_runs import SwitchedRun

_NODES = -np.cos(np.pi * np.arange(7) / 6) * (1 - 1e-7)  # just inside, because drives may jump at an edge
_BIRTH = variable("time of birth")


class Tracer:
    """For one model, from `start`."""

    def __init__(self, batch: Batch, start: Start, recipe: Recipe, rtol: float) -> None:
        self.batch, self.profiles, self.rtol = batch, start.groups[0][1], rtol
        plan, layout, scheme = trajectory_plan(batch.equations, (), (), True), recipe.layout, recipe.scheme
        held = held_model(trajectory_plan(batch.equations, ()))
        self.form, self.first = lower(held.equations, ()) if held else plan.form, layout.times[0]
        span, finest = layout.times[-1] - self.first, scheme.step / recipe.levels[-1]
        self.walls = np.concatenate([layout.times[[0, -1]], layout.time_jumps])  # the times at which drives may jump
        run, own_walls = Run(plan, batch, start.totals, self.profiles, rtol), None
        if held:
            run = SwitchedRun(held, batch, start.totals, self.profiles, rtol, history=True)
            self.walls, own_walls = _with_crossings(self.walls, run, recipe)
        piece = scheme.step / max(1, recipe.levels[-1] // 2)
        self.stops = _merged(self.walls, self.first + np.arange(0, span, 4 * scheme.step), finest)
        self.history: list[Piecewise] = []
        if count := len(self.form.drives):
            edges = _merged(self.walls, self.first + np.arange(0, span, piece), finest)
            times = edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2
            dense, drives = np.concatenate([edges[:1], times.ravel(), edges[-1:]]), np.zeros((count, times.size))
            for i, (weight, level) in enumerate(zip(weights(recipe.levels), recipe.levels, strict=True)):
                own = dense if own_walls is None else np.maximum.accumulate(np.interp(dense, self.walls, own_walls[i]))
                drives += weight * run.level(layout._replace(times=own), scheme, level, ONLY)[0, :count, 1:-1]
            if held and not np.isfinite(drives).all():
                raise batch.failures.get(0, SolverError("the densities cannot be traced across the switches"))
            self.history = [Piecewise.through(edges, _NODES, x.reshape(times.shape), x[-1]) for x in drives]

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


def _with_crossings(walls: Array, run: SwitchedRun, recipe: Recipe) -> tuple[Array, Array]:
    """The `walls` and the extrapolated times of the crossings, in order, and the same on each level of `recipe`.

    A crossing of the finest level that another level lacks, at the very end or at a peak, keeps its time on all.
    """
    layout, found = recipe.layout, []
    for level in recipe.levels:
        run.level(layout, recipe.scheme, level, ONLY)
        times: dict[tuple[int, float], list[float]] = {}
        for x in run.crossings[0]:
            times.setdefault((x.switch, x.mode), []).append(layout.times[0] + x.position * recipe.scheme.step / level)
        found.append(times)
    columns = [np.tile(walls, (len(found), 1))]
    for kind, finest in found[-1].items():
        own = np.array([_partners(np.array(finest), np.array(times.get(kind, []))) for times in found])
        columns.append(np.where(np.isnan(own).any(axis=0), own[-1], own))
    own = np.clip(np.hstack(columns), *layout.times[[0, -1]])
    shifts = np.array(weights(recipe.levels)) @ (own - own[-1])
    limits, index = np.unique(np.clip(own[-1] + shifts, *layout.times[[0, -1]]), return_index=True)
    return limits, own[:, index]


def _partners(times: Array, others: Array) -> Array:
    """For each of the increasing `times`, its counterpart among the `others`, or NaN if none is mutually nearest."""
    if len(others) == len(times) or not others.size:
        return others if others.size else np.full(len(times), np.nan)
    nearest = np.searchsorted((others[1:] + others[:-1]) / 2, times)
    mutual = np.searchsorted((times[1:] + times[:-1]) / 2, others[nearest]) == np.arange(len(times))
    return np.where(mutual, others[nearest], np.nan)


def _merged(walls: Array, others: Array, gap: float) -> Array:
    """The `walls`, and those of the `others` that are not within a tenth of `gap` of one."""
    walls = np.unique(walls)
    after = np.clip(np.searchsorted(walls, others), 1, len(walls) - 1)
    return np.union1d(walls, others[np.minimum(walls[after] - others, others - walls[after - 1]) > 0.1 * gap])
