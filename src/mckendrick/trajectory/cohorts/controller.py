"""Trajectories of models with clocks: chooses meshes, runs the stepper on them, and extrapolates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array, equal_rows
from ...errors import SolverError
from ...model.expression import Node, T, evaluate
from ..failures import out_of_reach
from .extrapolation import Tableau, distance, levels, peaks
from .marching import Run
from .mesh import Layout, Scheme, demands, within_limits
from .sizing import first_sizes

SMOOTH = 0.3  # a pilot run has caught the dynamics if the errors of its steps add up to less than this
RESOLVED = 0.15  # or if it agrees this well with the one before
NEARLY_RESOLVED = 0.5  # enough, where cohorts must narrow with the steps
SUBSTEPS = 4  # in the width of a cohort, in a first pilot run whose steps can be lengthened afterwards
SHARP = 8  # with more steps than this in a cohort, a change can be as sudden to it as a jump off the lattice
STALLED = 16  # an error that two more levels divide by less than this is not one that extrapolation removes
DEAR = 1 / 30  # of the limit on work: past this, refinement stops once it has no hope
SURPRISE = 4  # orders of convergence that hope adds to those seen
ROUNDING = 1e-10  # an error below this that stops falling is put down to rounding


class Recipe(NamedTuple):
    """How a point's result was made, so that it can be made again with other records."""

    layout: Layout
    scheme: Scheme
    levels: list[int]


class Trial(NamedTuple):
    """A scheme for some points, with the strides of each, and their records on the levels that have been run."""

    scheme: Scheme
    rows: Array
    strides: Array | None
    known: dict[int, Array]

    def only(self, index: Array) -> Trial:
        strides = None if self.strides is None else self.strides[index]
        return Trial(self.scheme, self.rows[index], strides, {level: x[index] for level, x in self.known.items()})


class Controller:
    """Refines meshes until the promise holds. A point's meshes depend on that point alone."""

    def __init__(self, run: Run, times: Array, floors: Array, records: Array, errors: Array) -> None:
        self.run, self.times, self.floors, self.records, self.errors = run, times, floors, records, errors
        self.plan, self.batch, self.rtol = run.plan, run.batch, run.rtol
        self.recipes: dict[int, Recipe] = {}

    def solve(self, rows: Array) -> None:
        equations, form = self.batch.equations, self.plan.form
        sources = [x for jumps in (form.time_jumps, *(c.jumps for c in form.clocks.values())) for x in jumps.sources]
        columns = equations.columns([*sources, *equations.ends.values()])
        for group in (rows[index] for index in equal_rows(self.batch.values[rows][:, columns])):
            layout = self._layout(group[:1])
            sizes = first_sizes(self.plan, self.batch.values[group], self.run.profiles, layout, self.rtol)
            for index in equal_rows(sizes):
                step, deadliest, *rest = sizes[index[0]].tolist()
                self._pilot(layout._replace(deadliest=deadliest), group[index], step, rest[::3], rest[1::3], rest[2::3])

    def _layout(self, row: Array) -> Layout:
        equations, values = self.batch.equations, self.batch.values[row]
        known, ages, ends = equations.known(values), [], []
        for clock in self.plan.form.clocks.values():
            end = equations.end(clock.name, values)
            initial = [self.run.profiles[name].jumps for name in clock.names if name in self.run.profiles]
            jumps = np.unique(np.concatenate([clock.jumps.locate(known, 0, end)[0], *initial]))
            ages.append(jumps[(jumps > 0) & (jumps < end[0])])
            ends.append(float(end[0]))
        changes = self.plan.form.time_jumps.locate(known, self.times[0], self.times[-1:])[0]
        return Layout(self.times, changes, ages, ends, self._horizon(known), self.times[1] - self.times[0])

    def _horizon(self, known: Mapping[Node, Array]) -> float:
        """How far past the last output the rates go on smoothly."""
        jumps, last, span = self.plan.form.time_jumps, self.times[-1], self.times[-1] - self.times[0]
        if not self.plan.equations.forced and not jumps.parts:
            return np.inf
        horizon = jumps.locate(known, last - 1e-9 * span, np.array([last + span / 2])).min(initial=last + span / 2)
        at = {x: value[0] for x, value in known.items()} | {T: np.linspace(last, horizon, 33)}
        return float(horizon if all(np.isfinite(x).all() for x in evaluate(jumps.parts, at)) else last)

    def _pilot(
        self, layout: Layout, rows: Array, step: float, widths: list[float], cuts: list[float], exact: list[float]
    ) -> None:
        """Halve the time step, and the cohorts only as far as `widths`, until the dynamics are caught."""
        coarse, stuck, span = None, np.zeros(len(rows), int), self.times[-1] - self.times[0]
        longest = 4 * step  # however faint a pulse of a forced rate is, the third level will feel it
        graded = layout.scheme(min(step, *widths), widths, cuts)
        if graded.regular and step <= 2 * SUBSTEPS * min(widths):
            step = graded.step * min(1, min(graded.ratios) / SUBSTEPS)
        while rows.size:
            scheme, step = layout.scheme(step, widths, cuts), step / 2
            if coarse is not None and scheme.step > 0.75 * coarse.scheme.step:
                continue
            if not within_limits(layout, scheme, 3, self.plan.clocks):
                self.run.stopped[rows[stuck < 3]] = np.nan  # a mesh that is merely too coarse fails at varying times
                self._give_up(rows, "the solution changes too fast for the length of the span")
                return
            stopped = self.run.stopped[rows]
            result, roughness, strides = self.run.survey(layout, scheme, rows, longest)
            fine = Trial(scheme, rows, strides if min(scheme.ratios) > 1 else None, {1: result})
            stuck = np.where(np.abs(self.run.stopped[rows] - stopped) < 1e-2 * (stopped - self.times[0]), stuck + 1, 0)
            done = (stuck >= 5) & (span / scheme.step > 20_000) | ~self.batch.alive[rows]
            self._give_up(rows[done], "")
            gap = np.full(len(rows), np.inf) if coarse is None else self._distance(result, coarse.known[1])
            if scheme.step >= 16 * min(widths):  # further pilot runs would refine just as the levels do
                caught = gap < NEARLY_RESOLVED
            else:
                caught = (roughness < SMOOTH) & np.isnan(self.run.stopped[rows])
                if coarse is not None:
                    if fine.strides is None and scheme == coarse.scheme._replace(step=coarse.scheme.step / 2):
                        coarse.known[2] = result
                    self._finish(layout, coarse.only(gap < RESOLVED), exact)
                    done |= gap < RESOLVED
            self._finish(layout, fine.only(caught & ~done), exact)
            done |= caught
            rows, coarse, stuck = rows[~done], fine.only(~done), stuck[~done]

    def _distance(self, result: Array, other: Array) -> Array:
        counted = slice(len(self.floors))
        return distance(result[:, counted], other[:, counted], peaks(result[:, counted], self.floors))

    def _finish(self, layout: Layout, pilot: Trial, exact: list[float]) -> None:
        if pilot.rows.size and pilot.strides is not None:
            pilot = pilot._replace(known={1: self.run.level(layout, pilot.scheme, 1, pilot.rows, pilot.strides)})
        for trial in self._cut(layout, pilot, exact):
            self._refine(layout, trial)

    def _cut(self, layout: Layout, trial: Trial, exact: list[float]) -> Iterator[Trial]:
        """Double the cuts of the unbounded clocks until that changes nothing."""
        while trial.rows.size:
            ends = tuple(2 * end if end < most else end for end, most in zip(trial.scheme.ends, exact, strict=True))
            if ends == trial.scheme.ends:
                yield trial
                return
            wider = trial.scheme._replace(ends=ends)
            if not within_limits(layout, wider, 1, self.plan.clocks):
                self._give_up(trial.rows, "people stay too long on an unbounded clock")
                return
            again = self.run.level(layout, wider, 1, trial.rows, trial.strides)
            same = self._distance(again, trial.known[1]) < 0.02 * self.rtol
            if same.any():
                yield trial.only(same)
            trial = trial._replace(scheme=wider, known={1: again}).only(~same & self.batch.alive[trial.rows])

    def _refine(self, layout: Layout, trial: Trial) -> None:
        """Extrapolate over ever finer levels of a scheme."""
        scheme = trial.scheme
        regular = scheme.regular and max(scheme.ratios) <= SHARP and not self.plan.form.time_jumps.hidden
        tableau = Tableau(self.floors, regular, self._poles(layout, trial.rows))
        idle, history = np.zeros(len(trial.rows), int), np.full((len(trial.rows), 3), np.inf)
        for level in levels(regular):
            _, rows, strides, known = trial
            if not within_limits(layout, scheme, level, self.plan.clocks):
                break
            result = known[level] if level in known else self.run.level(layout, scheme, level, rows, strides)
            values, errors, depths = tableau.add(level, result)
            values, errors = self.run.reviewed(rows, result, values, errors)
            idle = np.where((errors > 0.7 * self.errors[rows]) & (errors < ROUNDING), idle + 1, 0)
            history = np.column_stack([history[:, 1:], errors])
            done = errors <= self.rtol
            self.errors[rows] = np.where(done, errors, np.minimum(errors, self.errors[rows]))
            self.records[rows[done]] = values[done]
            if len(self.batch) == 1 and done[0]:
                self.recipes[0] = Recipe(layout, scheme, tableau.levels[-depths[0] :])
            self._give_up(rows[~done & (idle >= 3)], "rounding errors grow too much")
            pending = ~done & (idle < 3) & self.batch.alive[rows]
            stalled = pending & (errors > 3 * self.rtol) & (errors > history[:, 0] / STALLED)
            if scheme.aligned:  # then the irregular errors are those of the crossings, which no lattice holds
                stalled &= ~self.run.crosses(rows)
            if level >= 6 and stalled.any() and (cleaner := self._cleaner(layout, scheme, level)):
                self._refine(layout, Trial(cleaner, rows[stalled], None, {}))
                pending &= ~stalled
            hopeless = pending & (self._best_hope(layout, scheme, level, history) > self.rtol)
            self._give_up(rows[hopeless], "the error falls too slowly for any mesh within the limit on work")
            pending &= ~hopeless
            if not pending.any():
                return
            if not pending.all():
                trial, idle, history = trial.only(pending), idle[pending], history[pending]
                tableau.keep(pending)
        self._give_up(trial.rows, "a finer mesh would pass the limit on work")

    def _poles(self, layout: Layout, rows: Array) -> Array:
        """The power of each point's sharpest pole in age or time."""
        form, result = self.plan.form, np.zeros(len(rows))
        axes = [(clock.jumps, 0, ages) for clock, ages in zip(form.clocks.values(), layout.age_jumps, strict=True)]
        for jumps, start, inner in [*axes, (form.time_jumps, self.times[0], layout.time_jumps)]:
            if jumps.steep:
                known = self.batch.equations.known(self.batch.values[rows])
                result = np.maximum(result, jumps.pole(known, np.append(start, inner)))
        return result

    def _best_hope(self, layout: Layout, scheme: Scheme, level: int, history: Array) -> Array:
        """The errors on the last affordable mesh if they fell much faster than so far; 0 while meshes are cheap."""
        work = demands(layout, scheme, level, self.plan.clocks)[1]
        if work < DEAR * limits.COHORT_STEPS:
            return np.zeros(len(history))
        with np.errstate(all="ignore"):  # two levels are about a doubling
            order = np.maximum(np.log2(history[:, 0] / history[:, -1]), 0) + SURPRISE
            return history.min(axis=1) * (work / limits.COHORT_STEPS) ** (order / 2)

    def _cleaner(self, layout: Layout, scheme: Scheme, level: int) -> Scheme | None:
        """A scheme with fewer irregular errors whose fourth level costs about what the next two of `scheme` would.

        Its cohorts are one step wide, so that a jump always cuts them at one place, or its lattice holds the jumps.
        """
        budget, plans = 6 * demands(layout, scheme, level, self.plan.clocks)[1], self.plan.clocks
        tried = []
        for step in scheme.step / 2.0 ** np.arange(level.bit_length() + 1):
            other = layout.scheme(step, [step] * len(plans), scheme.ends)
            if demands(layout, other, 4, plans)[1] <= budget and within_limits(layout, other, 4, plans):
                tried.append(other)

        def merit(x: Scheme) -> tuple[bool, bool, bool]:
            return max(x.ratios) == 1, x.aligned, x.regular

        best = max(tried, key=merit, default=scheme)
        return best if merit(best) > merit(scheme) else None

    def _give_up(self, rows: Array, reason: str) -> None:
        for row in rows:
            if np.isnan(self.run.stopped[row]):
                self.batch.fail([row], out_of_reach(self.rtol, self.errors[row], self.run.reason(row, reason)))
            else:
                text = f"the solution blows up, or a rate is not finite, near t = {self.run.stopped[row]:.4g}"
                self.batch.fail([row], SolverError(text))
