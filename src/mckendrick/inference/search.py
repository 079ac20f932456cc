"""The maximum of a likelihood within bounds, by SciPy's SLSQP, and the curvature there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .likelihood import Likelihood

TRIED = 16  # scattered points for each parameter, of which the best is the first guess
SEARCHES = 4  # each from where the last ended, with its scales, until the gain that is left is below
GAIN = 1e-6  # this much log-likelihood: about a thousandth of a standard error
TOLERANCE = 1e-7  # for SLSQP, on the change of the log-likelihood
ITERATIONS = 200
FIRST_STRIDE = 0.25  # of a range: the longest first step of a search
CURVATURE_STEP = 1e-4  # of each range
WEAK_STEP = 1e-2  # in its place where the standard error exceeds the range: so little curvature may be rounding
AT_BOUND = 1e-7  # of each range
LARGEST_POWER = 700  # of e, that a float holds
NOISES = 30  # a curvature must exceed its rounding, which the two steps show, by this factor
FLAT = 1e-3  # a curvature across the whole range that tells nothing: a standard error of thirty ranges
SINGULAR = 1e-6  # an eigenvalue of the curvature scaled to a unit diagonal; or this many times its asymmetry:
ASYMMETRIES = 10
INVOLVED = 0.01  # the weight of a parameter in a flat direction from which it counts as undetermined


class Box:
    """Coordinates in which each range is 1 long, logarithmic if it is positive. An open one has the size of `guess`."""

    def __init__(self, bounds: Array, guess: Array) -> None:
        self.bounds, self.log = bounds, bounds[:, 0] > 0
        self.origin, self.length = np.zeros(len(guess)), np.ones(len(guess))
        (low, high), middle = self.inward(bounds.T), self.inward(guess)
        self.closed = np.isfinite(high - low)
        self.origin = np.where(self.closed, low, middle)
        self.length = np.where(self.closed, high - low, np.where(self.log | (middle == 0), 1, np.abs(middle)))
        self.low, self.high = self.inward(bounds.T)

    def inward(self, x: Array) -> Array:
        return (np.log(x, out=x.copy(), where=self.log) - self.origin) / self.length

    def outward(self, u: Array) -> Array:
        z = self.origin + self.length * u
        x = np.exp(np.minimum(z, LARGEST_POWER), out=z, where=self.log)
        return np.where(u <= self.low, self.bounds[:, 0], np.where(u >= self.high, self.bounds[:, 1], x))

    def stretch(self, x: Array) -> Array:
        """The derivative of `outward`, where that gives `x`."""
        return self.length * np.where(self.log, x, 1)


class Maximum(NamedTuple):
    x: Array
    value: float
    covariance: Array  # NaN for a parameter on a bound or undetermined
    on_bound: Array
    undetermined: Array
    gain: float  # what Newton's method expects that could still be gained; infinite if this is no maximum

    @property
    def converged(self) -> bool:
        return self.gain <= GAIN


def first_guess(likelihood: Likelihood, box: Box, guess: Array, scattered: Array) -> Array:
    """The best of `guess` and some points that differ from it in the parameters of the mask `scattered`."""
    scattered = scattered & box.closed
    shares = np.random.default_rng(0).random((TRIED * scattered.sum(), len(guess)))
    points = np.vstack([guess, np.where(scattered, box.outward(shares), guess)])
    return points[likelihood(points).argmax()]


class Search:
    """Over the parameters in the mask `free`. The others keep their values in `x`."""

    def __init__(self, likelihood: Likelihood, box: Box, x: Array, free: Array) -> None:
        self.likelihood, self.box, self.free, self._held = likelihood, box, free, x
        self.u = box.inward(np.clip(x, *box.bounds.T))  # a profile may hold a parameter outside its bounds
        first, stretch = likelihood._slopes(x), box.stretch(x)
        self.value, self.gradient = first.value, first.gradients[0] * stretch
        self._information = first.information() * stretch**2

    def _x(self, u: Array) -> Array:
        return np.where(self.free, self.box.outward(u), self._held)

    def _at(self, u: Array) -> tuple[float, Array]:
        value, (gradient,), *_ = self.likelihood._slopes(x := self._x(u))
        return value, gradient * self.box.stretch(x)

    def run(self) -> Maximum:
        scales = (
            np.fmax(np.nan_to_num(self._information, posinf=0), np.fmax(np.abs(self.gradient), 1) / FIRST_STRIDE)
            ** -0.5
        )
        for _ in range(SEARCHES):
            before = self.value
            if self.free.any() and np.isfinite(self.gradient[self.free]).all():
                self._climb(scales[self.free])
            found, diagonal = self._examine()
            if found.converged or not self.value > before:
                break
            scales = np.where(diagonal > 1, np.abs(diagonal), 1) ** -0.5
        return found

    def _climb(self, scales: Array) -> None:
        """Move to the best point that SLSQP sees. It starts from a curvature of 1 in steps of `scales`."""
        from scipy.optimize import minimize

        start, first, free = self.u, (self.value, self.gradient), self.free
        low, high = self.box.low[free], self.box.high[free]

        def loss(steps: Array) -> tuple[float, Array]:
            u = start.copy()
            u[free] += scales * steps
            u[free] = np.where(u[free] < low + AT_BOUND, low, np.where(u[free] > high - AT_BOUND, high, u[free]))
            value, gradient = self._at(u) if steps.any() else first
            if not (np.isfinite(value) and np.isfinite(gradient[free]).all()):
                return 1 + abs(first[0]), np.zeros(len(steps))  # far worse than the start, so the step is shortened
            if value >= self.value:
                self.u, self.value, self.gradient = u, value, gradient
            return first[0] - value, -scales * gradient[free]

        bounds = np.column_stack([low - start[free], high - start[free]]) / scales[:, None]
        options = {"ftol": TOLERANCE, "maxiter": ITERATIONS}
        minimize(loss, np.zeros(free.sum()), jac=True, method="SLSQP", bounds=bounds, options=options)

    def _curvature(self, index: Array, step: float) -> Array:
        """These rows of the negative Hessian, from gradients that share the meshes of the present point."""
        box, count = self.box, len(self.u)
        if not index.size:
            return np.empty((0, count))
        ends = np.clip(self.u + step * np.multiply.outer([-1, 1], np.eye(count)[index]), box.low, box.high)
        around = self._x(ends)
        slopes = self.likelihood._slopes(self._x(self.u), around.reshape(-1, count)).gradients.reshape(ends.shape)
        lower, upper = slopes * box.stretch(around)
        return np.asarray((lower - upper) / (ends[1] - ends[0])[:, index].diagonal()[:, None])

    def _examine(self) -> tuple[Maximum, Array]:
        """What the gradient and the curvature say about the present point; and the diagonal of the curvature."""
        box, u, gradient, x, count = self.box, self.u, self.gradient, self._x(self.u), len(self.u)
        on_bound = self.free & (((u <= box.low) & (gradient <= 0)) | ((u >= box.high) & (gradient >= 0)))
        inner, curvature = np.flatnonzero(self.free & ~on_bound), np.zeros((count, count))
        curvature[inner] = self._curvature(inner, CURVATURE_STEP)
        weak = inner[np.abs(curvature.diagonal()[inner]) < 1]
        rough, curvature[weak] = curvature[weak, weak], self._curvature(weak, WEAK_STEP)
        flat_below = np.full(count, FLAT)
        flat_below[weak] += np.abs(rough - curvature[weak, weak]) * (NOISES * CURVATURE_STEP / WEAK_STEP)
        covariance, undetermined, diagonal = (
            np.full((count, count), np.nan),
            np.zeros(count, bool),
            curvature.diagonal(),
        )
        if not np.isfinite([self.value, *gradient[inner], *curvature[np.ix_(inner, inner)].ravel()]).all():
            return Maximum(x, self.value, covariance, on_bound, undetermined, np.inf), diagonal
        curved = np.abs(diagonal[inner]) >= flat_below[inner]
        flat, inner = inner[~curved], inner[curved]
        scale = np.abs(diagonal[inner]) ** -0.5
        scaled = curvature[np.ix_(inner, inner)] * np.outer(scale, scale)
        eigenvalues, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        least = max(SINGULAR, ASYMMETRIES * np.abs(scaled - scaled.T).max(initial=0))
        gain = 0.5 * ((scale * gradient[inner]) @ vectors) ** 2 @ (1 / np.maximum(eigenvalues, least))
        gain += 0.5 * (gradient[flat] ** 2 / flat_below[flat]).sum()
        firm, directions = eigenvalues > least, (scale * box.stretch(x)[inner])[:, None] * vectors
        covariance[np.ix_(inner, inner)] = directions[:, firm] / eigenvalues[firm] @ directions[:, firm].T
        undetermined[flat], undetermined[inner] = True, (np.abs(vectors[:, ~firm]) > INVOLVED).any(axis=1)
        covariance[undetermined] = covariance[:, undetermined] = np.nan
        saddle = (eigenvalues < -max(least, INVOLVED)).any()
        return Maximum(x, self.value, covariance, on_bound, undetermined, np.inf if saddle else float(gain)), diagonal
