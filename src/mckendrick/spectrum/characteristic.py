"""The characteristic function f(λ) = det(λP - J(λ)) of steady states, split into independent factors.

J(λ) is the Jacobian of the steady equations for perturbations that grow like exp(λt), to which the densities respond
through the age walk. P is diagonal, with 1 for the totals and 0 for the drives. A value of λ is called a *shift*, and
its imaginary part a *frequency*. As |λ| grows, the densities have no time to respond, and J tends to its `limit`.

In the graph of J, an entry that depends on λ is a delayed edge. A strongly connected component without one contributes
the eigenvalues of a constant matrix. The other components together form a `Characteristic`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, equal_rows
from ..caching import cached_property
from ..kernels.common import Status
from ..kernels.spectrum import log_determinants
from ..lowering.graph import closure
from ..model.expression import AGE, evaluate
from ..steady.growth import eigenvalues, without_drives
from ..steady.plan import Part, submatrices
from ..steady.system import EXACT, ROUGH, System
from .resonances import PLACES, peak_frequencies

ACCURATE = 1e-6  # a tolerance of the walk that leaves f good to about its square
INFINITE_SHIFT = 1e60  # at which J equals its limit to rounding, and nothing overflows
GENERIC_SHIFT = 0.3 + 1j  # in base frequencies: off both axes, so that no entry of J vanishes there by symmetry
UNDELAYED = 1e-12  # an entry of J that differs from its limit by no more than this share of itself is constant
NO_MEMORY = 1e-30  # stands for a memory of 0, which would make the base frequency infinite
NEGLIGIBLE_MEMORY = 1e-20  # a clock with less has no response, and so no resonance
BESIDE_ZERO = 1e-4  # in base frequencies: where f/λ is evaluated in place of 0, at which it is 0/0
ORDER_RATIO = 8  # of the two shifts beside zero whose values give the order of a root there
CHUNK, LEAST_CHUNK = 2**18, 16  # complex numbers in the samples taken together, which stay in cache; the fewest samples
RATE_SAMPLES = 8  # ages on each clock at which the fastest rate is looked for; they are closer together near 0


class Values(NamedTuple):
    logarithm: Array  # of the determinant, with the neutral zeros divided out
    jacobian: Array  # J(λ)


class Factors(NamedTuple):
    states: Array
    delayed: Array  # whether each unknown lies on a cycle with a delay
    eigenvalues: Array  # [state, root]: the roots that belong to the other unknowns


def _base_frequency(memory: list[Array]) -> Array:
    return 2 / np.max(memory, axis=0, initial=NO_MEMORY)


class Linearisation:
    """The response of `part` in the states `v`.

    On each clock, `memory` is the age past which a response adds next to nothing: the longest delay. `base` is the
    frequency at which the longest of these turns the phase by two radians, and so the scale on which f varies.
    """

    def __init__(self, system: System, rows: Array, v: Array, part: Part) -> None:
        self.system, self.rows, self.v, self.part = system, rows, v, part
        widths = system.blank_widths(len(rows))
        walked = system.walk(rows, v, ACCURATE, part, strict=True, lean=True, widths=widths, memory=True)
        self._accurate_widths = self._rough_widths = widths  # of panels, which later walks try first
        self.integrals, self.by_cells = walked.integrals, system.walks_by_cells(part)
        self.memory = system.memory(rows, walked)
        self.base = _base_frequency(self.memory) * np.ones(len(rows))
        # Left of zero the memory is longer. It is known as far left as the last line that was counted.
        self.left, self.left_memory = np.zeros(len(rows)), [np.full(len(rows), np.inf) for _ in self.memory]
        if any(
            len(walk.by_drive) for walk in system.walks
        ):  # some integrands contain a drive, and respond without delay
            undelayed = system.walk(rows, v, ACCURATE, part, np.full(len(rows), INFINITE_SHIFT), lean=True).responses
        else:
            undelayed = np.zeros_like(walked.responses)
        evaluation = system.assemble(rows, v, 1.0, walked._replace(responses=undelayed))
        self.limit = part.of(evaluation.jacobian).real
        per_head = [bool(system.batch.equations.links[i].source) for i in system.plan.form.scalar_rates]
        self.fastest = evaluation.values.rates[:, per_head].max(axis=1, initial=0)

    def _jacobians(self, index: Array, shifts: Array, tolerance: float, widths: Array | None) -> tuple[Array, Array]:
        system, rows, v = self.system, self.rows[index], self.v.take(index, 0)
        until = None
        if tolerance > ACCURATE:
            longer = (np.where(shifts.real < self.left[index], np.inf, x[index]) for x in self.left_memory)
            until = [np.where(shifts.real < 0, x, y[index]) for x, y in zip(longer, self.memory, strict=True)]
        walked = system.walk(rows, v, tolerance, self.part, shifts, strict=True, lean=True, until=until, widths=widths)
        jacobian = system.assemble(rows, v, 1.0, walked._replace(integrals=self.integrals.take(index, 0))).jacobian
        return self.part.of(jacobian), walked.panels

    def at(self, index: Array, shifts: Array, tolerance: float) -> tuple[Array, Array]:
        """J at one shift for each of the states `index`, and the panels that each walk took."""
        if self.by_cells:  # which cost the same at any frequency
            return self._jacobians(index, shifts, tolerance, None)
        order = np.argsort(np.abs(shifts) / self.base[index])  # neighbours in a vector then finish together
        back, index, shifts = np.empty_like(order), index[order], shifts[order]
        back[order] = np.arange(len(order))
        widths = (self._rough_widths if tolerance > ACCURATE else self._accurate_widths).take(index, 0)
        widths[shifts.real < 0] = 0  # there a response may grow with age, which wide panels would damp
        matrices, panels = self._jacobians(index, shifts, tolerance, widths)
        return matrices.take(back, 0), panels[back]

    def smooth_part(self, index: Array, shifts: Array) -> Array:
        """J on panels that resolve only the state, which cost the same at any frequency.

        Where a panel spans many periods, the scheme damps the waves that travel along the clock. What remains is the
        part of J that changes smoothly with the frequency. Cells give the whole of J, at no higher cost.
        """
        system, rows, v = self.system, self.rows[index], self.v.take(index, 0)
        walked = system.walk(rows, v, ROUGH, self.part, shifts, lean=True, widths=self._rough_widths.take(index, 0))
        walked = walked._replace(integrals=self.integrals.take(index, 0))
        return self.part.of(system.assemble(rows, v, 1.0, walked).jacobian)

    @cached_property
    def fastest_anywhere(self) -> Array:
        """The highest rate per head out of a total, or out of a responding density at a few ages within its memory."""
        system, fastest = self.system, self.fastest
        plan, places = system.plan, ((np.arange(RATE_SAMPLES) + 0.5) / RATE_SAMPLES) ** 2
        known = system.batch.equations.known(system.batch.values[self.rows], 1)
        clocks = zip(plan.form.clocks.values(), system.walks, self.part.active, self.memory, strict=True)
        for clock, walk, active, memory in clocks:
            known[clock.age] = memory[:, None] * places
            for leaf, drive in clock.drives.items():
                first = plan.totals + drive.first
                known[leaf] = self.v[:, first : first + len(drive.edges or "1")].max(axis=1, keepdims=True)
            for entry in evaluate([x for (i, j), x in walk.matrix.items() if i == j and active[i]], known):
                fastest = np.maximum(fastest, np.atleast_1d(np.where(np.isfinite(entry), -entry, 0)).max(axis=-1))
        return fastest

    def factors(self) -> Iterator[Factors]:
        """The states, in groups whose J has the same graph."""
        everything, size = np.arange(len(self.rows)), len(self.part.unknowns)
        if not self.part.has_memory:
            yield Factors(everything, np.zeros(size, bool), self.limit_roots(everything, np.ones(size, bool)))
            return
        self._rough_widths = self._accurate_widths.copy()
        sample = self._jacobians(everything, GENERIC_SHIFT * self.base, ROUGH, self._rough_widths)[0]
        delayed = ~(np.abs(sample - self.limit) <= UNDELAYED * np.abs(sample)) & (sample != 0)
        for index in equal_rows(np.hstack([sample != 0, delayed]).reshape(len(sample), -1)):
            connected = closure(sample[index[0]] != 0)
            looped = connected & connected.T
            on_delayed_cycle = looped @ (looped & delayed[index[0]]).any(axis=1)
            yield Factors(index, on_delayed_cycle, self.limit_roots(index, ~on_delayed_cycle, sample[index[0]] != 0))

    def limit_roots(self, index: Array, kept: Array, pattern: Array | bool = True) -> Array:
        """The eigenvalues of the limit of J, on the unknowns `kept`."""
        matrix = np.where(pattern, self.limit[index], 0)[:, kept][:, :, kept]
        return eigenvalues(without_drives(matrix, int(kept[: self.part.totals].sum())))


class Characteristic:
    """The factor that belongs to the unknowns `kept`, in the states `index`. It has up to `free` neutral zeros.

    `work` adds up what each point has cost, roughly in panels of the age walk. `strong_frequency` is one at which
    a count has found strong feedback above a range of weak feedback, or 0; later counts start from it.
    `chunk` is the number of values to ask for at a time.
    """

    def __init__(self, whole: Linearisation, index: Array, kept: Array, free: int) -> None:
        self.whole, self.index, self.kept = whole, index, np.flatnonzero(kept)
        self.base, self.limit = whole.base[index], whole.limit[index][:, kept][:, :, kept]
        self.limit_roots = whole.limit_roots(index, kept)
        self.totals = int(kept[: whole.part.totals].sum())
        self.neutral, self.work = np.zeros(len(index), int), np.zeros(len(index))
        self.strong_frequency = np.zeros(len(index))
        plan = whole.system.plan
        self.chunk = max(CHUNK // (plan.size * (plan.size + len(plan.form.integrals))), LEAST_CHUNK)
        if free:  # the order of the zero shows in how fast the function grows beside it
            everything, near = np.arange(len(index)), BESIDE_ZERO * self.base + 0j
            small, large = (self(everything, factor * near, EXACT).logarithm.real for factor in (1, ORDER_RATIO))
            self.neutral = np.clip(np.nan_to_num((large - small) / np.log(ORDER_RATIO)).round(), 0, free).astype(int)

    def __len__(self) -> int:
        return len(self.index)

    def __call__(self, points: Array, shifts: Array, tolerance: float) -> Values:
        neutral, beside = self.neutral[points], BESIDE_ZERO * self.base[points]
        shifts = np.where((neutral > 0) & (np.abs(shifts) < beside), beside, shifts)
        matrix, panels = self.whole.at(self.index[points], shifts, tolerance)
        self.work += np.bincount(points, panels, len(self)) * (1 + len(self.kept) / 4)
        matrix = submatrices(matrix, self.kept)
        logarithm = log_determinants(matrix, shifts, self.totals)
        if neutral.any():
            logarithm -= neutral * np.log(np.where(neutral, shifts, 1))
        return Values(logarithm, matrix)

    def smooth_part(self, points: Array, shifts: Array) -> Array:
        """See `Linearisation.smooth_part`."""
        return submatrices(self.whole.smooth_part(self.index[points], shifts), self.kept)

    def base_at(self, points: Array, real: Array) -> Array:
        """`base` for lines with these real parts. Left of zero, long delays count for more."""
        whole, index = self.whole, self.index[points]
        rows, v = whole.rows[index], whole.v[index]
        walked = whole.system.walk(rows, v, ROUGH, whole.part, real, strict=True, lean=True, memory=True)
        memory = whole.system.memory(rows, walked)
        whole.left[index], base = real, _base_frequency(memory)
        for known, found, least, outcome in zip(whole.left_memory, memory, whole.memory, walked.outcomes, strict=True):
            known[index] = np.where((outcome["status"] == Status.DONE) & (found >= least[index]), found, np.inf)
        return np.where(real < 0, np.minimum(base, self.base[points]), self.base[points])

    @cached_property
    def fastest_rate(self) -> Array:
        """See `Linearisation.fastest_anywhere`."""
        return self.whole.fastest_anywhere[self.index]

    @cached_property
    def essential_bound(self) -> Array:
        """The function exists only to the right of this real part."""
        whole = self.whole
        return whole.system.essential_bound(whole.rows[self.index], whole.v[self.index], whole.part.active)

    @cached_property
    def resonances(self) -> tuple[Array, Array]:
        """Points, and frequencies at which one of their rates repeats with age, where the feedback may resonate."""
        batch, found = self.whole.system.batch, [(np.empty(0, int), np.empty(0))]
        values = batch.values[self.whole.rows[self.index]]
        for clock, memory in zip(self.whole.system.plan.form.clocks.values(), self.whole.memory, strict=True):
            shapes = [x.age for x in clock.integrals] + [term.age for move in clock.moves for term in move[2]]
            for shape in dict.fromkeys(x for x in shapes if x.depends & AGE and memory.max() > NEGLIGIBLE_MEMORY):
                keys = np.column_stack([memory[self.index], values[:, batch.equations.columns([shape])]])
                for points in equal_rows(keys):
                    known = batch.equations.known(values[points[:1]], 1) | {clock.age: keys[points[0], 0] * PLACES}
                    peaks = peak_frequencies(evaluate([shape], known)[0].ravel()) / keys[points[0], 0]
                    found.append((np.repeat(points, len(peaks)), np.tile(peaks, len(points))))
        return np.concatenate([x for x, _ in found]), np.concatenate([x for _, x in found])
