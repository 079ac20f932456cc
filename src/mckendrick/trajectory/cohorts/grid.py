"""The cohorts of one clock on one mesh, and the layout of their tables for cext/cohorts/age_tables.pxi."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import AGE_TABLE, WINDOW
from ...lowering.form import Edges
from ...lowering.layouts import table
from ...model.piecewise import Piecewise
from .layout import Layout
from .passes import ClockPlan
from .schemes import GROUP_SIZE, SLACK, Scheme

VECTOR_SIZE = 8  # doubles in the widest SIMD vector
E_FOLDINGS = 30  # of survival, which leave nobody
# An age lies in one of two cohorts, by the phase, and a jump there also changes the weights of their neighbours.
YOUNGER_COHORTS, OLDER_COHORTS = 2, 3  # so a range of ages needs these beyond its ends
GRADED_CUTS = 0.25 ** np.arange(12, 0, -1)  # of a width: for a singular derivative at age 0, as in Weibull rates


class Grid:
    """For the clock `index`, on a `level` of `scheme` whose nodes are at `positions`."""

    def __init__(
        self, plan: ClockPlan, layout: Layout, scheme: Scheme, index: int, level: int, positions: Array
    ) -> None:
        step, ratio, jumps = scheme.step / level, scheme.ratios[index], layout.age_jumps[index]
        self.width, self.open_cohort, self.end = step * ratio, -1, scheme.ends[index]
        if np.isinf(layout.ends[index]):
            self.open_cohort = round(self.end / self.width)
            self.end = (self.open_cohort + 2) * self.width
        self.cohorts = math.ceil((self.end / self.width + OLDER_COHORTS) / GROUP_SIZE) * GROUP_SIZE
        self.ceiling = max(_emptying_rate(step * min(scheme.ratios), layout), layout.fastest_rate * level)
        turn = np.mod(positions, ratio)
        phases, phase = np.unique(np.where(turn == 0, ratio, turn), return_inverse=True)
        self.phases, self.phase = phases * step, phase.astype(np.intc)
        self.shifts = ((turn == 0) & (np.diff(positions, append=positions[-1]) > 0)).astype(np.uint8)
        jumps = jumps[jumps < self.end - SLACK * self.width]
        cuts = np.append(jumps, self.width * GRADED_CUTS)
        order = np.argsort(cuts)
        self.cuts, self.is_jump = cuts[order], (order < len(jumps)).astype(np.uint8)
        self._lay_out_tables(plan)

    def _lay_out_tables(self, plan: ClockPlan) -> None:
        unit = GROUP_SIZE if plan.step.triangular else VECTOR_SIZE  # rows take whole groups from a window
        self.windows = np.empty(len(plan.edges), WINDOW)
        lengths: dict[Edges | None, int] = {None: self.cohorts}
        for edges, first_band in plan.first_band.items():
            ages = np.minimum(np.append(edges, self.end), self.end) / self.width
            first = np.maximum(np.floor(ages[:-1]) - YOUNGER_COHORTS, 0) // unit * unit
            stop = np.minimum(np.ceil((ages[1:] + OLDER_COHORTS) / unit) * unit, self.cohorts)
            stop[-1] = self.cohorts
            windows, sizes = self.windows[first_band : first_band + len(edges)], stop - first
            windows["first"], windows["cohorts"], windows["offset"] = first, sizes, np.cumsum(sizes) - sizes
            lengths[edges] = int(sizes.sum())
        tables, self.table_size = [], 0
        for x in plan.tables:
            first_band, bands = (plan.first_band[x.edges], len(x.edges)) if x.edges else (0, 0)
            tables.append({"kind": x.kind, "first_band": first_band, "bands": bands, "offset": self.table_size})
            self.table_size += lengths[x.edges] + VECTOR_SIZE
        self.tables = table(AGE_TABLE, tables)

    def populate(self, profiles: Sequence[Sequence[Piecewise]]) -> Array:
        """The people of each density in each cohort, at the first time. A density is the sum of its `profiles`."""
        unbounded = self.open_cohort >= 0
        count = self.open_cohort + 1 if unbounded else math.ceil(self.end / self.width - SLACK)
        edges, result = np.minimum(np.arange(count + 1) * self.width, self.end), np.zeros((len(profiles), self.cohorts))
        for people, parts in zip(result, profiles, strict=True):
            for profile in parts:
                edges[-1] = max(profile.edges[-2], self.end) if unbounded else edges[-1]
                people[:count] += np.maximum(np.nan_to_num(profile.integrals(edges)), 0)
        inside = (edges[-1] - edges[-2]) / self.width
        if not unbounded and inside < 1 - SLACK:
            # The tables treat the last age as a jump of the weights to 0, under a density that goes on smoothly.
            # So the density is continued linearly over the cohort that the last age cuts, and over the next.
            mean = result[:, count - 1] / inside
            slope = (mean - result[:, count - 2]) * 2 / (1 + inside) * (count > 1)
            beyond = mean[:, None] + slope[:, None] * (np.array([1, 3]) - inside) / 2
            result[:, count - 1 : count + 1] = np.maximum(beyond, 0)
        return result


def _emptying_rate(step: float, layout: Layout) -> float:
    """A death rate that leaves nobody by the first output, under steps of this length.

    The trapezoid rule empties a cohort at once at the rate 2/step, but at a rate r far above that only as fast as
    4/(r*step**2) would. So death rates get a ceiling. It rises with the level, so that any harm it does shows in the
    estimate of the error.
    """
    return max(2 / step, 4 * layout.first_interval / (E_FOLDINGS * step**2))
