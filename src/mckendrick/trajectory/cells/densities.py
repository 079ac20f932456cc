"""Densities of a trajectory that was solved by cells."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import SolverError
from ...lowering.batch import ONLY, Batch
from ...lowering.form import Form
from ...lowering.states import Start
from ...model.equations import Link
from ...model.expression import Node, T, evaluate, node, substitute, variable
from ..extrapolation import LEAST_PEAK, weights
from ..history import History, sampled_history
from ..request import Request
from .controller import CellController
from .plan import CellPlan, bands_of, cell_plan
from .run import CellRecipe, CellRun, Watch


def densities_at(
    batch: Batch, start: Start, times: Array, rtol: float, clock: str, ages: Array, peaks: Mapping[str, float]
) -> dict[str, Array] | None:
    """The densities named in `peaks` as [time, age], or None if the increasing `ages` make poor edges of cells.

    The density at an edge is the flow across it, which one more solve records. Each is right to `rtol` times its own
    peak, or the mean density that its compartment's entry of `peaks` implies, if that is larger.
    """
    plan, profiles = _plan(batch, False), start.groups[0][1]
    own, names = next(x.names for x in plan.system.clocks if x.clock == clock), list(peaks)
    end = batch.equations.end(clock, batch.values)[0]
    length = end if np.isfinite(end) else ages[-1] + times[-1] - times[0]
    means = np.array([peaks[name] / length for name in names]) + LEAST_PEAK
    floors = np.append(np.full(plan.records, np.inf), np.repeat(means, len(ages)))
    records, errors = np.empty((1, len(floors), len(times))), np.full(1, np.inf)
    run = CellRun(plan, batch, start.totals, profiles, times, rtol, Watch(clock, list(map(own.index, names)), ages))
    CellController(run, floors, records, errors).solve(ONLY)
    if np.isinf(errors[0]):
        return None
    values = np.maximum(records[0, plan.records :], 0).reshape(len(names), len(ages), -1).swapaxes(1, 2)
    for name, value in zip(names, values, strict=True):
        value[0] = np.maximum(np.nan_to_num(profiles[name](ages)), 0) if name in profiles else 0
    return dict(zip(names, values, strict=True))


def cell_history(batch: Batch, start: Start, recipe: CellRecipe, rtol: float) -> History:
    """The drives of the linear equations that remain once the totals and the nonlocal terms are known."""
    plan, dates = _plan(batch, True), recipe.dates
    step = float(recipe.calendar.steps.max())
    calendar = dates.calendar(np.minimum(recipe.longest, step), True, limits.TIME_STEPS)
    if calendar is None:
        raise SolverError("tracing the densities would pass the limit on work. Shorten the time span.")
    form, exposures = linear_form(plan)

    def drives(times: Array) -> Array:
        run = CellRun(plan, batch, start.totals, start.groups[0][1], times, rtol)
        levels = zip(weights(recipe.levels), recipe.levels, strict=True)
        state = np.sum(
            [weight * run.level(recipe._replace(calendar=calendar), level, ONLY)[0] for weight, level in levels], axis=0
        )
        return drives_of(plan, form, exposures, batch, state, times)

    walls = calendar.start + calendar.nodes[calendar.restarts]
    return sampled_history(form, walls, step, recipe.levels[-1], drives)


def drives_of(
    plan: CellPlan, form: Form, exposures: dict[Node, list[Node]], batch: Batch, state: Array, times: Array
) -> Array:
    """[drive, time] of the `linear_form`, from the unknowns of the steps at the `times`."""
    if not np.isfinite(state).all():
        raise SolverError("the densities cannot be traced: a step failed. Give simulate a tighter rtol.")
    known = batch.equations.known(batch.values) | dict(zip(plan.state, state, strict=False)) | {T: times}
    for term, leaves in exposures.items():
        shares = state[plan.places[term] : plan.places[term] + len(leaves)]
        known |= dict(zip(leaves, np.einsum("ij,jt->it", term.data[1].values, shares), strict=True))
    return np.array([x + np.zeros(len(times)) for x in evaluate(form.drives, known)])


def _plan(batch: Batch, history: bool) -> CellPlan:
    plan = cell_plan(batch.equations, Request(()), history)
    assert plan is not None, "a model that cells have solved suits them with no records"
    return plan


def linear_form(plan: CellPlan) -> tuple[Form, dict[Node, list[Node]]]:
    """The densities alone, driven by leaves; and the leaves that stand for each contact term in each band."""
    system, links = plan.system, []
    exposures = {
        term: [variable("exposure", plan.places[term] + band) for band in range(bands_of(term))]
        for term in system.acting
        if term.op == "contact"
    }
    known = {term: plan.state[plan.places[term]] for term in system.acting}
    known |= {term: node("field", *x, data=tuple(term.data[1].edges.tolist())) for term, x in exposures.items()}
    for clock in system.clocks:
        links += [Link(None, name, born, False, name) for name, born in zip(clock.names, clock.births, strict=True)]
        for source, target, rate in clock.moves:
            links.append(Link(clock.names[source], None if target is None else clock.names[target], rate, False, ""))
    equations = copy.copy(system.equations)
    rates = substitute([link.rate for link in links], known)
    equations.links = tuple(link._replace(rate=rate) for link, rate in zip(links, rates, strict=True))
    form = Form(equations, ())
    for clock in system.clocks:
        form.clocks[clock.clock].jumps = clock.jumps  # which know the edges of the contact bands
    return form, exposures
