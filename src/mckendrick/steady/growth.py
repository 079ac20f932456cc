"""The real growth rate of a linearisation in which nobody has a negative effect on anybody.

Write the characteristic equation as det(1 - K(λ)) = 0. For real λ the matrix K is non-negative and falls with λ, so the
rightmost root is where its Perron root passes 1. That is bracketed, and found by regula falsi with the modification of
Anderson and Björck. SciPy's root finders do not serve: each step here is one walk for a whole batch, and the function
is infinite to the left of an unknown λ.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from .plan import Part
from .system import EXACT, System

EXPANSION, OFFSET = 4, 0.01  # an open end of the bracket moves from x to EXPANSION*x ± OFFSET, so that it can leave 0
APPROACH = 8  # the factor by which a step closes in on the essential bound, where the function has no value
ON_ROOT = 1e-13  # a logarithm of the Perron root that is zero to rounding
BRACKETED = 1e-11  # the relative width of a bracket that is done
FARTHEST = 1e30  # a bracket beyond this will not close
MOST_STEPS = 200


def eigenvalues(matrices: Array) -> Array:
    """As `numpy.linalg.eigvals`, with NaN for a matrix that is not finite."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    if matrices.shape[1] == 1:
        return np.where(finite[:, None], matrices[:, 0], np.nan + 0j)
    result = np.full(matrices.shape[:2], np.nan, complex)
    result[finite] = np.linalg.eigvals(matrices[finite])
    return result


def loop_matrix(jacobian: Array, totals: int, shifts: Array) -> Array:
    """K, such that the characteristic equation is det(1 - K) = 0: what each unknown passes on to each other."""
    own = np.arange(jacobian.shape[1])
    loops = jacobian.astype(np.result_type(jacobian, shifts))
    with np.errstate(all="ignore"):
        loops[:, :totals] /= (shifts[:, None] - jacobian[:, own[:totals], own[:totals]])[:, :, None]
    loops[:, own, own] = np.where(own < totals, 0, loops[:, own, own] + 1)
    return loops


def perron_root(jacobian: Array, totals: int, shifts: Array) -> Array:
    """The Perron root of K at real `shifts`; infinite where the shift is no faster than some total's own growth."""
    root = eigenvalues(loop_matrix(jacobian.real, totals, shifts)).real.max(axis=1, initial=0)
    own = np.diagonal(jacobian.real, axis1=1, axis2=2)[:, :totals]
    return np.where(np.isnan(root) | (own >= shifts[:, None]).any(axis=1), np.inf, root)


def without_drives(jacobian: Array, totals: int) -> Array:
    """The Jacobian of the totals alone, where the drives follow them without delay."""
    if jacobian.shape[1] == totals:
        return jacobian
    drives = np.linalg.solve(jacobian[:, totals:, totals:], jacobian[:, totals:, :totals])
    return jacobian[:, :totals, :totals] - jacobian[:, :totals, totals:] @ drives


def growth_rates(system: System, rows: Array, v: Array, part: Part) -> Array:
    """The rightmost point of the spectrum: where the Perron root falls through 1, or the essential bound."""
    if not rows.size:
        return np.empty(0)
    floor = system.essential_bound(rows, v, part.members)
    if not part.has_memory:
        matrix = without_drives(system.characteristic(rows, v, part, None, EXACT), part.totals)
        return np.maximum(eigenvalues(matrix).real.max(axis=1, initial=-np.inf), floor)

    def excess(index: Array, shifts: Array) -> Array:
        jacobian = system.characteristic(rows[index], v[index], part, shifts, EXACT)
        with np.errstate(divide="ignore"):
            return np.log(perron_root(jacobian, part.totals, shifts))

    # The excess falls with the shift, and is infinite where the linearisation has no meaning.
    count = len(rows)
    low, high = floor.copy(), np.full(count, np.inf)
    at_low, at_high, moved = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count)
    active = np.arange(count)
    shifts = np.where(floor < 0, 0.0, 2 * floor + OFFSET)
    for _ in range(MOST_STEPS):
        value = excess(active, shifts)
        side = np.where(value > 0, 1, -1)
        left, right = active[side > 0], active[side < 0]
        with np.errstate(all="ignore"):  # the value at an end that stays twice is shrunk, so that it does not stick
            shrink = 1 - value / np.where(side > 0, at_low[active], at_high[active])
            shrink = np.where(moved[active] == side, np.where(shrink > 0, shrink, 0.5), 1)
            at_high[left], at_low[right] = at_high[left] * shrink[side > 0], at_low[right] * shrink[side < 0]
            low[left], at_low[left], moved[active] = shifts[side > 0], value[side > 0], side
            high[right], at_high[right] = shifts[side < 0], value[side < 0]
            exact = active[np.abs(value) < ON_ROOT]
            low[exact] = high[exact] = shifts[np.abs(value) < ON_ROOT]
            at_high[exact] = 0
            active = active[~(high[active] - low[active] <= BRACKETED * np.abs(high[active])) | np.isinf(high[active])]
            active = active[(np.abs(low[active]) < FARTHEST) | (np.abs(high[active]) < FARTHEST)]
            if not active.size:
                break
            a, b, p, q = low[active], high[active], at_low[active], at_high[active]
            shifts = np.where(np.isfinite(p - q), a + (b - a) * p / (p - q), (a + b) / 2)
            shifts = np.where(a == floor[active], np.maximum(a + (b - a) / APPROACH, EXPANSION * b - OFFSET), shifts)
            shifts = np.where(
                np.isinf(a), EXPANSION * b - OFFSET, np.where(np.isinf(b), EXPANSION * a + OFFSET, shifts)
            )
    system.batch.fail(rows[np.isinf(high)], SolverError("the growth rate could not be bracketed"))
    system.batch.fail(rows[active], SolverError("the search for the growth rate did not converge"))
    # With no loop at all, a bounded clock empties in finite time: the bracket has only found where numbers overflow.
    empty = np.isneginf(at_high) & np.isneginf(floor) & (part.totals == 0)
    return np.where(empty, -np.inf, np.where(low == floor, floor, high))
