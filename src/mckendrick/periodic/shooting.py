"""A fixed point of the period map on one level, by Newton's method, and the eigenvalues of its derivative.

A small state has its Jacobian written out. For a large one, GMRES and Arnoldi's method need only products with it.
Either comes from difference quotients, so any rate that the engines can follow will do.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..lowering.batch import Batch
from . import forcing
from .arnoldi import leading_subspace
from .maps import PeriodMap

DENSE = 40  # slots up to which a Jacobian costs less than a Krylov method; for a model without a clock it always does
TRACE = 1e-100  # the size against which an empty compartment is measured, so that it cannot disturb the others
MOST_ITERATIONS, MOST_HALVINGS = 25, 6
LONGEST_STEP = 2.0  # in the logarithm of a compartment's size
LONGEST_PERIOD_STEP = 0.2  # in the logarithm of the period, or as a share of the parameter's range
LOOSEST_SOLVE, TIGHTEST_SOLVE = 0.02, 1e-5  # relative residuals of GMRES; the latter is near its operator's noise
CENTRAL = 300  # nudges in the step of a precise product: a central difference bears it, and has so much less noise
KRYLOV = 60  # vectors in GMRES
SIZE_WEIGHT, PERIOD_WEIGHT = 0.1, 0.5  # of logarithms among the features, where the parameter's range counts 1


class Shot(NamedTuple):
    x: Array
    period: float
    values: Array  # of the parameters


class Plane(NamedTuple):
    """The condition ``normal @ features == offset``, in return for which the parameter is unknown."""

    normal: Array
    offset: float


class Problem(NamedTuple):
    """What is asked on every level. Arrays run over the compartments, in the order of the maps."""

    held: Array  # [population, compartment]: after each period these are scaled back to their
    targets: Array  # sizes, which takes away the neutral directions
    fixed: Array  # totals that are put back to their value in the shot
    phase: int | None = None  # a compartment that peaks just after t = 0; given if the period is unknown
    column: int = 0  # of the parameter that a plane frees
    width: float = 1.0  # of its range
    multiple: float = 0.0  # of the period of the rates, if that moves with the parameter
    lagged: bool = False  # whether the features need the sizes after half a period


class Chart:
    """Coordinates y around a state, in which sizes are logarithms: steps keep them positive, however deep a trough."""

    def __init__(self, period_map: PeriodMap, x: Array) -> None:
        self.map, self.centre, sizes = period_map, x, period_map.sums(x)
        self.empty = sizes == 0
        self.sizes = np.where(self.empty, TRACE, sizes)
        self.scale = period_map.spread(self.sizes / np.sqrt(period_map.slots))

    def logarithms(self, y: Array) -> Array:
        """Of each compartment's size over that at the centre."""
        return np.asarray(self.map.sums(y) / np.sqrt(self.map.slots) * ~self.empty)

    def state(self, y: Array) -> Array:
        change, spread = self.logarithms(y), self.map.spread
        return np.asarray((self.centre * spread(1 - change) + self.scale * y) * spread(np.exp(change)))

    def coordinates(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            ratio, spread = np.where(self.empty, 1, self.map.sums(x) / self.sizes), self.map.spread
            return np.asarray((x / spread(ratio) - self.centre * spread(1 - np.log(ratio))) / self.scale)


def features(problem: Problem, sizes: Array, halfway: Array, period: Array, value: Array) -> Array:
    """What tells cycles apart on any level: the sizes at t = 0, their excess over those `halfway`, and so on."""
    with np.errstate(all="ignore"):
        first, second = (np.log(np.where(x == 0, 1, x)) for x in (sizes, halfway))
        scalars = np.stack([PERIOD_WEIGHT * np.log(period), value / problem.width], axis=-1)
    return np.concatenate([SIZE_WEIGHT * first, SIZE_WEIGHT * (first - second), scalars], axis=-1)


class Equation:
    """The residual near one shot. The unknowns are y, the logarithm of a free period, and a free parameter."""

    def __init__(self, period_map: PeriodMap, problem: Problem, shot: Shot, plane: Plane | None = None) -> None:
        self.map, self.problem, self.shot, self.plane = period_map, problem, shot, plane
        self.chart, self.n, self.free = Chart(period_map, shot.x), period_map.size, problem.phase is not None
        if problem.multiple:
            self.shot = shot._replace(period=float(self.shots(np.zeros((1, self.n + 1)))[1][0]))
        self.noisy = False
        self.size = self.n + self.free + (plane is not None)
        self.dense = self.n <= DENSE or period_map.slots.max() == 1
        self.residual = self(np.zeros((1, self.size)))[0]
        self.norm = float(np.nan_to_num(np.linalg.norm(self.residual), nan=np.inf))

    def shots(self, z: Array) -> tuple[Array, Array, Array]:
        values = np.tile(self.shot.values, (len(z), 1))
        if self.plane:
            values[:, self.problem.column] += self.problem.width * z[:, -1]
        lengths = self.shot.period * np.exp(z[:, self.n] if self.free else np.zeros(len(z)))
        if self.problem.multiple:
            lengths = self.problem.multiple * forcing.periods(Batch(self.map.batch.model, values))
        return self.chart.state(z[:, : self.n]), lengths, values

    def __call__(self, z: Array) -> Array:
        problem, period_map = self.problem, self.map
        x, periods, values = self.shots(z)
        lagged = self.free or (problem.lagged and self.plane is not None)
        reached, later = period_map(x, periods, values, lagged)
        with np.errstate(all="ignore"):
            if len(problem.held):
                factors = problem.targets / (period_map.sums(reached) @ problem.held.T)
                reached *= period_map.spread(1 + (factors - 1) @ problem.held)
            if problem.fixed.any():
                reached = np.where(period_map.spread(problem.fixed), self.shot.x, reached)
            parts, sizes = [self.chart.coordinates(reached) - z[:, : self.n]], period_map.sums(x)
            if self.free:
                parts.append(np.log(later[:, problem.phase, :1] / sizes[:, problem.phase, None]))
            if self.plane:
                halfway = later[..., -1] if problem.lagged else sizes
                found = features(problem, sizes, halfway, periods, values[:, problem.column])
                parts.append((found @ self.plane.normal - self.plane.offset)[:, None] / SIZE_WEIGHT)
        return np.hstack(parts)

    def slopes(self, directions: Array) -> Array:
        """The derivative along each row, by central differences."""
        ahead, behind = np.split(self(self.map.nudge * np.vstack([directions, -directions])), 2)
        return np.asarray((ahead - behind) / (2 * self.map.nudge))

    def slope(self, direction: Array) -> Array:
        """The derivative along one direction, at half that price."""
        step = self.map.nudge / (np.linalg.norm(direction) or 1)
        return np.asarray((self(step * direction[None])[0] - self.residual) / step)

    def image(self, y: Array, precise: bool = False) -> Array:
        """The derivative of the period map, times `y`."""
        z = np.append(y, np.zeros(self.size - self.n))
        if precise:
            length = np.linalg.norm(z) / CENTRAL or 1
            return np.asarray(self.slopes(z[None] / length)[0, : self.n] * length + y)
        return np.asarray(self.slope(z)[: self.n] + y)

    def step(self, tolerance: float) -> Array:
        """Newton's step, good enough to bring the residual to the `tolerance` if the equation is linear enough."""
        if self.dense:
            moving = np.append(~self.map.spread(self.chart.empty), np.ones(self.size - self.n, bool))
            matrix, step = self.slopes(np.eye(self.size)[moving])[:, moving].T, np.zeros(self.size)
            usable = np.isfinite(matrix).all()
            step[moving] = np.linalg.lstsq(matrix, -self.residual[moving], rcond=1e-14)[0] if usable else np.nan
            return step
        from scipy.sparse.linalg import gmres

        def summed(z: Array) -> Array:
            """(1 + M + M² + ...) y, the start of the inverse of 1 - M, so that a step of GMRES spans many periods."""
            result, y = z.copy(), z[: self.n]
            for _ in range(self.map.power - 1):
                y = self.image(y)
                result[: self.n] += y
            return result

        rtol = min(max(self.norm, 0.3 * tolerance / self.norm, TIGHTEST_SOLVE), LOOSEST_SOLVE)
        operator = _operator(self.size, lambda z: self.slope(summed(z)))
        try:
            return summed(gmres(operator, -self.residual, rtol=rtol, restart=KRYLOV, maxiter=2)[0])
        except FloatingPointError:
            return np.full(self.size, np.nan)

    def moved(self, step: Array) -> Equation:
        x, periods, values = self.shots(step[None])
        return Equation(self.map, self.problem, Shot(x[0], float(periods[0]), values[0]), self.plane)

    def eigenpairs(self, noisy: bool = False) -> tuple[Array, Array]:
        """The largest eigenvalues of the period map's derivative, largest first, and their vectors as columns.

        That of a shift along a free cycle is moved from 1 to 0, as those of the held populations are. Where forward
        differences prove too `noisy`, as they may have on the level before, central ones are taken.
        """
        along = np.zeros(self.n)
        if self.free:
            along = self.slopes(np.eye(1, self.size, self.n))[0, : self.n]
            along /= np.linalg.norm(along)
        if self.dense:
            basis: Array = np.eye(self.n)
            images = self.slopes(np.eye(self.n, self.size))[:, : self.n].T + basis
            matrix = images - np.outer(along, along @ images)
        else:

            def image(y: Array, precise: bool = False) -> Array:
                result = self.image(y, precise)
                return np.asarray(result - along * (along @ result)) if self.free else result

            found = None if noisy else leading_subspace(image, self.n, self.map.power)
            self.noisy = found is None
            found = found or leading_subspace(partial(image, precise=True), self.n, self.map.power)
            basis, matrix = found or (along, np.full(1, np.nan))
        if not np.isfinite(matrix).all():
            raise SolverError("a cycle was found, but not its multipliers")
        values, vectors = np.linalg.eig(matrix)
        order = np.lexsort((-values.imag, -np.abs(values)))
        return values[order].astype(complex), basis @ vectors[:, order]


def _operator(size: int, product: Callable[[Array], Array]) -> object:
    """It raises FloatingPointError if a run fails."""
    from scipy.sparse.linalg import LinearOperator

    def checked(y: Array) -> Array:
        if not np.isfinite(result := product(y.ravel())).all():
            raise FloatingPointError
        return result

    return LinearOperator((size, size), checked, dtype=float)


def newton(
    period_map: PeriodMap, problem: Problem, shot: Shot, plane: Plane | None, tolerance: float
) -> Equation | None:
    """The equation at a solution near `shot`, or None if none is reached."""
    equation = Equation(period_map, problem, shot, plane)
    for iteration in range(MOST_ITERATIONS):
        if not np.isfinite(equation.norm):
            return None
        converged = equation.norm <= tolerance
        if converged and (iteration or not equation.dense or not equation.norm):
            return equation
        step, n = equation.step(tolerance), equation.n
        if not np.isfinite(step).all():
            return None
        lengths = (
            np.abs(equation.chart.logarithms(step[:n])).max() / LONGEST_STEP,
            *np.abs(step[n:]) / LONGEST_PERIOD_STEP,
        )
        for share in 0.5 ** np.arange(1 if converged else MOST_HALVINGS) / max(1, *lengths):
            trial = equation.moved(share * step)
            if trial.norm < (1 - share / 10) * equation.norm:
                equation = trial
                break
        else:
            return equation if converged else None
    return None
