"""The gradient of a log-likelihood, by differences of points that share their mesh (see trajectory/pairs.py)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import McKendrickError
from ..lowering.batch import Batch
from ..trajectory.pairs import RESOLUTION
from .evidence import Evidence, Expected

PROMISED = 1e-4
# Steps are relative to the parameter. One that changes the results by L times its own size leaves the error
# (L*step)**2/6 in a central difference, and L*step/2 in a one-sided one.
STEP = 2.0**-15
ONE_SIDED = 1 / 64  # of a step
ZERO_SCALE = 1e-6  # stands for the size of a parameter that is 0
# A parameter may be near 0 by chance, or hardly matter. Its step then grows until the change stands out from the noise,
WIDEST, MARGIN, FASTEST_GROWTH = 1e-3, 4, 1e4  # up to this share of its size or of 1, by this margin, in such factors.
ROUNDS = 8


class Slopes(NamedTuple):
    value: float  # at the centre; -inf if that cannot be solved
    gradients: Array  # [point, parameter]
    noise: Array  # of each derivative, relative to it, as far as it comes from separate meshes
    failure: McKendrickError | None
    information: Callable[[], Array]  # the diagonal of Fisher's, which tells the scales of the parameters


def slopes(evidence: Evidence, batch_at: Callable[[Array], Batch], centre: Array, points: Array) -> Slopes:
    """At `points` [point, parameter] close to a `centre`, all on its meshes. `batch_at` makes a batch of such rows."""
    x, pairs = points.ravel(), np.arange(points.size)
    place = 1 + pairs, slice(None), pairs % len(centre)  # in [pair, side, parameter], of what each pair varies
    rows = np.concatenate([centre[None], points.repeat(len(centre), axis=0)])[:, None].repeat(2, axis=1)
    steps = STEP * np.where(x == 0, ZERO_SCALE, np.abs(x))
    sides = np.array([[-1.0, 1.0]]).repeat(len(x), axis=0)  # in steps; 0 where that side cannot be solved
    for _ in range(ROUNDS):
        with np.errstate(invalid="ignore"):
            rows[place] = ends = x[:, None] + sides * steps[:, None]
        batch = batch_at(rows.reshape(-1, len(centre)))
        expected = evidence.expected(batch, paired=True)
        values = evidence.log_likelihood(batch, expected).reshape(-1, 2)
        if not np.isfinite(values[0, 0]):
            nothing = np.full(points.shape, np.nan)
            return Slopes(-np.inf, nothing, nothing, batch.failures.get(0), nothing.ravel)
        with np.errstate(all="ignore"):
            change, noise = _changes(expected), expected.noise[2::2] + expected.noise[3::2]
            lacking = np.maximum(RESOLUTION, noise / PROMISED) / change
            gradient = (values[1:, 1] - values[1:, 0]) / (ends[:, 1] - ends[:, 0])
        solved = np.isfinite(gradient)
        if (solved & (lacking <= 1)).all():
            break
        # A point whose partner was refused has not been solved, and says nothing about its own side.
        refused, widest = ~batch.alive[2:].reshape(-1, 2), WIDEST * np.maximum(np.abs(x), 1)
        lost = np.where(refused.any(axis=1, keepdims=True), refused, ~np.isfinite(values[1:]))
        turn, widen = (lost.sum(axis=1) == 1) & sides.all(axis=1), solved & (lacking > 1) & (steps < widest)
        if not (turn.any() or widen.any()):
            break
        sides[turn], steps[turn] = np.where(lost[turn], 0, sides[turn]), steps[turn] * ONE_SIDED
        steps[widen] = np.minimum(steps * np.minimum(MARGIN * lacking, FASTEST_GROWTH), widest)[widen]
    gradient, noise = np.where(solved, gradient, np.nan), noise / np.where(change > 0, change, np.inf)
    return Slopes(
        float(values[0, 0]),
        gradient.reshape(points.shape),
        noise.reshape(points.shape),
        None,
        lambda: evidence.information(expected) / (ends[:, 1] - ends[:, 0]) ** 2,
    )


def _changes(expected: Expected) -> Array:
    """For each pair after the first, the largest difference in anything expected, relative to its peak."""
    shares = [np.abs(x[3::2] - x[2::2]).max(axis=2) / np.abs(x[0]).max(axis=1) for x in expected.values]
    return np.fmax.reduce(np.concatenate(shares, axis=1), axis=1, initial=0)
