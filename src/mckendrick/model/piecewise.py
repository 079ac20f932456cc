"""Piecewise polynomials: the one form in which tables, callables and age profiles reach the kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ..arrays import Array
from ..caching import cached_property
from ..errors import ModelError
from ..kernels.cells import integrate_pieces
from ..kernels.steady import solve_scaled

TERMS = 14  # Chebyshev coefficients in a fitted piece
TOLERANCE = 1e-13
MOST_PIECES = 40_000
MOST_BUMPS = 256
CHECKS = 40_000  # ages at which a fit is compared with its function: about one for each day of a life
NUDGE = 4e-15  # a sample this far inside a piece, relative to its age, is on the right side of a jump at its edge


class Piecewise:
    """Row k of `coefficients` is the Chebyshev series on ``edges[k:k + 2]``.

    The last edge is infinite and the last piece constant. The first piece's start value holds to its left.
    `jumps` are the edges where the function is not smooth; `landmarks` mark its narrow features.
    """

    def __init__(self, edges: ArrayLike, coefficients: ArrayLike, jumps: ArrayLike = (), landmarks: ArrayLike = ()):
        self.edges = np.append(np.asarray(edges, dtype=float), np.inf)
        self.coefficients = np.ascontiguousarray(coefficients, dtype=float)
        self.jumps = np.asarray(jumps, dtype=float)
        self.landmarks = np.asarray(landmarks, dtype=float)

    @classmethod
    def through(cls, edges: Array, nodes: Array, values: Array, beyond: float, jumps: ArrayLike = ()) -> Piecewise:
        """The interpolant of ``values[piece, node]`` at `nodes` in [-1, 1], with the value `beyond` after the last."""
        series = values @ _to_series(tuple(nodes))
        last = np.zeros((1, len(nodes)))
        last[0, 0] = beyond
        return cls(edges, np.vstack([series, last]), jumps)

    def __call__(self, x: ArrayLike) -> Array:
        x = np.maximum(x, self.edges[0])
        piece = np.minimum(np.searchsorted(self.edges, x, side="right"), len(self.coefficients)) - 1
        if self.coefficients.shape[1] == 1:
            return self.coefficients[piece, 0]
        low, high = self.edges[piece], self.edges[piece + 1]
        series = np.moveaxis(self.coefficients[piece], -1, 0)
        return chebyshev.chebval(2 * (x - low) / (high - low) - 1, series, tensor=False)

    @cached_property
    def _antiderivatives(self) -> Array:
        """[finite piece, term]: the series of the integral from the piece's left end."""
        series = chebyshev.chebint(self.coefficients[:-1], lbnd=-1, axis=1)
        return np.ascontiguousarray(series * np.diff(self.edges[:-1])[:, None] / 2)

    def integrals(self, edges: Array, slack: float = 0.0) -> Array:
        """The integral between each pair of neighbouring `edges`. One within `slack` of a break is on it."""
        beyond = self.coefficients[-1, 0]
        return integrate_pieces(
            self.edges[:-1], self._antiderivatives, beyond, np.ascontiguousarray(edges, float), slack
        )


@cache
def _to_series(nodes: tuple[float, ...]) -> Array:
    """Not by LAPACK, whose last bits may depend on how many threads it had when this was first called."""
    matrix = chebyshev.chebvander(nodes, len(nodes) - 1)[None]
    return solve_scaled(matrix, np.eye(len(nodes))[None], np.ones((1, len(nodes))))[0].T


def vectorised(function: Callable[..., ArrayLike], place: str) -> Callable[[Array], Array]:
    """A user's function of one age or of an array of ages, as a function of arrays."""

    def one(age: float) -> float:
        try:
            return float(function(age))  # type: ignore[arg-type]
        except (OverflowError, ZeroDivisionError):
            return np.inf
        except Exception as problem:
            raise ModelError(f"{place}: the function failed at age {round(age, 12):g}: {problem!r}") from problem

    def many(ages: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(function(ages.flatten())).astype(float, casting="same_kind").reshape(ages.shape)
            except Exception:  # written for one number at a time
                values = np.array([one(age) for age in ages.ravel().tolist()]).reshape(ages.shape)
        return values

    return many


def fit(function: Callable[[Array], Array], end: float, place: str, known: ArrayLike = ()) -> Piecewise:
    """`function` on [0, end] to near rounding error, with its jumps and kinks found by bisection.

    `known` are ages that deserve an edge. On an unbounded clock the fit stops where the function overflows or
    can no longer be resolved, and is NaN from there on.
    """
    start = np.linspace(0, end, 129) if np.isfinite(end) else np.append(0, 2 ** np.arange(-6, 40, 1 / 8))
    known = np.asarray(known, dtype=float)
    start = np.union1d(start, known[(known > 0) & (known < end)])
    edges, values = _bisect(function, start, np.isfinite(end), place)
    if (missed := _missed(function, edges, values, np.isfinite(end))).size:
        start = np.union1d(start, missed)
        edges, values = _bisect(function, start, np.isfinite(end), place)
    rough = _rough_points(edges, values)
    if rough.size:
        near = np.abs(start[:, None] - rough).min(axis=1) < 1e-9 * start
        near[-1] = False
        edges, values = _bisect(function, np.union1d(start[~near], rough), np.isfinite(end), place)
    _settle_pole(edges, values, place)
    result = Piecewise.through(edges, NODES, values, values[-1, -1] if np.isfinite(end) else np.nan, rough)
    steepness = np.ptp(values, axis=1) / np.diff(edges)
    steepness[edges[:-1] < 1e-6 * min(end, 1)] = 0
    peak = np.unravel_index(np.abs(values).argmax(), values.shape)
    ages = edges[peak[0]] + (edges[peak[0] + 1] - edges[peak[0]]) * (1 + NODES[peak[1]]) / 2
    marks = [edges[steepness.argmax()], ages, *_bumps(edges, values, end)]
    result.landmarks = np.array([age for age in marks if age < edges[-1] / (1 if np.isfinite(end) else 4)])
    return result


NODES = -np.cos(np.pi * np.arange(TERMS) / (TERMS - 1))


def _bisect(function: Callable[[Array], Array], start: Array, bounded: bool, place: str) -> tuple[Array, Array]:
    low, high, oldest = start[:-1], start[1:], start[-1]
    done: list[tuple[Array, Array]] = []
    scale = None
    while low.size:
        ages = low[:, None] + (high - low)[:, None] * (1 + NODES) / 2
        ages[:, 0] += NUDGE * low + 1e-30 * high
        ages[:, -1] -= NUDGE * high
        values = function(ages)
        broken = ~np.isfinite(values).all(axis=1)
        if broken.any():
            first = ages[~np.isfinite(values)].min()
            if bounded or first < 64:
                raise ModelError(f"{place} is not finite at age {first:.6g}")
            oldest = min(oldest, low[broken].min())
            values[broken] = 0
        size = np.abs(values).max(axis=1)
        if scale is None:  # errors count against the largest value nearby, so that overflow far out hides nothing
            typical = np.abs(values[:, 1:-1]).max(axis=1)
            ahead = np.minimum(np.arange(len(low)) + (len(low) if bounded else 8), len(low) - 1)
            scale = np.maximum.accumulate(np.where(low < oldest, typical, 0))[ahead]
        tail = np.abs(values @ _to_series(tuple(NODES))[:, -3:]).max(axis=1)
        rounding = 8 * NUDGE * high / (high - low) * np.ptp(values, axis=1)  # of the ages themselves
        allowed = TOLERANCE * np.maximum(size, scale) + np.minimum(rounding, 1e-9 * size)
        good = (tail <= allowed) | (high - low <= 8 * NUDGE * high + 1e-24 * start[1])
        done.append((low[good], values[good]))
        split = ~good & (low < oldest)
        if sum(len(part[0]) for part in done) + 2 * split.sum() > MOST_PIECES:
            trouble = np.median(low[split])
            if bounded or trouble < 64:
                advice = "Give tabulated values as Bands, and a rate that is infinite at some age as an expression"
                raise ModelError(f"{place} is too rough to integrate accurately near age {trouble:.4g}. {advice}.")
            oldest = start[np.searchsorted(start, trouble) - 1]
            done = [(lows[lows < oldest], rows[lows < oldest]) for lows, rows in done]
            split &= low < oldest
        middle = (low + high)[split] / 2
        low, high, scale = np.append(low[split], middle), np.append(middle, high[split]), np.tile(scale[split], 2)
    lows, rows = (np.concatenate(parts) for parts in zip(*done, strict=True))
    order = np.argsort(lows)
    order = order[lows[order] < oldest]
    return np.append(lows[order], oldest), rows[order]


def _settle_pole(edges: Array, values: Array, place: str) -> None:
    """Bisection stops short of a pole at age 0. The first piece gets the mean of the power law that the second has."""
    if edges[1] < 1e-20 * edges[-1] and abs(values[0, 0]) > 1.1 * abs(values[1, 0]) > 1.1 * abs(values[1, -1]) > 0:
        power = np.log(abs(values[1, 0] / values[1, -1])) / np.log(edges[2] / edges[1])
        if power > 0.99:
            raise ModelError(f"{place} rises so steeply towards age 0 that its integral is infinite")
        values[0] = values[1, 0] / (1 - power)


def _nearby_size(edges: Array, values: Array) -> Array:
    """For each piece, the largest value up to twice its age."""
    ahead = np.minimum(np.searchsorted(edges, 2 * edges[1:]), len(values) - 1)
    return np.maximum.accumulate(np.abs(values).max(axis=1))[ahead]


def _missed(function: Callable[[Array], Array], edges: Array, values: Array, bounded: bool) -> Array:
    """An age in each narrow feature that lies between the nodes of the fit, as far as dense sampling shows."""
    shares = (np.arange(CHECKS) + 0.382) / CHECKS
    ages = edges[-1] * shares if bounded else 2 ** (21 * shares - 5)
    ages = ages[ages < edges[-1]]
    error = np.abs(function(ages) - Piecewise.through(edges, NODES, values, 0.0)(ages))
    wrong = error > 1e-9 * _nearby_size(edges, values)[np.searchsorted(edges, ages, side="right") - 1] + 1e-300
    return ages[wrong & _peaks(error)]


def _peaks(values: Array) -> Array:
    padded = np.concatenate([[0], values, [0]])
    return (values > padded[:-2]) & (values >= padded[2:])


def _bumps(edges: Array, values: Array, end: float) -> Array:
    """The middles of the pieces that are wigglier than their neighbours, on a scale that quadrature could step over."""
    wiggle = np.abs(values @ _to_series(tuple(NODES))[:, 6:8]).sum(axis=1)
    wiggle[wiggle < 1e-9 * _nearby_size(edges, values)] = 0
    width = np.diff(edges)
    wiggle[(width < 1e-7 * edges[1:]) | (edges[:-1] < 1e-6 * min(end, 1))] = 0
    strength = np.where(wiggle > 0, wiggle ** (1 / 6) / width, 0)
    return (edges[:-1] + width / 2)[_peaks(strength)][:MOST_BUMPS]


def _rough_points(edges: Array, values: Array) -> Array:
    """Where bisection closed in on a point, or neighbouring pieces disagree in value or slope."""
    width = np.diff(edges)
    tiny = np.flatnonzero(width < 1e-7 * edges[:-1])
    runs = np.split(tiny, np.flatnonzero(np.diff(edges[tiny]) > 1e-6 * edges[tiny[1:]]) + 1) if tiny.size else []
    points = []
    for run in runs:
        k = run[width[run].argmin()]
        candidates = (round(float(edges[k]), digits) for digits in range(17))
        points.append(next((x for x in candidates if abs(x - edges[k]) <= 3 * width[k]), edges[k]))
    series = values @ _to_series(tuple(NODES))
    order = np.arange(TERMS)
    left, right = series @ (order**2 * -((-1.0) ** order)) * 2 / width, series @ order**2 * 2 / width
    size = _nearby_size(edges, values)[:-1]
    narrow = np.minimum(width[1:], width[:-1])
    mismatch = np.abs(values[1:, 0] - values[:-1, -1]) + 1e-2 * narrow * np.abs(left[1:] - right[:-1])
    on_edges = edges[1:-1][(mismatch > 1e-8 * size) & (narrow > 1e-7 * edges[1:-1]) & (edges[1:-1] > 1e-9)]
    return np.union1d(points, on_edges)
