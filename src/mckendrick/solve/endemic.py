"""Endemic states, without a guess.

Multiply all new infections by a gain. Endemic states then form a branch that leaves the disease-free state at the
gain 1/R0. It is followed in the load, gain x number infected, which rises along it also where the gain turns back.
Wherever the gain passes 1, Newton's method polishes a state of the model itself. That finds a state just above the
threshold as easily as both states of a backward bifurcation. Scattered starts cover what is not on the branch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import compiled
from ..plan.steady import Part
from .disease_free import Background, headcount
from .invasion import Invasion, leading_vector
from .newton import Gauge, newton, newton_step
from .system import EXACT, FINE, ROUGH, System

CHUNK = 2_000_000  # doubles in the linearisations of the scattered starts that are tried together
NOT_FOUND = (
    "the disease can invade, but no endemic state was found. There is none if the disease wipes out its hosts, or if "
    "people pile up in a compartment that nobody leaves."
)


class States(NamedTuple):
    """Steady states; a point of the batch may have several."""

    rows: Array
    v: Array
    values: Array  # of the plan's core
    uncertainty: Array


def joined(found: list[States]) -> States:
    return States(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def polish(system: System, rows: Array, guesses: Array, gauge: Gauge | None, attempts: int = 60) -> States:
    """The steady states with no negative rate to which `guesses` lead."""
    plan = system.plan
    solved = newton(system, rows, guesses, plan.part(plan.everyone, gauge is not None), gauge, attempts=attempts)
    rows, v, uncertainty = rows[solved.converged], solved.v[solved.converged], solved.uncertainty[solved.converged]
    evaluation = system.evaluate(rows, v, EXACT, guides=solved.guides[solved.converged])
    infected, people = evaluation.values[:, plan.size], headcount(system, evaluation.values)
    noise = (uncertainty > 0.03) & (infected > 0) & (infected < 1e-9 * people)  # the disease-free state, at R0 = 1
    good = ~system.faulty(evaluation) & ~noise
    system.report_blur(rows[good], [outcome[good] for outcome in evaluation.walked.outcomes])
    uncertainty[np.isinf(uncertainty)] = 0  # each of a continuum of states is exact
    return States(rows[good], v[good], evaluation.values[good], uncertainty[good])


def _first_points(background: Background, invasion: Invasion, index: Array, part: Part) -> compiled.Branches:
    """Branches that start with a few infected, spread over the compartments as the leading eigenvector is."""
    system, r0, values = background.system, invasion.r0[index], invasion.values[index]
    plan, generation, people = system.plan, invasion.generation[index], headcount(system, values)
    infected, vector = 1e-7 * np.where(people > 0, people, 1), leading_vector(generation, r0)
    origin = np.concatenate([background.v[index], 1 / r0[:, None]], axis=1)
    drives = origin[:, plan.totals : -1]  # a drive that is the gain itself is 0 at rest, and 1 in the invasion
    drives += (drives == 0) * values[:, plan.totals : plan.size] / r0[:, None]
    first, rivals, sick = np.zeros(origin.shape), np.zeros(origin.shape), plan.part(plan.infected, "infected").unknowns
    with np.errstate(all="ignore"):
        vector *= (infected / (vector * invasion.measure[index]).sum(axis=1))[:, None]
    first[:, sick] = np.where(np.isfinite(vector), vector, 0)
    rivals[:, sick] = np.einsum("pij,pji->pi", generation, generation) > 0
    return compiled.Branches(origin, np.where(origin == 0, first, origin), rivals, np.log(infected / r0), part.unknowns)


def follow_branch(background: Background, invasion: Invasion) -> tuple[States, Array]:
    """The endemic states on the branch, and which points' branches could not be followed to their end."""
    system, gauge = background.system, background.gauge
    plan, doubtful = system.plan, system.batch.alive[background.rows]
    index = np.flatnonzero(doubtful & ~invasion.imported & (invasion.r0 > 0) & np.isfinite(invasion.r0))
    part = plan.part(plan.everyone, "infected" if gauge is None else True)
    branches = _first_points(background, invasion, index, part)
    followed, active, tolerance = background.rows[index], np.arange(len(index)), FINE
    guides = system.blank_guides(len(index))
    while active.size:  # one correction of each point's latest prediction
        rows, z, guide = followed[active], branches.trial.take(active, 0), guides.take(active, 0)
        v = z[:, :-1].copy()
        evaluation = system.evaluate(rows, v, tolerance, part, z[:, -1], lean=True, guides=guide)
        guides[active] = guide
        border = branches.bordering(active, evaluation.values, evaluation.jacobian, evaluation.by_gain)
        step = newton_step(system, rows, v, evaluation, part, gauge, *border)
        change = compiled.advance(v, part.unknowns, step, evaluation.residual, plan.totals)
        active, tolerance = branches.update(active, v, step, change), ROUGH
    owners, guesses, finished = branches.results()
    doubtful[index[finished]] = False
    return polish(system, followed[owners], guesses, gauge, attempts=30), background.rows[doubtful]


def scatter(system: System, rows: Array, base: Array, gauge: Gauge | None, count: int = 96) -> States:
    """The states reached from starts of all sizes in the unknowns that are zero in `base`, then in all of them."""
    plan, random = system.plan, np.random.default_rng(0)
    sizes = np.tile(np.geomspace(1e-8, 1e10, count // 3), 3)[:, None]
    sizes = sizes * np.exp(random.normal(size=(count, plan.size)))
    sizes[count // 3 : 2 * count // 3] *= (
        random.random((count // 3, plan.size)) < 0.6
    )  # states with some strains absent
    starts = np.where(base[:, None] == 0, sizes, base[:, None])
    starts[:, 2 * count // 3 :] = np.where(base[:, None] == 0, 1, np.sign(base[:, None])) * sizes[2 * count // 3 :]
    tried, v = np.repeat(rows, count), starts.reshape(-1, plan.size)
    per_start = plan.rows * (plan.size + len(plan.form.slots))  # doubles in one linearisation
    chunks = np.array_split(np.arange(len(v)), min(len(v), 1 + len(v) * per_start // CHUNK))
    return joined([_settle(system, tried[some], v[some], gauge) for some in chunks])


def _settle(system: System, tried: Array, starts: Array, gauge: Gauge | None) -> States:
    """The states reached from `starts` as they are, and after they have relaxed."""
    plan, v = system.plan, starts
    part = plan.part(plan.everyone)
    for _ in range(12):  # moving each unknown towards what the others imply keeps it positive, and makes them agree
        evaluation = system.evaluate(tried, v, ROUGH, part, lean=True)
        with np.errstate(all="ignore"):
            own = np.diagonal(evaluation.jacobian, axis1=1, axis2=2)[:, : plan.size]
            pull = np.where(np.arange(plan.size) < plan.totals, np.abs(own), 1)
            implied = v + evaluation.residual / (pull + np.abs(evaluation.residual / v) * (own >= 0))
            mean = np.where(implied * v > 0, np.sign(v) * np.sqrt(implied * v), (v + np.maximum(implied, -v / 2)) / 2)
        v = np.where(np.isfinite(mean), mean, v)
    return polish(system, np.tile(tried, 2), np.concatenate([v, starts]), gauge)
