"""The period map of a model with clocks. Its state is the totals, and then the cohorts of each density by age."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import SolverError
from ..kernels import poll
from ..kernels.cells import CellStepper
from ..kernels.common import Status
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Start
from ..model.piecewise import Piecewise
from ..trajectory.cells.mesh import Grid, Mesh
from ..trajectory.cells.partition import Partition
from ..trajectory.cells.plan import CellPlan
from ..trajectory.extrapolation import DEEPEST, Tableau, levels, weights
from ..trajectory.request import Request
from .ages import Layout, layout_for, plan_for
from .maps import LAGS, Ladder, OdeLadder, PeriodMap

ITERATION = 2e-14  # what the iteration of a step may leave: difference quotients magnify it
STENCIL = 10  # nodes through which a state is interpolated in time
FINEST_LEVEL, HALVINGS = 24, 3
MOST_UPDATES = 2e8  # of one compartment in one cell, in a period: about a second
MOST_SLOTS = limits.TABLE_VALUES // 40  # a Krylov method holds about so many states
POWER, LONG_LIFE = 7, 20  # the map's power where people live so many periods. It is odd, to keep -1 apart from 1.
NO_RECORDS = Request(())


def lagrange(place: float, count: int) -> tuple[int, Array]:
    """The first node and the weights that interpolate at `place` among `count` even nodes."""
    size = min(STENCIL, count)
    first = int(np.clip(np.floor(place) - size // 2 + 1, 0, count - size))
    nodes = first + np.arange(size)
    others = np.eye(size) == 0
    gaps = np.where(others, nodes[:, None] - nodes, 1)
    return first, np.where(others, (place - nodes) / gaps, 1).prod(axis=1)


class CohortMap(PeriodMap):
    nudge = 1e-7

    def __init__(self, batch: Batch, layout: Layout, period: float) -> None:
        self.layout, plan = layout, plan_for(batch.equations, NO_RECORDS)[0]
        self.cells = [Partition(layout.cells(i), None, np.empty(0)) for i in range(len(plan.clocks))]
        widths = np.concatenate([np.diff(x.edges) for x in self.cells])
        span = widths[np.isfinite(widths)].max(initial=layout.step)
        self._whole = layout.calendar(span)  # on which even the widest cell has a slot for each cohort
        self._grids: dict[CellPlan, list[Grid]] = {}
        names, slots = list(plan.system.total_names), [1] * plan.totals
        self.totals, self.grids = plan.totals, self._grids_of(plan)
        for grid in self.grids:
            own = grid.plan.densities.names
            names, slots = names + own, slots + [int((grid.cohorts + 1).sum())] * len(own)
            self.vacant += len(own) * int(np.count_nonzero(grid.cohorts))
        super().__init__(batch, names, slots)
        life = max(x.edges[np.isfinite(x.edges)][-1] for x in self.cells)
        self.power = POWER if life > LONG_LIFE * period else 1
        self._state, self._reached = np.zeros((2, self.size))
        self._steppers: dict[bool, tuple[CellStepper, Mesh, Array]] = {}

    def _grids_of(self, plan: CellPlan) -> list[Grid]:
        if plan not in self._grids:
            self._grids[plan] = Mesh(plan, self._whole, self.cells, 1, np.zeros(1), False).grids
        return self._grids[plan]

    def _mesh(self, plan: CellPlan, span: float, times: Array | None) -> Mesh:
        """With outputs at the `times`, or at all nodes."""
        calendar = self.layout.calendar(span)
        mesh = Mesh(plan, calendar, self.cells, 1, calendar.nodes if times is None else times, False)
        mesh.grids = self._grids_of(plan)
        return mesh

    def _people(self, x: Array) -> list[Array]:
        """Views of `x`: [density, cohort] for each clock."""
        shapes = [(len(grid.plan.densities.names), int((grid.cohorts + 1).sum())) for grid in self.grids]
        ends = self.totals + np.cumsum([a * b for a, b in shapes])
        return [x[end - a * b : end].reshape(a, b) for end, (a, b) in zip(ends, shapes, strict=True)]

    def _stepper(self, period: float, lagged: bool) -> tuple[CellStepper, Mesh]:
        """One whose weights give the state at the `period`. It is kept while the period moves by less than a step."""
        step, kept = self.layout.step, self._steppers.get(lagged)
        span = period if self.layout.aligned else period + (STENCIL - 1) / 2 * step
        if kept is None or abs(kept[1].offsets[-1] - span) > (self.layout.slack if self.layout.aligned else step):
            plan = plan_for(self.batch.equations, self.request if lagged else NO_RECORDS)[0]
            mesh = self._mesh(
                plan, max(span - step / 2 * (not self.layout.aligned), 0), None if lagged else np.zeros(1)
            )
            if not self.layout.aligned:
                mesh = self._mesh(plan, max(mesh.offsets[-1], STENCIL * step), None if lagged else np.zeros(1))
                mesh.nodes["restarts"][-STENCIL:] = 1
            blend = np.zeros(len(mesh.nodes))
            stepper = CellStepper(plan, mesh, self._people(self._state), ITERATION, poll, blend, self._reached)
            kept = self._steppers[lagged] = stepper, mesh, blend
        stepper, mesh, blend = kept
        if self.layout.aligned:
            blend[-1] = 1
        else:
            blend[-STENCIL:] = lagrange((period - mesh.offsets[-STENCIL]) / step, STENCIL)[1]
        return stepper, mesh

    def __call__(self, x: Array, periods: Array, values: Array, lagged: bool = False) -> tuple[Array, Array]:
        reached, sizes = np.empty_like(x), np.empty((len(x), len(self.names), len(LAGS) * lagged))
        records = plan_for(self.batch.equations, self.request if lagged else NO_RECORDS)[0].records
        for row, period in enumerate(periods.tolist()):
            stepper, mesh = self._stepper(period, lagged)
            self._state[:], self._reached[:] = x[row], 0
            out = np.empty((1, max(records, 1), mesh.places))
            outcome = stepper.run(values[row, None], self._state[None, : self.totals], out)
            reached[row] = self._reached if outcome["status"][0] == Status.DONE else np.nan
            if lagged:
                at_nodes = mesh.at_outputs(out)[0, : len(self.names)]
                for lag, time in enumerate(period * LAGS):
                    first, blend = lagrange(np.interp(time, mesh.offsets, range(len(mesh.nodes))), len(mesh.nodes))
                    sizes[row, :, lag] = at_nodes[:, first : first + len(blend)] @ blend
        return reached, sizes

    def record(self, request: Request, x: Array, times: Array, values: Array, history: bool = False) -> Array:
        """With `history`, the records are the unknowns of a step."""
        plan = plan_for(self.batch.equations, request, history)[0]
        mesh, x = self._mesh(plan, times[-1], times), np.ascontiguousarray(x)
        out = np.empty((1, max(plan.records, 1), mesh.places))
        outcome = CellStepper(plan, mesh, self._people(x), ITERATION, poll).run(
            values[None], x[None, : self.totals], out
        )
        records = mesh.at_outputs(out)[0, : plan.records if history else request.observed]
        return records if outcome["status"][0] == Status.DONE else records * np.nan

    def load(self, start: Start) -> Array:
        return np.concatenate([start.totals[0], *(grid.populate(start.groups[0][1]).ravel() for grid in self.grids)])

    def unload(self, x: Array) -> Start:
        """Each cohort becomes a linear piece. Those past the last edge of an unbounded clock are put next to it."""
        profiles = {}
        for grid, people in zip(self.grids, self._people(x), strict=True):
            counts, edges = grid.cohorts + 1, np.where(np.isinf(grid.edges), grid.edges[-2] + 1, grid.edges)
            remaining = np.repeat(np.cumsum(counts), counts) - np.arange(counts.sum())  # steps until a cohort has left
            held = (remaining < np.repeat(counts, counts)) | (np.repeat(counts, counts) == 1)
            ages = np.repeat(edges[1:], counts)[held] - self._whole.nodes[remaining[held]]
            ages = np.append(ages, edges[-1])
            ages[0], ages[-2] = 0, ages[-2] if grid.cohorts[-1] else edges[-2]
            for name, means in zip(grid.plan.densities.names, people[:, held] / np.diff(ages), strict=True):
                rises = np.gradient(means) / 2 if len(means) > 1 else 0 * means
                series = np.column_stack([means, np.clip(rises, -np.abs(means), np.abs(means))])
                profiles[name] = Piecewise(ages, np.vstack([series, [0, 0]]))
        return Start(x[None, : self.totals], [(ONLY, profiles)])


class CohortLadder(Ladder):
    """Each level divides the steps of the first, and results are extrapolated to the step 0."""

    adaptive = False

    def __init__(self, batch: Batch, layout: Layout, period: float, halvings: int = HALVINGS) -> None:
        self.batch, self.layout, self.period, self.halvings = batch, layout, period, halvings
        self.levels = [x for x in levels(True) if x <= FINEST_LEVEL and self._affordable(x)]
        self._maps: dict[int, CohortMap] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return CohortLadder, (self.batch, self.layout, self.period, self.halvings)

    def _affordable(self, level: int) -> bool:
        layout, clocks = self.layout, plan_for(self.batch.equations, NO_RECORDS)[0].system.clocks
        rate, slots, cells = level * layout.counts.sum() / layout.segments[-1], 0.0, 0.0
        for clock, edges, narrow in zip(clocks, layout.edges, layout.narrow, strict=True):
            cohorts = len(clock.names) * rate * edges[np.isfinite(edges)][-1]
            slots, cells = slots + cohorts, cells + (cohorts if narrow else len(clock.names) * len(edges))
        return bool(slots <= MOST_SLOTS and cells * rate * self.period <= MOST_UPDATES)

    def __getitem__(self, index: int) -> CohortMap:
        if index not in self._maps:
            self._maps[index] = CohortMap(self.batch, self.layout.divided(self.levels[index]), self.period)
        return self._maps[index]

    def limit(self, results: Sequence[Array], floors: Array) -> tuple[Array, float]:
        tableau = Tableau(floors, True, np.zeros(1))
        for level, result in zip(self.levels, results, strict=False):
            values, errors, _ = tableau.add(level, result[None])
        return values[0], float(errors[0])

    def weights(self, count: int) -> Array:
        result, depth = np.zeros((2, count)), min(count, DEEPEST)
        for row, used in zip(result, (depth, max(depth - 1, 1)), strict=True):
            row[count - used :] = weights(self.levels[count - used : count])
        return result

    def first_of(self, batch: Batch) -> PeriodMap:
        return CohortMap(batch, self.layout, self.period)

    def finer(self) -> Ladder | None:
        ladder = CohortLadder(self.batch, self.layout.divided(2), self.period, self.halvings - 1)
        return ladder if self.halvings and len(ladder.levels) > 2 else None


def ladder_for(batch: Batch, start: Start, period: float, fixed: bool, request: Request = NO_RECORDS) -> Ladder:
    """For states like `start`, at all points of the `batch`. A `period` that is not `fixed` is a guess."""
    if not any(batch.equations.clock_of.values()):
        return OdeLadder(batch)
    ladder = CohortLadder(batch, layout_for(batch, request, start.totals[0], period, fixed), period)
    if len(ladder.levels) < 4:
        raise SolverError(
            f"following this model over a period, in steps of {ladder.layout.step:.3g}, would pass the limit on work. "
            "Give smooth functions of age as Bands, round ages and dates to a coarser unit, or shorten the clock."
        )
    return ladder
