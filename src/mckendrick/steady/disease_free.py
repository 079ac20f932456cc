"""The disease-free state, and states that users give in part.

With the infection factor at 0, the healthy compartments are solved by Newton's method. A population that is fed has one
such state. One that reproduces has a ray of them if it is stationary, and a gauge picks that with unit births. Of the
states of a regulated one, starts of many sizes look for that with the most people.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import McKendrickError, ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.populations import Population, by_open_links, compartments_in, is_closed
from ..lowering.states import Given, Start
from ..model.expression import leaves
from .growth import growth_rates, perron_root
from .newton import Gauge, newton
from .outputs import Outputs
from .plan import Measures, SteadyPlan
from .system import EXACT, NESTING, System

STATIONARY = 1e-7  # how far offspring per head may be from 1 in a population that counts as stationary
BALANCED, NO_GROWTH = 1e-14, 1e-13  # a residual at unit size, and a growth rate, that are zero to rounding
# Starts for nonlinear demography: a coarse ladder, and a fine one for the points at which that finds nobody.
SIZES = (10.0 ** np.arange(12, -7, -2), 2.0 ** np.arange(45, -25, -1))
NOBODY_LEFT = "nobody is left in the disease-free state. If the population is closed, name it with at=."
NEVER_RESTS = (
    "the population in at has no steady state without disease. On a clock it has one only if those who grow old are "
    "replaced at age 0."
)


class ClosedPopulationError(ModelError):
    """The disease-free state has to be named."""


class Background(NamedTuple):
    """States without disease, for some points of a system."""

    system: System
    rows: Array
    v: Array
    gauge: Gauge | None


def require_autonomous(batch: Batch, what: str) -> None:
    if batch.equations.forced:
        raise ModelError(
            f"this model depends on time t, so it has no {what}. "
            "Use with_parameters to replace the forced rate by a constant. A periodic model has r0, growth_rate, "
            "threshold and cycle."
        )


def closed_error(group: Population, argument: str = "at") -> ModelError:
    return ClosedPopulationError(
        f"nobody enters the population of {', '.join(group.names)}, so its disease-free state is not unique. "
        f"Name the state that you mean, as in {argument}={{{group.healthy[0]!r}: 1000}}, or add an Inflow."
    )


def require_people(system: System, rows: Array, values: Outputs) -> None:
    if system.plan.healthy and any(link.infects and link.source for link in system.batch.equations.links):
        empty = ClosedPopulationError(NOBODY_LEFT)
        system.batch.fail(rows[values.headcount == 0], empty)


def require_tractable(plan: SteadyPlan) -> None:
    for clock in plan.form.clocks.values():
        what = f"compartments on clock {clock.name} among which people move in a cycle"
        limits.require(np.diff(clock.blocks).max(initial=0), limits.CYCLE, what)


def _refuse_closed(batch: Batch, rows: Array, groups: list[Population], argument: str = "at") -> None:
    for some, links in by_open_links(batch.equations, batch.values, rows):
        for group in groups:
            if is_closed(group, links):
                batch.fail(some, closed_error(group, argument))


def uniform_start(system: System, rows: Array, names: frozenset[str], size: Array) -> Array:
    """A start at which the compartments `names`, and the integrals over them, have the value `size`."""
    form = system.plan.form
    totals = [name in names for name in form.total_names]
    integrals = [
        not names.isdisjoint(x.data for x in leaves([integral.rest], "density"))
        for clock in form.clocks.values()
        for integral, values in clock.integrals.items()
        for _ in values
    ]
    v = system.state_with(rows, np.outer(size, totals), np.outer(size, integrals), factor=0.0)
    for i, owner in enumerate(system.plan.owner):
        if owner is not None:
            v[:, i] = size * (owner in names)
    return v


def _check_stationary(system: System, rows: Array, group: Population) -> None:
    names = frozenset(group.healthy) - set(group.sinks)
    v, part = uniform_start(system, rows, names, np.ones(len(rows))), system.plan.part(names)
    jacobian = system.characteristic(rows, v, part, None, EXACT)
    evaluation = system.evaluate(rows, v, part=part, factor=0.0)
    system.report(rows, evaluation)
    balanced = np.abs(evaluation.residual[:, part.unknowns]).max(axis=1) < BALANCED
    with np.errstate(invalid="ignore"):
        moving = np.flatnonzero(
            ~(np.abs(perron_root(jacobian, part.totals, 0 * v[:, 0]) - 1) <= STATIONARY) & ~balanced
        )
    for row, rate in zip(rows[moving], growth_rates(system, rows[moving], v[moving], part), strict=True):
        if not abs(rate) < NO_GROWTH:
            error = ModelError(
                f"the population of {', '.join(group.names)} {'grows' if rate > 0 else 'shrinks'} at the rate "
                f"{rate:.6g}, so head counts have no equilibrium without disease. Balance births and deaths, or write "
                "the model in fractions of each age, as models.sveir is. If the disease itself stops the growth, use "
                "equilibrium(model, guess)."
            )
            system.batch.fail([row], error)


def solve_background(
    system: System, rows: Array, groups: list[Population], held: Array | None = None, argument: str = "at"
) -> Background:
    """The disease-free state of the populations `groups`. The others have the totals `held`, or are empty.

    A message advises the `argument` with which the caller can name a state.
    """
    batch, plan = system.batch, system.plan
    require_tractable(plan)
    names = frozenset(name for group in groups for name in group.healthy) & plan.healthy
    gauged = []
    if free := [group for group in groups if group.kind in ("closed", "reproducing")]:
        _refuse_closed(batch, rows, free, argument)
    for group in groups:
        if group.kind == "reproducing" and batch.living(rows).size:
            _check_stationary(system, batch.living(rows), group)
            gauged.append(plan.columns.births[plan.populations.index(group)])
    gauge = Gauge(np.array(gauged), np.ones((len(batch), len(gauged)))) if gauged else None
    rows, part = batch.living(rows), plan.part(names, Measures.ALL if gauged else Measures.NONE)
    v, best = np.zeros((len(rows), plan.size)), np.full(len(rows), -1.0)
    if part.idle and not part.totals and held is None:
        return Background(system, rows, v, gauge)
    for sizes in SIZES if any(group.kind == "regulated" for group in groups) else (np.array([1.0 if gauged else 0.0]),):
        pending = np.flatnonzero(best <= 0)
        tried = np.repeat(rows[pending], len(sizes))
        start = uniform_start(system, tried, names, np.tile(sizes, len(pending)))
        if held is not None:
            start[:, : plan.totals] += held[tried]
        solved = newton(system, tried, start, part, gauge, 0.0)
        score = np.where(solved.converged, 1.0, -1.0)
        if len(sizes) > 1:  # of several disease-free states, the one with the most people
            evaluation = system.evaluate(tried, solved.v, factor=0.0)
            people = evaluation.values.headcount
            score = np.where(solved.converged & ~system.faulty(evaluation), people, -1.0)
        choice = np.arange(len(pending)) * len(sizes) + score.reshape(-1, len(sizes)).argmax(axis=1)
        better = score[choice] >= best[pending]
        v[pending[better]], best[pending[better]] = solved.v[choice[better]], score[choice[better]]
    if (lost := best < 0).any():
        system.report(
            rows[lost], system.evaluate(rows[lost], uniform_start(system, rows[lost], names, -best[lost]), factor=0.0)
        )
        batch.fail(rows[lost], SolverError("found no disease-free steady state: the population may grow without bound"))
    return Background(system, rows[~lost], v[~lost], gauge)


def complete(batch: Batch, given: Given, time: float = 0.0) -> Start:
    """The given state, with each compartment that it leaves out at its disease-free value.

    In a population that has no single disease-free size, those are empty.
    """
    system = System(batch, time=time)
    plan, equations, rows = system.plan, batch.equations, batch.living()
    v, filled = np.zeros((len(batch), plan.size)), []
    for group in plan.populations:
        missing = [name for name in group.healthy if name not in given.graphs and name not in group.sinks]
        named = not given.graphs.keys().isdisjoint(group.healthy)
        if missing and group.kind == "closed" and not named:
            raise ModelError(f"{given.what} needs a value for {' or '.join(missing)}: the population is closed")
        if missing and group.kind != "closed":
            filled.append((group, missing, named))
    if filled:
        trial = System(Batch(batch.model, batch.values), time=time)
        groups = [group for group in plan.populations if group.kind != "closed"]
        closed = {name for group in plan.populations if group.kind == "closed" for name in group.names}
        used = compartments_in([rate for group in groups for rate in group.rates]) & closed & given.graphs.keys()
        if densities := sorted(name for name in used if equations.clock_of[name]):
            raise ModelError(f"{given.what} needs a value for {filled[0][1][0]}, which depends on {densities[0]}")
        held = given.totals(batch, v[:, : plan.totals]) * [name in used for name in plan.form.total_names]
        background = solve_background(trial, batch.living(rows), groups, held, given.what)
        v[background.rows] = background.v
        optional = all(named and group.kind == "reproducing" for group, _, named in filled)
        names = ", ".join(name for _, missing, _ in filled for name in missing)
        for row, error in trial.batch.failures.items():
            if not (optional and isinstance(error, ModelError)):
                batch.fail([row], type(error)(f"{given.what} leaves out {names}, but {error}"))
    wanted = [name for _, missing, _ in filled for name in missing if equations.clock_of[name]]
    shaping = equations.columns([rate for group in plan.populations for rate in group.rates]) if wanted else []
    start = Start(given.totals(batch, v[:, : plan.totals]), [])
    for group_rows, profiles in given.densities(batch, shaping):
        try:
            steady = system.profiles(group_rows[0], v[group_rows[0]]) if wanted else {}
        except McKendrickError as error:
            batch.fail(group_rows, error)
        else:
            start.groups.append((group_rows, profiles | {name: steady[name] for name in wanted}))
    return start


def frozen_states(batch: Batch, start: Start, time: float | Array = 0.0) -> Iterator[Background]:
    """The unknowns that describe `start` as it is, and a gauge that holds the size of each free population."""
    groups = (
        (rows, links, profiles)
        for sharing, profiles in start.groups
        for rows, links in by_open_links(batch.equations, batch.values, batch.living(sharing))
    )
    for rows, links, profiles in groups:
        system = System(batch, time=time, given=profiles if batch.equations.ends else None)
        plan = system.plan
        require_tractable(plan)
        v = system.state_with(rows, start.totals[rows], np.ones((len(rows), len(plan.form.integrals))))
        for _ in range(NESTING if system.walks else 1):
            evaluation = system.evaluate(rows, np.nan_to_num(v))
            v[:, plan.totals :] = evaluation.values.drives
        gauged = plan.columns.headcounts[[x.kind == "reproducing" or is_closed(x, links) for x in plan.populations]]
        targets = np.zeros((len(batch), len(gauged)))
        targets[rows] = evaluation.values.at(gauged)
        yield Background(system, rows, v, Gauge(gauged, targets) if gauged.size else None)


def backgrounds(batch: Batch, at: Given | None, steady: bool = False) -> Iterator[Background]:
    """The disease-free state, or the state `at`. With `steady`, the steady state that has the populations of `at`."""
    if at is None:
        system = System(batch)
        _refuse_closed(batch, batch.living(), system.plan.populations)
        yield solve_background(system, batch.living(), system.plan.populations)
        return
    for system, rows, v, gauge in frozen_states(batch, complete(batch, at)):
        infected = system.evaluate(rows, v).values.infected != 0
        batch.fail(rows[infected], ModelError("at must be a state without disease, but some are infected in it"))
        rows, v = rows[~infected], v[~infected]
        if steady:
            system, plan = System(batch), system.plan
            parents = {name for group in plan.populations if group.kind == "reproducing" for name in group.healthy}
            born = [plan.totals + drive for name, drive in plan.form.born.items() if name in parents]
            v[:, born] += v[:, born] == 0  # nobody in `at` may be of an age to give birth
            solved = newton(system, rows, v, system.plan.part(system.plan.healthy, Measures.ALL), gauge, 0.0)
            batch.fail(rows[~solved.converged], SolverError(NEVER_RESTS))
            rows, v = rows[solved.converged], solved.v[solved.converged]
        yield Background(system, rows, v, gauge)
