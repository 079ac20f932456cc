"""A cycle on ever finer levels, until its course and its multipliers are known well enough."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.populations import by_open_links, is_closed, populations
from ..trajectory.engines import LEAST_PEAK
from .arnoldi import INSIDE, NEGLIGIBLE
from .maps import Ladder, PeriodMap
from .shooting import Plane, Problem, Shot, features, newton

RTOL = 1e-6
MULTIPLIER_ERROR = 10  # over rtol, and relative to the largest multiplier if that is above 1
RESIDUAL = 1e-4  # over rtol: what Newton's method may leave, since a slow mode magnifies it
STILL = 0.1  # over rtol: a free cycle that swings by less than this share is an equilibrium
INTERVALS = 240  # between the output times of a cycle; many numbers divide it
SHARES = np.linspace(0, 1, INTERVALS + 1)
MOST_IN_A_POLYNOMIAL = 8  # multipliers: more are too sensitive to its coefficients


class LostError(SolverError):
    """Newton's method reached no cycle."""


class DriftError(SolverError):
    """A population that was held to its size would not have kept it."""


class Orbit(NamedTuple):
    ladder: Ladder
    problem: Problem
    shots: list[Shot]  # on each level
    period: float
    values: Array
    sizes: Array  # [compartment, time], in the order of the maps
    rtol: float
    error: float
    multipliers: Array
    uncertainty: float  # of the multipliers

    @property
    def neutral(self) -> int:
        return len(self.problem.held) + (self.problem.phase is not None)

    @property
    def features(self) -> Array:
        first = self.sizes[:, 0]
        halfway = self.sizes[:, INTERVALS // 2] if self.problem.lagged else first
        value = self.values[self.problem.column] if self.values.size else 0.0
        return features(self.problem, first, halfway, np.array(self.period), np.array(value))

    @property
    def unstable(self) -> int:
        return int((np.abs(self.multipliers) > 1).sum())

    @property
    def stable(self) -> bool | None:
        excess = np.abs(self.multipliers).max(initial=0) - 1
        return None if abs(excess) <= self.uncertainty else bool(excess < 0)


def problem_for(period_map: PeriodMap, x: Array, reproducing: bool = True) -> Problem:
    """Closed populations keep the size that they have in `x`, and so may those that reproduce. Sinks start empty."""
    batch: Batch = period_map.batch
    links, sizes = next(by_open_links(batch.equations, batch.values, ONLY))[1], period_map.sums(x)
    groups = populations(batch.equations)
    sinks = np.isin(period_map.names, [name for group in groups for name in group.sinks])
    free = [x for x in groups if is_closed(x, links) or (reproducing and x.kind == "reproducing")]
    held = np.array([np.isin(period_map.names, x.names) & ~sinks for x in free], float).reshape(-1, len(sizes))
    held = held[held @ sizes > 0]
    return Problem(held, held @ sizes, sinks)


def carried(ladder: Ladder, index: int, shot: Shot) -> Shot:
    """The `shot` of the level before, on this one."""
    return shot._replace(x=ladder[index].load(ladder[index - 1].unload(shot.x)))


def solve(
    ladder: Ladder, problem: Problem, guesses: Sequence[Shot], plane: Plane | None = None, rtol: float = RTOL
) -> Orbit:
    """From `guesses` on the first levels."""
    shots: list[Shot] = []
    results, spectra, error, noisy = [], [], np.inf, False
    for index in range(len(ladder.levels)):
        period_map = ladder[index]
        guess = (
            guesses[index] if index < (1 if ladder.adaptive else len(guesses)) else carried(ladder, index, shots[-1])
        )
        equation = newton(period_map, problem, guess, plane, RESIDUAL * rtol)
        if equation is None:
            raise LostError("Newton's method reached no cycle")
        shots.append(shot := equation.shot)
        sizes = period_map.record(period_map.request, shot.x, shot.period * SHARES, shot.values)
        if problem.phase is not None and not np.ptp(sizes[problem.phase]) > rtol * STILL * sizes[problem.phase, 0]:
            raise LostError("Newton's method reached an equilibrium")
        drifts = problem.held @ sizes[:, -1] / problem.targets
        value = shot.values[problem.column] if plane else 0.0
        results.append(np.vstack([sizes, np.outer([*drifts, shot.period, value], np.ones(len(SHARES)))]))
        count = period_map.size - period_map.vacant - problem.fixed.sum() - len(drifts) - (problem.phase is not None)
        spectra.append(equation.eigenpairs(noisy)[0][:count])
        noisy = equation.noisy
        floors = np.append(np.full(len(results[0]) - 1, LEAST_PEAK), problem.width)
        limit, error = ladder.limit(results, floors)
        if not error <= rtol:
            continue
        if (np.abs(limit[len(sizes) : -2, 0] - 1) > 2 * rtol).any():
            raise DriftError("the population grows or shrinks from one period to the next, so nothing repeats")
        multipliers, uncertainty = _multipliers(spectra, ladder.weights(len(spectra)), MULTIPLIER_ERROR * rtol)
        moduli = np.abs(spectra[-1])
        if len(multipliers) >= max((moduli > INSIDE).sum(), (moduli > NEGLIGIBLE).any()):
            values = shot.values.copy()
            values[problem.column : problem.column + bool(plane)] = limit[-1, 0]
            course, period = np.maximum(limit[: len(sizes)], 0), float(limit[-2, 0])
            period = shot.period if problem.phase is None else period
            return Orbit(ladder, problem, shots, period, values, course, rtol, error, multipliers, uncertainty)
    if error <= rtol:
        raise SolverError(f"a cycle was found, but its leading multipliers not to {MULTIPLIER_ERROR * rtol:g}")
    raise SolverError(f"a cycle was found, but only to an error of about {error:.1e}, not {rtol:g}")


def _multipliers(spectra: list[Array], weights: Array, tolerance: float) -> tuple[Array, float]:
    """As many of the largest as are known to the `tolerance`, and their error.

    Where two are about to meet, they are no smooth function of the step, but their polynomial is.
    """
    from scipy.optimize import linear_sum_assignment

    used = np.flatnonzero(weights.any(axis=0))
    weights, spectra = weights[:, used], [spectra[i] for i in used]

    def matched(values: Array, model: Array) -> Array:
        return np.asarray(values[linear_sum_assignment(np.abs(model[:, None] - values))[1]])

    for count in range(min(map(len, spectra)), 0, -1):
        leading = spectra[-1][:count]
        if (leading.imag > 0).sum() != (leading.imag < 0).sum():
            continue
        tracked = [leading]
        for values in spectra[-2::-1]:
            tracked.insert(0, matched(values, tracked[0]))
        candidates = [weights @ tracked]
        if count <= MOST_IN_A_POLYNOMIAL:
            candidates.append(np.array([np.roots(x) for x in weights @ [np.poly(x).real for x in tracked]]))
        for best, other in candidates:
            error = np.abs(matched(other, best) - best).max() / max(1, np.abs(best).max())
            if error <= tolerance:
                best = np.where(np.abs(best.imag) <= error, best.real, best).astype(complex)
                return best[np.lexsort((-best.imag, -np.abs(best).round(12)))], max(float(error), tolerance / 100)
    return np.empty(0, complex), tolerance
