"""Thresholds and steady states of a batch, each computed once and only when asked for."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..errors import ModelError, SolverError
from ..model.slips import question_unreachable
from ..plan.populations import burns_out, by_open_links
from ..plan.steady import steady_plan
from .batch import Batch
from .disease_free import Background, backgrounds, closed_error, require_autonomous, require_people
from .endemic import NOT_FOUND, States, follow_branch, joined, scatter
from .growth import growth_rates
from .invasion import IMPORTED, Invasion, invade, require_infection, require_listed, require_r0
from .profiles import Given, State
from .spectrum import NOT_COUNTED, Spectrum
from .system import EXACT, PROMISED, System


class Steady:
    """`at` names the disease-free state where that is not unique. Points that fail have NaN."""

    def __init__(self, batch: Batch, at: State | None = None) -> None:
        require_autonomous(batch, "R0, growth rate, equilibria or stability")
        self.batch, self.plan = batch, steady_plan(batch.equations)
        question_unreachable(batch.equations)
        self.at = None if at is None else Given(batch.equations, at, "at")

    def require_background(self) -> None:
        for group in self.plan.populations:
            if group.kind == "closed" and self.at is None:
                raise closed_error(group)

    @cached_property
    def _frozen(self) -> list[tuple[Background, Invasion]]:
        return [(x, invade(x, required=False)) for x in backgrounds(self.batch, self.at)]

    @cached_property
    def _resting(self) -> list[tuple[Background, Invasion]]:
        if self.at is None:
            return self._frozen
        return [(x, invade(x, required=False)) for x in backgrounds(self.batch, self.at, steady=True)]

    @cached_property
    def system(self) -> System:
        return self._resting[0][0].system if self._resting else System(self.batch)

    def _without_imports(self, pairs: list[tuple[Background, Invasion]]) -> list[tuple[Background, Invasion]]:
        for background, invasion in pairs:
            self.batch.fail(background.rows[invasion.imported], ModelError(IMPORTED))
        return pairs

    @cached_property
    def r0(self) -> Array:
        require_infection(self.batch)
        result = np.full(len(self.batch), np.nan)
        for background, invasion in self._without_imports(self._frozen):
            require_r0(background, invasion)
            result[background.rows] = invasion.r0
        return result

    @cached_property
    def growth_rate(self) -> Array:
        if not self.plan.infected:
            raise ModelError("no compartment is infected, so nothing invades. See population_growth.")
        result = np.full(len(self.batch), np.nan)
        for system, rows, v, _ in backgrounds(self.batch, self.at):
            evaluation = system.evaluate(rows, v)
            system.report(rows, evaluation)
            sick = [i for i, owner in enumerate(self.plan.owner) if owner in self.plan.infected]
            v[:, self.plan.totals :] = evaluation.values[:, self.plan.totals : self.plan.size]
            part = self.plan.part(self.plan.infected)
            walked = system.walk(rows, v, EXACT, part, strict=True)
            imported = (system.close(rows, v, 1.0, walked).values[:, [*sick, self.plan.size]] > 0).any(axis=1)
            self.batch.fail(rows[imported], ModelError(IMPORTED))
            system.report_blur(rows, walked.outcomes)
            require_people(system, rows, evaluation.values)
            require_listed(self.batch, rows)
            alive = self.batch.alive[rows]
            result[rows[alive]] = growth_rates(system, rows[alive], v[alive], part)
        self.batch.fail(np.flatnonzero(np.isnan(result)), ModelError("a rate has no finite derivative at this state"))
        return result

    def disease_free(self, required: bool = True) -> States:
        """One state for each point that has one."""
        if required:
            self._without_imports(self._resting)
        found = [self._nothing]
        for (_, rows, v, _), invasion in self._resting:
            keep = self.batch.alive[rows] & ~invasion.imported
            v = np.concatenate(
                [v[:, : self.plan.totals], invasion.values[:, self.plan.totals : self.plan.size]], axis=1
            )
            found.append(States(rows[keep], v[keep], invasion.values[keep], np.zeros(keep.sum())))
        return joined(found)

    @property
    def _nothing(self) -> States:
        width = self.plan.rates.stop
        return States(np.empty(0, int), np.empty((0, self.plan.size)), np.empty((0, width)), np.empty(0))

    def others(self, thorough: bool = False) -> States:
        """The steady states found besides, perhaps with repeats. `thorough` also searches off the endemic branch."""
        found, plan = [self._nothing], self.plan
        sick = [plan.rows + i for i, name in enumerate(self.batch.equations.clock_of) if name in plan.infected]
        for background, invasion in self._resting:
            system, rows, v, gauge = background
            states, doubtful = follow_branch(background, invasion)
            states = States(*(x[states.values[:, plan.size] > 0] for x in states))
            partial = states.rows[(states.values[:, sick] == 0).any(axis=1)]  # another strain may live beside it
            search = self.batch.alive[rows] & (thorough or np.isin(rows, np.append(doubtful, partial)) & bool(sick))
            found.append(states)
            for some in np.array_split(np.flatnonzero(search), search.sum() // 64 + 1) if search.any() else ():
                found.append(scatter(system, rows[some], v[some], gauge))
            infected = np.concatenate([x.rows[x.values[:, plan.size] > 0] for x in found])
            if doubtful.size:
                expected = rows[~(invasion.r0 <= 1 + 1e-12) | invasion.imported]
                missed = np.setdiff1d(np.intersect1d(expected, doubtful), infected)
                for some, links in by_open_links(plan.equations, self.batch.values, missed):
                    if not burns_out(plan.equations, links):
                        self.batch.fail(some, SolverError(NOT_FOUND))
        return joined(found)

    @cached_property
    def endemic(self) -> States:
        """The most infected state of each point that has any; the disease-free one where there is no other."""
        states = joined([self.disease_free(required=False), self.others()])
        order = np.lexsort((-states.values[:, self.plan.size], states.rows))
        order = order[np.diff(states.rows[order], prepend=-1) != 0]
        return States(*(x[order[self.batch.alive[states.rows[order]]]] for x in states))

    @cached_property
    def endemic_sizes(self) -> dict[str, Array]:
        states = self.endemic
        doubtful = SolverError("the point is so close to a bifurcation that rounding spoils its endemic state")
        self.batch.fail(states.rows[states.uncertainty > PROMISED], doubtful)
        return {name: self._at_points(states, size) for name, size in self.sizes(states).items()}

    @cached_property
    def _spectrum(self) -> Spectrum:
        states = self.endemic
        return Spectrum(self.system, states.rows, states.v, states.values[:, self.plan.size] > 0)

    @cached_property
    def stable(self) -> Array:
        """Whether the state in `endemic` is stable: 1 or 0."""
        states, verdicts = self.endemic, self._spectrum.stable
        self.batch.fail(states.rows[np.isnan(self._spectrum.counts.unstable)], SolverError(NOT_COUNTED))
        self.batch.fail(states.rows[np.isnan(verdicts)], SolverError("too near the boundary of stability to tell"))
        return self._at_points(states, verdicts)

    @cached_property
    def root(self) -> Array:
        """The rightmost root of the state in `endemic`, or the essential bound if that lies further right."""
        states, roots = self.endemic, self._spectrum.leading
        self.batch.fail(states.rows[np.isnan(roots)], SolverError("the rightmost root could not be found"))
        return self._at_points(states, roots)

    def _at_points(self, states: States, values: Array) -> Array:
        result = np.full(len(self.batch), np.nan, values.dtype)
        result[states.rows] = values
        return result

    def sizes(self, states: States) -> dict[str, Array]:
        """The total of each compartment. One that only collects people is infinite if any arrive."""
        plan = self.plan
        sizes = {name: states.values[:, plan.rows + i] for i, name in enumerate(self.batch.equations.clock_of)}
        for name in sizes.keys() - plan.everyone:
            sizes[name] = np.where(states.values[:, plan.owner.index(name)] > 0, np.inf, 0.0)
        return sizes
