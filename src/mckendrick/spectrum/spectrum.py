"""The spectrum of a batch of steady states: verdicts by counting, and the rightmost roots.

A state is stable if no root of its characteristic function (characteristic.py) has a positive real part. That needs one
count on the imaginary axis (winding.py), and no root need be located (roots.py). A population of free size gives a root
at 0, which is *neutral*: it is divided out, and has no part in the verdict.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..errors import SolverError
from ..steady.system import System
from .characteristic import Characteristic, Linearisation
from .roots import Rightmost, RootSearch, in_order
from .winding import MARGIN, count_roots

ROUNDING = 1e-13  # an eigenvalue this small, relative to the fastest rate, is zero
NEUTRAL_ROUNDINGS = 10  # the same for one that a population of free size accounts for, in those roundings
ZERO_BOUND = -1e-9  # an essential bound above this leaves no gap to the imaginary axis
AT_THRESHOLD = 1e-6  # an R0 this close to 1 agrees with either verdict
NOT_COUNTED = (
    "the characteristic roots could not be counted: a rate has no finite derivative in this state, "
    "or the feedback stays strong up to frequencies too high to resolve"
)


class Counts(NamedTuple):
    unstable: Array  # NaN where the count failed
    marginal: Array  # whether some other root is too near the imaginary axis to tell its side
    invading: Array  # how many of the unstable roots of a disease-free state belong to the infected compartments


class Spectrum:
    """`infected` tells the endemic states. In the others, the infected and the healthy are linearised apart.

    `eigenvalues` holds the roots that come from a constant matrix, and `delayed` the factors that have the others, each
    with its states. `bound` is the essential bound. A state is `broken` if its Jacobian is not finite.
    """

    def __init__(self, system: System, rows: Array, v: Array, infected: Array) -> None:
        plan, size = system.plan, len(rows)
        free = sum(group.kind in ("closed", "reproducing") for group in plan.populations)
        self.eigenvalues, self.neutral = np.empty((size, 0), complex), np.zeros(size, int)
        self.bound, self.broken = np.full(size, -np.inf), np.zeros(size, bool)
        self.delayed: list[tuple[Array, Characteristic]] = []
        self._rounding, self._batch, self._rows, self._infected = np.zeros(size), system.batch, rows, infected

        def add(chosen: Array, names: frozenset[str], conserved: int) -> None:
            states = np.flatnonzero(chosen)
            if states.size and names:
                self._add(states, Linearisation(system, rows[states], v[states], plan.part(names)), conserved)

        add(~infected, plan.infected, 0)
        self._invading_eigenvalues, self._invading_factors = (self.eigenvalues.real > 0).sum(axis=1), len(self.delayed)
        add(~infected, plan.healthy, free)
        add(infected, plan.everyone, free)

    def _add(self, states: Array, whole: Linearisation, free: int) -> None:
        bound = whole.system.essential_bound(whole.rows, whole.v, whole.part.members)
        self.bound[states] = np.maximum(self.bound[states], bound)
        finite = np.isfinite(whole.limit).all(axis=(1, 2))
        self.broken[states[~finite]] = True
        whole.limit[~finite] = -np.eye(whole.limit.shape[1])
        for index, delayed, roots in whole.factors():
            at = states[index]
            rounding = ROUNDING * np.maximum(whole.fastest[index], np.abs(roots).max(axis=1, initial=0))
            self._rounding[at] = np.maximum(self._rounding[at], rounding)
            zero = (np.abs(roots) <= NEUTRAL_ROUNDINGS * rounding[:, None]) & (free > 0)
            self.neutral[at] += zero.sum(axis=1)
            self.eigenvalues = in_order(self.eigenvalues, self._spread(at, np.where(zero, np.nan, roots)))
            if delayed.any():
                self.delayed.append((at, f := Characteristic(whole, index, delayed, free)))
                self.neutral[at] += f.neutral

    def _spread(self, states: Array, roots: Array) -> Array:
        result = np.full((len(self.bound), roots.shape[1]), np.nan, complex)
        result[states] = roots
        return result

    @cached_property
    def counts(self) -> Counts:
        unsure = np.abs(self.eigenvalues.real) <= MARGIN * np.abs(self.eigenvalues.imag) + self._rounding[:, None]
        unstable = np.where(self.broken, np.nan, ((self.eigenvalues.real > 0) & ~unsure).sum(axis=1))
        marginal = unsure.any(axis=1) | (self.bound > ZERO_BOUND)
        invading = self._invading_eigenvalues.astype(float)
        for i, (states, f) in enumerate(self.delayed):
            count = count_roots(f, np.arange(len(f)), np.zeros(len(f)))
            if (close := np.flatnonzero(count.clearance)).size:
                count.number[close] = count_roots(f, close, count.clearance[close]).number
                marginal[states[close]] = True
            unstable[states] += count.number
            if i < self._invading_factors:
                invading[states] += count.number
        return Counts(unstable, marginal, invading)

    def check_invasion(self, r0: Array, growth_rate: Array | None = None) -> None:
        """Fail each disease-free state unless R0 > 1, a positive growth rate and an unstable root go together.

        The arrays have a value for each state, or NaN where there is none.
        """
        counts, rate = self.counts, np.full(len(r0), np.nan) if growth_rate is None else growth_rate
        clear = ~self._infected & ~(np.abs(r0 - 1) < AT_THRESHOLD)
        spreads = (counts.invading > 0) & ~counts.marginal | (r0 > 1) | (rate > 0) & ~counts.marginal
        fades = (counts.invading == 0) & ~counts.marginal | (r0 < 1) | (rate < 0) & ~counts.marginal
        for i in np.flatnonzero(clear & spreads & fades):
            numbers = [f"{name} is {x[i]:.6g}" for name, x in (("R0", r0), ("the growth rate", rate)) if x[i] == x[i]]
            text = (
                f"the solvers disagree on whether the disease invades: {', '.join(numbers)}, and the count of unstable "
                f"roots among the infected is {counts.invading[i]:.0f}. None of these can be trusted for this model."
            )
            self._batch.fail([self._rows[i]], SolverError(text))

    @property
    def stable(self) -> Array:
        """1 or 0, or NaN where it cannot be told."""
        unstable, marginal, _ = self.counts
        return np.where(unstable > 0, 0.0, np.where(marginal | np.isnan(unstable), np.nan, 1.0))

    def roots(self, wanted: int, unstable: bool = False, known: Array | None = None) -> Rightmost:
        """The `wanted` rightmost roots, and all `unstable` ones if asked. `known` adds points of the spectrum.

        Each factor is first searched as for one root, and is told only what the others found then. So no search
        depends on `wanted`, except in where it stops.
        """
        roots = self.eigenvalues if known is None else in_order(self.eigenvalues, known)
        searches, first = [], [roots]
        for states, f in self.delayed:
            searches.append(RootSearch(f, in_order(*first)[states], unstable))
            first.append(self._spread(states, searches[-1].find(1).roots))
        complete = np.where(self.broken, np.inf, -np.inf)
        for i, ((states, _), search) in enumerate(zip(self.delayed, searches, strict=True), start=1):
            if wanted > 1:
                search.others = in_order(*first[:i], *first[i + 1 :])[states]
            found = search.find(wanted)
            roots = in_order(roots, self._spread(states, found.roots))
            complete[states] = np.maximum(complete[states], found.complete)
        return Rightmost(in_order(np.where(roots.real > complete[:, None], roots, np.nan)), complete)

    @cached_property
    def leading(self) -> Array:
        """The rightmost point of the spectrum; -inf if that is empty, and NaN where it was not found."""
        roots, complete = self.roots(1, known=np.where(np.isfinite(self.bound), self.bound, np.nan)[:, None] + 0j)
        first = roots[:, 0] if roots.shape[1] else np.full(len(roots), np.nan, complex)
        return np.where(np.isnan(first) & np.isneginf(complete), -np.inf, first)
