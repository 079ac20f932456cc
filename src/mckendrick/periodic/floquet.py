"""R0 and the growth rate of a periodic model, from the infected equations linearised at the disease-free cycle.

Their period map is a positive operator. The logarithm of its spectral radius, over the period, is the growth rate.
It rises with a factor on all new infections, and R0 is the inverse of the factor at which it is zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Array, equal_rows
from ..caching import cached_property
from ..errors import McKendrickError, ModelError, SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Given, Start, State
from ..model.expression import TIME, ZERO, substitute
from ..results.thresholds import Steady
from ..steady.disease_free import complete
from ..steady.growth import eigenvalues
from ..steady.invasion import IMPORTED
from ..trajectory.engines import OdeEngine, engine_for
from ..trajectory.request import Request
from .arnoldi import arnoldi
from .cohorts import ladder_for
from .forcing import NO_PERIOD, averaged, periods
from .linear import invading, normalised
from .maps import PeriodMap
from .orbits import RESIDUAL, RTOL, carried, problem_for
from .shooting import TRACE, Shot, newton
from .variants import variant

ODE_RTOL = 3e-7  # of each run; the engine returns the better of two solutions that agree so well
LOCATED = 1e-7  # the last secant step, relative to its unknown if that is above 1; it leaves far less
FIRST_STEPS, LONGEST_STEP, FARTHEST = (1e-4, 0.1), 1.0, 50  # in the logarithm of the factor
MOST_STEPS = 100
SETTLED = 1e-10  # the residual of the Perron vector
AT_REST = 1e-5  # the share of a given density by which it may change in a period


class Seasonal:
    """The thresholds of a batch whose rates are periodic. Points that fail have NaN."""

    def __init__(self, batch: Batch, at: State | None = None, period: float | None = None) -> None:
        self.batch, self.periods = batch, periods(batch, period)
        self.mean = Steady(averaged(batch, np.nan_to_num(self.periods, nan=1.0)), at)
        self.at = self.mean.at

    def require_background(self) -> None:
        """Raise the errors that no value of a parameter would mend."""
        if NO_PERIOD in map(str, self.batch.failures.values()):
            raise ModelError(NO_PERIOD)
        self.mean.require_background()

    def _adopt(self, other: Batch) -> None:
        self.batch.fail(other.failures, other.failures.__getitem__)

    @cached_property
    def start(self) -> Start:
        return complete(self.mean.batch, self.at or Given(self.mean.batch.equations, {}, "at"))

    @cached_property
    def r0(self) -> Array:
        with np.errstate(divide="ignore"):
            first = np.nan_to_num(-np.log(self.mean.r0), posinf=0)
        return np.exp(-self._solve(first, False))

    @cached_property
    def growth_rate(self) -> Array:
        first = np.nan_to_num(-self.mean.growth_rate * self.periods, posinf=0)
        return np.asarray(-self._solve(first, True) / self.periods)

    def _solve(self, first: Array, growth: bool) -> Array:
        """The logarithm of the factor, or minus the exponent of `growth` in a period, from the averaged model's."""
        start, result = self.start, np.full(len(self.batch), np.nan)
        self._adopt(self.mean.batch)
        self._refuse_imports()
        equations, moving = invading(self.batch.equations, self.at is not None, growth)
        linear, totals = variant(self.batch, equations, 1.0, 0.0), start.totals.copy()
        aged = any(equations.clock_of.values())
        for rows, profiles in start.groups if aged or moving else ():
            for row in self.batch.living(rows).tolist():
                point = Batch(linear.model, linear.values[[row]])
                invasion = _Point(point, Start(totals[[row]], [(ONLY, profiles)]), self.periods[row], moving)
                try:
                    if aged:
                        result[row] = invasion.solve(first[row], growth)
                    else:
                        totals[row] = invasion.background(0).x
                except McKendrickError as error:
                    self.batch.fail([row], error)
        living = self.batch.living()
        for rows in () if aged else (living[x] for x in equal_rows(self.periods[living, None])):
            result[rows] = self._without_clock(linear, rows, totals[rows], first[rows], growth)
        self.batch.fail(np.flatnonzero(np.isnan(result)), SolverError("the search for the threshold did not converge"))
        return result

    def _refuse_imports(self) -> None:
        """The averaged model misses infection that is brought in only briefly. A run from nobody infected does not."""
        equations, start = self.batch.equations, self.start
        entering = [
            x.rate for x in equations.links if x.target in equations.infected and x.source not in equations.infected
        ]
        if not any(
            x.depends & TIME for x in substitute(entering, {equations.scope[x]: ZERO for x in equations.infected})
        ):
            return
        request = Request.sizes(equations, equations.infected)
        for rows, profiles in start.groups:
            living = self.batch.living(rows)
            for some in (living[x] for x in equal_rows(self.periods[living, None])):
                batch, times = Batch(self.batch.model, self.batch.values[some]), np.array([0, self.periods[some[0]]])
                first = Start(start.totals[some], [(np.arange(len(some)), profiles)])
                sizes = (
                    engine_for(request, batch, 1e-3).record(request, first, times, np.zeros(request.observed)).records
                )
                self.batch.fail(
                    some[~batch.alive | sizes[:, : request.observed].any(axis=(1, 2))], ModelError(IMPORTED)
                )

    def _without_clock(self, linear: Batch, rows: Array, totals: Array, first: Array, growth: bool) -> Array:
        """Each column of the monodromy matrix is a point of one batch."""
        scaled = variant(linear, normalised(linear.equations))
        names, infected = list(scaled.equations.clock_of), linear.equations.infected
        places, count = [names.index(name) for name in infected], len(infected)
        request, times = Request.sizes(scaled.equations, names), np.array([0, self.periods[rows[0]]])
        starts = np.repeat(np.column_stack([totals, np.ones(len(rows))])[:, None], count, axis=1)
        starts[:, :, places] = np.eye(count)

        def exponent(index: Array, log_factors: Array) -> Array:
            values = scaled.values[rows[index]]
            values[:, -2] = np.exp(log_factors)
            batch = Batch(scaled.model, np.repeat(values, count, axis=0))
            start = Start(starts[index].reshape(-1, len(names)), [])
            reached = OdeEngine(batch, ODE_RTOL).record(request, start, times, np.zeros(len(names))).records[..., -1]
            for column, error in batch.failures.items():
                self.batch.fail([rows[index[column // count]]], error)
            reached[~batch.alive] = np.nan
            logs = reached[:, len(names) - 1].reshape(-1, count) - 1
            largest = logs.max(axis=1)
            matrices = reached[:, places].reshape(-1, count, count) * np.exp(logs - largest[:, None])[..., None]
            with np.errstate(divide="ignore"):
                return np.asarray(largest + np.log(np.abs(eigenvalues(matrices)).max(axis=1)))

        if not count:
            return np.full(len(rows), np.inf)
        return -exponent(np.arange(len(rows)), 0 * first) if growth else _zeros(exponent, first, False)


class _Point:
    """One point of the linearised model, with the disease-free `start` of the averaged one."""

    def __init__(self, batch: Batch, start: Start, period: float, moving: frozenset[str]) -> None:
        self.batch, self.start, self.period, self.moving = batch, start, float(period), moving
        self.ladder, self._shots = ladder_for(batch, start, self.period, True), list[Shot]()
        self.drift = np.zeros(0)

    def background(self, index: int) -> Shot:
        """The disease-free state at t = 0 on each level in turn."""
        period_map = self.ladder[index]
        shot = Shot(period_map.load(self.start), self.period, self.batch.values[0])
        if not self.moving:
            return shot
        problem, moves = problem_for(period_map, shot.x), np.isin(period_map.names, list(self.moving))
        own = problem.held @ moves > 0
        problem = problem._replace(held=problem.held[own], targets=problem.targets[own], fixed=problem.fixed | ~moves)
        near = carried(self.ladder, index, self._shots[-1]).x if index else self._reached(period_map, shot.x)
        shot = shot._replace(x=np.where(period_map.spread(problem.fixed), shot.x, near))
        equation = newton(period_map, problem, shot, None, RESIDUAL * RTOL)
        if equation is None:
            raise SolverError("found no periodic disease-free state: the population may grow without bound")
        self._shots.append(equation.shot)
        self.drift = problem.held @ period_map.sums(self._reached(period_map, equation.shot.x)) / problem.targets - 1
        if self.ladder.adaptive:
            _require_stationary(self.drift)
        return equation.shot

    def _reached(self, period_map: PeriodMap, x: Array) -> Array:
        return np.asarray(period_map(x[None], np.array([self.period]), self.batch.values)[0][0])

    def solve(self, first: float, growth: bool) -> float:
        if not self.batch.equations.infected:
            return np.inf
        results, error = list[Array](), np.inf
        for index in range(len(self.ladder.levels)):
            period_map, x = self.ladder[index], self.background(index).x
            resting = period_map.spread(~np.isin(period_map.names, list(self.moving)))
            sinks = period_map.spread(problem_for(period_map, x).fixed)
            change = np.abs(self._reached(period_map, x) - x)[resting & ~sinks].sum() / (x.sum() or 1)
            found = _zeros(_Radius(period_map, x, self.period, growth), np.array([first]), growth)[0]
            if np.isinf(found):
                return float(found)
            if np.isnan(found):
                break
            first = found
            results.append(np.array([[found, change, *self.drift]]).T)
            limit, error = self.ladder.limit(results, np.ones(len(results[0])))
            if error <= RTOL / max(1, 1 if growth else abs(first)):
                if abs(limit[1, 0]) > AT_REST:
                    raise ModelError(
                        "with a clock and periodic rates, at must be at rest without disease: this population would "
                        "change as it ages. Leave at out, or let those who grow old be replaced."
                    )
                _require_stationary(limit[2:, 0])
                return float(limit[0, 0])
        if finer := self.ladder.finer():
            self.ladder, self._shots = finer, []
            return self.solve(first, growth)
        raise SolverError(f"the threshold of this periodic model was found only to about {error:.1e}, not {RTOL:g}")


def _require_stationary(drift: Array) -> None:
    if (np.abs(drift) > RTOL).any():
        raise ModelError(
            f"without disease a population changes by {drift[np.abs(drift).argmax()]:.3%} in each period, so there is "
            "no periodic state to invade. Balance births and deaths."
        )


class _Radius:
    """The logarithm of the spectral radius on one level with clocks. Each call starts from the last one's vector."""

    def __init__(self, period_map: PeriodMap, x: Array, period: float, growth: bool) -> None:
        self.map, self.x, self.period, self.growth = period_map, x, period, growth
        self.infected = period_map.spread(np.isin(period_map.names, period_map.batch.equations.infected))
        self.vector = np.ones(self.infected.sum())

    def __call__(self, _: Array, unknown: Array) -> Array:
        values = self.map.batch.values.copy()
        values[0, -2:] = (1, -unknown[0] / self.period) if self.growth else (np.exp(unknown[0]), 0)

        def image(vector: Array) -> Array:
            x = self.x.copy()
            x[self.infected] = TRACE * vector
            return np.asarray(self.map(x[None], np.array([self.period]), values)[0][0, self.infected] / TRACE)

        with np.errstate(all="ignore"):
            return np.log([self._radius(image)])

    def _radius(self, image: Callable[[Array], Array]) -> float:
        found = arnoldi(image, self.vector, SETTLED, lambda values, *_: bool(values.size))
        if found is None or not found[0].size:
            return np.nan if found is None else 0.0
        self.vector = np.abs(found[1][:, 0])
        return float(np.abs(found[0][0]))


def _zeros(function: Callable[[Array, Array], Array], first: Array, unit_slope: bool) -> Array:
    """Where increasing convex functions vanish, by secants within the brackets found so far; NaN on failure.

    `function` takes the places of some of them, and an argument for each. One that stays negative gives infinity.
    """
    x, active, result = first.copy(), np.arange(len(first)), np.full(len(first), np.nan)
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    before = before_value = np.zeros(0)
    for count in range(MOST_STEPS):
        value = function(active, x)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        with np.errstate(all="ignore"):
            if count:
                slope = (value - before_value) / (x - before)
                step = np.where((slope > 0) & np.isfinite(slope), -value / slope, -np.sign(value) * np.inf)
                step = np.clip(step, -(reach := np.maximum(LONGEST_STEP, unit_slope * np.abs(x))), reach)
            else:
                step = -np.copysign(
                    np.clip(np.abs(value), FIRST_STEPS[0], 1e2 if unit_slope else FIRST_STEPS[1]), value
                )
            ahead = np.where((x + step >= low) & (x + step <= high), x + step, (low + high) / 2)
        ahead = np.where(value == 0, x, ahead)
        done = (np.abs(ahead - x) <= LOCATED * np.maximum(1, np.abs(x))) & ~np.isnan(value)
        endless = (value < 0) & (ahead > FARTHEST) & (not unit_slope)
        result[active[done]], result[active[endless]] = ahead[done], np.inf
        going = ~done & ~endless & ~np.isnan(value)
        active, before, before_value, x, low, high = (y[going] for y in (active, x, value, ahead, low, high))
        if not active.size:
            break
    return result
