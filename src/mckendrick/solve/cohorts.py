"""Trajectories of models with clocks: chooses meshes, runs the stepper on them, and extrapolates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..errors import SolverError
from ..kernels import Status, compiled, poll
from ..model.expression import T, evaluate, node
from ..model.jumps import Jumps
from ..plan.mesh import Layout, Mesh, Scheme, within_limits
from ..plan.motion import MotionPlan
from ..plan.steady import matrix_entries
from .batch import Batch
from .extrapolation import Tableau, distance, levels, peaks
from .profiles import Profiles, support
from .runge_kutta import out_of_reach

RESOLVED = 0.15  # two pilot runs that agree this well have caught the dynamics
NEGLIGIBLE = 1e-4  # of rtol: the share of people that the cut of an unbounded clock may lose at first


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
        initial = []
        for clock, grid in zip(plan.clocks, mesh.grids, strict=True):
            cohorts = np.zeros((len(clock.clock.names), grid.count))
            edges = np.minimum(np.arange(np.ceil(grid.end / grid.width - 1e-9) + 1) * grid.width, grid.end)
            for row, name in zip(cohorts, clock.clock.names, strict=True):
                if name in self.profiles:
                    row[: len(edges) - 1] = np.maximum(np.nan_to_num(self.profiles[name].integrals(edges)), 0)
                    row[len(edges) - 2] *= grid.width / (edges[-1] - edges[-2])  # the tables cut it at the end
            initial.append(cohorts)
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
            sizes = self._sizes(layout, group)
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
        return Layout(self.times, self.plan.form.time_jumps.locate(known, self.times[0], self.times[-1:])[0], ages, ends)

    def _sizes(self, layout: Layout, rows: Array) -> Array:
        """For each point: the first time step, then for each clock the widest cohort, a cut, and the cut that is exact.

        All are rounded to a few values, so that points share meshes.
        """
        equations, values = self.batch.equations, self.batch.values[rows]
        span = self.times[-1] - self.times[0]
        known = equations.known(values)
        step = np.minimum(span / 8, self.plan.form.time_jumps.scale(known, *self.times[[0, -1]], layout.time_jumps))
        step, columns = step + np.zeros(len(rows)), []
        for clock, jumps, end in zip(self.plan.form.clocks.values(), layout.age_jumps, layout.ends, strict=True):
            profiles = [self.run.profiles[name] for name in clock.names if name in self.run.profiles]
            oldest = max([0.0, *(support(x, NEGLIGIBLE * self.rtol) for x in profiles)]) if np.isinf(end) else end
            exact = min(end, oldest + span)
            ages = exact * np.append(0, np.geomspace(1e-4, 1, 128))
            at = equations.known(values, 1) | dict.fromkeys([*clock.drives, T], 0.0) | {clock.age: ages[1:] * (1 - 1e-9)}
            entries = matrix_entries(clock)
            leaving = np.zeros((len(rows), len(clock.names), 128))  # the clock, in the absence of infection
            fastest = np.zeros((len(rows), 128))
            for (i, j), entry in zip(entries, evaluate(list(entries.values()), at), strict=True):
                leaving[:, j] -= (entry := np.clip(np.nan_to_num(entry), -1e100, 1e100))
                fastest = np.maximum(fastest, -entry * (i == j))
            hazard = np.cumsum(leaving.min(axis=1, initial=np.inf) * np.diff(ages), axis=1)
            empty = ages[1:][np.minimum((hazard < -np.log(NEGLIGIBLE * self.rtol)).sum(axis=1), 127)]
            cut = np.clip(np.maximum(empty, 1.25 * jumps[jumps < exact].max(initial=0)), oldest, exact)
            cut = np.minimum(2 ** (np.ceil(4 * np.log2(cut)) / 4), exact)
            width = np.empty(len(rows))
            tables = [node("table", clock.age, data=x) for x in profiles]
            for same in equal_rows(cut[:, None]):
                reach, inside = cut[same[0]], jumps[jumps < cut[same[0]]]
                width[same] = np.minimum(
                    clock.jumps.scale(equations.known(values[same]), 0, reach, inside),
                    min(reach / 16, Jumps(tables, clock.age).scale({}, 0, reach, inside)[0]),
                )
            step = np.minimum(step, width)
            # Cohorts wider than a stay in a compartment are accurate only if each moves on at every step.
            stay = 1 / np.maximum(np.where(hazard < 7, fastest, 0).max(axis=1), 1e-300)
            columns += [_rounded(np.minimum(width / 2, stay / 2)), cut, np.full(len(rows), exact)]
        return np.column_stack([_rounded(step), *columns])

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
        tableau = Tableau(self.floors, scheme.regular and not self._hidden_jumps())
        idle = np.zeros(len(rows), int)
        for level in levels():
            if level > 16 and not scheme.regular:  # a lattice that was too fine at first may now be affordable
                step = scheme.step * 3 / level
                finer = layout.scheme(step, [step * ratio for ratio in scheme.ratios], scheme.ends)
                if finer.regular and within_limits(layout, finer, 4, self.plan.clocks):
                    self._refine(layout, finer, rows, {})
                    return
            if not within_limits(layout, scheme, level, self.plan.clocks):
                break
            result = known[level] if level in known else self.run.level(layout, scheme, level, rows)
            values, errors, depths = tableau.add(level, result)
            idle = np.where((errors > 0.7 * self.errors[rows]) & (errors < 1e-9), idle + 1, 0)
            self.errors[rows] = np.minimum(errors, self.errors[rows])
            done = errors <= self.rtol
            self.records[rows[done]] = values[done]
            if len(self.batch) == 1 and done[0]:
                self.recipes[0] = Recipe(layout, scheme, tableau.levels[-depths[0] :])
            self._give_up(rows[~done & (idle >= 3)], "rounding errors grow too much")
            pending = ~done & (idle < 3)
            rows, idle, known = rows[pending], idle[pending], {k: x[pending] for k, x in known.items()}
            if not rows.size:
                return
            if not pending.all():
                tableau.keep(pending)
        self._give_up(rows, "a finer mesh would pass the limit on work")

    def _hidden_jumps(self) -> bool:
        return self.plan.form.time_jumps.hidden

    def _give_up(self, rows: Array, reason: str) -> None:
        for row in rows:
            if np.isnan(self.run.stopped[row]):
                self.batch.fail([row], out_of_reach(self.rtol, self.errors[row], reason))
            else:
                text = f"the solution blows up, or a rate is not finite, near t = {self.run.stopped[row]:.4g}"
                self.batch.fail([row], SolverError(text))


def _rounded(sizes: Array) -> Array:
    return 2 ** np.floor(np.log2(sizes))
