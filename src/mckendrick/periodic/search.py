"""First guesses at a cycle. Each is tried on the coarsest level, and the first that leads to one is refined.

A forced cycle is sought near the equilibrium of the averaged model, then by turning the forcing up from nothing, and
then where solutions go. A free cycle is sought where solutions go from an equilibrium that oscillations leave.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..errors import ModelError, SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Given, Start
from ..results.equilibria import Equilibrium
from ..results.thresholds import Steady
from ..spectrum.spectrum import Spectrum
from ..steady.disease_free import ClosedPopulationError, complete
from ..steady.system import System
from .cohorts import ladder_for
from .floquet import Seasonal
from .forcing import averaged, periods
from .maps import LAGS, Ladder, PeriodMap
from .orbits import DriftError, LostError, Orbit, problem_for, solve
from .shooting import Problem, Shot, newton

ROUGH = 1e-6  # the residual at which a guess has led to a cycle
SAME = 1e-4  # of a compartment's peak: states as close as this are one
KICKS = (1.5, 20, 0.02)  # factors on the infected, from which solutions are followed
TRANSIENTS = (8, 24, 96, 384)  # periods that they are followed further before each attempt
SEED = 1e-5  # the share of a population that is infected, where the averaged model has no endemic state
FIRST_FORCING, LEAST_FORCING = 0.125, 1e-3  # steps in the share of the forcing
WATCHED, SAMPLES = 8, 64  # periods in which a free one is measured, and the times in each
RETURNED = 0.2  # of the swing of the logarithms: a peak as close as this to a later one is its last return
ROOTS = 4  # of an equilibrium, among which an oscillation is sought
LONGEST_MULTIPLE = 16  # of the true period, for which a solution is tested

Guesses = Callable[[Ladder, Problem, Array], Iterator[tuple[Problem, Shot]]]


def steady_start(batch: Batch) -> tuple[Start, Equilibrium]:
    """The endemic state of a steady model, or else the disease-free one."""
    steady = Steady(batch)
    try:
        steady.require_background()
        state = Equilibrium(steady, batch.checked(steady.endemic))
    except ClosedPopulationError as error:
        raise ModelError(f"{str(error).split(', so')[0]}. Give its state, with some infected, as guess=.") from None
    return start_of(batch, state), state


def start_of(batch: Batch, state: Equilibrium) -> Start:
    return batch.checked(complete(batch, Given(batch.equations, state, "guess")))


def _search(ladder: Ladder | None, start: Start, guesses: Guesses, wanted: Callable[[PeriodMap, Shot], bool]) -> Orbit:
    """Raises LostError if no guess leads to a cycle that is `wanted`."""
    failure: SolverError = LostError("no cycle was found")
    while ladder:
        x, usable = ladder[0].load(start), False
        problems = [problem_for(ladder[0], x), problem_for(ladder[0], x, reproducing=False)]
        for posed in problems[: 1 + (len(problems[0].held) > len(problems[1].held))]:
            for problem, shot in guesses(ladder, posed, np.where(ladder[0].spread(posed.fixed), 0, x)):
                equation = newton(ladder[0], problem, shot, None, ROUGH)
                usable |= equation is not None
                if equation is None or not wanted(ladder[0], equation.shot):
                    continue
                try:
                    orbit = solve(ladder, problem, [equation.shot])
                except LostError:
                    usable = False
                    break
                except DriftError as error:  # the disease may be what sets the size
                    failure = error
                    break
                if wanted(ladder[len(orbit.shots) - 1], orbit.shots[-1]):
                    return orbit
        ladder = None if usable else ladder.finer()
    raise failure


def _advanced(period_map: PeriodMap, problem: Problem, shot: Shot, count: int) -> Shot:
    x = shot.x
    for _ in range(count):
        if not np.isfinite(x).all():
            break
        x = period_map(x[None], np.array([shot.period]), shot.values[None])[0][0]
        x[period_map.spread(problem.fixed)] = 0
    return shot._replace(x=x)


def _filled(period_map: PeriodMap, problem: Problem, shot: Shot) -> Shot:
    """The `shot`, or the state a period later if some empty compartment has filled by then."""
    later = _advanced(period_map, problem, shot, 1)
    return later if ((period_map.sums(shot.x) == 0) & (period_map.sums(later.x) > 0)).any() else shot


def _kicked(period_map: PeriodMap, shot: Shot, factor: float) -> Shot:
    """With more or fewer infected, but never more of them than half of everybody."""
    names, sizes = period_map.names, period_map.sums(shot.x)
    infected = np.isin(names, period_map.batch.equations.infected)
    chosen = infected if sizes[infected].any() else np.arange(len(names)) == sizes.argmax()
    factor = min(factor, max(sizes.sum() / 2 / sizes[chosen].sum(), KICKS[0])) if sizes.any() else 1
    return shot._replace(x=shot.x * period_map.spread(np.where(chosen, factor, 1)))


def repeats_within(period_map: PeriodMap, shot: Shot, parts: Sequence[int]) -> bool:
    """Whether the solution returns after the period over one of the numbers `parts`."""
    times = shot.period * np.unique([*np.linspace(0, 1, SAMPLES + 1), *(1 / x for x in parts if SAMPLES % x)])
    sizes = period_map.record(period_map.request, shot.x, times, shot.values)
    sizes = sizes[sizes[:, 0] > 0]
    returns = sizes[:, [np.abs(times - shot.period / x).argmin() for x in parts]]
    return bool((np.abs(returns - sizes[:, :1]) <= SAME * sizes.max(axis=1, keepdims=True)).all(axis=0).any())


def forced_orbit(batch: Batch, start: Start | None, period: float | None) -> Orbit:
    """Of a model with periodic rates. If its `period` is a multiple of theirs, the cycle must need all of it."""
    length = float(batch.checked(periods(batch, period))[0])
    batch.check_rates((0, length))
    multiple = max(1, round(np.nan_to_num(length / periods(Batch(batch.checked(batch.model)))[0])))
    parts = [x for x in range(2, multiple + 1) if multiple % x == 0]

    def wanted(period_map: PeriodMap, shot: Shot) -> bool:
        return not (parts and repeats_within(period_map, shot, parts))

    def guesses(ladder: Ladder, problem: Problem, x: Array) -> Iterator[tuple[Problem, Shot]]:
        shot = _filled(ladder[0], problem, Shot(x, length, batch.values[0]))
        if multiple == 1 or given:
            yield problem, shot
        if multiple == 1 and (grown := _turned_up(ladder, problem, shot)):
            yield problem, grown
        for factor in KICKS[: 1 if multiple == 1 else None]:
            later = _kicked(ladder[0], shot, factor)
            for count in TRANSIENTS[:-1]:
                yield problem, (later := _advanced(ladder[0], problem, later, count))

    given, starts = start is not None, [start] if start else _default_starts(batch, length)
    for first in starts:
        with suppress(LostError):
            return _search(ladder_for(batch, first, length, True), first, guesses, wanted)
    shorter = ", other than any that repeats sooner" * (multiple > 1)
    raise SolverError(
        f"no cycle of period {length:g} was found{shorter}. Give a guess that is nearer, such as a long simulation, or "
        "follow a cycle from other parameter values with continuation."
    )


def _default_starts(batch: Batch, period: float) -> list[Start]:
    """The disease-free state comes last, and only if it cannot be invaded."""
    mean = averaged(batch, period)
    try:
        start, state = steady_start(mean)
    except SolverError:  # the mean rates have no endemic state that could be found, but they are only a guide
        mean = averaged(batch, period)
        steady = Steady(mean)
        start = start_of(mean, state := Equilibrium(steady, mean.checked(steady.disease_free())))
    if not batch.equations.infected:
        return [start]
    seasonal = Seasonal(Batch(batch.model), None, period)
    invaded = not seasonal.growth_rate[0] <= 0  # also if there is no disease-free state
    if state.infected:
        return [start] if invaded else [start, seasonal.start]
    if not invaded:
        return [start]
    people, clock_of = sum(x for x in state.values() if np.isfinite(x)), batch.equations.clock_of
    seeds = {x: f"{SEED * people!r}" + f"*exp(-{clock_of[x]})" * bool(clock_of[x]) for x in batch.equations.infected}
    return [batch.checked(complete(mean, Given(mean.equations, state._state() | seeds, "guess")))]


def _turned_up(ladder: Ladder, problem: Problem, shot: Shot) -> Shot | None:
    """The cycle into which an equilibrium of the averaged model grows with the forcing, unless that meets a fold."""
    blended = averaged(ladder[0].batch, shot.period, steady=False)
    period_map, values = ladder.first_of(blended), blended.values[0]
    x, share, step = shot.x, 0.0, 0.0
    while share < 1:
        values[-1] = min(share + step, 1)
        equation = newton(period_map, problem, Shot(x, shot.period, values.copy()), None, ROUGH)
        if equation is not None:
            x, share, step = equation.shot.x, values[-1], 2 * step or FIRST_FORCING
        elif (step := step / 4) < LEAST_FORCING:
            return None
    return shot._replace(x=x)


def free_orbit(batch: Batch, start: Start, period: float, direct: bool) -> Orbit:
    """Of a model with constant rates, whose `period` is a guess. If `direct`, the `start` may be on the cycle."""

    def wanted(period_map: PeriodMap, shot: Shot) -> bool:
        return not repeats_within(period_map, shot, range(2, LONGEST_MULTIPLE + 1))

    def guesses(ladder: Ladder, problem: Problem, x: Array) -> Iterator[tuple[Problem, Shot]]:
        shot = _filled(ladder[0], problem, Shot(x, period, batch.values[0]))
        if direct and (found := _at_a_peak(ladder[0], problem, shot, False)):
            yield found
        shot = shot if direct else _kicked(ladder[0], shot, KICKS[0])
        for count in TRANSIENTS:
            shot = _advanced(ladder[0], problem, shot, count)
            if found := _at_a_peak(ladder[0], problem, shot, True):
                yield found

    try:
        return _search(ladder_for(batch, start, period, False), start, guesses, wanted)
    except LostError:
        raise SolverError(
            "no cycle was found: solutions may settle, or never repeat. Give a guess and a period that are nearer, or "
            "follow the cycles from a Hopf point with continuation."
        ) from None


def _at_a_peak(period_map: PeriodMap, problem: Problem, shot: Shot, measure: bool) -> tuple[Problem, Shot] | None:
    """The solution just before the highest peak of the compartment that swings most, and its period if `measure`."""
    times = shot.period * np.arange((WATCHED if measure else 1.25) * SAMPLES) / SAMPLES
    if not np.isfinite(shot.x).all():
        return None
    sizes = period_map.record(period_map.request, shot.x, times, shot.values)
    with np.errstate(all="ignore"):
        logs = np.log(np.where((sizes > 0).all(axis=1, keepdims=True) & ~problem.fixed[:, None], sizes, 1))
    phase = int(np.ptp(logs, axis=1).argmax())
    level, swing, period = logs[phase], np.ptp(logs[phase]), shot.period
    peaks = 1 + np.flatnonzero((level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:]))
    if not peaks.size or swing < SAME:
        return None
    before, top, after = (level[peaks + shift] for shift in (-1, 0, 1))
    moments = times[peaks] + times[1] * (before - after) / (2 * (before - 2 * top + after))
    chosen = len(peaks) // 2 + int(top[len(peaks) // 2 :].argmax()) if measure else int(top.argmax())
    if measure:
        apart = np.abs(logs[:, peaks[:chosen]] - logs[:, peaks[chosen], None]).max(axis=0)
        if not (returns := np.flatnonzero(apart < RETURNED * swing)).size:
            return None
        period = moments[chosen] - moments[returns[-1]]
    wait = moments[chosen] - period * LAGS[0] / 2
    x = _advanced(period_map, problem, shot._replace(period=wait + period * (wait < period / 4)), 1).x
    return problem._replace(phase=phase), Shot(x, float(period), shot.values)


def oscillation(batch: Batch) -> tuple[Start, float, bool]:
    """The endemic state, the period of its rightmost complex root, and whether that grows."""
    start, state = steady_start(batch)
    roots = Spectrum(System(batch), ONLY, state._v[None], np.array([state.infected > 0])).roots(ROOTS).roots[0]
    roots = roots[roots.imag > 0]
    if not roots.size:
        raise SolverError("no cycle was found: nothing oscillates near the equilibrium. Give guess= and period=.")
    return start, float(2 * np.pi / roots[0].imag), bool(roots[0].real > 0)
