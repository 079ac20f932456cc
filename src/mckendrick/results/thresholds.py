"""Thresholds and steady states of a batch, each computed once and only when asked for."""

from __future__ import annotations

import warnings

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.nonlinearity import has_unique_endemic_state
from ..lowering.states import Given, Profiles, State
from ..model.slips import question_unreachable
from ..spectrum.spectrum import NOT_COUNTED, Spectrum
from ..steady.disease_free import Background, backgrounds, closed_error, require_autonomous, require_people
from ..steady.endemic import Search, States, joined
from ..steady.growth import growth_rates
from ..steady.invasion import (
    IMPORTED,
    NO_SLOPE,
    Invasion,
    invade,
    next_generation,
    require_infection,
    require_listed,
    require_r0,
)
from ..steady.outputs import Outputs
from ..steady.plan import Measures, steady_plan
from ..steady.system import EXACT, PROMISED, System

DISTINCT = 1e-6  # the relative difference in some compartment that tells two states apart
AT_THRESHOLD = 1e-6  # an R0 this close to 1 need not agree with the sign of the growth rate


class Steady:
    """`at` names the disease-free state where that is not unique. Points that fail have NaN."""

    def __init__(self, batch: Batch, at: State | None = None) -> None:
        require_autonomous(batch, "equilibria, and nothing that is derived from one")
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
        for background in backgrounds(self.batch, self.at):
            system, rows, v, _ = background
            r0 = next_generation(background, Measures.NONE)[0].r0
            evaluation = system.evaluate(rows, v)
            system.report(rows, evaluation)
            v[:, self.plan.totals :] = evaluation.values.drives
            part = self.plan.part(self.plan.infected)
            walked = system.walk(rows, v, EXACT, part, strict=True)
            actual = system.assemble(rows, v, 1.0, walked)
            imported = (actual.values.at(self.plan.imports) > 0).any(axis=1)
            self.batch.fail(rows[imported], ModelError(IMPORTED))
            system.report_poles(rows, walked.outcomes)
            require_people(system, rows, evaluation.values)
            require_listed(self.batch, rows)
            no_slope = np.isfinite(walked.integrals).all(axis=1) & ~np.isfinite(part.of(actual.jacobian)).all(
                axis=(1, 2)
            )
            alive = self.batch.alive[rows] & ~no_slope
            result[rows[alive]] = growth_rates(system, rows[alive], v[alive], part)
            self._check_signs(rows, r0, result[rows])
        self.batch.fail(np.flatnonzero(np.isnan(result)), ModelError(f"there is no growth rate: {NO_SLOPE}"))
        return result

    def _check_signs(self, rows: Array, r0: Array, rates: Array) -> None:
        """R0 and the growth rate come from different walks, and must tell the same story."""
        wrong = ((r0 > 1 + AT_THRESHOLD) & np.isfinite(r0) & (rates <= 0)) | ((r0 < 1 - AT_THRESHOLD) & (rates > 0))
        for i in np.flatnonzero(wrong):
            text = f"R0 = {r0[i]:.6g} and the growth rate {rates[i]:.6g} disagree, so neither can be trusted"
            self.batch.fail([rows[i]], SolverError(text))

    def disease_free(self, required: bool = True) -> States:
        """One state for each point that has one."""
        if required:
            self._without_imports(self._resting)
        found = [self._nothing]
        for (_, rows, v, _), invasion in self._resting:
            keep = self.batch.alive[rows] & ~invasion.imported
            v = np.concatenate([v[:, : self.plan.totals], invasion.values.drives], axis=1)
            found.append(States(rows[keep], v[keep], invasion.values[keep], np.zeros(keep.sum())))
        return joined(found)

    @property
    def _nothing(self) -> States:
        values = Outputs(np.empty((0, self.plan.columns.width)), self.plan.columns)
        return States(np.empty(0, int), np.empty((0, self.plan.size)), values, np.empty(0))

    def search(self, thorough: bool = False) -> tuple[States, dict[int, SolverError]]:
        """The steady states found, perhaps with repeats, and an error for each point that lacks its most infected."""
        searches = [Search(background, invasion, thorough) for background, invasion in self._resting]
        states = joined([self.disease_free(required=False), *(x for search in searches for x in search.found)])
        return states, {row: error for search in searches for row, error in search.missed.items()}

    @cached_property
    def _ranked(self) -> States:
        """The states of each point, from the most infected down."""
        states, missed = self.search()
        self.batch.fail(missed, missed.__getitem__)
        order = np.lexsort((-states.values.infected, states.rows))
        return states.take(order[self.batch.alive[states.rows[order]]])

    @cached_property
    def endemic(self) -> States:
        """The most infected state of each point that has any; the disease-free one where there is no other."""
        return self._ranked.take(np.diff(self._ranked.rows, prepend=-1) != 0)

    def warn_of_stable_rivals(self) -> None:
        """Say so if the state in `endemic` is unstable while another, which solutions may approach, is stable."""
        if has_unique_endemic_state(self.plan.equations):
            return
        states, top = self._ranked, self.endemic
        sizes, highest = states.values.sizes, top.values.sizes[top.rows.searchsorted(states.rows)]
        invaded = np.concatenate([[], *(x.rows[invasion.r0 > 1] for x, invasion in self._resting)])
        rivals = states.take(
            (np.abs(sizes - highest) > DISTINCT * np.maximum(sizes, highest)).any(axis=1)
            & ((states.values.infected > 0) | ~np.isin(states.rows, invaded))
        )
        if rivals.rows.size:
            top = top.take(np.isin(top.rows, rivals.rows))
            rivals = rivals.take(np.isin(rivals.rows, top.rows[self._spectrum_of(top).stable == 0]))
        if rivals.rows.size and (stable := rivals.take(self._spectrum_of(rivals).stable == 1)).rows.size:
            where = "at some points, " * (len(self.batch) > 1)
            other = "another" if where else f"one with {stable.values.infected[0]:.6g} infected"
            text = f"{where}the most infected steady state is unstable, while {other} is stable. equilibria lists them."
            warnings.warn(text, McKendrickWarning, stacklevel=3)

    def _spectrum_of(self, states: States) -> Spectrum:
        return Spectrum(self.system, states.rows, states.v, states.values.infected > 0)

    @cached_property
    def endemic_sizes(self) -> dict[str, Array]:
        states = self.endemic
        doubtful = SolverError("the point is so close to a bifurcation that rounding spoils its endemic state")
        self.batch.fail(states.rows[states.uncertainty > PROMISED], doubtful)
        self.warn_of_stable_rivals()
        sizes = {name: self._at_points(states, size) for name, size in self.sizes(states).items()}
        return self.batch.equations.strata.sums(sizes) | sizes

    @cached_property
    def endemic_profiles(self) -> dict[int, Profiles]:
        """The densities in `endemic`, for each point that has `endemic_sizes`."""
        found: dict[int, Profiles] = {}
        for row, v in zip(self.endemic.rows.tolist(), self.endemic.v, strict=True) if self.endemic_sizes else ():
            try:
                found |= {row: self.system.profiles(row, v)} if self.batch.alive[row] else {}
            except SolverError as error:
                self.batch.fail([row], error)
        return found

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self._spectrum_of(self.endemic)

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
        """The total of each member of a compartment. One that only collects people is infinite if any arrive."""
        plan = self.plan
        sizes = dict(zip(self.batch.equations.clock_of, states.values.sizes.T, strict=True))
        for name in sizes.keys() - plan.everyone:
            sizes[name] = np.where(states.values.changes[:, plan.owner.index(name)] > 0, np.inf, 0.0)
        return sizes
