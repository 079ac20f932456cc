"""The cells and the steps on which the period map of a model with clocks is taken.

Where the rates on a clock are step functions of age, its cells lie between their edges. Otherwise they are *narrow*:
each holds one cohort, and they shrink with the steps. Either way the error is an expansion in even powers of the step.
"""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..lowering.batch import Batch
from ..model.equations import Equations
from ..model.expression import AGE, TIME, ZERO, Node, T, evaluate, postorder
from ..model.operations import OPERATIONS
from ..trajectory.cells.calendar import ROUNDING, Calendar, common_measure, distinct, nearest
from ..trajectory.cells.plan import CellPlan
from ..trajectory.cells.system import Densities, System, clock_of_term, is_affine, is_stepwise
from ..trajectory.request import Request

STAYS = 1.5  # in a first step. A cycle of the first level must be near the true one, so this is below a trajectory's.
FEWEST_STEPS = 16  # in a period
FEWEST_IN_A_SEGMENT = 2  # between two dates, so that outputs can be interpolated
SURVIVORS = 1e-9  # the share of a cohort that is left where the narrow cells of an unbounded clock end
OLDEST = 1e9  # periods: the search for that age ends here
SAMPLED_AGES, SAMPLED_TIMES = 512, 16


@lru_cache(maxsize=64)
def plan_for(equations: Equations, request: Request, history: bool = False) -> tuple[CellPlan, tuple[bool, ...]]:
    """The plan, and for each clock whether its cells must be narrow."""
    system = System(equations, request)
    parts = postorder([*(link.rate for link in equations.links), *system.records])
    switches = [x for x in parts if x.op in OPERATIONS and OPERATIONS[x.op].switch and x.op != "ne"]  # not a lone point
    if any(x.depends not in (0, AGE, TIME) for x in switches):
        raise ModelError(
            "with a clock, cycles and periodic thresholds need rates that switch only at fixed ages or fixed times, "
            "but one here switches with the state, or with age and time together"
        )
    if any(clock_of_term(term) not in [x.clock for x in system.clocks] for term in system.terms):
        raise ModelError("cycles and periodic thresholds need a compartment on every clock that is integrated over")
    narrow = []
    for clock in system.clocks:
        terms = [x for x in system.terms if x.op != "lowest" and clock_of_term(x) == clock.clock]
        plain = all(is_stepwise(x) and is_affine(x) for term in terms for x in term.args)
        narrow.append(not (plain and clock.suitable and clock.smooth_deaths is ZERO))
        clock.smooth_deaths = ZERO  # narrow cells take it like any other rate
    return CellPlan(system, request, history), tuple(narrow)


class Layout(NamedTuple):
    """The first level. Its mesh in time repeats after a unit that divides the width of every bounded cell."""

    edges: list[Array]  # of each clock; narrow cells divide these further
    narrow: tuple[bool, ...]
    segments: Array  # the dates within the unit, with both its ends
    counts: Array  # of the steps in each segment
    jumps: Array  # the times at which rates jump, within the first period
    aligned: bool  # whether the period is fixed and ends at a node. If not, all steps are equal.
    slack: float

    def divided(self, parts: int) -> Layout:
        return self._replace(counts=parts * self.counts)

    @property
    def step(self) -> float:
        return float((np.diff(self.segments) / self.counts).max())

    def calendar(self, span: float) -> Calendar:
        """Up to the first node at or after `span`."""
        lengths = np.repeat(np.diff(self.segments) / self.counts, self.counts)
        unit, within = self.segments[-1], np.cumsum(lengths) - lengths
        starts = unit * np.arange(np.ceil(span / unit) + 1)[:, None]
        nodes = (starts + within).ravel()
        nodes = nodes[: np.searchsorted(nodes, span - self.slack) + 1]
        restarts = np.unique([0, len(nodes) - 1, *nearest(nodes, self.jumps)])
        kinks = nearest(nodes, (starts + self.segments[:-1]).ravel()) if self.jumps.size else restarts
        steps = np.tile(lengths, len(starts))[: len(nodes) - 1]
        return Calendar(0.0, nodes, steps, restarts, np.union1d(restarts, kinks), self.slack)

    def serves_for(self, other: Layout) -> bool:
        """Whether it has all the cells and dates of the `other`."""
        pairs = zip([*self.edges, self.jumps], [*other.edges, other.jumps], strict=True)
        return self.narrow == other.narrow and all(x.shape == y.shape and np.allclose(x, y) for x, y in pairs)

    def cells(self, clock: int) -> Array:
        edges = self.edges[clock]
        if not self.narrow[clock]:
            return edges
        oldest = edges[np.isfinite(edges)][-1]
        return np.append(np.linspace(0, oldest, round(oldest / self.step) + 1), edges[np.isinf(edges)])


def layout_for(batch: Batch, request: Request, totals: Array, period: float, fixed: bool) -> Layout:
    """For all points of the `batch`, which share their jumps. A `period` that is not `fixed` is a guess."""
    plan, narrow = plan_for(batch.equations, request)
    system, first = plan.system, batch.equations.known(batch.values[:1])
    known = batch.equations.known(batch.values, 2) | dict.fromkeys(system.acting, np.zeros(1))
    known |= dict(zip(system.totals, totals, strict=True))
    known[T] = period * (np.arange(SAMPLED_TIMES)[:, None] + 0.5) / SAMPLED_TIMES
    dates = system.time_jumps.locate(first, -period / np.pi, np.array([period * (1 + 1 / np.pi)]))[0]
    jumps = dates[(dates > 0) & (dates < period * (1 - 1e-12))]
    scales = [period / FEWEST_STEPS, system.time_jumps.scale(first, 0, period, jumps)[0]]
    rates, edges = evaluate(system.leaving, known), []
    for clock, thin in zip(system.clocks, narrow, strict=True):
        end = batch.equations.end(clock.clock, batch.values[:1])
        inner = clock.jumps.locate(first, 0, end)[0]
        edges.append(np.append(distinct(np.append(0, inner), ROUNDING * inner.max(initial=0)), end))
        oldest = end[0]
        if np.isinf(oldest):
            oldest = max(edges[-1][-2], _lifespan(clock, known, period)) if thin else 2 * edges[-1][-2] + 1
        marks = np.append(edges[-1][:-1], oldest)
        ages = np.append((marks[:-1] + marks[1:]) / 2, oldest * (np.arange(SAMPLED_AGES) + 0.5) / SAMPLED_AGES)
        rates += evaluate(clock.leaving(), known | {clock.age: ages})
        if thin:
            scales.append(clock.jumps.scale(first, 0, oldest, inner[inner < oldest])[0])
            edges[-1] = np.insert(edges[-1], -1, -oldest) if np.isinf(end[0]) else edges[-1]  # placed by _with_steps
    fastest = max((x[np.isfinite(x)].max(initial=0) for x in map(np.atleast_1d, rates)), default=0)
    step = min(*scales, STAYS / fastest if fastest else np.inf)
    return _with_steps(edges, narrow, dates, jumps, period if fixed else None, step)


def _lifespan(clock: Densities, known: dict[Node, Array], period: float) -> float:
    """The age at which hardly anybody is left on an unbounded clock, in whichever compartment they stay."""
    ages = period * np.geomspace(1e-3, OLDEST, SAMPLED_AGES)
    exits = copy.copy(clock)
    exits.moves = [move for move in clock.moves if move.target is None]
    at = known | {clock.age: ages}
    shape = np.zeros((1, SAMPLED_TIMES, len(ages)))
    slowest = np.min([(x + shape).mean(axis=1).min(axis=0) for x in evaluate(exits.leaving(), at)], axis=0)
    if all(move.target is None or move.target > move.source for move in clock.moves):  # nobody comes back
        leaving = np.min([(x + shape).mean(axis=1).min(axis=0) for x in evaluate(clock.leaving(), at)], axis=0)
        slowest = np.maximum(slowest, leaving / (1 + np.log(len(clock.names))))  # stages in a row last longer than one
    with np.errstate(all="ignore"):
        gone = np.cumsum(np.append(0, slowest[:-1] * np.diff(ages))) > -np.log(SURVIVORS)
    if not gone.any():
        raise ModelError(
            f"some stay on the unbounded clock {clock.clock} for ever, and its rates are smooth functions of age. "
            "For a cycle or a periodic threshold, give the clock an end."
        )
    return float(ages[gone.argmax()])


def _with_steps(
    edges: list[Array], narrow: tuple[bool, ...], dates: Array, jumps: Array, period: float | None, step: float
) -> Layout:
    """A negative edge is one that may be moved up to a multiple of the unit."""
    fixed = [x[np.isfinite(x) & (x >= 0)] for x in edges]
    slack = 10 * ROUNDING * max(period or step, *(x[-1] for x in fixed))
    widths = np.concatenate([np.diff(x) for x in fixed])
    unit = common_measure(widths, slack) if widths.size else period or step
    aligned = False
    if period and unit:
        lengths = np.concatenate([[unit, period], distinct(jumps[jumps > slack], slack) if any(narrow) else []])
        common = common_measure(lengths, slack)
        aligned = bool(dates.size or (common and common > min(step, unit) / 2))
        unit = common if aligned else unit
    if not unit:
        what = "the ages at which rates jump or clocks end" + ", the period and its dates" * bool(dates.size)
        raise ModelError(f"{what} must be multiples of one length, for a cycle or a periodic threshold. Round them.")
    phases = np.mod(jumps, unit)
    phases = distinct(phases[(phases > slack) & (phases < unit - slack)], slack)
    segments = np.concatenate([[0], phases, [unit]])
    fewest = FEWEST_IN_A_SEGMENT if jumps.size and not any(narrow) else 1
    counts = np.maximum(np.ceil(np.diff(segments) / step * (1 - 1e-9)), fewest).astype(int)
    placed = [np.unique(np.where(x < 0, unit * np.ceil(1 - x / unit), x)) for x in edges]
    return Layout(placed, narrow, segments, counts, jumps, aligned, slack)
