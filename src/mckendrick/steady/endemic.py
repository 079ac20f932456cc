"""Endemic states, without a guess.

Multiply all new infections by the infection factor. Endemic states then form a branch that leaves the disease-free
state at the factor 1/R0. Wherever the factor passes 1, Newton's method polishes a state of the model itself. That finds
a state just above the threshold as easily as both states of a backward bifurcation.

If the model is gentle, so that no rate can be steep, cext/steady/branch.pxi follows the branch in long steps.
Otherwise, or if that fails, steep.py follows one branch for each strain with control of the step. Starts from above,
and scattered ones, cover what may lie on no branch.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..errors import SolverError
from ..kernels.steady import Branches, advance
from ..lowering.graph import closure
from ..lowering.nonlinearity import has_unique_endemic_state, is_gentle
from ..lowering.populations import burns_out, by_open_links
from .disease_free import Background
from .invasion import Invasion, leading_vector, spectral_radius
from .newton import ATTEMPTS, Gauge, bordered_step, newton
from .outputs import Outputs
from .plan import Measures, Part
from .steep import Crossings, Departure, SteepBranches
from .system import EXACT, FINE, ROUGH, System

FIRST_SHARE = 1e-7  # of the hosts, who are infected at the first point of a branch
PAST_ONE = 1.2  # a factor that is surely above 1, although the points of a branch are only roughly corrected
# At the factor 1, factor x infected is the number infected. So a gentle branch ends where that product passes the
# number of hosts. The infected can outnumber the hosts of the disease-free state if they live longer, so the factor
# must also be above LAST_FACTOR, and make up the share SATURATED of the product's growth.
LAST_FACTOR, SATURATED = 2.0, 0.6
SUPERCRITICAL = 1 + 1e-12  # an R0 above this is not 1 to rounding
SAME_STATE = 1e-4  # how far, relatively, a state may fall short of the number infected at its crossing
CROWDS = np.array([1, 0.1])  # shares of the hosts that every compartment holds in a start from above
POLISHING = 30  # steps of Newton's method from a guess that should be close
# At R0 = 1, Newton's method creeps towards the disease-free state. A result is taken for that state if its relative
# error is above UNSURE, and less than the share FEW of the people are infected.
UNSURE, FEW = 0.03, 1e-9
STARTS, SMALLEST_START, LARGEST_START = 96, 1e-8, 1e10  # scattered starts for each point, and the range of their sizes
PRESENT = 0.6  # the chance that an unknown is not zero, in the starts that leave some strains out
RELAXATIONS = 12  # of a scattered start, before Newton's method
CHUNK = 2_000_000  # doubles in the linearisations of the scattered starts that are tried together
SCATTERED_POINTS = 64  # points whose scattered starts are made together
NOT_FOUND = (
    "the disease can invade, but no endemic state was found. There is none if the disease wipes out its hosts, or if "
    "people pile up in a compartment that nobody leaves."
)


class States(NamedTuple):
    """Steady states; a point of the batch may have several."""

    rows: Array
    v: Array
    values: Outputs
    uncertainty: Array

    def take(self, index: Array) -> States:
        return States(self.rows[index], self.v[index], self.values[index], self.uncertainty[index])


def joined(found: list[States]) -> States:
    rows, v, values, uncertainty = zip(*found, strict=True)
    outputs = Outputs(np.concatenate([x.array for x in values]), values[0].columns)
    return States(np.concatenate(rows), np.concatenate(v), outputs, np.concatenate(uncertainty))


def polish(system: System, rows: Array, guesses: Array, gauge: Gauge | None, attempts: int = ATTEMPTS) -> States:
    """The steady states with no negative rate to which `guesses` lead."""
    solved = newton(system, rows, guesses, system.plan.whole(gauge is not None), gauge, attempts=attempts)
    rows, v, uncertainty = rows[solved.converged], solved.v[solved.converged], solved.uncertainty[solved.converged]
    evaluation = system.evaluate(rows, v, EXACT, widths=solved.widths[solved.converged])
    infected, people = evaluation.values.infected, evaluation.values.headcount
    noise = (uncertainty > UNSURE) & (infected > 0) & (infected < FEW * people)
    good = ~system.faulty(evaluation) & ~noise
    system.report_poles(rows[good], [outcome[good] for outcome in evaluation.walked.outcomes])
    uncertainty[np.isinf(uncertainty)] = 0  # each of a continuum of states is exact
    return States(rows[good], v[good], evaluation.values[good], uncertainty[good])


class Search:
    """The steady states besides the disease-free `background`, perhaps with repeats.

    `missed` has an error for each point that must have a more infected state than any that was found. A `thorough`
    search tries scattered starts at every point.
    """

    def __init__(self, background: Background, invasion: Invasion, thorough: bool) -> None:
        self.background, self.invasion = background, invasion
        self.system, rows, v, self.gauge = background
        plan, alive = self.system.plan, self.system.batch.alive[rows]
        self.part: Part = plan.part(plan.everyone, Measures.INFECTED if self.gauge is None else Measures.ALL)
        self.found: list[States] = []
        self.crossings: list[Crossings] = []
        invades = alive & ~invasion.imported & (invasion.r0 > 0) & np.isfinite(invasion.r0)
        doubtful = alive.copy()
        if is_gentle(plan.equations):
            doubtful[invades] = ~self._follow_gentle(np.flatnonzero(invades))
        if (index := np.flatnonzero(doubtful & invades)).size:
            doubtful[index] = self._follow_steep(index)
            self._descend(index)
        sick = [i for i, name in enumerate(plan.equations.clock_of) if name in plan.infected]
        for states in self.found:  # where a compartment is empty, another strain may live beside this one
            if np.count_nonzero(empty := states.values.sizes[:, sick] == 0):
                doubtful |= np.isin(rows, states.rows[empty.any(axis=1)])
        regulated = any(group.kind == "regulated" for group in plan.populations)  # may rest at several sizes
        index = np.flatnonzero(alive & (thorough | (doubtful | regulated) & bool(sick)))
        for some in np.array_split(index, len(index) // SCATTERED_POINTS + 1) if index.size else ():
            self.found.append(scatter(self.system, rows[some], v[some], self.gauge))
        self.missed = self._missed(alive) if sick else {}

    def _departure(self, index: Array, generation: Array, r0: Array) -> Departure:
        """Branches that start with a few infected, spread over the compartments as the leading eigenvector is."""
        plan, values = self.system.plan, self.invasion.values[index]
        people, vector = values.headcount, leading_vector(generation, r0)
        hosts = np.where(people > 0, people, 1)
        origin = np.concatenate([self.background.v[index], 1 / r0[:, None]], axis=1)
        drives = origin[:, plan.totals : -1]  # a drive that is the factor itself is 0 at rest, and 1 in the invasion
        drives += (drives == 0) * values.drives / r0[:, None]
        with np.errstate(all="ignore"):
            vector *= (FIRST_SHARE * hosts / (vector * self.invasion.gradient[index]).sum(axis=1))[:, None]
        first = np.zeros(origin.shape)
        first[:, self._infected_unknowns] = np.where(np.isfinite(vector), vector, 0)
        first = np.where(origin == 0, first, origin)
        return Departure(self.background.rows[index], origin, first, FIRST_SHARE * hosts, hosts)

    @property
    def _infected_unknowns(self) -> Array:
        return self.system.plan.part(self.system.plan.infected, Measures.INFECTED).unknowns

    def _polish(self, rows: Array, guesses: Array) -> States:
        return self._keep(polish(self.system, rows, guesses, self.gauge, POLISHING))

    def _keep(self, states: States) -> States:
        self.found.append(states.take(states.values.infected > 0))
        return self.found[-1]

    def _follow_gentle(self, index: Array) -> Array:
        """Which of the points `index` had their branch followed to its end, with a state at each crossing."""
        system, part, plan, r0 = self.system, self.part, self.system.plan, self.invasion.r0
        unique = has_unique_endemic_state(plan.equations)
        complete = unique & (r0[index] <= 1)
        index = index[~complete]
        if not index.size:
            return complete
        generation = self.invasion.generation[index]
        followed, origin, first, infected, hosts = self._departure(index, generation, r0[index])
        self_sustaining = np.zeros(origin.shape)
        self_sustaining[:, self._infected_unknowns] = np.einsum("pij,pji->pi", generation, generation) > 0
        s = np.log(infected / r0[index])
        if unique:  # the first crossing is the only one
            last_factor, saturated, last_s = PAST_ONE, -np.inf, np.full(len(index), -np.inf)
        else:
            last_factor, saturated, last_s = LAST_FACTOR, SATURATED, np.log(hosts)
        branches = Branches(origin, first, self_sustaining, s, part.unknowns, last_factor, saturated, last_s)
        active, widths = np.arange(len(index)), system.blank_widths(len(index))
        tolerance = FINE  # for the first point, whose factor is compared with 1/R0
        while active.size:  # one correction of each point's latest prediction
            rows, (v, factor), cached = followed[active], branches.prediction(active), widths.take(active, 0)
            evaluation = system.evaluate(rows, v, tolerance, part, factor, lean=True, widths=cached)
            widths[active], gradient = cached, evaluation.jacobian[:, plan.columns.infected]
            border = branches.border(active, evaluation.values.infected, gradient, evaluation.by_factor)
            step, tangent = bordered_step(system, rows, v, evaluation, part, self.gauge, border)
            change = advance(v, part.unknowns, step, evaluation.residual, plan.totals)
            active, tolerance = branches.update(active, v, step, tangent, change), ROUGH
        owners, guesses, finished = branches.results()
        states = np.bincount(self._polish(followed[owners], guesses).rows, minlength=len(system.batch))[followed]
        expected = np.maximum(np.bincount(owners, minlength=len(index)), r0[index] > SUPERCRITICAL)
        complete[~complete] = finished & (states >= expected)
        return complete

    def _follow_steep(self, index: Array) -> Array:
        """Which of the points `index` lost a branch, or have several strains."""
        strains, lost = np.zeros(len(index), int), np.zeros(len(index), bool)
        for some, generation, r0 in _strains(self.invasion.generation[index]):
            branches = SteepBranches(self.system, self.part, self.gauge, self._departure(index[some], generation, r0))
            self.crossings.append(crossings := branches.follow())
            self._polish(crossings.rows, crossings.guesses)
            strains[some] += 1
            lost[some] |= branches.lost
        return lost | (strains != 1)

    def _descend(self, index: Array) -> None:
        """Overwhelmed treatment can sustain states that lie on no branch. Look for them from far above."""
        system, plan = self.system, self.system.plan
        sizes = np.outer(self.invasion.values.headcount[index], CROWDS).ravel()
        rows, resting = (np.repeat(x[index], len(CROWDS), axis=0) for x in (self.background.rows, self.background.v))
        integrals = np.outer(sizes, np.ones(len(plan.form.integrals)))
        crowded = system.state_with(rows, np.outer(sizes, np.ones(plan.totals)), integrals)
        self._keep(_settle(system, rows, np.where(np.isfinite(crowded), crowded, resting), self.gauge, POLISHING))

    def _missed(self, alive: Array) -> dict[int, SolverError]:
        batch, plan, rows = self.system.batch, self.system.plan, self.background.rows
        most, missed = np.zeros(len(batch)), {}
        for states in self.found:
            np.maximum.at(most, states.rows, states.values.infected)
        for crossings in self.crossings:
            for i in np.flatnonzero(most[crossings.rows] < (1 - SAME_STATE) * crossings.infected):
                missed[int(crossings.rows[i])] = _not_computed(self.system, crossings.infected[i], crossings.switch[i])
        expected = alive & (~(self.invasion.r0 <= SUPERCRITICAL) | self.invasion.imported) & (most[rows] == 0)
        for some, links in by_open_links(plan.equations, batch.values, rows[expected]) if expected.any() else ():
            if not burns_out(plan.equations, links):
                missed = dict.fromkeys(some.tolist(), SolverError(NOT_FOUND)) | missed
        return missed


def _not_computed(system: System, infected: float, switch: int) -> SolverError:
    if switch < 0:
        return SolverError(f"an endemic state with about {infected:.3g} infected exists, but could not be computed")
    return SolverError(
        f"the most infected endemic state lies on {system.plan.switches[switch].label}, where neither side's rates "
        "balance. Replace the jump by a steep ramp, for example with tanh, or follow the model in time."
    )


def _strains(generation: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each set of unknowns that sustain each other: some points, and their operator and R0 without its rivals."""
    for some in equal_rows((generation != 0).reshape(len(generation), -1)):
        linked = generation[some[0]] != 0
        leads = closure(linked)  # [target, source]
        for members in np.unique(leads & leads.T, axis=0):
            if linked[np.ix_(members, members)].any():
                own = generation[some] * leads[:, members].any(axis=1)
                r0 = spectral_radius(own)
                yield some[r0 > 0], own[r0 > 0], r0[r0 > 0]


def scatter(system: System, rows: Array, base: Array, gauge: Gauge | None) -> States:
    """The states to which seeded random starts of all sizes lead.

    A third of the starts fill the unknowns that are zero in `base`, a third only some of those, and a third all.
    """
    plan, random, third = system.plan, np.random.default_rng(0), STARTS // 3
    some_strains, everything = slice(third, 2 * third), slice(2 * third, None)
    sizes = np.tile(np.geomspace(SMALLEST_START, LARGEST_START, third), 3)[:, None]
    sizes = sizes * np.exp(random.normal(size=(STARTS, plan.size)))
    sizes[some_strains] *= random.random((third, plan.size)) < PRESENT
    starts = np.where(base[:, None] == 0, sizes, base[:, None])
    starts[:, everything] = np.where(base[:, None] == 0, 1, np.sign(base[:, None])) * sizes[everything]
    tried, v = np.repeat(rows, STARTS), starts.reshape(-1, plan.size)
    per_start = plan.columns.differentiated * (plan.size + len(plan.form.integrals))  # doubles in one linearisation
    chunks = np.array_split(np.arange(len(v)), min(len(v), 1 + len(v) * per_start // CHUNK))
    return joined([_settle(system, tried[some], v[some], gauge) for some in chunks])


def _settle(system: System, tried: Array, starts: Array, gauge: Gauge | None, attempts: int = ATTEMPTS) -> States:
    """The states to which Newton's method leads from `starts` as they are, and after they have relaxed.

    Relaxing moves each unknown to the geometric mean of its value and of what its own equation implies. That keeps it
    positive, and makes the unknowns agree in their orders of magnitude.
    """
    plan, v = system.plan, starts
    part = plan.part(plan.everyone)
    for _ in range(RELAXATIONS):
        evaluation = system.evaluate(tried, v, ROUGH, part, lean=True)
        with np.errstate(all="ignore"):
            own = np.diagonal(evaluation.jacobian, axis1=1, axis2=2)[:, : plan.size]
            pull = np.where(np.arange(plan.size) < plan.totals, np.abs(own), 1)
            implied = v + evaluation.residual / (pull + np.abs(evaluation.residual / v) * (own >= 0))
            mean = np.where(implied * v > 0, np.sign(v) * np.sqrt(implied * v), (v + np.maximum(implied, -v / 2)) / 2)
        v = np.where(np.isfinite(mean), mean, v)
    return polish(system, np.tile(tried, 2), np.concatenate([v, starts]), gauge, attempts)
