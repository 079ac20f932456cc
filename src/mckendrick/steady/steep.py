"""The endemic branch of a model whose rates may change steeply with the state, or jump.

This is pseudo-arclength continuation of the plane curve (log number infected, log infection factor), with control of
the step. A step is accepted only if the curve departs from its chord by less than the chord's distance from the factor
1, so no pair of crossings can hide in it. A step that crosses the factor 1 must be short and straight.

Every switch is held on its side during a step, so Newton's method sees a smooth model. A step that passes a switch is
cut back to the zero of the switching function. The next piece of the curve starts at the same zero, with the switch
held on its other side. If the factor passes 1 between the two, the steady state lies on the switch.

The corrector is `bordered_step`, as in the other two continuations. The step control is not shared. That for gentle
models has no error estimate, which makes it many times faster. analysis/arclength.py follows one curve at a time, in a
parameter without a compiled derivative, and spaces its points for drawing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.steady import Border, advance
from .newton import Gauge, bordered_step
from .plan import Part
from .system import System

LONGEST, SHORTEST = 1.0, 1e-9  # steps, in the logarithms
CROSSING = 1e-2  # the longest step across the factor 1
STRAIGHT = 0.02  # the most that such a step may depart from its chord, as a share of the change in log factor
CORRECTED = 1e-6  # Newton's last relative change, which leaves an error near its square
TOLERANCE = 1e-6  # of the age walk, whose integrals are then well within NOISE
NOISE = 1e-9  # in log factor
TOGETHER = 1e-5  # switches whose zeros are this close, as a share of a step, are one threshold written twice
STEEP = 2.0  # up to this slope the number infected is the parameter, since a steep response is mostly a function of it
LINEAR_START = 1e-3  # how far the first log factor may be from that of the disease-free state
RETREAT, MOST_RETREATS = 1e-4, 6  # the factor by which a first point that is further off moves back, and how often
MOST_CORRECTIONS, MOST_STEPS = 12, 600
MOST_CORRECTION, MOST_PREDICTION = 2, 5  # in a logarithm, against overflow after a wild step
SAFETY, MOST_GROWTH = 0.8, 4  # of the next step after an accepted one, whose error grows as the square of its length
REJECTED, DIVERGED = 3, 4  # divide a step whose error was too large, and one whose corrector failed
SHORT_OF = 0.9  # the share of the way to a crossing, or of CROSSING, that the next step aims for
CLEAR = 100 * NOISE  # a change in log factor across which a crossing is surely real
# A response may set in at any number infected. So a branch ends only where that has all but stopped changing, at the
# slope SATURATED against a log factor above HIGH, and where factor x infected exceeds the number of hosts.
SATURATED, HIGH = 1e-3, 1
HOPELESS = 25.0  # a log factor from which no branch returns
INFECTED, FACTOR = 0, 1  # the two coordinates of the plane


class Departure(NamedTuple):
    """Where branches leave the disease-free states. A row of `origin` or `first` holds the unknowns and the factor."""

    rows: Array
    origin: Array
    first: Array  # a guess at a point close by
    infected: Array  # at that point
    hosts: Array


class Crossings(NamedTuple):
    """Places at which a branch passes the factor 1."""

    rows: Array
    guesses: Array
    infected: Array  # a state at this place has at least so many; 0 where that is not known
    switch: Array  # the one on which it lies, or -1


class _Points(NamedTuple):
    z: Array  # the unknowns and the factor
    slopes: Array  # of log |z| along the curve
    place: Array  # log infected and log factor
    tangent: Array  # their slopes
    held: Array  # the side of each switch: whether its test holds
    functions: Array  # the switching functions, which are negative where the test holds
    found: Array
    faulty: Array  # whether a rate is negative

    def take(self, index: Array) -> _Points:
        return _Points(*(x[index] for x in self))

    def put(self, index: Array, other: _Points) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[index] = theirs

    def times(self, factor: Array) -> _Points:
        """With the slopes multiplied."""
        return self._replace(slopes=self.slopes * factor[:, None], tangent=self.tangent * factor[:, None])


class SteepBranches:
    """Follows the branches that begin at `departure`. Afterwards `lost` marks those that did not reach their end."""

    def __init__(self, system: System, part: Part, gauge: Gauge | None, departure: Departure) -> None:
        self.system, self.part, self.gauge, self.departure = system, part, gauge, departure
        self.widths, self.lost = system.blank_widths(len(departure.rows)), np.zeros(len(departure.rows), bool)
        self.crossings: list[Crossings] = []

    def _correct(self, index: Array, z: Array, held: Array | None, normal: Array, target: Array) -> _Points:
        """The points of the curve near `z` at which ``normal @ (place, switching functions) == target``.

        Their slopes are derivatives by `target`. `normal` may leave out the switches.
        """
        system, part, plan, active = self.system, self.part, self.system.plan, np.arange(len(z))
        measures = np.append(plan.columns.infected, plan.columns.switching)[: normal.shape[1] - 1]
        slopes, tangents = np.zeros(z.shape), np.zeros((len(z), 2))
        places, functions = np.zeros((len(z), 2)), np.zeros((len(z), len(plan.switches)))
        found, faulty = np.zeros((2, len(z)), bool)
        for _ in range(MOST_CORRECTIONS):
            rows, widths = self.departure.rows[index[active]], self.widths[index[active]]
            v, factor, weights = z[active, :-1], z[active, -1], normal[active]
            walked = system.walk(rows, v, TOLERANCE, part, lean=True, widths=widths)
            evaluation = system.assemble(rows, v, factor, walked, None if held is None else held[active])
            self.widths[index[active]] = widths
            values, gradients = evaluation.values.at(measures), evaluation.jacobian[:, measures][:, :, part.unknowns]
            gradients[:, INFECTED] /= values[:, INFECTED, None]  # now that of the logarithm
            place = np.log(np.column_stack([values[:, INFECTED], factor]))
            used, now = np.delete(weights, FACTOR, axis=1)[:, :, None], np.hstack([place, values[:, INFECTED + 1 :]])
            border = Border(
                column=evaluation.by_factor * factor[:, None],
                row=np.column_stack([np.where(used, used * gradients, 0).sum(axis=1), weights[:, FACTOR]]),
                missing=target[active] - np.where(weights, weights * now, 0).sum(axis=1),
            )
            step, tangent = bordered_step(system, rows, v, evaluation, part, self.gauge, border)
            change = advance(v, part.unknowns, step, evaluation.residual, plan.totals)
            change = np.maximum(change, np.abs(step[:, -1]))
            z[active, :-1], z[active, -1] = v, factor * np.exp(np.clip(step[:, -1], -MOST_CORRECTION, MOST_CORRECTION))
            places[active] = place + _in_plane(gradients[:, INFECTED], step)
            tangents[active], own = _in_plane(gradients[:, INFECTED], tangent), v[:, part.unknowns]
            slopes[active[:, None], part.unknowns] = np.where(own != 0, tangent[:, :-1] / own, 0)
            slopes[active, -1] = tangent[:, -1]
            switching = evaluation.jacobian[:, plan.columns.switching][:, :, part.unknowns]
            rise = np.einsum("pki,pi->pk", switching, step[:, :-1])
            functions[active] = evaluation.values.switching + np.where(np.isfinite(rise), rise, 0)
            found[active], faulty[active] = change < CORRECTED, system.faulty(evaluation)
            active = active[change >= CORRECTED]
            if not active.size:
                break
        found &= np.isfinite(tangents).all(axis=1)
        return _Points(z, slopes, places, tangents, functions < 0 if held is None else held, functions, found, faulty)

    def _start(self) -> _Points:
        """A first point so close to the disease-free state that the model is linear there."""
        rows, origin, first, infected, _ = self.departure
        along, before = np.tile([1.0, 0.0], (len(rows), 1)), np.log(origin[:, -1])
        points = self._correct(np.arange(len(rows)), first.copy(), None, along, np.log(infected))
        for share in RETREAT ** np.arange(1, MOST_RETREATS + 1):
            index = np.flatnonzero(~(points.found & (np.abs(points.place[:, FACTOR] - before) < LINEAR_START)))
            if not index.size:
                break
            guess = (origin + share * (first - origin))[index]
            nearer = self._correct(index, guess, None, along[index], np.log(share * infected[index]))
            points.put(index[nearer.found], nearer.take(nearer.found))
        early = np.flatnonzero(points.found & (before * points.place[:, FACTOR] < 0))
        guesses = origin + (before / (before - points.place[:, FACTOR]))[:, None] * (points.z - origin)
        self._note(early, guesses[early], np.zeros(len(early)), np.full(len(early), -1))
        return points

    def _note(self, index: Array, z: Array, infected: Array, switch: Array) -> None:
        self.crossings.append(Crossings(self.departure.rows[index], z[:, :-1], infected, switch))

    @np.errstate(all="ignore")
    def follow(self) -> Crossings:
        last = self._start()
        self.lost, length, active = ~last.found, np.full(len(self.lost), LONGEST), np.flatnonzero(last.found)
        for _ in range(MOST_STEPS):
            if not active.size:
                break
            old, h = last.take(active), length[active]
            direction = old.tangent / np.linalg.norm(old.tangent, axis=1, keepdims=True)
            level = np.abs(direction[:, [FACTOR]]) <= STEEP * np.abs(direction[:, [INFECTED]])
            normal = np.where(level, np.sign(direction) * [1, 0], direction)
            old = old.times(1 / (normal * old.tangent).sum(axis=1))
            guess = old.z * np.exp(np.clip(h[:, None] * old.slopes, -MOST_PREDICTION, MOST_PREDICTION))
            new = self._correct(active, guess, old.held, normal, (normal * old.place).sum(axis=1) + h)
            flips = self._cut_at_switches(active, old, new, normal)
            taken = (normal * (new.place - old.place)).sum(axis=1)
            good, proposed = _judge(old, new, taken)
            good &= new.found
            length[active] = np.minimum(np.where(new.found, proposed, h / DIVERGED), LONGEST)
            self._note_crossings(active, old, new, good & ~new.faulty)
            if (turning := np.flatnonzero(good & flips.any(axis=1))).size:
                new.put(turning, self._pass_switches(active[turning], new.take(turning), flips[turning]))
                length[active[turning]] = h[turning]
            last.put(active[good], new.take(good))
            self.lost[active] = (good & ~new.found) | ~(length[active] >= SHORTEST)
            ended = good & (new.faulty | _has_ended(new, self.departure.hosts[active]))
            active = active[~(ended | self.lost[active])]
        self.lost[active] = True
        return Crossings(*(np.concatenate(x) for x in zip(*self.crossings, strict=True)))

    def _on_switch(self, index: Array, guess: Array, held: Array, switch: Array) -> _Points:
        normal = np.eye(2 + held.shape[1])[2 + switch]
        return self._correct(index, guess, held, normal, np.zeros(len(index)))

    def _cut_at_switches(self, index: Array, old: _Points, new: _Points, normal: Array) -> Array:
        """Move each of the `new` points back to the first switch that it has passed. Returns the switches there."""
        passed = new.found[:, None] & np.where(new.held, new.functions > 0, new.functions < 0)
        if (some := np.flatnonzero(passed.any(axis=1))).size:
            before, after = old.take(some), new.take(some)
            shares = np.where(passed[some], before.functions / (before.functions - after.functions), np.inf)
            guess = before.z + np.clip(shares.min(axis=1, keepdims=True), 0, 1) * (after.z - before.z)
            end = self._on_switch(index[some], guess, before.held, shares.argmin(axis=1))
            there = np.abs(end.functions) <= TOGETHER * np.abs(after.functions - before.functions)
            beyond = (~there & np.where(end.held, end.functions > 0, end.functions < 0)).any(axis=1)
            part, whole = ((normal[some] * (x.place - before.place)).sum(axis=1) for x in (end, after))
            end.found[:] &= ~beyond & (part > 0) & (part <= whole + NOISE)
            passed[some] &= there
            new.put(some, end.times(1 / (normal[some] * end.tangent).sum(axis=1)))
        return passed

    def _pass_switches(self, index: Array, end: _Points, flips: Array) -> _Points:
        """The start of the next piece, heading away from the switch. Without one, the factor rises along the switch."""
        switch, held = flips.argmax(axis=1), end.held ^ flips
        start = self._on_switch(index, end.z.copy(), held, switch)
        below = np.where(start.found, start.place[:, FACTOR] < 0, False)
        crossed = ((end.place[:, FACTOR] < 0) != below) & ~end.faulty
        before, after = end.place[:, INFECTED], start.place[:, INFECTED]
        infected = np.exp(np.where(start.found, np.minimum(before, after), before))
        self._note(index[crossed], end.z[crossed], infected[crossed], switch[crossed])
        return start.times(np.where(held[np.arange(len(index)), switch], -1.0, 1.0))

    def _note_crossings(self, index: Array, old: _Points, new: _Points, accepted: Array) -> None:
        before, after = old.place[:, FACTOR], new.place[:, FACTOR]
        if (crossed := accepted & ((before < 0) != (after < 0))).any():
            clear = np.abs(after - before) > CLEAR
            infected = np.where(clear, np.exp(np.minimum(old.place[:, INFECTED], new.place[:, INFECTED])), 0)
            between = old.z + (before / (before - after))[:, None] * (new.z - old.z)
            self._note(index[crossed], between[crossed], infected[crossed], np.full(crossed.sum(), -1))


def _in_plane(gradient: Array, move: Array) -> Array:
    """The change of place for a `move` of the unknowns and log factor, given the `gradient` of log infected."""
    return np.column_stack([np.einsum("pi,pi->p", gradient, move[:, :-1]), move[:, -1]])


def _judge(old: _Points, new: _Points, h: Array) -> tuple[Array, Array]:
    """Which steps of length `h` are accepted, and the length of the next."""
    early, late = old.times(h), new.times(h)
    # The trapezoid rule's defect, and a bound on how far a cubic with these tangents bows from its chord.
    mismatch = np.abs(new.place - old.place - (early.tangent + late.tangent) / 2)
    error = (mismatch + np.abs(late.tangent - early.tangent) / 4).sum(axis=1)
    # A step along the factor can land beyond a steep rise with much the same number infected. Other unknowns show it.
    strays = np.log(new.z / old.z) - (early.slopes + late.slopes) / 2
    error = np.maximum(error, np.abs(np.where(np.isfinite(strays), strays, 0)).max(axis=1))
    before, after = old.place[:, FACTOR], new.place[:, FACTOR]
    crossed = (before < 0) != (after < 0)
    distance = np.minimum(np.minimum(np.abs(before), np.abs(after)) / 2, 1)
    allowed = np.where(crossed, STRAIGHT * np.abs(after - before), distance) + NOISE
    too_long = crossed & (h > CROSSING)
    good = (error <= allowed) & ~too_long
    approach = np.maximum(SHORT_OF * h * before / (before - after), np.minimum(SHORT_OF * CROSSING, h / 2))
    growth = np.clip(SAFETY * np.sqrt(allowed / error), 1, MOST_GROWTH)
    return good, np.where(good, h * growth, np.where(too_long, approach, h / REJECTED))


def _has_ended(points: _Points, hosts: Array) -> Array:
    log_factor, rise = points.place[:, FACTOR], points.tangent
    saturated = (rise[:, FACTOR] > 0) & (rise[:, INFECTED] < SATURATED * rise[:, FACTOR]) & (log_factor > HIGH)
    return (saturated & (points.place.sum(axis=1) > np.log(hosts))) | (log_factor > HOPELESS)
