"""The characteristic function det(λP - J(λ)) of steady states, split into the factors that can be told apart.

J(λ) is the Jacobian of the steady equations when the densities respond at the frequency λ, and P is 1 on the totals
and 0 on the drives. As λ grows, the densities have no time to respond, and J tends to a constant, its `limit`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..caching import cached_property
from ..kernels.spectrum import log_determinants
from ..lowering.graph import closure
from ..model.expression import AGE, evaluate
from ..steady.growth import eigenvalues, without_drives
from ..steady.plan import Part
from ..steady.system import EXACT, ROUGH, System

INSTANT = 1e60  # a frequency that no density follows
BESIDE_ZERO = 1e-4  # where a function with its zero root divided out is evaluated in place of 0, in `base` frequencies
SHARP = 1e-6  # a tolerance of the walk that leaves the function good to about its square
RATE_SAMPLES = 8  # ages on each clock at which the fastest rate is looked for
COMB_SAMPLES, COMB_HEIGHT, COMB_TEETH = 1024, 0.25, 16


class Values(NamedTuple):
    logarithm: Array  # of the determinant, with the neutral zeros divided out
    matrix: Array  # J(λ)


class Linearisation:
    """The response of `part` in the states `v`.

    On each clock, `reach` is the age past which a response is no longer felt. `base` is a frequency too low to resolve
    a delay of that length.
    """

    def __init__(self, system: System, rows: Array, v: Array, part: Part) -> None:
        self.system, self.rows, self.v, self.part = system, rows, v, part
        sharp = system.blank_widths(len(rows))
        walked = system.walk(rows, v, SHARP, part, strict=True, lean=True, widths=sharp)
        self._sharp = self._rough = sharp  # the guides of later walks
        self.integrals = walked.integrals
        self.reach = system.memory(rows, walked)
        self.base = 2 / np.max(self.reach, axis=0, initial=1e-30) * np.ones(len(rows))
        if any(len(walk.by_drive) for walk in system.walks):  # some integrands feel a drive at once
            instant = system.walk(rows, v, SHARP, part, np.full(len(rows), INSTANT), lean=True).responses
        else:
            instant = np.zeros_like(walked.responses)
        evaluation = system.assemble(rows, v, 1.0, walked._replace(responses=instant))
        self.limit = part.of(evaluation.jacobian).real
        per_head = [bool(system.batch.equations.links[i].source) for i in system.plan.form.scalar_rates]
        self.fastest = evaluation.values.rates[:, per_head].max(axis=1, initial=0)

    def _jacobians(self, index: Array, shifts: Array, tolerance: float, guides: Array) -> tuple[Array, Array]:
        system, rows, v = self.system, self.rows[index], self.v.take(index, 0)
        until = [np.where(shifts.real < 0, np.inf, x[index]) for x in self.reach] if tolerance > SHARP else None
        walked = system.walk(rows, v, tolerance, self.part, shifts, strict=True, lean=True, until=until, widths=guides)
        jacobian = system.assemble(rows, v, 1.0, walked._replace(integrals=self.integrals.take(index, 0))).jacobian
        return self.part.of(jacobian), walked.panels

    def at(self, index: Array, shifts: Array, tolerance: float) -> tuple[Array, Array]:
        """J at one shift for each of the states `index`, and the panels that each walk took."""
        order = np.argsort(np.abs(shifts) / self.base[index])  # neighbours in a vector then finish together
        back, index, shifts = np.empty_like(order), index[order], shifts[order]
        back[order] = np.arange(len(order))
        guides = (self._rough if tolerance > SHARP else self._sharp).take(index, 0)
        guides[shifts.real < 0] = 0  # there a response may grow with age, which wide panels would damp
        matrices, panels = self._jacobians(index, shifts, tolerance, guides)
        return matrices.take(back, 0), panels[back]

    def without_echoes(self, index: Array, shifts: Array) -> Array:
        """J on panels that resolve only the state, which cost the same at any frequency.

        Where a panel spans many periods, the scheme damps the waves that travel along the clock. What remains is the
        part of J that changes smoothly with the frequency.
        """
        system, rows, v = self.system, self.rows[index], self.v.take(index, 0)
        walked = system.walk(rows, v, ROUGH, self.part, shifts, lean=True, widths=self._rough.take(index, 0))
        walked = walked._replace(integrals=self.integrals.take(index, 0))
        return self.part.of(system.assemble(rows, v, 1.0, walked).jacobian)

    @cached_property
    def fastest_anywhere(self) -> Array:
        """The highest rate per head out of a total, or out of a responding density at a few ages within its reach."""
        system, fastest = self.system, self.fastest
        plan, places = system.plan, ((np.arange(RATE_SAMPLES) + 0.5) / RATE_SAMPLES) ** 2
        known = system.batch.equations.known(system.batch.values[self.rows], 1)
        clocks = zip(plan.form.clocks.values(), system.walks, self.part.active, self.reach, strict=True)
        for clock, walk, active, reach in clocks:
            known[clock.age] = reach[:, None] * places
            for leaf, drive in clock.drives.items():
                first = plan.totals + drive.first
                known[leaf] = self.v[:, first : first + len(drive.edges or "1")].max(axis=1, keepdims=True)
            for entry in evaluate([x for (i, j), x in walk.matrix.items() if i == j and active[i]], known):
                fastest = np.maximum(fastest, np.atleast_1d(np.where(np.isfinite(entry), -entry, 0)).max(axis=-1))
        return fastest

    def factors(self) -> Iterator[tuple[Array, Array, Array]]:
        """Sets of states; the unknowns that lie on a loop with a delay; and the eigenvalues of the others."""
        everything, size = np.arange(len(self.rows)), len(self.part.unknowns)
        if not self.part.has_memory:
            yield everything, np.zeros(size, bool), self.instant_roots(everything, np.ones(size, bool))
            return
        self._rough = self._sharp.copy()
        sample = self._jacobians(everything, (0.3 + 1j) * self.base, ROUGH, self._rough)[0]
        delayed = ~(np.abs(sample - self.limit) <= 1e-12 * np.abs(sample)) & (sample != 0)
        for index in equal_rows(np.hstack([sample != 0, delayed]).reshape(len(sample), -1)):
            reach = closure(sample[index[0]] != 0)
            looped = reach & reach.T
            remembers = looped @ (looped & delayed[index[0]]).any(axis=1)
            yield index, remembers, self.instant_roots(index, ~remembers, sample[index[0]] != 0)

    def instant_roots(self, index: Array, kept: Array, pattern: Array | bool = True) -> Array:
        """The eigenvalues of the limit of J, on the unknowns `kept`."""
        matrix = np.where(pattern, self.limit[index], 0)[:, kept][:, :, kept]
        return eigenvalues(without_drives(matrix, int(kept[: self.part.totals].sum())))


class Characteristic:
    """The factor that belongs to the unknowns `kept`, in the states `index`. It has up to `free` neutral zeros.

    `work` adds up what each point has cost, roughly in panels of the age walk. `revival` is a frequency at which its
    feedback was found to be loud above a quiet range, or 0.
    """

    def __init__(self, whole: Linearisation, index: Array, kept: Array, free: int) -> None:
        self.whole, self.index, self.kept = whole, index, np.flatnonzero(kept)
        self.base, self.limit = whole.base[index], whole.limit[index][:, kept][:, :, kept]
        self.instant = whole.instant_roots(index, kept)
        self.totals = int(kept[: whole.part.totals].sum())
        self.neutral, self.work = np.zeros(len(index), int), np.zeros(len(index))
        self.revival = np.zeros(len(index))
        if free:  # the order of the zero shows in how fast the function grows beside it
            everything, near = np.arange(len(index)), BESIDE_ZERO * self.base + 0j
            small, large = (self(everything, factor * near, EXACT).logarithm.real for factor in (1, 8))
            self.neutral = np.clip(np.nan_to_num((large - small) / np.log(8)).round(), 0, free).astype(int)

    def __len__(self) -> int:
        return len(self.index)

    def __call__(self, points: Array, shifts: Array, tolerance: float) -> Values:
        neutral, beside = self.neutral[points], BESIDE_ZERO * self.base[points]
        shifts = np.where((neutral > 0) & (np.abs(shifts) < beside), beside, shifts)
        matrix, panels = self.whole.at(self.index[points], shifts, tolerance)
        self.work += np.bincount(points, panels, len(self)) * (1 + len(self.kept) / 4)
        matrix = matrix[:, self.kept[:, None], self.kept]
        logarithm = log_determinants(matrix, shifts, self.totals)
        if neutral.any():
            logarithm -= neutral * np.log(np.where(neutral, shifts, 1))
        return Values(logarithm, matrix)

    def without_echoes(self, points: Array, shifts: Array) -> Array:
        """See `Linearisation.without_echoes`."""
        return self.whole.without_echoes(self.index[points], shifts)[:, self.kept[:, None], self.kept]

    def base_at(self, points: Array, real: Array) -> Array:
        """`base` for lines with these real parts. Left of zero, long delays count for more."""
        whole, index = self.whole, self.index[points]
        rows, v = whole.rows[index], whole.v[index]
        walked = whole.system.walk(rows, v, ROUGH, whole.part, real, strict=True, lean=True)
        base = 2 / np.max(whole.system.memory(rows, walked), axis=0)
        return np.where(real < 0, np.minimum(base, self.base[points]), self.base[points])

    @cached_property
    def floor(self) -> Array:
        """The function exists only to the right of this."""
        whole = self.whole
        return whole.system.essential_bound(whole.rows[self.index], whole.v[self.index], whole.part.active)

    @cached_property
    def combs(self) -> tuple[Array, Array]:
        """Points, and frequencies at which one of their rates repeats with age, so that feedback may revive there."""
        batch, found = self.whole.system.batch, [(np.empty(0, int), np.empty(0))]
        values, places = batch.values[self.whole.rows[self.index]], (np.arange(COMB_SAMPLES) + 0.5) / COMB_SAMPLES
        for clock, reach in zip(self.whole.system.plan.form.clocks.values(), self.whole.reach, strict=True):
            shapes = [x.age for x in clock.integrals] + [term.age for move in clock.moves for term in move[2]]
            for shape in dict.fromkeys(x for x in shapes if x.depends & AGE and reach.max() > 1e-20):
                keys = np.column_stack([reach[self.index], values[:, batch.equations.columns([shape])]])
                for points in equal_rows(keys):
                    known = batch.equations.known(values[points[:1]], 1) | {clock.age: keys[points[0], 0] * places}
                    teeth = _teeth(evaluate([shape], known)[0].ravel()) / keys[points[0], 0]
                    found.append((np.repeat(points, len(teeth)), np.tile(teeth, len(points))))
        return np.concatenate([x for x, _ in found]), np.concatenate([x for _, x in found])


def _teeth(samples: Array) -> Array:
    """The angular frequencies of the high peaks in the spectrum of a function on (0, 1), other than that at zero."""
    with np.errstate(all="ignore"):
        height = np.abs(np.fft.rfft(np.nan_to_num(samples), 4 * len(samples)))
    inner = height[1:-1]
    peaks = np.flatnonzero((inner > 1.0001 * height[:-2]) & (inner >= height[2:]) & (inner > COMB_HEIGHT * height[0]))
    return (peaks[np.argsort(-inner[peaks])[:COMB_TEETH]] + 1) * np.pi / 2
