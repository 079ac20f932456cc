"""Error control for models with clocks: which meshes to run, and when to stop.

1. Pilot runs on level 1 halve the time step until the solution is resolved, so that its error has an expansion.
2. The cutoff of each unbounded clock is doubled until the result no longer changes.
3. Levels 1, 2, 3, 4, 6, ... of that scheme are extrapolated until the estimate of the error is below `rtol`. If the
   estimate stalls, a scheme with fewer irregular errors takes over. If it cannot get there, the point fails.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array, equal_rows
from ..extrapolation import FEWEST_LEVELS, Tableau, distance, levels, peaks
from ..failures import blows_up, out_of_reach
from .layout import Layout, layout_for, poles
from .marching import Run
from .schemes import Cost, Scheme, cost_of, scheme_for
from .sizing import Sizes, first_sizes

# Pilot runs. A solution is resolved
SMOOTH = 0.3  # if the errors of its steps add up to less than this,
RESOLVED = 0.15  # or if it agrees this well with the run before,
NEARLY_RESOLVED = 0.5  # or this well where further pilot runs would only refine as the levels do,
COARSE_COHORTS = 16  # which is while steps make the cohorts this many times wider than was asked for.
SUBSTEPS = 4  # in the width of a cohort, in a first pilot run whose steps can be lengthened afterwards
LONGEST = 4  # first guesses: no step is longer, so that the third level feels even a faint pulse of a forced rate
FINER = 0.75  # of the last run's step: a lattice that rounds the halved step up to more is not worth a run
# A mesh that is merely too coarse fails at varying times. A solution that blows up stops
SAME_STOP = 1e-2  # within this share of the time since the start,
LIKELY_BLOW_UP = 3  # on this many meshes in a row, if the limit on work allows no more,
CERTAIN_BLOW_UP, FINE_MESH = 5, 20_000  # or else on this many, the last with this many steps.

CUTOFF_ERROR = 0.02  # of rtol: what doubling a cutoff may change. Extrapolation cannot see that error.

# Refinement.
SHARP = 8  # with more steps than this in a cohort, a change can be as sudden to it as a jump off the lattice
STALLED = 16  # an error that two more levels divide by less than this is not one that extrapolation removes
STALL_LEVEL, STALL_ERROR = 6, 3  # from this level on, and above this many rtol, that calls for another scheme,
TRIAL_LEVEL, TRIAL_COST = 4, 6  # which may cost on this level so many times the present one: as much as the next two
ROUNDING = 1e-10  # an error below this is put down to rounding
NO_PROGRESS, IDLE_LEVELS = 0.7, 3  # if it stays above this share of the best so far, for so many levels
COSTLY = 1 / 30  # of the limit on work: past this, refinement stops if it would miss rtol at the limit
OPTIMISM = 4  # even with this many more orders of convergence than were seen


class Recipe(NamedTuple):
    """How a point's result was made, so that it can be made again with other records."""

    layout: Layout
    scheme: Scheme
    levels: list[int]


class Candidate(NamedTuple):
    """A scheme for some points, with the strides of each, and their records on the levels that have been run."""

    scheme: Scheme
    rows: Array
    strides: Array | None
    known: dict[int, Array]

    def only(self, index: Array) -> Candidate:
        strides = None if self.strides is None else self.strides[index]
        return Candidate(self.scheme, self.rows[index], strides, {level: x[index] for level, x in self.known.items()})


class Controller:
    """Fills `records` and their estimated `errors`. A point's meshes depend on that point alone."""

    def __init__(self, run: Run, times: Array, floors: Array, records: Array, errors: Array) -> None:
        self.run, self.times, self.floors, self.records, self.errors = run, times, floors, records, errors
        self.plan, self.batch, self.rtol = run.plan, run.batch, run.rtol
        self.recipes: dict[int, Recipe] = {}

    def solve(self, rows: Array) -> None:
        equations, form, values = self.batch.equations, self.plan.form, self.batch.values
        sources = [x for jumps in (form.time_jumps, *(c.jumps for c in form.clocks.values())) for x in jumps.sources]
        columns = equations.columns([*sources, *equations.ends.values()])  # the parameters that move jumps
        for group in (rows[index] for index in equal_rows(values[rows][:, columns])):
            layout = layout_for(form, values[group[:1]], self.run.profiles, self.times)
            for index, sizes in first_sizes(self.plan, values[group], self.run.profiles, layout, self.rtol):
                self._resolve(layout._replace(fastest_rate=sizes.fastest_rate), group[index], sizes)

    def _resolve(self, layout: Layout, rows: Array, sizes: Sizes) -> None:
        """Halve the time step, and the cohorts only as far as their `sizes`. Finish each point once it is resolved."""
        coarse, same_stops, span = None, np.zeros(len(rows), int), self.times[-1] - self.times[0]
        step, narrowest = sizes.step, min(sizes.widths)
        graded = scheme_for(layout, min(step, narrowest), sizes.widths, sizes.cutoffs)
        if graded.regular and step <= 2 * SUBSTEPS * narrowest:
            step = graded.step * min(1, min(graded.ratios) / SUBSTEPS)
        while rows.size:
            scheme, step = scheme_for(layout, step, sizes.widths, sizes.cutoffs), step / 2
            if coarse is not None and scheme.step > FINER * coarse.scheme.step:
                continue
            if not self._cost(layout, scheme, FEWEST_LEVELS[True]).within_limits:
                self.run.stopped[rows[same_stops < LIKELY_BLOW_UP]] = np.nan
                self._give_up(rows, "the solution changes too fast for the length of the span")
                return
            stopped = self.run.stopped[rows]
            pilot = self.run.pilot(layout, scheme, rows, LONGEST * sizes.step)
            fine = Candidate(scheme, rows, pilot.strides if min(scheme.ratios) > 1 else None, {1: pilot.records})
            again = np.abs(self.run.stopped[rows] - stopped) < SAME_STOP * (stopped - self.times[0])
            same_stops = np.where(again, same_stops + 1, 0)
            done = (same_stops >= CERTAIN_BLOW_UP) & (span / scheme.step > FINE_MESH) | ~self.batch.alive[rows]
            self._give_up(rows[done], "")
            gap = np.full(len(rows), np.inf) if coarse is None else self._distance(pilot.records, coarse.known[1])
            if scheme.step >= COARSE_COHORTS * narrowest:
                resolved = gap < NEARLY_RESOLVED
            else:
                resolved = (pilot.error < SMOOTH) & np.isnan(self.run.stopped[rows])
                if coarse is not None:
                    if fine.strides is None and scheme == coarse.scheme._replace(step=coarse.scheme.step / 2):
                        coarse.known[2] = pilot.records
                    self._finish(layout, coarse.only(gap < RESOLVED), sizes.oldest)
                    done |= gap < RESOLVED
            self._finish(layout, fine.only(resolved & ~done), sizes.oldest)
            done |= resolved
            rows, coarse, same_stops = rows[~done], fine.only(~done), same_stops[~done]

    def _cost(self, layout: Layout, scheme: Scheme, level: int) -> Cost:
        return cost_of(layout, scheme, level, self.plan.clocks)

    def _distance(self, result: Array, other: Array) -> Array:
        counted = slice(len(self.floors))
        return distance(result[:, counted], other[:, counted], peaks(result[:, counted], self.floors))

    def _finish(self, layout: Layout, pilot: Candidate, oldest: list[float]) -> None:
        if pilot.rows.size and pilot.strides is not None:
            pilot = pilot._replace(known={1: self.run.level(layout, pilot.scheme, 1, pilot.rows, pilot.strides)})
        for candidate in self._with_cutoffs(layout, pilot, oldest):
            self._refine(layout, candidate)

    def _with_cutoffs(self, layout: Layout, candidate: Candidate, oldest: list[float]) -> Iterator[Candidate]:
        """Double the cutoffs until that changes nothing, or they pass the `oldest` ages."""
        while candidate.rows.size:
            scheme, rows, strides, known = candidate
            ends = tuple(2 * end if end < most else end for end, most in zip(scheme.ends, oldest, strict=True))
            if ends == scheme.ends:
                yield candidate
                return
            longer = scheme._replace(ends=ends)
            if not self._cost(layout, longer, 1).within_limits:
                self._give_up(rows, "people stay too long on an unbounded clock")
                return
            again = self.run.level(layout, longer, 1, rows, strides)
            same = self._distance(again, known[1]) < CUTOFF_ERROR * self.rtol
            if same.any():
                yield candidate.only(same)
            candidate = Candidate(longer, rows, strides, {1: again}).only(~same & self.batch.alive[rows])

    def _refine(self, layout: Layout, candidate: Candidate) -> None:
        """Extrapolate over ever finer levels of a scheme."""
        scheme, form, count = candidate.scheme, self.plan.form, len(candidate.rows)
        regular = scheme.regular and max(scheme.ratios) <= SHARP and not form.time_jumps.hidden
        tableau = Tableau(self.floors, regular, poles(form, self.batch.values[candidate.rows], layout))
        idle, history = np.zeros(count, int), np.full((count, 3), np.inf)  # the errors on the last three levels
        for level in levels(regular):
            _, rows, strides, known = candidate
            cost = self._cost(layout, scheme, level)
            if not cost.within_limits:
                break
            result = known[level] if level in known else self.run.level(layout, scheme, level, rows, strides)
            values, errors, depths = tableau.add(level, result)
            values, errors = self.run.reviewed(rows, result, values, errors)
            idle = np.where((errors > NO_PROGRESS * self.errors[rows]) & (errors < ROUNDING), idle + 1, 0)
            history = np.column_stack([history[:, 1:], errors])
            done = errors <= self.rtol
            self.errors[rows] = np.where(done, errors, np.minimum(errors, self.errors[rows]))
            self.records[rows[done]] = values[done]
            if len(self.batch) == 1 and done[0]:
                self.recipes[0] = Recipe(layout, scheme, tableau.levels[-depths[0] :])
            self._give_up(rows[~done & (idle >= IDLE_LEVELS)], "rounding errors grow too much")
            pending = ~done & (idle < IDLE_LEVELS) & self.batch.alive[rows]
            stalled = pending & (errors > STALL_ERROR * self.rtol) & (errors > history[:, 0] / STALLED)
            if scheme.aligned:  # then the irregular errors are those of the crossings, which no lattice holds
                stalled &= ~self.run.crosses(rows)
            if level >= STALL_LEVEL and stalled.any() and (other := self._more_regular(layout, scheme, level)):
                self._refine(layout, Candidate(other, rows[stalled], None, {}))
                pending &= ~stalled
            hopeless = pending & (_least_attainable(history, cost.work) > self.rtol)
            self._give_up(rows[hopeless], "the error falls too slowly for any mesh within the limit on work")
            pending &= ~hopeless
            if not pending.any():
                return
            if not pending.all():
                candidate, idle, history = candidate.only(pending), idle[pending], history[pending]
                tableau.keep(pending)
        self._give_up(candidate.rows, "a finer mesh would pass the limit on work")

    def _more_regular(self, layout: Layout, scheme: Scheme, level: int) -> Scheme | None:
        """An affordable scheme with fewer irregular errors than `scheme`, which has got as far as `level`.

        Its cohorts are one step wide, so that a jump always cuts them at one place, or its lattice holds the jumps.
        """
        budget, affordable = TRIAL_COST * self._cost(layout, scheme, level).work, []
        for step in scheme.step / 2.0 ** np.arange(level.bit_length() + 1):
            other = scheme_for(layout, step, [step] * len(scheme.ends), scheme.ends)
            cost = self._cost(layout, other, TRIAL_LEVEL)
            if cost.work <= budget and cost.within_limits:
                affordable.append(other)

        def merit(x: Scheme) -> tuple[bool, bool, bool]:
            return max(x.ratios) == 1, x.aligned, x.regular

        best = max(affordable, key=merit, default=scheme)
        return best if merit(best) > merit(scheme) else None

    def _give_up(self, rows: Array, reason: str) -> None:
        for row in rows:
            if np.isnan(self.run.stopped[row]):
                self.batch.fail([row], out_of_reach(self.rtol, self.errors[row], self.run.reason(row, reason)))
            else:
                self.batch.fail([row], blows_up(self.run.stopped[row]))


def _least_attainable(history: Array, work: float) -> Array:
    """An optimistic forecast of the errors at the limit on work, from a mesh with this `work`; 0 while that is cheap.

    The `history` of errors spans about one halving of the step, and work grows as the inverse square of the step.
    """
    if work < COSTLY * limits.COHORT_STEPS:
        return np.zeros(len(history))
    with np.errstate(all="ignore"):
        order = np.maximum(np.log2(history[:, 0] / history[:, -1]), 0) + OPTIMISM
        return history.min(axis=1) * (work / limits.COHORT_STEPS) ** (order / 2)
