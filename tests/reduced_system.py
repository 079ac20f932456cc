"""The ODE system that the totals of a reducible model obey, solved with NumPy and SciPy alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eig, expm, matrix_balance
from scipy.optimize import brentq

EPS = np.finfo(float).eps
SCAN = np.geomspace(1e-14, 1, 20_000)  # infectious shares 0.16% apart; the steepest response is 1% wide
NEAR_FOLD = 1e-5  # an extremum of the balance this near zero may hide two states between points of the scan
LEAST_SLOPE = 1e-5  # of the balance in log prevalence: rounding then moves a state by under 1e-9
RESIDUAL = 1e-11  # of a steady state in the full system, relative to the flows through each compartment
ROOT_ERROR = 1e-7  # a tenth of what the package promises
ESSENTIAL_MARGIN = 0.03  # the package does not look for roots within 2% of the essential bound
TRUNCATION = 1e-12  # weight of the end of a clock in the characteristic equation, below which it moves no root
OVERSHOOT = 1e-11  # a crossing is located this far past the threshold, so that a restart does not find it again
CROSSINGS = 2000  # more than this is chatter


class Unsure(Exception):
    """The reference cannot vouch for an answer."""


class Steady(NamedTuple):
    totals: np.ndarray
    side: float  # 0 below a switch or without one, 1 above it, and between them on it

    @property
    def on_switch(self):
        return 0 < self.side < 1


@dataclass
class System:
    """S, perhaps V, latent stages, infectious stages and perhaps R, with births that keep `size` hosts without disease.

    `response` multiplies transmission and `treatment` is a rate per infectious head. Each is a function of a count and
    of the side of the switch, takes arrays and complex numbers, and is linear in the side.
    """

    size: float
    death: float
    latent: int  # stages
    progression: float  # out of each latent stage
    weights: np.ndarray  # the infectivity of each infectious stage
    recovery: float  # out of each infectious stage
    virulence: float
    immune: bool
    waning: float
    vaccination: float
    leak: float
    vaccine_waning: float
    frequency_dependent: bool
    beta: float = 1.0
    response: Callable = lambda count, side: 1.0
    treatment: Callable = lambda count, side: 0.0
    watches_latent: bool = False  # the response counts all the infected, not only the infectious
    switch: float | None = None  # the watched count at which a rate jumps

    def __post_init__(self):
        self.infectious = [f"I{i + 1}" for i in range(len(self.weights))]
        self.infected = [*(f"E{i + 1}" for i in range(self.latent)), *self.infectious]
        self.names = ["S", *["V"] * (self.vaccination > 0), *self.infected, *["R"] * self.immune]

    def among(self, names):
        return np.isin(self.names, names)

    @cached_property
    def _matrices(self):
        """The constant rates, and the rates per unit of treatment and of the force of infection."""
        constant, treated, infecting = matrices = np.zeros((3, len(self.names), len(self.names)))

        def move(matrix, source, target, rate):
            matrix[self.names.index(source), self.names.index(source)] -= rate
            matrix[self.names.index(target), self.names.index(source)] += rate

        recovered = "R" if self.immune else "S"
        constant -= np.diag(self.death + self.virulence * self.among(self.infectious))
        for source, target in zip(self.infected, [*self.infected[1:], recovered], strict=True):
            move(constant, source, target, self.recovery if source in self.infectious else self.progression)
        for source in self.infectious:
            move(treated, source, recovered, 1)
        move(infecting, "S", self.infected[0], 1)
        if self.immune:
            move(constant, "R", "S", self.waning)
        if self.vaccination:
            move(constant, "S", "V", self.vaccination)
            move(constant, "V", "S", self.vaccine_waning)
            move(infecting, "V", self.infected[0], self.leak)
        return matrices

    @cached_property
    def _sums(self):
        """Rows that give the watched count, the infectious, their infectivity, and everyone."""
        infectious = self.among(self.infectious)
        infectivity = np.zeros(len(self.names))
        infectivity[infectious] = self.weights
        watched = self.among(self.infected) if self.watches_latent else infectious
        return np.array([watched, infectious, infectivity, np.ones(len(self.names))])

    def _force(self, watched, infectivity, everyone, side):
        mixing = everyone if self.frequency_dependent else self.size
        return self.beta * self.response(watched, side) * infectivity / mixing

    def _factors(self, y, side):
        watched, infectious, infectivity, everyone = (self._sums @ y).tolist()
        return np.array([1, self.treatment(infectious, side), self._force(watched, infectivity, everyone, side)])

    def _per_head(self, y, side):
        return np.tensordot(self._factors(y, side), self._matrices, 1)

    def derivative(self, y, side):
        change = self._factors(y, side) @ (self._matrices @ y)
        change[0] += self.death * self.size
        return change

    def disease_free(self):
        vaccinated = self.vaccination / (self.vaccination + self.vaccine_waning + self.death)
        return Steady(self.size * (self.among(["S"]) * (1 - vaccinated) + self.among(["V"]) * vaccinated), 0)

    def r0(self):
        """The spectral radius of the next-generation matrix."""
        y, infected = self.disease_free().totals, self.among(self.infected)
        new = np.outer(self._matrices[2] @ y, self._sums[2]) * self._force(0.0, 1.0, self.size, 0)
        block = np.ix_(infected, infected)
        return np.abs(np.linalg.eigvals(new[block] @ np.linalg.inv(-self._per_head(y, 0)[block]))).max()

    def _given(self, infectious, side):
        """For each number of the infectious: the totals that balance all flows but infection, and its excess."""
        treatment = self.treatment(infectious, side) + 0 * infectious
        leaving = self.recovery + self.death + self.virulence + treatment
        stages = (self.recovery / leaving) ** np.arange(len(self.weights))[:, None]
        stages *= infectious / stages.sum(axis=0)
        passing = self.progression / (self.progression + self.death)
        incidence = stages[0] * leaving / passing**self.latent
        latent = incidence * passing ** np.arange(1, self.latent + 1)[:, None] / self.progression
        immune = self.immune * (self.recovery * stages[-1] + treatment * infectious) / (self.death + self.waning)
        everyone = self.size - self.virulence * infectious / self.death
        rest = everyone - latent.sum(axis=0) - infectious - immune
        watched = infectious + self.watches_latent * latent.sum(axis=0)
        force = self._force(watched, self.weights @ stages, np.where(rest > 0, everyone, self.size), side)
        ratio = self.vaccination / (self.death + self.vaccine_waning + self.leak * force)
        susceptible = rest / (1 + ratio)
        rows = [susceptible, *[ratio * susceptible] * (self.vaccination > 0), latent, stages, *[immune] * self.immune]
        return np.vstack(rows), force * susceptible * (1 + self.leak * ratio) / incidence - 1

    def _totals(self, infectious, side):
        return self._given(np.array([infectious]), side)[0][:, 0]

    def _balance(self, infectious, side):
        return self._given(np.array([infectious]), side)[1][0]

    def _states_on(self, side):
        counts = SCAN * self.size
        balance = self._given(counts, side)[1]
        turns = np.diff(balance[:-1]) * np.diff(balance[1:]) < 0
        if (np.abs(balance[1:-1][turns]) < NEAR_FOLD).any():
            raise Unsure("next to a fold")
        for i in np.flatnonzero((balance[:-1] > 0) != (balance[1:] > 0)):
            if abs(balance[i + 1] - balance[i]) < LEAST_SLOPE * np.log(SCAN[1] / SCAN[0]):
                raise Unsure("a steady state is ill-conditioned")
            totals = self._totals(_root(lambda x: self._balance(x, side), counts[i], counts[i + 1]), side)
            if self.switch is None or (self._sums[0] @ totals > self.switch) == side:
                yield Steady(totals, side)

    def _states_on_switch(self):
        """Where the balance jumps down through zero. A jump up repels, and has a state with more infectious above."""
        count = _root(lambda x: self._sums[0] @ self._totals(x, 0) - self.switch, SCAN[0] * self.size, 2 * self.switch)
        if self._balance(count, 0) > 0 > self._balance(count, 1):
            side = _root(lambda x: self._balance(count, x), 0, 1)
            yield Steady(self._totals(count, side), side)

    @cached_property
    def endemic_states(self):
        """All of them, the most infected first. Each is checked against the full system."""
        states = list(self._states_on(0))
        if self.switch is not None:
            states += [*self._states_on(1), *self._states_on_switch()]
        for y, side in states:
            if (np.abs(self.derivative(y, side)) > RESIDUAL * (np.abs(self._per_head(y, side)) @ y)).any():
                raise Unsure("the scalar equation and the full system disagree")
        return sorted(states, key=lambda state: -state.totals[self.among(self.infected)].sum())

    def roots(self, state):
        """The eigenvalues of the Jacobian, rightmost first. A complex step gives it exactly."""
        step = 1e-40 * self.size
        columns = [self.derivative(state.totals + 1j * step * unit, state.side) for unit in np.eye(len(self.names))]
        jacobian = matrix_balance(np.array(columns).imag.T / step)[0]
        values, left, right = eig(jacobian, left=True)
        order = np.argsort(-values.real)
        overlap = abs(left[:, order[0]].conj() @ right[:, order[0]])
        if EPS * np.linalg.norm(jacobian) > overlap * min(ROOT_ERROR, abs(values.real.max()) / 10):
            raise Unsure("the rightmost root is ill-conditioned")
        return values[order]

    def comparable_from(self, state, clocked, end):
        """The real part beyond which these are also the roots of a model with `clocked` on a clock of that end."""
        if not clocked:
            return -np.inf
        cohort = self._per_head(*state)[np.ix_(self.among(clocked), self.among(clocked))]
        bound = np.linalg.eigvals(cohort).real.max()
        if end == np.inf:
            return bound * (1 - ESSENTIAL_MARGIN)
        survival = expm((cohort - bound * np.eye(len(cohort))) * end).sum(axis=0).max()
        return bound + np.log(survival / TRUNCATION) / end

    def trajectory(self, times, start, method="LSODA", rtol=1e-11):
        """The totals by compartment and time. The solver restarts at each crossing, and slides as Filippov does."""
        now, y, found = times[0], start, [start[:, None]]
        side = int(self.switch is not None and self._sums[0] @ y > self.switch)
        atol = rtol * 1e-9 * start[self.among(self.infected)].sum()  # the infected can return from a deep trough
        for _ in range(CROSSINGS):
            field, events = self._regime(side)
            piece = solve_ivp(
                field, (now, times[-1]), y, method, times[times > now], events=events, rtol=rtol, atol=atol
            )
            if not piece.success:
                raise Unsure(piece.message)
            found.append(np.reshape(piece.y, (len(y), -1)))
            if piece.status == 0:
                return np.hstack(found)
            event = next(i for i, met in enumerate(piece.t_events) if len(met))
            now, y = piece.t_events[event][0], piece.y_events[event][0]
            if side is None:
                side = event
            elif self._drift(y, 0) > 0 > self._drift(y, 1):
                side = None
            else:
                side = 1 - side
        raise Unsure("the solution chatters about the switch")

    def _drift(self, y, side):
        return self._sums[0] @ self.derivative(y, side)

    def _regime(self, side):
        """The vector field on one side of the switch, or along it for None, and the events that end its reign."""
        if side is None:
            return self._sliding, [_event(lambda y: self._drift(y, 0), -1), _event(lambda y: self._drift(y, 1), 1)]
        way = 1 - 2 * side
        crossing = _event(lambda y: self._sums[0] @ y / self.switch - 1 - way * OVERSHOOT, way)
        return lambda t, y: self.derivative(y, side), None if self.switch is None else [crossing]

    def _sliding(self, t, y):
        below, above = self.derivative(y, 0), self.derivative(y, 1)
        return below + (above - below) * (self._sums[0] @ below) / (self._sums[0] @ (below - above))


def _root(function, low, high):
    return brentq(function, low, high, xtol=1e-300, rtol=4 * EPS)


def _event(function, direction):
    def event(t, y):
        return function(y)

    event.terminal, event.direction = True, direction
    return event
