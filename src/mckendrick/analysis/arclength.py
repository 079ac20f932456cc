"""Pseudo-arclength continuation of a steady state in one parameter.

A point is z = (unknowns, parameter). Lengths count each unknown against the largest size that it has had on the branch,
and the parameter against its range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..model.model import Model
from ..solve.batch import Batch
from ..solve.newton import Gauge, newton_step
from ..solve.system import EXACT, System

LONGEST, SHORTEST = 0.03, 1e-13  # steps
MOST_STEPS = 3000
STRAIGHT = 0.97  # the least cosine between successive tangents
_PAIR = np.arange(2)


class Point(NamedTuple):
    z: Array
    tangent: Array
    sizes: Array  # of the compartments


class Path(NamedTuple):
    points: list[Point]
    ending: str  # "range", "extinct", "loop", or what went wrong


class Curve:
    """The steady states of `model` as its parameter `column` moves within `bounds`. `gauge` has one row of targets."""

    def __init__(self, model: Model, column: int, bounds: tuple[float, float], gauge: Gauge | None) -> None:
        self.model, self.column, self.bounds = model, column, bounds
        self.gauge = gauge and Gauge(gauge.which, gauge.targets[[0, 0]])
        self.width = bounds[1] - bounds[0]
        self.scale = np.zeros(0)

    def system(self, parameters: Array) -> System:
        return System(Batch.varying(self.model, [self.column], parameters[:, None], check=False))

    def covector(self, direction: Array) -> Array:
        """What gives the length of a vector along `direction`, by a plain product."""
        scaled = np.divide(direction, self.scale, out=np.zeros_like(direction), where=self.scale > 0)
        return np.divide(scaled, self.scale * np.linalg.norm(scaled), out=np.zeros_like(scaled), where=scaled != 0)

    def correct(self, guess: Array, normal: Array) -> Point | None:
        """The point of the curve with ``normal @ (z - guess) == 0``. Its tangent has ``normal @ tangent == 1``."""
        z, last = guess.copy(), np.inf
        for _ in range(9):
            nudge = 1e-7 * max(abs(z[-1]), 1e-3 * self.width) * (1 if 2 * z[-1] < sum(self.bounds) else -1)
            system, v = self.system(z[-1] + np.array([0, nudge])), np.tile(z[:-1], (2, 1))
            plan = system.plan
            part = plan.part(plan.everyone, self.gauge is not None)
            evaluation = system.evaluate(_PAIR, v, EXACT, part, lean=True)
            places, units = np.append(part.unknowns, -1), np.append(np.ones(len(part.unknowns)), self.width)
            with np.errstate(all="ignore"):
                column = np.diff(evaluation.values[:, : plan.rows], axis=0)[0] * (self.width / nudge)
                border = (np.array([x, x]) for x in (column, normal[places] * units, [normal @ (guess - z), 1]))
                solution = newton_step(system, _PAIR, v, evaluation, part, self.gauge, *border)[0]
                step, tangent = np.zeros((2, len(z)))
                step[places], tangent[places] = solution.T * units
                z += step
                change = np.max(np.abs(step) / (np.abs(z) + 1e-7 * self.scale + 1e-300))
            if change < 1e-7:
                final = self.system(z[-1:])
                evaluation = final.evaluate(_PAIR[:1], z[None, :-1])
                balanced = np.abs(evaluation.residual[0, plan.totals :]) <= 1e-6 * self.scale[
                    plan.totals : -1
                ] + 1e-6 * np.abs(z[plan.totals : -1])
                sizes = evaluation.values[0, plan.observed]
                sound = balanced.all() and (sizes >= 0).all() and not final.faulty(evaluation)[0]
                return Point(z, tangent, sizes) if sound else None
            if not change < max(last, 1e-3) and not change <= 1:
                return None
            last = change
        return None

    def at(self, v: Array, parameter: float) -> Point | None:
        """The point near `v` at this very value of the parameter, with a tangent along which that rises."""
        if not self.scale.size:
            self.scale = np.append(np.abs(v), self.width)
        point = self.correct(np.append(v, parameter), np.append(0 * v, 1 / self.width))
        if point is not None:
            point.z[-1] = parameter
        return point

    def between(self, one: Point, other: Point, share: float) -> Point:
        """The point of the curve that lies `share` of the way between two neighbours."""
        if share in (0, 1):
            return other if share else one
        chord = other.z - one.z
        normal = self.covector(chord)
        bends = [x.tangent * (normal @ chord) / (normal @ x.tangent) - chord for x in (one, other)]
        guess = one.z + share * chord + share * (1 - share) * ((1 - share) * bends[0] - share * bends[1])
        point = self.correct(guess, normal)
        if point is None:
            raise SolverError(f"the branch was lost near the value {guess[-1]:.6g}")
        return point

    def follow(self, start: Point, sign: int) -> Path:
        """From `start` onwards, with the parameter at first rising or falling by `sign`."""
        points, largest = [start._replace(tangent=sign * start.tangent)], start.sizes
        length, falls = LONGEST / 16, np.zeros(len(start.sizes))
        while len(points) < MOST_STEPS:
            z, tangent, sizes = points[-1]
            normal = self.covector(tangent)
            tangent = tangent / (normal @ tangent)
            end = self.bounds[int(tangent[-1] > 0)]
            if z[-1] == end:
                return Path(points, "range")
            # A compartment that is dying out is approached in ever shorter steps, since the curve forks where it ends.
            with np.errstate(all="ignore"):
                lives = np.where((falls > 0) & (sizes > 0), sizes / falls, np.inf)
                room, life = abs((end - z[-1]) / tangent[-1]), lives.min()
            if life * abs(tangent[-1]) < 1e-8 * max(abs(z[-1]), 1e-3 * self.width) and (
                sizes[lives.argmin()] < 1e-6 * largest[lives.argmin()] or life < 1e-10
            ):
                last = z + life * tangent
                last[:-1] *= np.abs(last[:-1]) > 0.05 * np.abs(z[:-1])
                at_end = abs(last[-1] - end) < 1e-9 * self.width
                last[-1] = end if at_end else last[-1]
                return Path([*points, Point(last, tangent, sizes)], "range" if at_end else "extinct")
            step = min(length, 0.9 * life)
            if room <= step:
                step, point = room, self.at((z + room * tangent)[:-1], end)
                point = point and point._replace(tangent=point.tangent * np.sign(tangent[-1]))
            else:
                point = self.correct(z + step * tangent, normal)
            if point is None or not self._continues(points[-1], point, sizes - step * falls):
                length = step / 3
                if length < SHORTEST:
                    return Path(points, f"no steady state was found beyond the value {z[-1]:.9g}")
                continue
            points.append(point)
            known = np.append(np.abs(point.z[:-1]), 0)
            before, self.scale = self.covector(point.tangent), np.maximum(self.scale, known)
            rescaled = (before @ point.tangent) / (self.covector(point.tangent) @ point.tangent)
            falls, largest = (sizes - point.sizes) / step * rescaled, np.maximum(largest, point.sizes)
            length = min(2 * length, LONGEST)
            home = start.z - point.z
            near = len(points) > 10 and self.covector(home) @ home < 1.2 * LONGEST
            if near and self.covector(home) @ tangent > STRAIGHT and sign * normal @ start.tangent > 0:
                return Path([*points, points[0]], "loop")
        return Path(points, f"the branch goes on after {MOST_STEPS} steps, at the value {points[-1].z[-1]:.9g}")

    def _continues(self, before: Point, point: Point, expected: Array) -> bool:
        """Whether a corrected point is on the same curve, inside the range, and close enough to draw it."""
        ahead = self.covector(point.tangent)
        cosine = (ahead @ before.tangent) / (self.covector(before.tangent) @ before.tangent)
        inside = self.bounds[0] <= point.z[-1] <= self.bounds[1]
        return bool(inside and cosine > STRAIGHT and (point.sizes >= 0.2 * np.minimum(expected, before.sizes)).all())
