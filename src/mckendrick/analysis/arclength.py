"""Pseudo-arclength continuation of a steady state in one parameter.

Each step predicts along the tangent and corrects in the hyperplane normal to it; curve.py has the corrector and the
measure of length. A step is accepted if the tangent has turned little, and the next is then twice as long.

Where a compartment dies out, another branch crosses this one and the corrector is singular. That point is approached
in steps that shrink tenfold, and then extrapolated.

Each step holds the switches on their sides, so it follows a smooth curve. Where a switching function changes sign, its
zero is located. If that state is steady on the other side too, the switch is a kink, and the branch leaves along the
other side's tangent, which may turn back. Otherwise it is a jump, and the branch resumes on the nearest curve beyond.

steady/steep.py says why the endemic search has a step control of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..steady.newton import Gauge, newton
from .curve import CROSSED, TOUCHING, Curve, Point
from .ranges import SAMPLES

LONGEST, SHORTEST = 0.03, 1e-13  # steps; the longest gives enough points to draw a branch
FIRST = LONGEST / 16  # the step from a start or a kink, where the curvature is not known
GROWTH, REJECTED = 2, 3  # multiplies the step after a success, and divides it after a failure
MOST_STEPS = 3000
STRAIGHT = 0.97  # the least cosine between successive tangents
SHORTFALL = 0.2  # a compartment below this share of its predicted size shows a slip on to a branch without it
SHORT_OF = 10 * CROSSED  # where a step to a switch ends: clearly on its own side
LOOP_STEPS, LOOP_DISTANCE = 10, 1.2 * LONGEST  # a branch is closed if its start lies this close ahead after so many

# A compartment that is dying out.
APPROACH = 0.9  # the share of its remaining life that one step may take
EXTRAPOLATED = 1e-8  # the relative distance in the parameter from which its end is extrapolated, provided that
NEARLY_EMPTY, LEAST_LIFE = 1e-6, 1e-10  # it is down to this share of its largest size, or has only this length to go
VANISHES = 0.05  # an unknown that this last step takes below this share of its value is zero there
AT_END = 1e-9  # of the range: an extinction this close to its end is at the end


class Path(NamedTuple):
    points: list[Point]
    ending: str  # "range", "extinct", "loop", "jump", or what went wrong
    switched: Array | None = None  # the switches at that jump


class Follower:
    """Follows one `curve`, and remembers the points that it has visited."""

    def __init__(self, curve: Curve) -> None:
        self.curve = curve
        self.visited: list[Point] = []

    def _up_to_switch(self, one: Point, other: Point) -> Point | None:
        """The last point between two neighbours at which no switch has changed sides."""
        from scipy.optimize import brentq

        def margin(share: float) -> float:
            point = self.curve.between(one, other, share)
            return float(np.min((one.sides * point.functions)[other.crossed] / other.terms[other.crossed]) - SHORT_OF)

        try:
            return self.curve.between(one, other, brentq(margin, 0, 1, xtol=SHORTEST) if margin(0) > 0 else 0)
        except (SolverError, ValueError):
            return None

    def _inwards(self, point: Point, switched: Array) -> Point:
        """`point` with the tangent that leads away from these switches, into the side on which they are held."""
        step = TOUCHING * point.tangent / (self.curve.covector(point.tangent) @ point.tangent)
        ahead, behind = (self.curve.read(point.z + x, point.sides).functions for x in (step, -step))
        return point.reversed() if (point.sides * (ahead - behind))[switched][0] < 0 else point

    def _past_kink(self, point: Point, switched: Array) -> Point | None:
        """The same state on the other side of these switches; None if it is not steady there."""
        sides = np.where(switched, -point.sides, point.sides)
        for normal in (self.curve.covector(point.tangent), self.curve.along_parameter):
            other = self.curve.correct(point.z, normal, sides)
            if other is not None and self.curve.distance(other.z, point.z) < TOUCHING:
                return self._inwards(other._replace(z=point.z, sizes=point.sizes, piece=point.piece), switched)
        return None

    def _past_jump(self, point: Point, switched: Array) -> Point | None:
        """The nearest steady state within the range, on the other side of these switches, that is not yet known."""
        beside = np.clip(point.z[-1] + TOUCHING * self.curve.width * np.array([-1, 1]), *self.curve.bounds)
        values, sides = np.append(beside, np.linspace(*self.curve.bounds, SAMPLES)), -point.sides * switched
        system, rows = self.curve.held(values, sides), np.arange(len(values))
        gauge = self.curve.gauge and Gauge(self.curve.gauge.columns, self.curve.gauge.targets[0 * rows])
        part, start = system.plan.whole(gauge is not None), np.tile(point.z[:-1], (len(rows), 1))
        solved = newton(system, rows, start, part, gauge)
        sizes, functions, _ = self.curve.switches.read(system.evaluate(rows, solved.v).values)
        sick = np.isin(list(self.curve.model._equations.clock_of), self.curve.model._equations.infected)
        infected = point.sizes[sick].sum()
        alike = (sizes[:, sick].sum(axis=1) > CROSSED * infected) == (infected > 0)
        usable = solved.converged & alike & (sides * functions > 0)[:, switched].all(axis=1)
        for z in sorted(np.column_stack([solved.v, values])[usable], key=lambda z: self.curve.distance(z, point.z)):
            if (other := self.curve.at(z[:-1], z[-1])) is None:
                continue
            if not any((x.sides == other.sides).all() and self.curve.distance(x.z, z) < LONGEST for x in self.visited):
                self.curve.widen_scale(z)
                return self._inwards(other._replace(piece=len(self.visited)), switched)
        return None

    def follow(self, start: Point, sign: int) -> Path:
        """From `start` onwards, with the parameter at first rising or falling by `sign`."""
        points: list[Point] = []
        while True:
            path = self._follow_piece(start, sign)
            points += path.points
            if path.switched is None:
                return Path(points, path.ending)
            beyond = self._past_jump(points[-1], path.switched) if len(points) < MOST_STEPS else None
            if beyond is None:
                switch = self.curve.switches.labels[path.switched.argmax()]
                text = f"a rate jumps at the value {points[-1].z[-1]:.9g}, by {switch}"
                return Path(points, f"{text}, and no further steady state was found beyond that")
            points += [x.reversed() for x in self._follow_piece(beyond, -1).points[:0:-1]]
            start, sign = beyond, 1

    def _follow_piece(self, start: Point, sign: int) -> Path:
        path = self._steps(start, sign)
        kind = {"jump": "jump", "extinct": "transcritical"}.get(path.ending, "")
        path.points[-1] = path.points[-1]._replace(end=kind)
        self.visited += path.points
        return path

    def _steps(self, start: Point, sign: int) -> Path:
        """Through kinks, as far as a jump."""
        points, largest = [start._replace(tangent=sign * start.tangent)], start.sizes
        length, falls = FIRST, np.zeros(len(start.sizes))  # how fast each compartment falls per unit length
        at_kink = False
        while len(points) < MOST_STEPS:
            here = points[-1]
            z, tangent, sizes = here.z, here.tangent, here.sizes
            normal = self.curve.covector(tangent)
            tangent = tangent / (normal @ tangent)
            end = self.curve.bounds[int(tangent[-1] > 0)]
            if z[-1] == end:
                return Path(points, "range")
            with np.errstate(all="ignore"):
                lives = np.where((falls > 0) & (sizes > 0), sizes / falls, np.inf)
                room, life = abs((end - z[-1]) / tangent[-1]), lives.min()
            emptied = sizes[lives.argmin()] < NEARLY_EMPTY * largest[lives.argmin()] or life < LEAST_LIFE
            if emptied and life * abs(tangent[-1]) < EXTRAPOLATED * self.curve.parameter_size(z):
                final = self._extinction(here, z + life * tangent, end)
                at_end = final.z[-1] == end
                # A flow that a switch turns off empties its target there, and that is no fork.
                other = self._past_kink(final, final.touching) if final.touching.any() and not at_end else None
                if other is None or at_kink:
                    return Path([*points, final], "range" if at_end else "extinct")
                points += [final, other]
                length, falls, at_kink = FIRST, 0 * falls, True
                continue
            step = min(length, APPROACH * life)
            if room <= step:
                step, point = room, self.curve.at((z + room * tangent)[:-1], end, here.sides)
                point = point and point._replace(tangent=point.tangent * np.sign(tangent[-1]))
            else:
                point = self.curve.correct(z + step * tangent, normal, here.sides)
            switched = None
            if point is not None and point.crossed.any():
                crossed, point = point.crossed, self._up_to_switch(here, point)
                if point is not None and not point.crossed.any() and not (point is here and at_kink):
                    switched = crossed & (point.touching | (point is here))
                point = point if switched is not None and switched.any() else None
            if point is None or not self._continues(here, point, sizes - step * falls):
                length = step / REJECTED
                if length < SHORTEST:
                    near = "".join(f", at {self.curve.switches.labels[i]}" for i in np.flatnonzero(here.touching)[:1])
                    return Path(points, f"no steady state was found beyond the value {z[-1]:.9g}{near}")
                continue
            points += [] if point is here else [point._replace(piece=here.piece)]
            if at_kink := switched is not None:
                assert switched is not None
                if (other := self._past_kink(points[-1], switched)) is None:
                    return Path(points, "jump", switched)
                points.append(other)
                length, falls = FIRST, 0 * falls
                continue
            before = self.curve.covector(point.tangent)
            self.curve.widen_scale(point.z)
            rescaled = (before @ point.tangent) / (self.curve.covector(point.tangent) @ point.tangent)
            falls, largest = (sizes - point.sizes) / step * rescaled, np.maximum(largest, point.sizes)
            length = min(GROWTH * length, LONGEST)
            if len(points) > LOOP_STEPS and self._closes(start, point, tangent) and sign * normal @ start.tangent > 0:
                return Path([*points, points[0]], "loop")
        return Path(points, f"the branch goes on after {MOST_STEPS} steps, at the value {points[-1].z[-1]:.9g}")

    def _extinction(self, here: Point, z: Array, end: float) -> Point:
        """The point at which a compartment dies out, from its extrapolation `z`."""
        z[:-1] *= np.abs(z[:-1]) > VANISHES * np.abs(here.z[:-1])
        z[-1] = end if abs(z[-1] - end) < AT_END * self.curve.width else z[-1]
        sizes, functions, terms = self.curve.read(z, here.sides)
        return here._replace(z=z, sizes=np.maximum(sizes, 0), functions=functions, terms=terms)

    def _closes(self, start: Point, point: Point, tangent: Array) -> bool:
        """Whether `start` lies just ahead of `point`."""
        home = start.z - point.z
        towards = self.curve.covector(home)
        return bool(
            towards @ home < LOOP_DISTANCE and towards @ tangent > STRAIGHT and (point.sides == start.sides).all()
        )

    def _continues(self, before: Point, point: Point, expected: Array) -> bool:
        """Whether a corrected point is on the same curve, inside the range, and close enough to draw it."""
        ahead = self.curve.covector(point.tangent)
        cosine = (ahead @ before.tangent) / (self.curve.covector(before.tangent) @ before.tangent)
        inside = self.curve.bounds[0] <= point.z[-1] <= self.curve.bounds[1]
        return bool(
            inside and cosine > STRAIGHT and (point.sizes >= SHORTFALL * np.minimum(expected, before.sizes)).all()
        )
