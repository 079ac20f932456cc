"""`cycle` and its result."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import ModelError, SolverError
from ..lowering.batch import Batch
from ..lowering.form import size_of
from ..lowering.populations import populations
from ..lowering.states import Given, Start, State, checked_ages
from ..model.expression import Node
from ..model.model import Model
from ..results.solution import Solution
from ..trajectory.engines import engine_for
from ..trajectory.follow import follow, starting_state
from ..trajectory.request import Request
from ..trajectory.tracing import Tracer
from .courses import PeriodicTracer, records
from .forcing import checked_period, periods
from .orbits import RTOL, SHARES, Orbit
from .search import LONGEST_MULTIPLE, forced_orbit, free_orbit, oscillation

GUESS_RTOL = 1e-4  # to which a simulation is followed again for its state
RETURNED = 0.1  # of a swing or a size: a simulation that comes back as close as this has returned


class Cycle(Solution):
    """A periodic solution: a `Solution` at 241 even times from 0 to its period.

    Without forcing, t = 0 lies just before the peak of the compartment that swings most.

    Attributes
    ----------
    period : float
        In the model's unit of time.
    multipliers : ndarray of complex, of shape (multipliers,)
        The leading Floquet multipliers, largest first and each to 1e-5: the factors by which small departures grow in
        a period. All of modulus above 1 are there, and as many others as reach that accuracy.
    neutral : int
        The number of multipliers 1 that only reflect a shift along an unforced cycle, or the free size of a
        population. They are not in `multipliers` or in the verdict.
    stable : bool or None
        Whether all `multipliers` lie inside the unit circle. None if the largest is too near it to tell.

    Examples
    --------
    >>> mk.cycle(mk.models.seis(beta=mk.seasonal(0.004, 0.5)))
    <Cycle: period 1, stable; largest multiplier 0.97879>
    """

    def __init__(self, model: Model, orbit: Orbit) -> None:
        self.model, self._orbit, self.rtol, self.error, self.work = model, orbit, RTOL, orbit.error, np.nan
        self.period, self.t = orbit.period, orbit.period * SHARES
        self.multipliers, self.neutral, self.stable = orbit.multipliers, orbit.neutral, orbit.stable
        finest = orbit.ladder[len(orbit.shots) - 1]
        sizes = dict(zip(finest.names, orbit.sizes, strict=True))
        strata = model._equations.strata
        self._values, self._members = strata.sums(sizes), {name: sizes[name] for name in strata.owner}
        self._near = finest.unload(orbit.shots[-1].x)  # with a clock, only good enough for a guess
        self._recipe = None

    @property
    def _start(self) -> Start:  # type: ignore[override]
        if not self._orbit.ladder.adaptive:
            raise ModelError("a cycle with a clock has totals, observe and density, but not its whole state at a time")
        return self._near

    @property
    def _tracer(self) -> Tracer:
        raise ModelError("a cycle with a clock has totals, observe and density, but not its whole state at a time")

    def _observe(self, graphs: tuple[Node, ...], counters: tuple[Node, ...] = (), floor: float = 0.0) -> Array:
        if self._orbit.ladder.adaptive:
            return super()._observe(graphs, counters, floor)
        equations = self.model._equations
        sizes = tuple(size_of(equations, name) for name in equations.clock_of)
        floors = np.append(np.zeros(len(sizes)), np.full(len(graphs) + len(counters), floor))
        return records(self._orbit, Request(sizes + graphs, counters), floors)[len(sizes) :]

    def _densities(self, names: list[str], ages: ArrayLike) -> dict[str, Array]:
        batch = Batch(self.model)
        equations, clock = batch.equations, str(batch.equations.clock_of[names[0]])
        checked = checked_ages(equations, equations.strata.owner[names[0]].name, ages) / equations.speeds[clock]
        times, points = (x.ravel() for x in np.meshgrid(self.t[:-1], checked.ravel(), indexing="ij"))
        oldest = min(checked.max(), batch.equations.end(clock, batch.values)[0])
        found = PeriodicTracer(batch, self._orbit, oldest).densities(clock, times, points)
        shaped = {name: found[name].reshape(-1, *checked.shape) / equations.speeds[clock] for name in names}
        return {name: np.concatenate([x, x[:1]]) for name, x in shaped.items()}

    @property
    def verdict(self) -> str:
        """The verdict on stability, in words."""
        return {True: "stable", False: "unstable", None: "too near the boundary of stability to tell"}[self.stable]

    def __repr__(self) -> str:
        text = f"period {self.period:.7g}, {self.verdict}"
        for x in self.multipliers[:1]:
            text += f"; largest multiplier {x.real:.5g}" + f" ± {abs(x.imag):.5g}i" * bool(x.imag)
        return f"<Cycle: {text}>"


def _state_at(sol: Solution, time: float) -> Start:
    batch = Batch(sol.model)
    if time <= sol.t[0]:
        return sol._start
    return batch.checked(engine_for(Request(()), batch, GUESS_RTOL).advance(sol._start, float(sol.t[0]), time))


def _last_period(sol: Solution) -> float | None:
    """The time between the last two high peaks of the compartment that swings most, in the second half."""
    late = [x[len(x) // 2 :] for x in sol.values() if x[len(x) // 2 :].min() > 0]
    level = max(map(np.log, late), key=np.ptp, default=np.zeros(3))
    middle = level[1:-1]
    high = (middle > level[:-2]) & (middle >= level[2:]) & (middle > level.max() - RETURNED * np.ptp(level))
    moments = sol.t[len(sol.t) // 2 + 1 : -1][high[: len(sol.t)]] if late else []
    return float(moments[-1] - moments[-2]) if len(moments) > 1 else None


def _guessed(batch: Batch, guess: State | Solution, period: float | None) -> tuple[Start, float | None]:
    """The state of a `guess` at t = 0, and for a model without forcing the period, if that shows."""
    if not isinstance(guess, Solution):
        return batch.checked(
            starting_state(batch, Given(batch.equations, guess, "guess"), np.array([0, period or 1.0]))
        ), period
    if guess.model._equations.clock_of != batch.equations.clock_of:
        raise ModelError("guess is a solution of a model with other compartments")
    if isinstance(guess, Cycle):
        return guess._near, period if batch.equations.forced else period or guess.period
    if not batch.equations.forced:
        return _state_at(guess, float(guess.t[-1])), period or _last_period(guess)
    length = float(batch.checked(periods(batch, period))[0])
    return _state_at(guess, length * max(np.floor(guess.t[-1] / length + 1e-9), np.ceil(guess.t[0] / length))), period


def approached(sol: Solution) -> Cycle:
    """The cycle near the end of a simulation. Under forcing, it has as many periods as that takes to return."""
    batch = Batch(sol.model)
    if not batch.equations.forced:
        return cycle(sol.model, sol)
    length = float(batch.checked(periods(batch))[0])
    times = length * np.arange(np.floor(sol.t[-1] / length), 0, -1)[: LONGEST_MULTIPLE + 1][::-1]
    request, times = Request.sizes(batch.equations, batch.equations.clock_of), times[times > sol.t[0]]
    if len(times) > 1:
        followed = follow(
            request, batch, sol._start, np.append(sol.t[0], times), GUESS_RTOL, np.zeros(request.observed)
        )
        sinks = {name for group in populations(batch.equations) for name in group.sinks}
        sizes = batch.checked(followed).records[0, [name not in sinks for name in batch.equations.clock_of], :0:-1]
        close = (np.abs(sizes[:, 1:] - sizes[:, :1]) <= RETURNED * sizes[:, 1:]).all(axis=0)
        if close.any():
            return cycle(sol.model, sol, length * (1 + int(close.argmax())))
    raise SolverError(f"this solution does not repeat within {LONGEST_MULTIPLE} periods")


def cycle(model: Model, guess: State | Solution | None = None, period: float | None = None) -> Cycle:
    """A periodic solution, stable or not, with its Floquet multipliers.

    Parameters
    ----------
    model : Model
    guess : mapping, Equilibrium, Solution or Cycle, optional
        A state at t = 0, as `initial` of `simulate`; or a simulation, whose end is taken. A closed population needs
        it, and keeps its size. By default the search starts from the endemic state, of the mean rates if they are
        periodic. Where the infection dies out, the disease-free cycle is the result.
    period : float, optional
        In the model's unit of time. If the rates are periodic it is by default theirs. For a multiple of that, a
        cycle is sought that repeats no sooner. If the rates are constant, it is a first guess.

    Returns
    -------
    Cycle
        Its totals are good to 1e-6 of their peaks, and so is its period.

    Raises
    ------
    ModelError
        If the rates depend on time without that period, or if a model with a clock has a switch in the state.
    SolverError
        If no cycle is found, or not to that accuracy.

    Examples
    --------
    >>> flows = [mk.Inflow("S", 0.02), mk.Infection("S", "I", mk.seasonal(1800, 0.075) + "*I")]
    >>> model = mk.Model(None, ["S", "I"], ["I"], flows=[*flows, mk.Outflow("S", 0.02), mk.Outflow("I", 100)])
    >>> mk.cycle(model).stable, mk.cycle(model, period=2).stable
    (False, True)
    """
    batch, period = Batch(model), checked_period(period)
    start, period = (None, period) if guess is None else _guessed(batch, guess, period)
    if batch.equations.forced:
        return Cycle(model, forced_orbit(batch, start, period))
    if start is None or period is None:
        try:
            rest, own, grows = oscillation(Batch(model))
        except ModelError as error:
            raise (
                error if start is None else ModelError("the period of this cycle needs a guess: give period=")
            ) from None
        if start is None and not grows:
            raise SolverError(
                "no cycle was found: oscillations around the equilibrium die out. If there is one further away, give "
                "guess=, or follow the cycles from a Hopf point with continuation."
            )
        start, period = start or rest, period or own
    return Cycle(model, free_orbit(batch, start, period, guess is not None))
