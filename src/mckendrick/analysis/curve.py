"""The curve of steady states in one parameter, and the corrector that finds points on it.

A point is z = (unknowns, parameter). The corrector is Newton's method on the steady equations, bordered by a hyperplane
through the guess. The derivative by the parameter is a difference quotient, since a parameter may also move a jump or
the end of a clock. Lengths count each unknown against the largest size that it has had on the branch, and the
parameter against its range. The bands of one force of infection count as one unknown, by their root mean square.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels.steady import Border
from ..lowering.batch import ONLY, Batch
from ..model.model import Model
from ..steady.newton import CONVERGED, Gauge, bordered_step
from ..steady.plan import SteadyPlan
from ..steady.system import EXACT, System
from .sides import Reading, Switches, switches_of

CROSSED = 1e-10  # how far a switching function must pass zero, relative to its terms, to rule out rounding
TOUCHING = 1e-6  # a relative distance at which two states, or a state and a switch, count as meeting
MOST_CORRECTIONS = 9  # a point that needs more was predicted over too long a step
NUDGE = 1e-7  # the relative step of the difference quotient, near the square root of the equations' rounding error
LEAST_PARAMETER = 1e-3  # of its range: the size that a parameter has in relative terms, where it passes zero
LEAST_UNKNOWN = 1e-7  # of its largest size: the same for an unknown
LEAST_UNIT = 1e-290  # stands for that largest size while all unknowns have been zero
BALANCED = 1e-6  # the relative residual of a drive above which a least-squares step has found no solution
_PAIR = np.arange(2)  # the rows of a batch with a point and its nudged copy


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


def _spread(plan: SteadyPlan) -> Array:
    """For each part of z, the square root of the number of bands that share a unit of length with it."""
    spread = np.ones(plan.size + 1)
    for clock in plan.form.clocks.values():
        for first, edges in clock.drives.values():
            bands = len(edges or "1")
            spread[plan.totals + first :][:bands] = np.sqrt(bands)
    return spread


class Curve:
    """The steady states of `model` as its parameter `column` moves within `bounds`. `gauge` has one row of targets."""

    def __init__(self, model: Model, column: int, bounds: tuple[float, float], gauge: Gauge | None) -> None:
        self.model, self.column, self.bounds = model, column, bounds
        self.gauge = gauge and Gauge(gauge.columns, gauge.targets[[0, 0]])
        self.width = bounds[1] - bounds[0]
        self.scale = np.zeros(0)  # of each part of z
        self._spread = _spread(self.held(np.array(bounds[:1]), np.zeros(len(self.switches))).plan)

    @property
    def switches(self) -> Switches:
        return switches_of(self.model._equations, self.column)

    def system(self, parameters: Array) -> System:
        return System(Batch.varying(self.model, [self.column], parameters[:, None], check=False))

    def held(self, parameters: Array, sides: Array) -> System:
        """As `system`, with the switches held on these `sides`."""
        values = Batch.varying(self.model, [self.column], parameters[:, None], check=False).values
        return self.switches.system(self.model, values, sides)

    def read(self, z: Array, sides: Array) -> Reading:
        return self.switches.read(self.held(z[-1:], sides).evaluate(ONLY, z[None, :-1]).values[0])

    @property
    def _units(self) -> Array:
        """`scale`, with the largest unknown standing in for any that has been zero so far."""
        return np.where(self.scale > 0, self.scale, self.scale[:-1].max(initial=LEAST_UNIT))

    def widen_scale(self, z: Array) -> None:
        self.scale = np.maximum(self.scale, np.append(np.abs(z[:-1]), 0))

    def parameter_size(self, z: Array) -> float:
        return float(max(abs(z[-1]), LEAST_PARAMETER * self.width))

    def distance(self, one: Array, other: Array) -> float:
        return float(np.linalg.norm((one - other) / (self._units * self._spread)))

    def covector(self, direction: Array) -> Array:
        """What gives the length of a vector along `direction`, by a plain product."""
        scale = self.scale * self._spread
        scaled = np.divide(direction, scale, out=np.zeros_like(direction), where=scale > 0)
        return np.divide(scaled, scale * np.linalg.norm(scaled), out=np.zeros_like(scaled), where=scaled != 0)

    @property
    def along_parameter(self) -> Array:
        """The covector that measures the parameter alone."""
        return np.append(np.zeros(len(self.scale) - 1), 1 / self.width)

    def correct(self, guess: Array, normal: Array, sides: Array) -> Point | None:
        """The point of the curve with ``normal @ (z - guess) == 0``. Its tangent has ``normal @ tangent == 1``."""
        z, last = guess.copy(), np.inf
        for _ in range(MOST_CORRECTIONS):
            step, tangent = self._step(z, normal, normal @ (guess - z), sides)
            with np.errstate(all="ignore"):
                z += step
                change = np.max(np.abs(step) / (np.abs(z) + LEAST_UNKNOWN * self._units))
            if change < CONVERGED:
                return self._checked(z, tangent, sides)
            if not (change < last or change <= 1):  # diverging
                return None
            last = change
        return None

    def _step(self, z: Array, normal: Array, missing: float, sides: Array) -> tuple[Array, Array]:
        """Newton's step from `z`, which is `missing` short of the hyperplane, and the tangent."""
        nudge = NUDGE * self.parameter_size(z) * (1 if 2 * z[-1] < sum(self.bounds) else -1)  # into the range
        system, v = self.held(z[-1] + np.array([0, nudge]), sides), np.tile(z[:-1], (2, 1))
        part = system.plan.whole(self.gauge is not None)
        evaluation = system.evaluate(_PAIR, v, EXACT, part, lean=True)
        places, units = np.append(part.unknowns, -1), np.append(np.ones(len(part.unknowns)), self.width)
        step, tangent = np.zeros((2, len(z)))
        with np.errstate(all="ignore"):
            here, nudged = evaluation.values.differentiated
            column, row = (nudged - here) * (self.width / nudge), normal[places] * units
            border = Border(*(np.array([x, x]) for x in (column, row, missing)))
            found = bordered_step(system, _PAIR, v, evaluation, part, self.gauge, border)
            step[places], tangent[places] = found.step[0] * units, found.tangent[0] * units
        return step, tangent

    def _checked(self, z: Array, tangent: Array, sides: Array) -> Point | None:
        """The point `z`, unless it is no steady state or has a negative size or rate."""
        system = self.held(z[-1:], sides)
        evaluation, drives = system.evaluate(ONLY, z[None, :-1]), system.plan.columns.drives
        balanced = np.abs(evaluation.residual[0, drives]) <= BALANCED * (self.scale[drives] + np.abs(z[drives]))
        sizes, functions, terms = self.switches.read(evaluation.values[0])
        taken = np.where(sides == 0, self.switches.sides_of(functions, terms), sides)
        point = Point(z, tangent, sizes, taken, functions, terms)
        # Beyond its switch, a held rate may be negative. Such a point only serves to locate the switch.
        sound = point.crossed.any() or ((sizes >= 0).all() and not system.faulty(evaluation)[0])
        return point if sound and balanced.all() else None

    def at(self, v: Array, parameter: float, sides: Array | None = None) -> Point | None:
        """The point near `v` at this very value of the parameter, with a tangent along which that rises."""
        if not self.scale.size:
            self.scale = np.append(np.abs(v), self.width)
        z = np.append(v, parameter)
        if sides is None:
            free = self.read(z, np.zeros(len(self.switches)))
            sides = self.switches.sides_of(free.functions, free.terms)
        point = self.correct(z, self.along_parameter, sides)
        if point is not None:
            point.z[-1] = parameter
        return point

    def between(self, one: Point, other: Point, share: float) -> Point:
        """The point of the curve that lies `share` of the way between two neighbours, from a Hermite cubic."""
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
