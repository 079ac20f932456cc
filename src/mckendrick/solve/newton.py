"""Newton's method on the steady equations, for a whole batch at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels import compiled
from ..plan.steady import Part
from .system import EXACT, FINE, Evaluation, System

CONVERGED = 1e-7  # a relative step this small leaves an error near its square
PROMISED = 1e-8


class Gauge(NamedTuple):
    """Fixes what the equations leave free: measure ``which[k]`` must equal ``targets[point, k]``."""

    which: Array
    targets: Array


class Solved(NamedTuple):
    v: Array
    converged: Array
    uncertainty: Array  # the relative error that rounding leaves, where that is more than was promised


def least_squares(matrix: Array, right: Array, scale: Array) -> Array:
    """The smallest solution, in units of `scale`, of systems that may be singular or have spare equations."""
    scaled = np.nan_to_num(matrix * scale[:, None, :], posinf=0, neginf=0)
    size = np.abs(scaled).max(axis=2, keepdims=True, initial=0)
    size[size == 0] = 1
    solution = np.linalg.pinv(scaled / size, rcond=1e-11) @ (right / size) * scale[:, :, None]
    return np.where(np.isfinite(matrix).all(axis=(1, 2), keepdims=True), solution, np.nan)


def newton_step(
    system: System, rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None,
    column: Array | None = None, border: Array | None = None, right: Array | None = None,
) -> Array:  # fmt: skip
    """Solutions [point, unknown, right-hand side] of the linearised equations; the first is Newton's step.

    One more unknown may be added, with its `column` in the Jacobian, its equation `border`, and the values `right`
    of that equation in each right-hand side.
    """
    plan, n = system.plan, len(part.unknowns)
    equations = part.unknowns if gauge is None else np.append(part.unknowns, plan.size + gauge.which)
    extra = right is not None
    matrix = np.empty((len(rows), len(equations) + extra, n + extra))
    sides = np.zeros((*matrix.shape[:2], right.shape[1] if right is not None else 1))
    matrix[:, : len(equations), :n] = part.of(evaluation.jacobian, equations)
    sides[:, :n, 0] = -evaluation.residual[:, part.unknowns]
    scale = np.ones((len(rows), n + extra))
    scale[:, :n] = np.abs(v[:, part.unknowns])
    if column is not None:
        matrix[:, :-1, n], matrix[:, -1], sides[:, -1] = column[:, equations], border, right
    if gauge is not None:
        sides[:, n : len(equations), 0] = gauge.targets[rows] - evaluation.values[:, plan.size + gauge.which]
    compiled.scales(matrix, sides, scale)
    if gauge is not None:
        return least_squares(matrix, sides, scale)
    solution = compiled.solve_scaled(matrix, sides, scale)
    singular = np.isinf(solution[:, :1, 0]).any(axis=1)
    if singular.any():
        solution[singular] = least_squares(matrix[singular], sides[singular], scale[singular])
    return solution


def imbalance(system: System, v: Array, evaluation: Evaluation, part: Part) -> Array:
    """The largest residual of an equation, relative to the size of its terms."""
    with np.errstate(all="ignore"):
        terms = (np.abs(part.of(evaluation.jacobian)) @ np.abs(v[:, part.unknowns, None]))[:, :, 0]
        terms += np.abs(v * (np.arange(v.shape[1]) >= system.plan.totals))[:, part.unknowns]
        terms += np.abs(evaluation.by_gain[:, part.unknowns])
        return (np.abs(evaluation.residual[:, part.unknowns]) / (terms + 1e-300)).max(axis=1, initial=0)


def newton(
    system: System, rows: Array, start: Array, part: Part, gauge: Gauge | None = None, gain: float = 1.0,
    attempts: int = 60,
) -> Solved:  # fmt: skip
    """Solve for the unknowns of `part`, from `start`. The others keep their values."""
    v, before = start.copy(), start.copy()
    converged, uncertainty = np.zeros(len(rows), bool), np.zeros(len(rows))
    last = np.full(len(rows), np.inf)
    for tolerance, enough in ((FINE, 1e-3), (EXACT, CONVERGED)) if system.walks else ((EXACT, CONVERGED),):
        active = np.flatnonzero(converged) if tolerance == EXACT and system.walks else np.arange(len(rows))
        converged[:] = False
        for attempt in range(attempts):
            if not active.size:
                break
            now = v[active]
            evaluation = system.evaluate(rows[active], now, tolerance, part, gain)
            step = newton_step(system, rows[active], now, evaluation, part, gauge)
            previous, before[active] = before[active], now
            change = compiled.advance(now, part.unknowns, step, evaluation.residual, system.plan.totals)
            done = change < enough
            lost = np.isnan(change)
            if lost.any():  # step back towards where the equations could be evaluated
                now[lost], before[active[lost]] = (v[active[lost]] + previous[lost]) / 2, previous[lost]
                lost &= (attempt == 0) | np.isnan(last[active]) & (attempt % 8 == 7)
            stalled = (change > last[active] / 2) & (change < 0.1) & ~done
            if stalled.any():
                stalled &= imbalance(system, before[active], evaluation, part) < 1e-14
                uncertainty[active[stalled]] = change[stalled]
                done |= stalled
            if tolerance == EXACT and done.any():  # a least-squares step also vanishes where there is no solution
                lost |= done & ~(imbalance(system, before[active], evaluation, part) < 1e-6)
            v[active], last[active], converged[active] = now, change, done & ~lost
            active = active[~(done | lost)]
    return Solved(v, converged, uncertainty)
