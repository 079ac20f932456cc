"""Trajectories of models with clocks: chooses meshes, runs the stepper on them, and extrapolates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..errors import SolverError
from ..kernels import Status, compiled, poll
from ..model.expression import Node, T, evaluate
from ..plan.mesh import Layout, Mesh, Scheme, demands, within_limits
from ..plan.motion import MotionPlan
from .batch import Batch
from .extrapolation import Tableau, distance, levels, peaks
from .profiles import Profiles
from .runge_kutta import out_of_reach
from .sizing import first_sizes

RESOLVED = 0.15  # two pilot runs that agree this well have caught the dynamics
STALLED = 16  # an error that two more levels divide by less than this is not one that extrapolation removes
ROUNDING = 1e-10  # an error below this that stops falling is put down to rounding


class Recipe(NamedTuple):
    """How a point's result was made, so that it can be made again with other records."""

    layout: Layout
    scheme: Scheme
    levels: list[int]


class Run:
    """Points that start from the same densities and have their jumps in the same places."""

    def __init__(self, plan: MotionPlan, batch: Batch, totals: Array, profiles: Profiles, rtol: float) -> None:
        self.plan, self.batch, self.totals, self.profiles, self.rtol = plan, batch, totals, profiles, rtol
        self.work = np.zeros(len(batch))  # passes over one cohort of one compartment
        self.stopped = np.full(len(batch), np.nan)  # when the last run failed, if it did

    def level(self, layout: Layout, scheme: Scheme, level: int, rows: Array) -> Array:
        """The records on one mesh; NaN for points at which it is too coarse to solve."""
        plan, mesh = self.plan, Mesh(layout, scheme, level, self.plan.clocks)
        initial = [
            grid.populate([self.profiles.get(name) for name in clock.clock.names])
            for clock, grid in zip(plan.clocks, mesh.grids, strict=True)
        ]
        # Tighter on finer meshes, so that what the iteration leaves shows up in the estimate of the error.
        stepper = compiled.Stepper(plan, mesh, initial, max(self.rtol * 1e-2 / (level + 4), 1e-14), poll)
        out = np.empty((len(rows), plan.records, mesh.recorded))
        status, reached, passes = stepper.run(self.batch.values[rows], self.totals[rows], out)
        out[status != Status.DONE] = np.nan
        self.stopped[rows] = np.where(status != Status.DONE, reached, np.nan)
        self.work[rows] += passes * sum(x.size for x in initial)
        return mesh.at_outputs(out)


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
                step, *rest = sizes[index[0]].tolist()
                self._pilot(layout, group[index], step, rest[::3], rest[1::3], rest[2::3])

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
        coarse, before, stuck = None, np.empty(0), np.zeros(len(rows), int)
        counted, span = slice(len(self.floors)), self.times[-1] - self.times[0]
        while rows.size:
            scheme, step = layout.scheme(step, widths, cuts), step / 2
            if coarse is not None and scheme.step > 0.75 * coarse.step:
                continue
            if not within_limits(layout, scheme, 3, self.plan.clocks):
                self._give_up(rows, "the solution changes too fast for the length of the span")
                return
            stopped = self.run.stopped[rows]
            result = self.run.level(layout, scheme, 1, rows)
            stuck = np.where(np.abs(self.run.stopped[rows] - stopped) < 1e-2 * (stopped - self.times[0]), stuck + 1, 0)
            done = (stuck >= 5) & (span / scheme.step > 20_000)
            self._give_up(rows[done], "")
            if coarse is not None:
                scale = peaks(result[:, counted], self.floors)
                resolved = distance(result[:, counted], before[:, counted], scale) < RESOLVED
                known = {1: before[resolved]}
                if scheme[1:] == coarse[1:] and 2 * scheme.step == coarse.step:
                    known[2] = result[resolved]
                for index, wider, far_enough in self._cut(layout, coarse, rows[resolved], known[1], exact):
                    results = {k: x[index] for k, x in known.items()} if wider is coarse else {1: far_enough}
                    self._refine(layout, wider, rows[resolved][index], results)
                done |= resolved
            rows, coarse, before, stuck = rows[~done], scheme, result[~done], stuck[~done]

    def _cut(
        self, layout: Layout, scheme: Scheme, rows: Array, result: Array, exact: list[float]
    ) -> Iterator[tuple[Array, Scheme, Array]]:
        """Double the cuts of the unbounded clocks until that changes nothing."""
        index, counted = np.arange(len(rows)), slice(len(self.floors))
        while index.size:
            ends = tuple(2 * end if end < most else end for end, most in zip(scheme.ends, exact, strict=True))
            if ends == scheme.ends:
                yield index, scheme, result
                return
            wider = scheme._replace(ends=ends)
            if not within_limits(layout, wider, 3, self.plan.clocks):
                self._give_up(rows[index], "people stay too long on an unbounded clock")
                return
            again = self.run.level(layout, wider, 1, rows[index])
            scale = peaks(again[:, counted], self.floors)
            same = distance(again[:, counted], result[:, counted], scale) < 0.02 * self.rtol
            if same.any():
                yield index[same], scheme, result[same]
            index, scheme, result = index[~same], wider, again[~same]

    def _refine(self, layout: Layout, scheme: Scheme, rows: Array, known: dict[int, Array]) -> None:
        """Extrapolate over ever finer levels of `scheme`, of which some may be `known`."""
        tableau = Tableau(self.floors, scheme.regular and not self.plan.form.time_jumps.hidden)
        idle, history = np.zeros(len(rows), int), np.full((len(rows), 3), np.inf)
        for level in levels():
            if not within_limits(layout, scheme, level, self.plan.clocks):
                break
            result = known[level] if level in known else self.run.level(layout, scheme, level, rows)
            values, errors, depths = tableau.add(level, result)
            idle = np.where((errors > 0.7 * self.errors[rows]) & (errors < ROUNDING), idle + 1, 0)
            history = np.column_stack([history[:, 1:], errors])
            done = errors <= self.rtol
            self.errors[rows] = np.where(done, errors, np.minimum(errors, self.errors[rows]))
            self.records[rows[done]] = values[done]
            if len(self.batch) == 1 and done[0]:
                self.recipes[0] = Recipe(layout, scheme, tableau.levels[-depths[0] :])
            self._give_up(rows[~done & (idle >= 3)], "rounding errors grow too much")
            pending = ~done & (idle < 3)
            stalled = pending & (errors > 3 * self.rtol) & (errors > history[:, 0] / STALLED)
            if level >= 6 and stalled.any() and (cleaner := self._cleaner(layout, scheme, level)):
                self._refine(layout, cleaner, rows[stalled], {})
                pending &= ~stalled
            if not pending.all():
                rows, idle, history = rows[pending], idle[pending], history[pending]
                known = {k: x[pending] for k, x in known.items()}
                tableau.keep(pending)
            if not rows.size:
                return
        self._give_up(rows, "a finer mesh would pass the limit on work")

    def _cleaner(self, layout: Layout, scheme: Scheme, level: int) -> Scheme | None:
        """A scheme with fewer irregular errors whose sixth level costs about what the next two of `scheme` would.

        Its cohorts are one step wide, so that a jump always cuts them at the same place, or its lattice holds the jumps.
        """
        budget, plans = 6 * demands(layout, scheme, level, self.plan.clocks)[1], self.plan.clocks
        tried = []
        for step in scheme.step / 2.0 ** np.arange(level.bit_length() + 1):
            other = layout.scheme(step, [step] * len(plans), scheme.ends)
            if demands(layout, other, 6, plans)[1] <= budget and within_limits(layout, other, 6, plans):
                tried.append(other)

        def merit(x: Scheme) -> tuple[bool, bool, bool]:
            return max(x.ratios) == 1, x.aligned, x.regular

        best = max(tried, key=merit, default=scheme)
        return best if merit(best) > merit(scheme) else None

    def _give_up(self, rows: Array, reason: str) -> None:
        for row in rows:
            if np.isnan(self.run.stopped[row]):
                self.batch.fail([row], out_of_reach(self.rtol, self.errors[row], reason))
            else:
                text = f"the solution blows up, or a rate is not finite, near t = {self.run.stopped[row]:.4g}"
                self.batch.fail([row], SolverError(text))


def _rounded(sizes: Array) -> Array:
    return 2 ** np.floor(np.log2(sizes))
