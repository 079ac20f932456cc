"""Endemic states, without a guess.

Multiply all new infections by a gain. Endemic states then form a branch that leaves the disease-free state at the
gain 1/R0. It is followed in the load, gain x number infected, which rises along it also where the gain turns back.
Wherever the gain passes 1, Newton's method polishes a state of the model itself. That finds a state just above the
threshold as easily as both states of a backward bifurcation. Scattered starts cover what is not on the branch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..kernels import compiled
from .disease_free import Background, headcount
from .invasion import Invasion, leading_vector
from .newton import Gauge, newton, newton_step
from .system import EXACT, FINE, ROUGH, System

STRIDE = 1.4  # in the logarithm of the load
NEAR_MISS = 0.03  # a turn of the gain this close to 1 is polished from both sides
CHUNK = 2_000_000  # doubles in the linearisations of the scattered starts that are tried together
NOT_FOUND = SolverError(
    "the disease can invade, but no endemic state was found. There is none if the disease wipes out its hosts, or if "
    "people pile up in a compartment that nobody leaves."
)


class States(NamedTuple):
    """Steady states; a point of the batch may have several."""

    rows: Array
    v: Array
    values: Array  # of the plan's core
    uncertainty: Array


def joined(found: list[States]) -> States:
    return States(*(np.concatenate(parts) for parts in zip(*found, strict=True)))


def polish(system: System, rows: Array, guesses: Array, gauge: Gauge | None, attempts: int = 60) -> States:
    """The steady states with no negative rate to which `guesses` lead."""
    plan = system.plan
    solved = newton(system, rows, guesses, plan.part(plan.everyone, gauge is not None), gauge, attempts=attempts)
    rows, v, uncertainty = rows[solved.converged], solved.v[solved.converged], solved.uncertainty[solved.converged]
    evaluation = system.evaluate(rows, v, EXACT)
    infected, people = evaluation.values[:, plan.size], headcount(system, evaluation.values)
    noise = (uncertainty > 0.03) & (infected > 0) & (infected < 1e-9 * people)  # the disease-free state, at R0 = 1
    good = ~system.faulty(evaluation) & ~noise
    uncertainty[np.isinf(uncertainty)] = 0  # each of a continuum of states is exact
    return States(rows[good], v[good], evaluation.values[good], uncertainty[good])


class _Branch:
    """The latest point on each branch: z = (v, gain), and the slope of log |z| in the logarithm of the load."""

    def __init__(self, background: Background, index: Array, invasion: Invasion) -> None:
        self.system, rows, v, self.gauge = background
        plan = self.system.plan
        self.rows, self.part, r0 = rows[index], plan.part(plan.everyone, True), invasion.r0[index]
        direction = np.zeros((len(index), plan.size + 1))
        vector = leading_vector(invasion.generation[index], r0)
        with np.errstate(all="ignore"):
            vector /= (vector * invasion.measure[index]).sum(axis=1, keepdims=True)
        people = headcount(self.system, invasion.values[index])
        infected = 1e-7 * np.where(people > 0, people, 1)
        direction[:, plan.part(plan.infected, True).unknowns] = vector * infected[:, None]
        at_rest = v[index]  # where the gain is a drive of its own, this has it at 0 and the invasion at 1
        at_rest[:, plan.totals :] += (
            (at_rest == 0)[:, plan.totals :] * invasion.values[index, plan.totals : plan.size] / r0[:, None]
        )
        self.origin = np.column_stack([at_rest, 1 / r0])
        generation, self.rivals = invasion.generation[index], np.zeros(direction.shape, bool)
        self.rivals[:, plan.part(plan.infected, True).unknowns] = np.einsum("pij,pji->pi", generation, generation) > 0
        self.z = np.where(self.origin == 0, np.nan_to_num(direction), self.origin)
        self.slope, self.load = 1.0 * (self.origin == 0), np.log(infected / r0)

    def departure(self, index: Array, z: Array, slope: Array) -> Array:
        """How far the branches are from their leading order in the load. It grows with the load while that is small.

        An unknown may stay at zero, unless it can sustain itself: then this branch misses one of its own.
        """
        order = np.where(z == 0, self.rivals[index], np.maximum(np.round(slope), 1))
        return np.abs(slope - order * (self.origin[index] == 0)).max(axis=1)

    def correct(self, index: Array, z: Array, load: Array, tolerance: float) -> tuple[Array, Array, Array]:
        """Points on the branches near `z`, their slopes, and whether each was found."""
        system, part, size = self.system, self.part, self.system.plan.size
        slope, found = np.zeros_like(z), np.zeros(len(z), bool)
        active = np.arange(len(z))
        for _ in range(7):
            rows, v, gain = self.rows[index[active]], z[active, :-1].copy(), z[active, -1]
            evaluation = system.evaluate(rows, v, tolerance, part, gain)
            infected = evaluation.values[:, size]
            with np.errstate(all="ignore"):  # the last unknown is log(gain), and the last equation that of the load
                column = evaluation.by_gain * gain[:, None]
                border = np.column_stack(
                    [evaluation.jacobian[:, size, part.unknowns] / infected[:, None], np.ones(len(v))]
                )
                right = np.column_stack([load[active] - np.log(gain * infected), np.ones(len(v))])
                step = newton_step(system, rows, v, evaluation, part, self.gauge, column, border, right)
                tangent = np.zeros_like(v)
                tangent[:, part.unknowns] = step[:, :-1, 1]
                change = compiled.advance(v, part.unknowns, step, evaluation.residual, system.plan.totals)
                change = np.maximum(change, np.abs(step[:, -1, 0]))
                slope[active] = np.column_stack([np.where(v != 0, tangent / v, 0), step[:, -1, 1]])
            z[active] = np.column_stack([v, gain * np.exp(np.clip(step[:, -1, 0], -2, 2))])
            found[active] = change < 0.04
            active = active[change >= 0.04]
            if not active.size:
                break
        return z, slope, found & np.isfinite(slope).all(axis=1)


def _between(share: Array, z0: Array, slope0: Array, z1: Array, slope1: Array, stride: Array) -> Array:
    """Hermite interpolation of log |z|."""
    s, h = share[:, None], stride[:, None]
    with np.errstate(all="ignore"):
        rise = np.log(z1 / z0)
        guess = z0 * np.exp(s * rise + s * (1 - s) * ((1 - s) * (h * slope0 - rise) - s * (h * slope1 - rise)))
    return np.where(np.isfinite(guess), guess, z0 + s * (z1 - z0))


_SHARES = np.linspace(0, 1, 9)
_HERMITE = np.array([1 - _SHARES, _SHARES, _SHARES * (1 - _SHARES) ** 2, -(_SHARES**2) * (1 - _SHARES)])


def _crossings(z0: Array, slope0: Array, z1: Array, slope1: Array, stride: Array) -> tuple[Array, Array]:
    """Which steps pass the gain 1, or nearly do, and at what share of their length."""
    start, end = np.log(z0[:, -1:]), np.log(z1[:, -1:])
    bends = [stride[:, None] * slope[:, -1:] - (end - start) for slope in (slope0, slope1)]
    curve = np.hstack([start, end, *bends]) @ _HERMITE
    index, piece = np.nonzero((curve[:, :-1] < 0) != (curve[:, 1:] < 0))
    share = (piece + curve[index, piece] / (curve[index, piece] - curve[index, piece + 1])) / (len(_SHARES) - 1)
    turns = np.flatnonzero((slope0[:, -1] * slope1[:, -1] < 0) & (np.abs(curve).min(axis=1) < NEAR_MISS))
    centre = slope0[turns, -1] / (slope0[turns, -1] - slope1[turns, -1])
    return np.concatenate([index, turns, turns]), np.concatenate([share, centre - 0.25, centre + 0.25])


def follow_branch(background: Background, invasion: Invasion) -> tuple[States, Array]:
    """The endemic states on the branch, and which points' branches could not be followed to their end."""
    system = background.system
    usable = system.batch.alive[background.rows] & ~invasion.imported & (invasion.r0 > 0) & np.isfinite(invasion.r0)
    branch = _Branch(background, np.flatnonzero(usable), invasion)
    z, slope, load, origin = branch.z, branch.slope, branch.load, branch.origin
    count = len(z)
    stride, started, finished = np.zeros(count), np.zeros(count, bool), np.zeros(count, bool)
    active, guesses = np.arange(count), [(branch.rows[:0], z[:0])]
    for turn in range(80):
        if not active.size:
            break
        z0, slope0, h, begun = z[active], slope[active], stride[active], started[active]
        ahead = z0 * np.exp(np.clip(slope0 * h[:, None], -40, 40))
        z1, slope1, found = branch.correct(active, ahead, load[active] + h, ROUGH if turn else FINE)
        departure = branch.departure(active, z1, slope1)
        found &= begun | (departure < 0.01)
        step = np.flatnonzero(found & begun)
        index, share = _crossings(z0[step], slope0[step], z1[step], slope1[step], h[step])
        index = step[index]
        guesses.append((branch.rows[active[index]], _between(share, *(x[index] for x in (z0, slope0, z1, slope1, h)))))
        first = np.flatnonzero(found & ~begun)
        if first.size:  # near the threshold, log(gain) is linear in the load
            with np.errstate(all="ignore"):
                ratio = -np.log(origin[active[first], -1]) / slope1[first, -1]
            near = (ratio > 0) & (ratio * departure[first] < 0.1)
            base, rise = origin[active[first[near]]], (z1 * slope1)[first[near]] * ratio[near, None]
            guesses.append((branch.rows[active[first[near]]], base + rise))
        good, bad = active[found], active[~found]
        z[good], slope[good], load[good], started[good] = z1[found], slope1[found], (load[active] + h)[found], True
        stride[good] = np.maximum(STRIDE, np.log(0.25 / np.maximum(departure[found], 1e-10)))
        stride[bad] = np.where(started[bad], stride[bad] / 3, stride[bad] - 9)
        saturated = (z[active, -1] > 2) & (slope[active, -1] > 0.9)
        finished[active] = found & (saturated | (load[active] - np.log(origin[active, -1]) > 70))
        active = active[~finished[active] & (np.abs(stride[active]) > 0.01) & (stride[active] > -40)]
    rows, starts = (np.concatenate(parts) for parts in zip(*guesses, strict=True))
    states = polish(system, rows, np.ascontiguousarray(starts[:, :-1]), background.gauge, attempts=30)
    return states, np.setdiff1d(background.rows[system.batch.alive[background.rows]], branch.rows[finished], True)


def scatter(system: System, rows: Array, base: Array, gauge: Gauge | None, count: int = 96) -> States:
    """The states reached from starts of all sizes in the unknowns that are zero in `base`, then in all of them."""
    plan, random = system.plan, np.random.default_rng(0)
    sizes = np.tile(np.geomspace(1e-8, 1e10, count // 3), 3)[:, None]
    sizes = sizes * np.exp(random.normal(size=(count, plan.size)))
    sizes[count // 3 : 2 * count // 3] *= (
        random.random((count // 3, plan.size)) < 0.6
    )  # states with some strains absent
    starts = np.where(base[:, None] == 0, sizes, base[:, None])
    starts[:, 2 * count // 3 :] = np.where(base[:, None] == 0, 1, np.sign(base[:, None])) * sizes[2 * count // 3 :]
    tried, v = np.repeat(rows, count), starts.reshape(-1, plan.size)
    per_start = plan.rows * (plan.size + len(plan.form.slots))  # doubles in one linearisation
    chunks = np.array_split(np.arange(len(v)), min(len(v), 1 + len(v) * per_start // CHUNK))
    return joined([_settle(system, tried[some], v[some], gauge) for some in chunks])


def _settle(system: System, tried: Array, starts: Array, gauge: Gauge | None) -> States:
    """The states reached from `starts` as they are, and after they have relaxed."""
    plan, v = system.plan, starts
    part = plan.part(plan.everyone)
    for _ in range(12):  # moving each unknown towards what the others imply keeps it positive, and makes them agree
        evaluation = system.evaluate(tried, v, ROUGH, part)
        with np.errstate(all="ignore"):
            own = np.diagonal(evaluation.jacobian, axis1=1, axis2=2)[:, : plan.size]
            pull = np.where(np.arange(plan.size) < plan.totals, np.abs(own), 1)
            implied = v + evaluation.residual / (pull + np.abs(evaluation.residual / v) * (own >= 0))
            mean = np.where(implied * v > 0, np.sign(v) * np.sqrt(implied * v), (v + np.maximum(implied, -v / 2)) / 2)
        v = np.where(np.isfinite(mean), mean, v)
    return polish(system, np.tile(tried, 2), np.concatenate([v, starts]), gauge)
