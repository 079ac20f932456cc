"""Newton's method on the steady equations, for a whole batch at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.steady import advance, newton_system, solve_scaled
from .plan import Part
from .system import EXACT, FINE, PANELS, Evaluation, System

CONVERGED = 1e-7  # a relative step this small leaves an error near its square
ROUNDING = 1.1e-16  # the relative error of a term of an equation
PANEL_ROUNDING = 4e-16  # what each panel of a walk adds to it


class Gauge(NamedTuple):
    """Fixes what the equations leave free: measure ``which[k]`` must equal ``targets[point, k]``."""

    which: Array
    targets: Array


class Solved(NamedTuple):
    v: Array
    converged: Array
    uncertainty: Array  # the relative error that rounding leaves; infinite for one of a continuum of solutions
    widths: Array  # for a walk in these states


@np.errstate(all="ignore")
def least_squares(matrix: Array, right: Array, scale: Array, turnover: Array | None = None) -> Array:
    """The smallest solution, in units of `scale`, of systems that may be singular or have spare equations.

    The first equations count against their `turnover`, so that one whose terms cancel is not taken for a constraint.
    """
    scaled = np.nan_to_num(matrix * scale[:, None, :], posinf=0, neginf=0)
    size = np.abs(scaled).max(axis=2, keepdims=True, initial=0)
    if turnover is not None:
        size[:, : turnover.shape[1], 0] = np.fmax(size[:, : turnover.shape[1], 0], turnover)
    size[size == 0] = 1
    solution = np.linalg.pinv(scaled / size, rcond=1e-11) @ (right / size) * scale[:, :, None]
    return np.where(np.isfinite(matrix).all(axis=(1, 2), keepdims=True), solution, np.nan)


def _turnover(system: System, v: Array, evaluation: Evaluation, part: Part) -> Array:
    """What leaves each total per unit time, and the value of each drive."""
    plan = system.plan
    result = np.abs(v)
    with np.errstate(all="ignore"):
        result[:, : plan.totals] *= np.abs(evaluation.values[:, plan.rates]) @ plan.drains
    return result[:, part.unknowns]


def _system(
    system: System, rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None, *border: Array
) -> tuple[Array, Array, Array]:
    """The matrix of Newton's method, its right-hand sides, and the sizes of its unknowns."""
    equations, missing = part.unknowns, None
    if gauge is not None:
        equations = np.append(equations, system.plan.size + gauge.which)
        missing = gauge.targets[rows] - evaluation.values[:, system.plan.size + gauge.which]
    return newton_system(evaluation.jacobian, evaluation.residual, v, part.unknowns, equations, missing, *border)


def newton_step(
    system: System, rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None, *border: Array
) -> Array:
    """Solutions [point, unknown, right-hand side] of the linearised equations; the first is Newton's step.

    `border` adds one more unknown, with three arrays: its column in the Jacobian, its equation, and the value of that
    equation in each right-hand side.
    """
    matrix, sides, scale = _system(system, rows, v, evaluation, part, gauge, *border)
    if gauge is not None:
        return least_squares(matrix, sides, scale, _turnover(system, v, evaluation, part))
    solution = solve_scaled(matrix, sides, scale)
    if np.count_nonzero(infinite := np.isinf(solution[:, :1, 0])):
        singular = infinite[:, 0]
        turnover = _turnover(system, v, evaluation, part)[singular]
        solution[singular] = least_squares(matrix[singular], sides[singular], scale[singular], turnover)
    return solution


def _imbalance(matrix: Array, v: Array, evaluation: Evaluation, part: Part, terms: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = np.fmax((np.abs(matrix[:, : terms.shape[1]]) @ np.abs(v[:, part.unknowns, None]))[:, :, 0], terms)
        terms += np.abs(evaluation.by_gain[:, part.unknowns]) + 1e-300
        return (np.abs(evaluation.residual[:, part.unknowns]) / terms).max(axis=1, initial=0)


def imbalance(system: System, v: Array, evaluation: Evaluation, part: Part) -> Array:
    """The largest residual of an equation, relative to the size of its terms."""
    matrix = _system(system, v[:, :0], v, evaluation, part, None)[0]
    return _imbalance(matrix, v, evaluation, part, _turnover(system, v, evaluation, part))


def _magnification(matrix: Array, scale: Array, terms: Array, gauged: bool) -> Array:
    """By how much a relative error in the equations grows in the unknowns. Infinite if the solution is not isolated."""
    errors = np.eye(*matrix.shape[1:]) * terms[:, None]
    with np.errstate(all="ignore"):
        if gauged:
            shifts = least_squares(matrix, errors, scale, terms)
            unreached = np.abs(least_squares(matrix, matrix @ scale[:, :, None], scale, terms)[:, :, 0] - scale)
            shifts[(unreached > 0.5 * scale).any(axis=1)] = np.inf
        else:
            shifts = solve_scaled(matrix, errors, scale)
        shifts /= np.where(scale > 0, scale, 1)[:, :, None]
        return np.sqrt(np.einsum("pij,pij->pi", shifts, shifts).max(axis=1, initial=0))


def _assess(
    system: System, rows: Array, v: Array, evaluation: Evaluation, index: Array, part: Part, gauge: Gauge | None
) -> tuple[Array, Array, Array]:
    """For the points `index` of `evaluation`: their imbalance, its magnification, and the rounding error in it."""
    chosen = evaluation.take(index)
    (matrix, sides, _), turnover = _system(system, rows, v, chosen, part, gauge), _turnover(system, v, chosen, part)
    left = _imbalance(matrix, v, chosen, part, turnover)
    if gauge is not None:
        left = np.maximum(
            left, (np.abs(sides[:, len(part.unknowns) :, 0]) / (gauge.targets[rows] + 1e-300)).max(axis=1)
        )
    terms = np.maximum(turnover, np.abs(chosen.by_gain[:, part.unknowns]))
    magnified = _magnification(matrix, np.abs(v[:, part.unknowns]), terms, gauge is not None)
    panels = sum((outcome[:, PANELS] for outcome in chosen.walked.outcomes), np.zeros(len(index)))
    return left, magnified, ROUNDING + PANEL_ROUNDING * panels


def newton(
    system: System, rows: Array, start: Array, part: Part, gauge: Gauge | None = None, gain: float = 1.0,
    attempts: int = 60,
) -> Solved:  # fmt: skip
    """Solve for the unknowns of `part`, from `start`. The others keep their values."""
    v, before, widths = start.copy(), start.copy(), system.blank_widths(len(rows))
    converged, last = np.ones(len(rows), bool), np.full(len(rows), np.inf)
    for tolerance in (FINE, EXACT) if system.walks else (EXACT,):
        active, uncertainty = np.flatnonzero(converged), np.zeros(len(rows))
        converged[:] = False
        for attempt in range(attempts):
            if not active.size:
                break
            some, now, cached = rows[active], v.take(active, 0), widths.take(active, 0)
            evaluation = system.evaluate(some, now, tolerance, part, gain, lean=True, widths=cached)
            step = newton_step(system, some, now, evaluation, part, gauge)
            previous, before[active], widths[active] = before.take(active, 0), now, cached
            change = advance(now, part.unknowns, step, evaluation.residual, system.plan.totals)
            done = change < (1e-3 if tolerance == FINE else CONVERGED)
            lost = np.isnan(change)
            if np.count_nonzero(lost):  # step back towards where the equations could be evaluated
                now[lost], before[active[lost]] = (v[active[lost]] + previous[lost]) / 2, previous[lost]
                lost &= (attempt == 0) | np.isnan(last[active]) & (attempt % 8 == 7)
            stalled = (change > last[active] / 2) & (change < 0.1) & ~done
            if np.count_nonzero(stalled):
                stalled &= imbalance(system, before[active], evaluation, part) < 1e-14
                done |= stalled
            if tolerance == EXACT and done.any():
                index = np.flatnonzero(done)
                points = active[index]
                left, magnified, rounding = _assess(
                    system, rows[points], before[points], evaluation, index, part, gauge
                )
                lost[index] = ~(left < 1e-6)  # a least-squares step also vanishes where there is no solution
                done[index] = (left < 1e-13) | (
                    left < 1e-3 / (1 + magnified)
                )  # and any step, where the matrix is unsure
                uncertainty[points] = np.maximum(change[index] * stalled[index], magnified * rounding)
            v[active], last[active], converged[active] = now, change, done & ~lost
            active = active[~(done | lost)]
    return Solved(v, converged, uncertainty, widths)
