"""The drives of a trajectory over all cohorts, from the meshes that met the tolerance.

Each mesh crosses a switch in the state at a time of its own. Its drives are read at times that are stretched to match,
so that only values from the same side of a crossing are extrapolated together.
"""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...lowering.batch import ONLY, Batch
from ...lowering.form import lower
from ...lowering.states import Start
from ..extrapolation import weights
from ..history import History, sampled_history
from ..plan import trajectory_plan
from .controller import Recipe
from .held import held_model
from .marching import Run
from .switched_runs import SwitchedRun


def cohort_history(batch: Batch, start: Start, recipe: Recipe, rtol: float) -> History:
    plan, layout, scheme = trajectory_plan(batch.equations, (), (), True), recipe.layout, recipe.scheme
    held, profiles = held_model(trajectory_plan(batch.equations, ())), start.groups[0][1]
    form = lower(held.equations, ()) if held else plan.form
    walls = np.concatenate([layout.times[[0, -1]], layout.time_jumps])
    run, own_walls = Run(plan, batch, start.totals, profiles, rtol), None
    if held:
        run = SwitchedRun(held, batch, start.totals, profiles, rtol, history=True)
        walls, own_walls = _with_crossings(walls, run, recipe)

    def drives(times: Array) -> Array:
        result = np.zeros((len(form.drives), len(times)))
        for i, (weight, level) in enumerate(zip(weights(recipe.levels), recipe.levels, strict=True)):
            own = times if own_walls is None else np.maximum.accumulate(np.interp(times, walls, own_walls[i]))
            result += weight * run.level(layout._replace(times=own), scheme, level, ONLY)[0, : len(result)]
        if held and not np.isfinite(result[:, 1:-1]).all():
            raise batch.failures.get(0, SolverError("the densities cannot be traced across the switches"))
        return result

    return sampled_history(form, walls, scheme.step, recipe.levels[-1], drives)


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
