"""Pseudo-arclength continuation of a steady state in one parameter.

A point is z = (unknowns, parameter). Lengths count each unknown against the largest size that it has had on the branch,
and the parameter against its range.

Each step holds the switches on their sides, so it follows a smooth curve. Where a switching function changes sign, its
zero is located. If that state is steady on the other side too, the switch is a kink, and the branch leaves along the
other side's tangent, which may turn back. Otherwise it is a jump, and the branch resumes on the nearest curve beyond.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels.steady import Border
from ..lowering.batch import Batch
from ..model.model import Model
from ..steady.newton import Gauge, bordered_step, newton
from ..steady.system import EXACT, System
from .ranges import SAMPLES
from .sides import Reading, Switches, switches_of

LONGEST, SHORTEST = 0.03, 1e-13  # steps
MOST_STEPS = 3000
STRAIGHT = 0.97  # the least cosine between successive tangents
CROSSED = 1e-10  # how far a switching function must pass zero, relative to its terms, to rule out rounding
SHORT_OF = 10 * CROSSED  # where a step to a switch ends: clearly on its own side
TOUCHING = 1e-6  # a relative distance at which two states, or a state and a switch, count as meeting
_PAIR = np.arange(2)


class Point(NamedTuple):
    z: Array
    tangent: Array
    sizes: Array  # of the compartments
    sides: Array  # on which the switches are held
    functions: Array  # the switching functions
    terms: Array  # the size of their terms
    piece: int = 0  # differs between the two sides of a jump
    end: str = ""  # the kind of bifurcation, if a piece ends here

    @property
    def crossed(self) -> Array:
        """The switches that are held on the wrong side."""
        return np.asarray(self.sides * self.functions < -CROSSED * self.terms)

    @property
    def touching(self) -> Array:
        return np.asarray(np.abs(self.functions) < TOUCHING * self.terms)

    def reversed(self) -> Point:
        return self._replace(tangent=-self.tangent)


class Path(NamedTuple):
    points: list[Point]
    ending: str  # "range", "extinct", "loop", "jump", or what went wrong
    switched: Array | None = None  # the switches at that jump


class Curve:
    """The steady states of `model` as its parameter `column` moves within `bounds`. `gauge` has one row of targets."""

    def __init__(self, model: Model, column: int, bounds: tuple[float, float], gauge: Gauge | None) -> None:
        self.model, self.column, self.bounds = model, column, bounds
        self.gauge = gauge and Gauge(gauge.columns, gauge.targets[[0, 0]])
        self.width = bounds[1] - bounds[0]
        self.scale = np.zeros(0)
        self.visited: list[Point] = []

    @property
    def switches(self) -> Switches:
        return switches_of(self.model._equations, self.column)

    @property
    def _units(self) -> Array:
        """`scale`, with the largest unknown standing in for any that has been zero so far."""
        return np.where(self.scale > 0, self.scale, self.scale[:-1].max(initial=1e-290))

    def held(self, parameters: Array, sides: Array) -> System:
        values = Batch.varying(self.model, [self.column], parameters[:, None], check=False).values
        return self.switches.system(self.model, values, sides)

    def _measure(self, z: Array, sides: Array) -> Reading:
        return self.switches.read(self.held(z[-1:], sides).evaluate(_PAIR[:1], z[None, :-1]).values[0])

    def system(self, parameters: Array) -> System:
        return System(Batch.varying(self.model, [self.column], parameters[:, None], check=False))

    def covector(self, direction: Array) -> Array:
        """What gives the length of a vector along `direction`, by a plain product."""
        scaled = np.divide(direction, self.scale, out=np.zeros_like(direction), where=self.scale > 0)
        return np.divide(scaled, self.scale * np.linalg.norm(scaled), out=np.zeros_like(scaled), where=scaled != 0)

    def correct(self, guess: Array, normal: Array, sides: Array) -> Point | None:
        """The point of the curve with ``normal @ (z - guess) == 0``. Its tangent has ``normal @ tangent == 1``."""
        z, last = guess.copy(), np.inf
        for _ in range(9):
            nudge = 1e-7 * max(abs(z[-1]), 1e-3 * self.width) * (1 if 2 * z[-1] < sum(self.bounds) else -1)
            system, v = self.held(z[-1] + np.array([0, nudge]), sides), np.tile(z[:-1], (2, 1))
            plan = system.plan
            part = plan.whole(self.gauge is not None)
            evaluation = system.evaluate(_PAIR, v, EXACT, part, lean=True)
            places, units = np.append(part.unknowns, -1), np.append(np.ones(len(part.unknowns)), self.width)
            with np.errstate(all="ignore"):
                column = np.diff(evaluation.values.array[:, : plan.columns.differentiated], axis=0)[0]
                border = (column * (self.width / nudge), normal[places] * units, normal @ (guess - z))
                twice = Border(*(np.array([x, x]) for x in border))
                found = bordered_step(system, _PAIR, v, evaluation, part, self.gauge, twice)
                step, tangent = np.zeros((2, len(z)))
                step[places], tangent[places] = found.step[0] * units, found.tangent[0] * units
                z += step
                change = np.max(np.abs(step) / (np.abs(z) + 1e-7 * self._units))
            if change < 1e-7:
                final = self.held(z[-1:], sides)
                evaluation = final.evaluate(_PAIR[:1], z[None, :-1])
                balanced = np.abs(evaluation.residual[0, plan.totals :]) <= 1e-6 * self.scale[
                    plan.totals : -1
                ] + 1e-6 * np.abs(z[plan.totals : -1])
                sizes, functions, terms = self.switches.read(evaluation.values[0])
                taken = np.where(sides == 0, self.switches.sides_of(functions, terms), sides)
                point = Point(z, tangent, sizes, taken, functions, terms)
                # Beyond its switch, a held rate may be negative. Such a point only serves to locate the switch.
                sound = point.crossed.any() or ((sizes >= 0).all() and not final.faulty(evaluation)[0])
                return point if sound and balanced.all() else None
            if not change < max(last, 1e-3) and not change <= 1:
                return None
            last = change
        return None

    def at(self, v: Array, parameter: float, sides: Array | None = None) -> Point | None:
        """The point near `v` at this very value of the parameter, with a tangent along which that rises."""
        if not self.scale.size:
            self.scale = np.append(np.abs(v), self.width)
        z = np.append(v, parameter)
        if sides is None:
            sides = self.switches.sides_of(*self._measure(z, np.zeros(len(self.switches)))[1:])
        point = self.correct(z, np.append(0 * v, 1 / self.width), sides)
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
        point = self.correct(guess, normal, one.sides)
        if point is None:
            raise SolverError(f"the branch was lost near the value {guess[-1]:.6g}")
        return point._replace(piece=one.piece)

    def _distance(self, one: Array, other: Array) -> float:
        return float(np.linalg.norm((one - other) / self._units))

    def _up_to_switch(self, one: Point, other: Point) -> Point | None:
        """The last point between two neighbours at which no switch has changed sides."""
        from scipy.optimize import brentq

        def margin(share: float) -> float:
            point = self.between(one, other, share)
            return float(np.min((one.sides * point.functions)[other.crossed] / other.terms[other.crossed]) - SHORT_OF)

        try:
            return self.between(one, other, brentq(margin, 0, 1, xtol=1e-13) if margin(0) > 0 else 0)
        except (SolverError, ValueError):
            return None

    def _inwards(self, point: Point, switched: Array) -> Point:
        """`point` with the tangent that leads away from these switches, into the side on which they are held."""
        step = TOUCHING * point.tangent / (self.covector(point.tangent) @ point.tangent)
        ahead, behind = (self._measure(point.z + x, point.sides)[1] for x in (step, -step))
        return point.reversed() if (point.sides * (ahead - behind))[switched][0] < 0 else point

    def _past_kink(self, point: Point, switched: Array) -> Point | None:
        """The same state on the other side of these switches; None if it is not steady there."""
        sides = np.where(switched, -point.sides, point.sides)
        for normal in (self.covector(point.tangent), np.append(0 * point.z[:-1], 1 / self.width)):
            other = self.correct(point.z, normal, sides)
            if other is not None and self._distance(other.z, point.z) < TOUCHING:
                return self._inwards(other._replace(z=point.z, sizes=point.sizes, piece=point.piece), switched)
        return None

    def _past_jump(self, point: Point, switched: Array) -> Point | None:
        """The nearest steady state within the range, on the other side of these switches, that is not yet known."""
        beside = np.clip(point.z[-1] + TOUCHING * self.width * np.array([-1, 1]), *self.bounds)
        values, sides = np.append(beside, np.linspace(*self.bounds, SAMPLES)), -point.sides * switched
        system, rows = self.held(values, sides), np.arange(len(values))
        gauge = self.gauge and Gauge(self.gauge.columns, self.gauge.targets[0 * rows])
        part, start = system.plan.whole(gauge is not None), np.tile(point.z[:-1], (len(rows), 1))
        solved = newton(system, rows, start, part, gauge)
        sizes, functions, _ = self.switches.read(system.evaluate(rows, solved.v).values)
        sick = [name in self.model.infected for name in self.model._equations.clock_of]
        infected = point.sizes[sick].sum()
        alike = (sizes[:, sick].sum(axis=1) > CROSSED * infected) == (infected > 0)
        usable = solved.converged & alike & (sides * functions > 0)[:, switched].all(axis=1)
        for z in sorted(np.column_stack([solved.v, values])[usable], key=lambda z: self._distance(z, point.z)):
            if (other := self.at(z[:-1], z[-1])) is None:
                continue
            if not any((x.sides == other.sides).all() and self._distance(x.z, z) < LONGEST for x in self.visited):
                self.scale = np.maximum(self.scale, np.append(np.abs(z[:-1]), 0))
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
                switch = self.switches.labels[path.switched.argmax()]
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
        length, falls = LONGEST / 16, np.zeros(len(start.sizes))
        at_kink = False
        while len(points) < MOST_STEPS:
            here = points[-1]
            z, tangent, sizes = here.z, here.tangent, here.sizes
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
                sizes, functions, terms = self._measure(last, here.sides)
                final = here._replace(z=last, sizes=np.maximum(sizes, 0), functions=functions, terms=terms)
                # A flow that a switch turns off empties its target there, and that is no fork.
                other = self._past_kink(final, final.touching) if final.touching.any() and not at_end else None
                if other is None or at_kink:
                    return Path([*points, final], "range" if at_end else "extinct")
                points += [final, other]
                length, falls, at_kink = LONGEST / 16, 0 * falls, True
                continue
            step = min(length, 0.9 * life)
            if room <= step:
                step, point = room, self.at((z + room * tangent)[:-1], end, here.sides)
                point = point and point._replace(tangent=point.tangent * np.sign(tangent[-1]))
            else:
                point = self.correct(z + step * tangent, normal, here.sides)
            switched = None
            if point is not None and point.crossed.any():
                crossed, point = point.crossed, self._up_to_switch(here, point)
                if point is not None and not point.crossed.any() and not (point is here and at_kink):
                    switched = crossed & (point.touching | (point is here))
                point = point if switched is not None and switched.any() else None
            if point is None or not self._continues(here, point, sizes - step * falls):
                length = step / 3
                if length < SHORTEST:
                    near = "".join(f", at {self.switches.labels[i]}" for i in np.flatnonzero(here.touching)[:1])
                    return Path(points, f"no steady state was found beyond the value {z[-1]:.9g}{near}")
                continue
            points += [] if point is here else [point._replace(piece=here.piece)]
            if at_kink := switched is not None:
                assert switched is not None
                if (other := self._past_kink(points[-1], switched)) is None:
                    return Path(points, "jump", switched)
                points.append(other)
                length, falls = LONGEST / 16, 0 * falls
                continue
            known = np.append(np.abs(point.z[:-1]), 0)
            before, self.scale = self.covector(point.tangent), np.maximum(self.scale, known)
            rescaled = (before @ point.tangent) / (self.covector(point.tangent) @ point.tangent)
            falls, largest = (sizes - point.sizes) / step * rescaled, np.maximum(largest, point.sizes)
            length = min(2 * length, LONGEST)
            home = start.z - point.z
            near_home = len(points) > 10 and self.covector(home) @ home < 1.2 * LONGEST
            near_home &= (point.sides == start.sides).all()
            if near_home and self.covector(home) @ tangent > STRAIGHT and sign * normal @ start.tangent > 0:
                return Path([*points, points[0]], "loop")
        return Path(points, f"the branch goes on after {MOST_STEPS} steps, at the value {points[-1].z[-1]:.9g}")

    def _continues(self, before: Point, point: Point, expected: Array) -> bool:
        """Whether a corrected point is on the same curve, inside the range, and close enough to draw it."""
        ahead = self.covector(point.tangent)
        cosine = (ahead @ before.tangent) / (self.covector(before.tangent) @ before.tangent)
        inside = self.bounds[0] <= point.z[-1] <= self.bounds[1]
        return bool(inside and cosine > STRAIGHT and (point.sizes >= 0.2 * np.minimum(expected, before.sizes)).all())
