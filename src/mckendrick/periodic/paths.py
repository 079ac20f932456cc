"""Pseudo-arclength continuation of a cycle in one parameter.

Lengths and hyperplanes are those of the `features`, which mean the same on every level, so each point is extrapolated
like any other cycle. A step predicts along the secant. With clocks, the points between bifurcations are found only
roughly, and Brent's method on the modulus of a multiplier locates each bifurcation to the full accuracy.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from .maps import LAGS, Ladder
from .orbits import RESIDUAL, RTOL, Orbit, solve
from .shooting import SIZE_WEIGHT, Chart, Equation, Plane, Problem, Shot, newton

ROUGH = 1e-3  # the rtol of points that only carry the branch
FIRST, LONGEST, SHORTEST = 0.01, 0.15, 1e-5  # steps
LONGEST_SHARE = 0.06  # of the parameter's range in one step
GROWTH, REJECTED = 1.6, 3  # multiplies the step after a success, and divides it after a failure
ASTRAY = 0.5  # of the step: a point further than this from its prediction is on another branch, or past a sharp turn
MOST_STEPS = 400
LOCATED = 1e-7  # of a step
EXTINCT = 1e-7  # of the highest peak of the infected: where the branch meets the disease-free one
# Amplitudes, as the distance between the logarithms of the sizes at t = 0 and half a period later.
NEWBORN = 0.04  # of the first cycle from a Hopf point or a period doubling
SMALL, LAST = 0.15, (0.01, 0.005)  # from the first of these, the end of a branch is extrapolated through the others


class Point(NamedTuple):
    orbit: Orbit
    value: float
    kind: str = ""  # of bifurcation
    multiplier: complex = 1


def swing(orbit: Orbit) -> Array:
    """How each compartment differs between t = 0 and half a period later."""
    count = len(orbit.sizes)
    return orbit.features[count : 2 * count] / SIZE_WEIGHT


def swing_plane(direction: Array, amplitude: float) -> Plane:
    normal = np.concatenate([0 * direction, direction / np.linalg.norm(direction), [0, 0]])
    return Plane(normal, SIZE_WEIGHT * amplitude)


class Follower:
    """Follows cycles like those of `problem` while its parameter is within `bounds`."""

    def __init__(self, ladder: Ladder, problem: Problem, bounds: tuple[float, float]) -> None:
        self.ladder, self.problem, self.bounds = ladder, problem, bounds
        self.rtol = RTOL if ladder.adaptive else ROUGH

    def point(self, orbit: Orbit, kind: str = "", multiplier: complex = 1) -> Point:
        return Point(orbit, float(orbit.values[self.problem.column]), kind, multiplier)

    def solved(self, guesses: list[Shot], plane: Plane | None, rtol: float | None = None) -> Orbit:
        """Where a multiplier is too near the unit circle for a rough point to tell its side, to the full accuracy."""
        orbit = solve(self.ladder, self.problem, guesses, plane, rtol or self.rtol)
        if (rtol or self.rtol) > RTOL and (np.abs(np.abs(orbit.multipliers) - 1) <= 3 * orbit.uncertainty).any():
            return solve(self.ladder, self.problem, orbit.shots, plane)
        return orbit

    def guesses(self, one: Orbit, other: Orbit, share: float) -> list[Shot]:
        """On each level, at that `share` of the way from `one` to the `other`."""
        result = []
        for index, (first, second) in enumerate(zip(one.shots, other.shots, strict=False)):
            chart = Chart(self.ladder[index], second.x)
            x = chart.state((1 - share) * chart.coordinates(first.x))
            period = first.period * (second.period / first.period) ** share
            result.append(Shot(x, period, first.values + share * (second.values - first.values)))
        return result

    def between(self, one: Orbit, other: Orbit, share: float, rtol: float | None = None) -> Orbit:
        chord = other.features - one.features
        normal = chord / np.linalg.norm(chord)
        return self.solved(
            self.guesses(one, other, share), Plane(normal, normal @ (one.features + share * chord)), rtol
        )

    def at(self, guesses: list[Shot], value: float, rtol: float | None = None) -> Orbit:
        values = guesses[0].values.copy()
        values[self.problem.column] = value
        return self.solved([x._replace(values=values) for x in guesses], None, rtol)

    def beside(self, first: Orbit, sign: int) -> Orbit:
        """A second point, with the parameter a little higher or lower."""
        step, value = FIRST, self.point(first).value
        while step >= SHORTEST:
            try:
                orbit = self.at(first.shots, float(np.clip(value + sign * step * self.problem.width, *self.bounds)))
                if np.linalg.norm(orbit.features - first.features) < LONGEST:
                    return orbit
            except SolverError:
                pass
            step /= REJECTED**2
        raise SolverError("the branch cannot be followed from this start: it is a bifurcation, or not isolated")

    def follow(self, first: Orbit, second: Orbit) -> tuple[list[Point], str]:
        """The points after the `first`, and "range", "loop", "end" or what went wrong."""
        orbits, points, length = [first, second], self._up_to(first, second), FIRST
        infected = np.isin(self.ladder[0].names, self.ladder[0].batch.equations.infected)
        while len(orbits) < MOST_STEPS:
            one, here = orbits[-2:]
            chord, value = here.features - one.features, self.point(here).value
            size, end = float(np.linalg.norm(chord)), self.bounds[int(chord[-1] > 0)]
            if value == end:
                return points, "range"
            if here.sizes[infected].max(initial=0) < EXTINCT * max(x.sizes[infected].max(initial=0) for x in orbits):
                return [*points[:-1], points[-1]._replace(kind="transcritical")], "end"
            with np.errstate(all="ignore"):
                ahead = min(length / size, LONGEST_SHARE / abs(chord[-1]))
                room = (end - value) / self.problem.width / chord[-1] if chord[-1] else np.inf
                amplitude, fall = np.linalg.norm(swing(here)), (swing(one) - swing(here)) @ swing(here)
            try:
                if fall > 0 and amplitude**2 / fall < min(2 * ahead, 2 * room):
                    if amplitude < SMALL and self.bounds[0] <= (last := self._end(one, here)).value <= self.bounds[1]:
                        return [*points, last], "end"
                    ahead = amplitude**2 / fall / 2
                if room <= ahead:
                    ahead, orbit = room, self.at(self.guesses(one, here, 1 + room), end)
                else:
                    orbit = self.between(one, here, 1 + ahead)
                astray = np.linalg.norm(orbit.features - here.features - ahead * chord)
                if astray > ASTRAY * max(ahead, 0.1) * size or not self._inside(orbit):
                    raise SolverError("the branch turns too sharply")
                points += self._up_to(here, orbit)
            except SolverError as error:
                if (length := min(length, ahead * size) / REJECTED) < SHORTEST:
                    return points, f"beyond the value {value:.7g}, {error}"
                continue
            orbits.append(orbit)
            length = min(GROWTH * max(length, ahead * size), LONGEST)
            home = first.features - orbit.features
            if len(orbits) > 10 and np.linalg.norm(home) < ahead * size and home @ chord > 0:
                return [*points, *self._up_to(orbit, first)], "loop"
        return points, f"the branch goes on after {MOST_STEPS} steps, at the value {points[-1].value:.7g}"

    def _inside(self, orbit: Orbit) -> bool:
        return self.bounds[0] <= self.point(orbit).value <= self.bounds[1]

    def _end(self, one: Orbit, here: Orbit) -> Point:
        """Where the cycle shrinks to an equilibrium, or to half its period. The parameter is even in its size."""
        direction, found = swing(here) / np.linalg.norm(swing(here)), []
        for amplitude in LAST:
            share = (swing(one) @ direction - amplitude) / ((swing(one) - swing(here)) @ direction)
            found.append(self.solved(self.guesses(one, here, share), swing_plane(direction, amplitude), RTOL))
            one, here = here, found[-1]
        (far, near), ratio = (self.point(x).value for x in found), (LAST[0] / LAST[1]) ** 2
        hopf = self.problem.phase is not None and np.ptp(np.log(here.sizes[self.problem.phase])) < NEWBORN
        return Point(here, near + (near - far) / (ratio - 1), "hopf" if hopf else "period_doubling")

    def _up_to(self, one: Orbit, other: Orbit) -> list[Point]:
        """The bifurcations between two neighbours, and then the `other`."""
        from scipy.optimize import brentq

        @cache
        def orbit_at(share: float) -> Orbit:
            return self.between(one, other, share, RTOL)

        found: list[tuple[float, Point]] = []
        place, last = sorted((one.unstable, other.unstable))
        while place < last:  # in order of modulus, the multiplier at each of these places changes sides

            def excess(share: float, place: int = place) -> float:
                return float(np.abs(np.append(orbit_at(share).multipliers, np.zeros(last))[place]) - 1)

            if excess(0.0) * excess(1.0) > 0:  # one of the two lies on the bifurcation, to its accuracy
                share = float(abs(excess(1.0)) < abs(excess(0.0)))
            else:
                share = brentq(excess, 0.0, 1.0, xtol=LOCATED)
            multiplier = complex(orbit_at(share).multipliers[place])
            kind = "torus" if multiplier.imag else "period_doubling" if multiplier.real < 0 else "fold"
            if kind == "fold":
                values = [self.point(orbit_at(x)).value for x in (share - 0.2, share, share + 0.2)]
                kind = "fold" if (values[1] - values[0]) * (values[2] - values[1]) < 0 else "transcritical"
            found.append((share, self.point(orbit_at(share), kind, multiplier)))
            place += 2 if multiplier.imag else 1
        return [*(point for _, point in sorted(found, key=lambda x: x[0])), self.point(other)]

    def newborn(self, centre: Shot, mode: Array) -> tuple[Orbit, Orbit]:
        """The first two cycles that branch off along `mode`, a direction in the chart of the `centre` on level 1."""
        chart = Chart(self.ladder[0], centre.x)
        direction = chart.logarithms(mode)
        guess = centre._replace(x=chart.state(mode * NEWBORN / 2 / np.linalg.norm(direction)))
        first = self.solved([guess], swing_plane(direction, NEWBORN), RTOL)
        chart = Chart(self.ladder[0], first.shots[0].x)
        guess = first.shots[0]._replace(x=chart.state(mode * NEWBORN / 4 / np.linalg.norm(direction)))
        return first, self.solved([guess], swing_plane(direction, 1.5 * NEWBORN))


def hopf_mode(ladder: Ladder, problem: Problem, shot: Shot) -> tuple[Shot, Array, int]:
    """At an equilibrium on the first level: the oscillation of the period of `shot`, and what swings most in it."""
    quarter = newton(ladder[0], problem, shot._replace(period=shot.period / 4), None, RESIDUAL * RTOL)
    values, vectors = quarter.eigenpairs() if quarter else (np.empty(0), np.empty(0))
    if quarter is None or not values.size or np.abs(values - 1j).min() > ASTRAY:
        raise SolverError("the oscillation at this Hopf point could not be found")
    vector = vectors[:, np.abs(values - 1j).argmin()]
    swings = quarter.chart.logarithms(vector)
    phase = int(np.abs(swings).argmax())
    mode = (vector / swings[phase] * np.exp(-1j * np.pi * LAGS[0])).real
    return quarter.shot._replace(period=shot.period), mode, phase


def doubling_mode(orbit: Orbit, ladder: Ladder) -> tuple[Shot, Array]:
    """On the first level of a `ladder` for twice the period: the cycle, and the departure that alternates."""
    old, shot = orbit.ladder[0], orbit.shots[0]
    equation = Equation(old, orbit.problem, shot)
    values, vectors = equation.eigenpairs()
    if not values.size or np.abs(values + 1).min() > ASTRAY:
        raise SolverError("the departure that doubles the period could not be found")
    vector = vectors[:, np.abs(values + 1).argmin()].real
    moved = equation.chart.state(vector * LAST[0] / np.linalg.norm(equation.chart.logarithms(vector)))
    centre, beside = (ladder[0].load(old.unload(x)) for x in (shot.x, moved))
    return Shot(centre, 2 * shot.period, shot.values), Chart(ladder[0], centre).coordinates(beside)
