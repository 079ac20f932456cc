"""`continuation` and its results."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np

from ..arrays import Array
from ..caching import cached_property
from ..errors import McKendrickWarning, ModelError, SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.populations import populations
from ..lowering.states import State
from ..model.model import Model
from ..named import Named
from ..periodic.branches import CycleBifurcation, CycleBranch, Range
from ..periodic.cycles import Cycle, cycle
from ..results.equilibria import Equilibrium, disease_free
from ..results.thresholds import Steady
from ..spectrum.spectrum import Spectrum
from ..steady.endemic import States
from ..steady.newton import Gauge
from ..steady.system import System
from .arclength import Follower, Path
from .bifurcations import crossings, spectrum_of
from .curve import Curve, Point
from .ranges import SAMPLES, checked_range, varied
from .stability import steady_unknowns

WELL_CONDITIONED = 1e-10  # a default start with a larger rounding error is too close to a bifurcation


@dataclass(frozen=True, repr=False)
class Bifurcation:
    """A point of a branch at which its stability changes.

    Attributes
    ----------
    kind : str
        ``"fold"`` where the branch turns back, ``"hopf"`` where a pair of roots crosses, and ``"transcritical"``
        where it meets another branch. At a kink in a rate it may turn back too, or change stability without
        turning, which is a ``"kink"``. It breaks off, and resumes, at a ``"jump"`` in a rate.
    value : float
        Of the parameter.
    frequency : float
        The angular frequency at a Hopf point, in radians per unit time; else 0.
    equilibrium : Equilibrium

    Examples
    --------
    >>> mk.continuation(mk.models.seis(), "beta", (1e-4, 0.01)).bifurcations
    [<Bifurcation: transcritical at 0.0007696>]
    """

    kind: str
    value: float
    frequency: float
    equilibrium: Equilibrium

    def __repr__(self) -> str:
        more = f", frequency {self.frequency:.7g}" if self.kind == "hopf" else ""
        return f"<Bifurcation: {self.kind} at {self.value:.7g}{more}>"


class _Entry(NamedTuple):
    point: Point
    stable: float = np.nan
    unstable_count: float = np.nan
    kind: str = ""  # of bifurcation
    frequency: float = 0.0


def _entries(curve: Curve, points: list[Point]) -> list[_Entry]:
    """The points of a branch with their stability, and the bifurcations between them. A kink comes in as two points."""
    counts, verdicts = np.full((2, len(points)), np.nan)
    inner = np.flatnonzero([x.end != "transcritical" for x in points])
    if inner.size:
        spectrum = spectrum_of(curve, [points[i] for i in inner])
        counts[inner], verdicts[inner] = spectrum.counts.unstable, spectrum.stable
        if np.isnan(counts[inner]).any():
            text = f"the roots could not be counted at {np.isnan(counts[inner]).sum()} points of the branch"
            warnings.warn(f"{text}, so bifurcations may be missing", McKendrickWarning, stacklevel=4)
        if len(inner) < len(points):  # just beside a fork, the root that is about to cross is too small to take a side
            counts[inner[spectrum.counts.marginal]] = np.nan
    entries: list[_Entry] = []
    first = 0  # of the smooth stretch that holds the point
    for i, point in enumerate(points):
        entry = _Entry(point, np.nan if point.end else verdicts[i], counts[i], point.end)
        if i and point.piece != points[i - 1].piece:
            first = i
        elif i and (point.sides * points[i - 1].sides < 0).any():
            first, left = i, entries.pop()
            if point.tangent[-1] * left.point.tangent[-1] < 0:
                entry = _Entry(point, kind="fold")
            elif abs(counts[i] - counts[i - 1]) > 0:
                entry = _Entry(point, kind="kink")
        elif i and not np.isnan(counts[i]):
            before = i - 2 if i - 2 >= first and np.isnan(counts[i - 1]) and not np.isnan(counts[i - 2]) else i - 1
            found = sorted(crossings(curve, points[before], point, (counts[before], counts[i])), key=lambda x: x.share)
            entries += [_Entry(x.point, kind=x.kind, frequency=x.frequency) for x in found]
        entries.append(entry)
    return entries


class Branch(Named[Array]):
    """Equilibria along a parameter, in order along the curve: ``branch["I"]`` is a total at each of ``branch.values``.

    Attributes
    ----------
    model : Model
    parameter : str
        The name of the one that varies.
    values, infected : ndarray of shape (points,)
        The parameter, and the total of the infected compartments.
    stable : ndarray of shape (points,)
        1 or 0; NaN at the bifurcations, which are points of the branch too.
    unstable_count : ndarray of shape (points,)
        The number of roots with a positive real part.
    bifurcations : list of Bifurcation
        In order along the curve.
    gaps : tuple of int
        The points that a jump in a rate parts from the next one.

    Examples
    --------
    >>> branch = mk.continuation(mk.models.seis(), "beta", (1e-4, 0.01))
    >>> float(branch.values[-1]), round(float(branch["I"][-1]), 4), float(branch.stable[-1])
    (0.01, 29.5581, 1.0)
    """

    gaps: tuple[int, ...] = ()

    def __init__(self, name: str, curve: Curve, points: list[Point]) -> None:
        self.model, self.parameter, self._curve = curve.model, name, curve
        entries = _entries(curve, points)
        z = np.array([entry.point.z for entry in entries])
        self.values, rows = z[:, -1], np.arange(len(z))
        self.stable = np.array([entry.stable for entry in entries])
        self.unstable_count = np.array([entry.unstable_count for entry in entries])
        self.gaps = tuple(np.flatnonzero(np.diff([entry.point.piece for entry in entries])).tolist())
        system = curve.system(self.values)
        self._states = States(rows, z[:, :-1], system.evaluate(rows, z[:, :-1]).values, np.zeros(len(z)))
        self._members = Steady(system.batch).sizes(self._states)
        self._values = self.model._equations.strata.sums(self._members)
        self.infected = self._states.values.infected
        self.bifurcations = [
            Bifurcation(entry.kind, float(self.values[i]), entry.frequency, self.equilibrium(i))
            for i, entry in enumerate(entries)
            if entry.kind
        ]

    def __len__(self) -> int:
        return len(self.values)

    def equilibrium(self, index: int) -> Equilibrium:
        """The state at one point.

        Parameters
        ----------
        index : int
            The place of the point in `values`. A negative one counts from the end.

        Returns
        -------
        Equilibrium
            Its ``model`` has that value of the parameter.

        Raises
        ------
        IndexError
            If the branch has no such point.

        Examples
        --------
        >>> mk.continuation(mk.models.seis(), "beta", (1e-4, 0.01)).equilibrium(-1).model.parameters["beta"]
        0.01
        """
        model = self.model.with_parameters(**{self.parameter: float(self.values[index])})
        return Equilibrium(Steady(Batch(model)), self._states, index)

    @cached_property
    def disease_free(self) -> Branch | None:
        """The disease-free branch over the same range; None if this is it, or if there is none."""
        if not self.infected.any():
            return None
        some = self.equilibrium(int(self.infected.argmax()))
        closed = any(group.kind == "closed" for group in populations(self.model._equations))
        empty = [i for i, infected in enumerate(self.infected) if not infected]
        if closed and not empty:
            return None
        try:
            start = self.equilibrium(empty[0]) if closed else disease_free(some.model)
            return continuation(start.model, self.parameter, self._curve.bounds, start)
        except (ModelError, SolverError):
            return None

    def __repr__(self) -> str:
        found = ", ".join(f"{x.kind} at {x.value:.7g}" for x in self.bifurcations) or "no bifurcation"
        return f"<Branch: {self.parameter} from {self.values.min():.7g} to {self.values.max():.7g}; {found}>"


def _default_start(model: Model, name: str, low: float, high: float, at: State | None) -> Equilibrium:
    """The endemic state at the value nearest to the model's own that has one; else the disease-free state."""
    own = float(np.clip(model.parameters[name], low, high))  # type: ignore[arg-type]
    nearest = np.array(sorted(np.linspace(low, high, SAMPLES), key=lambda x: abs(x - own)))
    for values in (np.array([own]), nearest):
        steady = Steady(varied(model, name, values), at)
        steady.require_background()
        states = steady.endemic
        usable = np.flatnonzero((states.values.infected > 0) & (states.uncertainty < WELL_CONDITIONED))
        if usable.size:
            there = model.with_parameters(**{name: float(values[states.rows[usable[0]]])})
            return Equilibrium(steady, states, int(usable[0]), there)
    return disease_free(model.with_parameters(**{name: own}), at)


def _gauge(system: System, v: Array) -> Gauge | None:
    """Holds the size of each closed population, and the births of each that is stationary at any size."""
    plan, values = system.plan, system.evaluate(ONLY, v).values
    kinds = [group.kind for group in plan.populations]
    closed = np.array([x == "closed" for x in kinds], bool)
    held = closed.copy()
    if "reproducing" in kinds and Spectrum(system, ONLY, v, values.infected > 0).neutral[0] > closed.sum():
        held |= [x == "reproducing" for x in kinds]
    columns = np.where(closed, plan.columns.headcounts, plan.columns.births)[held]
    return Gauge(columns, values.at(columns)) if columns.size else None


def _first_point(curve: Curve, v: Array, value: float) -> Point:
    point = curve.at(v, value)
    if point is None:
        raise SolverError("the branch cannot be followed from this start: it is a bifurcation, or not isolated")
    return point


def _cycles(model: Model, name: str, bounds: Sequence[float], start: object, at: State | None) -> CycleBranch:
    column, low, high = checked_range(model, name, bounds)
    if at is not None:
        raise ModelError("a branch of cycles takes no at=. Give start=cycle(model, guess), which fixes the population.")
    if start is None:
        own = float(np.clip(model.parameters[name], low, high))  # type: ignore[arg-type]
        start = cycle(model.with_parameters(**{name: own}))
    if isinstance(start, Cycle):
        return Range(model, name, column, (low, high), start.model).through(start)
    if isinstance(start, Bifurcation) and start.kind == "hopf":
        state = start.equilibrium
        return Range(model, name, column, (low, high), state.model).from_hopf(state, start.frequency)
    if isinstance(start, CycleBifurcation) and start.kind == "period_doubling" and start.multiplier.real < 0:
        return Range(model, name, column, (low, high), start.cycle.model).from_doubling(start.cycle)
    raise ModelError(f"cycles start from a Cycle, a Hopf point or a period doubling on their way, not from {start!r}")


@overload
def continuation(
    model: Model, name: str, bounds: Sequence[float], start: Cycle | Bifurcation | CycleBifurcation, at: None = None
) -> CycleBranch: ...
@overload
def continuation(
    model: Model, name: str, bounds: Sequence[float], start: Equilibrium, at: State | None = None
) -> Branch: ...
@overload
def continuation(
    model: Model, name: str, bounds: Sequence[float], start: None = None, at: State | None = None
) -> Branch | CycleBranch: ...
def continuation(
    model: Model,
    name: str,
    bounds: Sequence[float],
    start: Equilibrium | Cycle | Bifurcation | CycleBifurcation | None = None,
    at: State | None = None,
) -> Branch | CycleBranch:
    """Follow an equilibrium or a cycle in both directions, through folds, with its stability and its bifurcations.

    The branch ends where the parameter leaves its range, or where a compartment dies out. Bifurcations are located
    to 1e-6, and those of cycles to 1e-5. Two crossings that undo each other within one step, about 3% of the range
    or 6% for cycles, can be missed.

    Parameters
    ----------
    model : Model
    name : str
        A numeric parameter.
    bounds : (low, high)
        The range of that parameter.
    start : Equilibrium, Cycle, Bifurcation or CycleBifurcation, optional
        By default the endemic state; failing that, one elsewhere in the range, or the disease-free state. If the
        rates are periodic, it is ``cycle(model)``. From a Hopf point or a period doubling, the cycles that are born
        there are followed.
    at : mapping or Equilibrium, optional
        As for `endemic`: the size of a closed population, where there is no `start` to give it.

    Returns
    -------
    Branch or CycleBranch
        The equilibria or cycles in order along the curve, with their stability and bifurcations.

    Raises
    ------
    ModelError
        If `name` is no numeric parameter, `bounds` is no range, both `start` and `at` are given, or rates depend on
        time without a period.
    SolverError
        If no first equilibrium or cycle is found, or the branch of `start` does not reach the range.

    Warns
    -----
    McKendrickWarning
        If the branch ends early. The part that was followed is returned.

    Examples
    --------
    >>> model = mk.models.sveir(k=1, h="b*exp(-((a - 15)/5)**2)", b=0.18, psi=0.01, gamma=1, max_age=80)
    >>> mk.continuation(model, "b", (0.15, 0.25)).bifurcations
    [<Bifurcation: hopf at 0.1940411, frequency 0.2299792>]
    """
    if isinstance(start, Cycle | Bifurcation | CycleBifurcation) or Batch(model).equations.forced:
        return _cycles(model, name, bounds, start, at)
    column, low, high = checked_range(model, name, bounds)
    Steady(Batch(model))
    if start is not None and at is not None:
        raise ModelError("give start= or at=, not both: start already fixes the size of the population")
    start = _default_start(model, name, low, high, at) if start is None else start
    if isinstance(start, Equilibrium) and start.model._equations is model._equations:
        model = model.with_parameters(**{name: start.model.parameters[name]})
    system = System(Batch(model))
    v, value = steady_unknowns(system, start, "start"), float(model._values[0, column])
    gauge, inside = _gauge(system, v), min(max(value, low), high)
    if value != inside:
        approach = Curve(model, column, (min(value, inside), max(value, inside)), gauge)
        last = Follower(approach).follow(_first_point(approach, v[0], value), 1 if value < inside else -1).points[-1].z
        if last[-1] != inside:
            raise SolverError(f"start has {name} = {value:g}, and its branch does not reach the range from there")
        v = last[None, :-1]
    curve = Curve(model, column, (low, high), gauge)
    first, follower = _first_point(curve, v[0], inside), Follower(curve)
    ahead = follower.follow(first, 1)
    behind = Path([first], "loop") if ahead.ending == "loop" else follower.follow(first, -1)
    for path in (behind, ahead):
        if path.ending not in ("range", "extinct", "loop"):
            warnings.warn(f"the branch in {name} ends early: {path.ending}", McKendrickWarning, stacklevel=2)
    middle = ahead.points[0]._replace(end=ahead.points[0].end or behind.points[0].end)
    return Branch(name, curve, [*(x.reversed() for x in behind.points[:0:-1]), middle, *ahead.points[1:]])
