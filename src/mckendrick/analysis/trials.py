"""Solutions from seeded random starts, and what becomes of them."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import McKendrickError, SolverError
from ..lowering.batch import ONLY, Batch
from ..lowering.populations import burns_out, by_open_links, populations
from ..lowering.states import Given, State, support
from ..model.expression import TIME, node, total
from ..model.model import Model
from ..model.piecewise import Piecewise, fit
from ..periodic.cycles import Cycle, approached
from ..results.equilibria import Equilibrium
from ..results.solution import Solution, simulate
from ..steady.disease_free import complete
from .stability import Stability

RTOL = 1e-4  # fates are qualitative, so the solutions need no more
ERROR = 10 * RTOL  # of its peak: a change in a total that may be only numerical
OUTPUTS = 1024  # times, which give several to each of MOST_CYCLES

# The horizon.
DECAYS = 14  # it lets the slowest stable mode shrink by e to this power, unless that takes more than
MOST_CYCLES, MOST_TIME_SCALES = 150, 1e4  # so many periods, or so many times the inverse of the smallest root
LIFETIMES = 3  # it covers so many of each bounded clock
PLAIN_HORIZON = 100.0  # where neither clocks nor roots give a scale

# Random starts. A pair is the range of a uniform distribution.
LOG_SIZE = (-1, 0.5)  # the logarithm of the factor on an open population
INFECTED_DECADES = (-4, -1)  # log10 of the weight of the infected compartments
WEIGHTS, LEAST_SHARE = (0.2, 1), 0.1  # of each compartment; the second lets those that are empty at rest have people
HUMPS = (2.5, 4)  # widths of a density's hump in the extent of its clock
HUMP_END = 7  # in widths: there the hump is below rounding
TAIL = 0.01  # the share of a steady density that lies beyond that extent
HORIZON_EXTENTS = 10  # extents in the horizon, where nothing else gives one

# Fates, which compare the last quarter of a run with the third.
AT_REST = 3e-3  # the relative distance at which a solution has reached an equilibrium
SAME_LEVEL = 0.1  # the same for the number infected, which may be lost in the error of the totals
FADING, LOST = 0.5, 1e-3 * RTOL  # a level fades if it falls by this factor, or is below this share of its peak
RISING, STEADILY = 1.2, 0.95  # growth is unbounded if a quarter adds this factor, and nearly as much as the one before
SWINGS = 4  # crossings of its mean by a level that keeps coming back
SUSTAINED = 0.8  # a swing or a level that keeps less than this share is decaying
SAME_CYCLE = 0.15  # of its swing: how far the highest and lowest level may be from those of a cycle that it approaches
CYCLE_SEARCHES = 3  # in one report, since a search that fails is slow
OUTBREAK = "the outbreak is not over, but no endemic state lies ahead"


class Trial(NamedTuple):
    fate: str
    lowest: float
    highest: float
    largest: float
    note: str = ""
    cycle: Cycle | None = None  # the stable one that it approaches


def lasts(trial: Trial) -> bool:
    """Whether a trial is evidence of persistence. One that is still changing has a note if it is not."""
    return trial.fate in ("settles", "oscillates") or (trial.fate == "undecided" and not trial.note)


def horizon_for(model: Model, results: list[Stability]) -> float:
    """Long enough for every equilibrium to attract or repel, but no more than a few hundred of its own cycles."""
    spans = [LIFETIMES * end / model._equations.speeds[clock] for clock, end in model.ages.items() if np.isfinite(end)]
    for result in results:
        roots = result.roots
        rate = abs(max(roots.real.max(initial=-np.inf), result.essential_bound))
        if 0 < rate < np.inf:
            longest = MOST_TIME_SCALES / np.abs(roots).min(initial=np.inf) or np.inf
            spans.append(min(DECAYS / rate, MOST_CYCLES * (result.period or np.inf), longest))
    span = max(spans, default=PLAIN_HORIZON)
    return float(f"{span:.2g}")


def _reference(
    model: Model, at: State | None, states: list[Equilibrium]
) -> tuple[dict[str, float], dict[str, Piecewise]]:
    """The totals of a typical state, and the shapes of its densities."""
    if states:
        state = max(
            states,
            key=lambda x: (sum(size for size in x.values() if np.isfinite(size)) > 0, x.infected, sum(x.values())),
        )
        return {x: state[x] if np.isfinite(state[x]) else 0.0 for x in model._equations.clock_of}, state._profiles
    if at is None:
        return dict.fromkeys(model._equations.clock_of, 1.0), {}
    batch = Batch(model)
    start = batch.checked(complete(batch, Given(batch.equations, at, "at")))
    clock_of, profiles = batch.equations.clock_of, start.groups[0][1]
    totals = zip((name for name, clock in clock_of.items() if not clock), start.totals[0].tolist(), strict=True)
    sizes = dict.fromkeys(clock_of, 0.0) | dict(totals)
    for name, profile in profiles.items():
        if oldest := min(batch.equations.end(str(clock_of[name]), batch.values)[0], support(profile, RTOL)):
            sizes[name] = float(profile.integrals(np.array([0, oldest]))[0])
    return sizes, profiles


def _random_start(
    model: Model, sizes: dict[str, float], extents: dict[str, float], random: np.random.Generator
) -> dict[str, Any]:
    """Each population is shared out at random, with anything from a few infected to very many."""
    start: dict[str, Any] = {}
    for group in populations(model._equations):
        people = sum(sizes[name] for name in group.names) or 1.0
        people *= 1 if group.kind == "closed" else np.exp(random.uniform(*LOG_SIZE))
        level = 10 ** random.uniform(*INFECTED_DECADES) if group.healthy else 1
        shares = np.array(
            [
                random.uniform(*WEIGHTS)
                * (
                    level
                    if x in model._equations.infected
                    else (sizes[x] / people + LEAST_SHARE) * (x not in group.sinks)
                )
                for x in group.names
            ]
        )
        for name, size in zip(group.names, (people * shares / shares.sum()).tolist(), strict=True):
            clock = model._equations.clock_of[name]
            if clock:  # a smooth hump, which is negligible at the end of the clock
                width = extents[clock] / random.uniform(*HUMPS)
                start[name] = _hump(size, width, model.ages[clock])
            else:
                start[name] = size
    return start


@cache
def _unit_hump() -> Piecewise:
    """x² exp(-x²). It is fitted once, since a fit can cost as much as following a start."""
    shape = fit(lambda x: x**2 * np.exp(-(x**2)), HUMP_END, "the hump")
    shape.coefficients[-1] = 0
    return shape


def _hump(size: float, width: float, end: float) -> Piecewise:
    """A density with `size` people below the age `end`."""
    shape = _unit_hump()
    height = size / (width * shape.integrals(np.array([0, min(end / width, HUMP_END)]))[0])
    return Piecewise(width * shape.edges[:-1], height * shape.coefficients, landmarks=width * shape.landmarks)


def _fades(level: Array) -> bool:
    """Whether `level` ends negligible beside its peak, and is still falling or lost in the error."""
    third, last = np.array_split(level[len(level) // 2 :], 2)
    return bool(last.max() <= min(ERROR * level.max(), FADING * third.max() + LOST * level.max()))


def _must_end(model: Model) -> bool:
    """Whether the flows alone show that the infection burns out. One that depends on time may stop, or go on."""
    links = next(by_open_links(model._equations, model._values, ONLY))[1]
    constant = [link for link in links if link.infects or not link.rate.depends & TIME]
    return bool(model.infected) and all(burns_out(model._equations, x) for x in (links, constant))


def _no_longer_infectious(sol: Solution) -> bool:
    """Whether the force of infection fades, in a model whose infected never leave, as in Kermack and McKendrick's."""
    equations = sol.model._equations
    if set(equations.infected) <= {link.source for link in equations.links}:
        return False
    forces = []
    for link in (x for x in equations.links if x.infects):
        if link.source and (clock := equations.clock_of[link.source]):
            people = equations.scope[link.source]
            forces.append(node("integral", link.rate * people, data=clock) / node("integral", people, data=clock))
        else:
            forces.append(link.rate)
    return bool(forces) and _fades(sol._observe((total(forces),))[0])


def _judge(sol: Solution, states: list[Equilibrium]) -> Trial:
    model, sizes = sol.model, sol._members
    sinks = {name for group in populations(model._equations) for name in group.sinks}
    names = [name for name in sizes if name not in sinks]
    people = np.sum([sizes[name] for name in names], axis=0)
    level = np.sum([sizes[name] for name in model._equations.infected or names], axis=0)
    third, last = np.array_split(level[len(level) // 2 :], 2)

    def trial(fate: str, note: str = "") -> Trial:
        return Trial(
            fate, float(min(third.min(), last.min())), float(max(third.max(), last.max())), float(people.max()), note
        )

    peaks = [x.max() for x in np.array_split(people, 4)]
    if peaks[3] > RISING * peaks[2] and peaks[3] - peaks[2] > STEADILY * (peaks[2] - peaks[1]) > 0:
        return trial("unbounded")
    for number, state in enumerate(states):
        lives = state.infected if model.infected else sum(state[name] for name in names)
        close = all(
            np.abs(sizes[x][-len(last) // 2 :] - state[x]).max() <= AT_REST * state[x] + ERROR * sizes[x].max()
            for x in names
        )
        if lives and close and np.abs(last[len(last) // 2 :] / lives - 1).max() < SAME_LEVEL:
            return trial("settles", f"number {number + 1} above" if len(states) > 2 else "")
    if _fades(level):
        return trial("dies out")
    if _no_longer_infectious(sol):
        return trial("dies out", "those who were infected remain, but no longer transmit")
    if _must_end(model):
        return trial("undecided", OUTBREAK)  # however slowly the level changes, nothing replaces the susceptibles
    swings = np.count_nonzero(np.diff(last > last.mean()))
    if np.ptp(last) <= AT_REST * last.mean():
        return trial("settles", "" if states else "not one found above")
    if swings >= SWINGS and np.ptp(last) > SUSTAINED * np.ptp(third):
        return trial("oscillates")
    if swings < SWINGS and model.infected and states and not any(state.infected for state in states):
        return trial("undecided", OUTBREAK)
    return trial("undecided", "falling" if last.max() < SUSTAINED * third.max() and swings < SWINGS else "")


def _approaches(trial: Trial, cycle: Cycle) -> bool:
    equations = cycle.model._equations
    sinks = {name for group in populations(equations) for name in group.sinks}
    level = np.sum([cycle[name] for name in equations.infected or equations.clock_of if name not in sinks], axis=0)
    apart = max(abs(level.max() - trial.highest), abs(level.min() - trial.lowest))
    return bool(cycle.stable and apart <= SAME_CYCLE * np.ptp(level))


def _with_cycle(trial: Trial, sol: Solution, searched: list[Cycle | None]) -> Trial:
    """`searched` holds the outcome of each search so far."""
    if trial.fate != "oscillates":
        return trial
    if len(searched) < CYCLE_SEARCHES and not any(x and _approaches(trial, x) for x in searched):
        try:
            searched.append(approached(sol))
        except McKendrickError:
            searched.append(None)
    return trial._replace(cycle=next((x for x in searched if x and _approaches(trial, x)), None))


def _cause(error: SolverError) -> str:
    """The message without its advice on `rtol`, which is not the caller's to choose."""
    cause, *advice = re.split(r"(?<=\.) ", str(error))
    return " ".join([cause.replace("rtol=", "an accuracy of "), *(x for x in advice if "rtol" not in x)])


def run_trials(
    model: Model, at: State | None, states: list[Equilibrium], count: int, horizon: float, random: np.random.Generator
) -> list[Trial]:
    """Follow `count` random starts of about the size of the equilibria `states`, or else of `at`."""
    sizes, profiles = _reference(model, at, states)
    extents = {}
    for clock, end in model.ages.items():
        oldest = [support(x, TAIL) for name, x in profiles.items() if model._equations.clock_of[name] == clock]
        lasting = max(oldest, default=0) or (np.inf if end < np.inf else horizon / HORIZON_EXTENTS)
        extents[clock] = min(end, lasting * model._equations.speeds[clock])
    trials, searched = [], list[Cycle | None]()
    for _ in range(count):
        start = _random_start(model, sizes, extents, random)
        try:
            sol = simulate(model, np.linspace(0, horizon, OUTPUTS + 1), start, RTOL)
            trials.append(_with_cycle(_judge(sol, states), sol, searched))
        except SolverError as error:
            trials.append(
                Trial("unbounded" if "blows up" in str(error) else "failed", np.nan, np.nan, np.nan, _cause(error))
            )
    return trials
