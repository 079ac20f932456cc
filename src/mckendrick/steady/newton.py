"""Newton's method on the steady equations, for a whole batch at once.

Each unknown is measured against its own size and each equation against its terms, so counts of 1e-6 and 1e9 behave
alike. The iteration converges first on a cheap walk, and then on an exact one. A `Gauge` adds equations that fix the
size of a free population; that system is consistent but not square, and is solved by least squares.

At the end, the residual is checked, and the inverse Jacobian shows how far rounding can have moved the solution.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.steady import Border, LinearSystem, Side, advance, newton_system, solve_scaled
from .plan import Part
from .system import EXACT, FINE, Evaluation, System

CONVERGED = 1e-7  # a relative step this small leaves an error near its square
NEARLY_CONVERGED = 1e-3  # the same on the cheap walk, whose own error is no smaller
ATTEMPTS = 60  # steps, by default
RETREATS = 8  # at every so many steps, a point whose equations still cannot be evaluated is given up
STALL = 0.1  # a relative step below this that is not half the last may be rounding noise in a near-singular system
# Residuals, relative to the terms of their equation.
NOISE = 1e-14  # with one this small, a stalled iteration has converged
BALANCED = 1e-13  # one this small is accepted, however ill-conditioned the system
UNBALANCED = 1e-6  # a least-squares step that vanishes at a larger one has found no solution
TRUSTED = 1e-3  # between the two, the most that the residual times its magnification may be
RANK = 1e-11  # relative to the largest, smaller singular values count as zero
LEAST_TERM = 1e-300  # keeps 0/0 out of a relative residual
ROUNDING = 1.1e-16  # the relative error of a term of an equation
PANEL_ROUNDING = 4e-16  # what each panel of a walk adds to it
_STEP, _TANGENT = int(Side.STEP), int(Side.TANGENT)  # NumPy indexes faster with plain integers


class Gauge(NamedTuple):
    """Fixes what the equations leave free: the measure in ``columns[k]`` must equal ``targets[point, k]``."""

    columns: Array
    targets: Array


class Solved(NamedTuple):
    v: Array
    converged: Array
    uncertainty: Array  # the relative error that rounding leaves; infinite for one of a continuum of solutions
    widths: Array  # cached for a walk in these states


class Correction(NamedTuple):
    """The solutions [point, unknown] of a bordered system. The last unknown is that of the border."""

    step: Array  # of Newton's method
    tangent: Array  # of the curve of solutions: its derivative by the target of the border's equation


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
    solution = np.linalg.pinv(scaled / size, rcond=RANK) @ (right / size) * scale[:, :, None]
    return np.where(np.isfinite(matrix).all(axis=(1, 2), keepdims=True), solution, np.nan)


def _turnover(system: System, v: Array, evaluation: Evaluation, part: Part) -> Array:
    """What leaves each total per unit time, and the value of each drive."""
    plan = system.plan
    result = np.abs(v)
    with np.errstate(all="ignore"):
        result[:, : plan.totals] *= np.abs(evaluation.values.rates) @ plan.drains
    return result[:, part.unknowns]


def _system(
    rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None, border: Border | None = None
) -> LinearSystem:
    equations, missing = part.unknowns, None
    if gauge is not None:
        equations = np.append(equations, gauge.columns)
        missing = gauge.targets[rows] - evaluation.values.at(gauge.columns)
    return newton_system(evaluation.jacobian, evaluation.residual, v, part.unknowns, equations, missing, border)


def _solutions(
    system: System, rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None,
    border: Border | None = None,
) -> Array:  # fmt: skip
    """Those of the linearised equations: [point, unknown, Side]."""
    matrix, sides, scale = _system(rows, v, evaluation, part, gauge, border)
    if gauge is not None:
        return least_squares(matrix, sides, scale, _turnover(system, v, evaluation, part))
    solution = solve_scaled(matrix, sides, scale)
    if np.count_nonzero(infinite := np.isinf(solution[:, :1, _STEP])):
        singular = infinite[:, 0]
        turnover = _turnover(system, v, evaluation, part)[singular]
        solution[singular] = least_squares(matrix[singular], sides[singular], scale[singular], turnover)
    return solution


def bordered_step(
    system: System, rows: Array, v: Array, evaluation: Evaluation, part: Part, gauge: Gauge | None, border: Border
) -> Correction:
    """One step of the corrector that all continuations share: Newton's method with one more unknown and equation."""
    solutions = _solutions(system, rows, v, evaluation, part, gauge, border)
    return Correction(solutions[:, :, _STEP], solutions[:, :, _TANGENT])


def _imbalance(matrix: Array, v: Array, evaluation: Evaluation, part: Part, terms: Array) -> Array:
    with np.errstate(all="ignore"):
        terms = np.fmax((np.abs(matrix[:, : terms.shape[1]]) @ np.abs(v[:, part.unknowns, None]))[:, :, 0], terms)
        terms += np.abs(evaluation.by_factor[:, part.unknowns]) + LEAST_TERM
        return (np.abs(evaluation.residual[:, part.unknowns]) / terms).max(axis=1, initial=0)


def imbalance(system: System, v: Array, evaluation: Evaluation, part: Part) -> Array:
    """The largest residual of an equation, relative to the size of its terms."""
    matrix = newton_system(evaluation.jacobian, evaluation.residual, v, part.unknowns, part.unknowns).matrix
    return _imbalance(matrix, v, evaluation, part, _turnover(system, v, evaluation, part))


def _magnification(matrix: Array, scale: Array, terms: Array, gauged: bool) -> Array:
    """By how much a relative error in the equations grows in the unknowns. Infinite if the solution is not isolated."""
    errors = np.eye(*matrix.shape[1:]) * terms[:, None]
    with np.errstate(all="ignore"):
        if gauged:
            shifts = least_squares(matrix, errors, scale, terms)
            # A solution is not isolated if the pseudo-inverse fails to recover a change in all unknowns.
            missed = np.abs(least_squares(matrix, matrix @ scale[:, :, None], scale, terms)[:, :, 0] - scale)
            shifts[(missed > 0.5 * scale).any(axis=1)] = np.inf
        else:
            shifts = solve_scaled(matrix, errors, scale)
        shifts /= np.where(scale > 0, scale, 1)[:, :, None]
        return np.sqrt(np.einsum("pij,pij->pi", shifts, shifts).max(axis=1, initial=0))


def _assess(
    system: System, rows: Array, v: Array, evaluation: Evaluation, index: Array, part: Part, gauge: Gauge | None
) -> tuple[Array, Array, Array]:
    """For the points `index` of `evaluation`: their imbalance, its magnification, and the rounding error in it."""
    chosen = evaluation.take(index)
    (matrix, sides, _), turnover = _system(rows, v, chosen, part, gauge), _turnover(system, v, chosen, part)
    left = _imbalance(matrix, v, chosen, part, turnover)
    if gauge is not None:
        left = np.maximum(
            left, (np.abs(sides[:, len(part.unknowns) :, _STEP]) / (gauge.targets[rows] + LEAST_TERM)).max(axis=1)
        )
    terms = np.maximum(turnover, np.abs(chosen.by_factor[:, part.unknowns]))
    magnified = _magnification(matrix, np.abs(v[:, part.unknowns]), terms, gauge is not None)
    return left, magnified, ROUNDING + PANEL_ROUNDING * chosen.walked.panels


def newton(
    system: System, rows: Array, start: Array, part: Part, gauge: Gauge | None = None, factor: float = 1.0,
    attempts: int = ATTEMPTS,
) -> Solved:  # fmt: skip
    """Solve for the unknowns of `part`, from `start`. The others keep their values."""
    v, before, widths = start.copy(), start.copy(), system.blank_widths(len(rows))
    converged, last = np.ones(len(rows), bool), np.full(len(rows), np.inf)
    for tolerance in (FINE, EXACT) if system.walks else (EXACT,):
        active, uncertainty = converged.nonzero()[0], np.zeros(len(rows))
        converged[:] = False
        for attempt in range(attempts):
            if not active.size:
                break
            some, now, cached = rows[active], v.take(active, 0), widths.take(active, 0)
            evaluation = system.evaluate(some, now, tolerance, part, factor, lean=True, widths=cached)
            step = _solutions(system, some, now, evaluation, part, gauge)[:, :, _STEP]
            previous, before[active], widths[active] = before.take(active, 0), now, cached
            change = advance(now, part.unknowns, step, evaluation.residual, system.plan.totals)
            done = change < (NEARLY_CONVERGED if tolerance == FINE else CONVERGED)
            lost = np.isnan(change)
            if np.count_nonzero(lost):  # step back towards where the equations could be evaluated
                now[lost], before[active[lost]] = (v[active[lost]] + previous[lost]) / 2, previous[lost]
                lost &= (attempt == 0) | np.isnan(last[active]) & ((attempt + 1) % RETREATS == 0)
            stalled = (change > last[active] / 2) & (change < STALL) & ~done
            if np.count_nonzero(stalled):
                stalled &= imbalance(system, before[active], evaluation, part) < NOISE
                done |= stalled
            if tolerance == EXACT and done.any():
                index = done.nonzero()[0]
                points = active[index]
                left, magnified, rounding = _assess(
                    system, rows[points], before[points], evaluation, index, part, gauge
                )
                lost[index] = ~(left < UNBALANCED)
                done[index] = (left < BALANCED) | (left < TRUSTED / (1 + magnified))
                uncertainty[points] = np.maximum(change[index] * stalled[index], magnified * rounding)
            v[active], last[active], converged[active] = now, change, done & ~lost
            active = active[~(done | lost)]
    return Solved(v, converged, uncertainty, widths)
