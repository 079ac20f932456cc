"""The effective reproduction number: the next-generation radius of a few more cases in a frozen state."""

from __future__ import annotations

from typing import Any, overload

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from ..errors import SolverError
from ..lowering.batch import Batch
from ..lowering.form import lower
from ..lowering.states import Profiles, Start, support
from ..model.piecewise import Piecewise
from ..steady.disease_free import frozen_states, headcount
from ..steady.invasion import invade, require_infection, require_r0
from .equilibria import Equilibrium
from .reports import Result, equations_of
from .solution import Solution
from .tagging import tagged

_NODES = legendre.leggauss(8)[0]
_TAIL = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))[-2:].T  # values to the two highest terms
_MOST_PIECES = 20_000  # of one density at one time


@overload
def r_effective(result: Equilibrium) -> float: ...
@overload
def r_effective(result: Solution) -> Array: ...
def r_effective(result: Result) -> float | Array:
    """The effective reproduction number: one number for an equilibrium, or one for each time of a solution.

    It is the spectral radius of the next-generation operator if the population and all rates stayed as they are at
    that time: R0*S/N in an SIR model, R0 in the disease-free state, and 1 in an endemic one. The exception is a force
    of infection with the infected inside a function, such as ``1 - exp(-I)``, which counts with its slope at zero.
    A reinfection is a new case, and ends the one before it.

    With clocks, each time costs a few hundred characteristics, so ask for no more times than you need.

    Examples
    --------
    >>> sol = mk.simulate(mk.models.sei(max_age=100), t=[0, 3, 6], initial={"I": 0.01})
    >>> mk.r_effective(sol).round(3)
    array([3.673, 3.416, 0.515])
    >>> round(mk.r_effective(mk.endemic(sol.model)), 6)
    1.0
    """
    equations = equations_of(result)
    require_infection(Batch(result.model))
    equations, origins = tagged(equations)
    aged = {name: origin for name, origin in origins.items() if equations.clock_of[name]}
    times = result.t if isinstance(result, Solution) else np.zeros(1)
    names = [name for name, clock in equations.clock_of.items() if clock is None]
    totals = np.zeros((len(times), len(names)))
    for i, name in enumerate(names):
        if name in origins:  # only a sink is infinite, and no rate reads it
            totals[:, i] = np.nan_to_num(result[origins[name]], posinf=0)

    def radius(rows: Array, densities: Profiles, time: Any) -> Array:
        """For each of the `rows` of totals. `time` is one number, or one for each row."""
        batch = Batch(result.model, np.repeat(result.model._values, len(rows), axis=0))
        batch.equations = equations
        profiles = {name: densities[origin] for name, origin in aged.items() if origin in densities}
        background = next(frozen_states(batch, Start(rows, [(np.arange(len(rows)), profiles)]), time))
        invasion = invade(background, required=False)
        for row in background.rows[headcount(background.system, invasion.values) == 0].tolist():
            batch.failures.pop(row, None)  # R0 needs somebody to infect, but along a solution all may be infected
            batch.alive[row] = True
        require_r0(background, invasion)
        return batch.checked(invasion.r0)

    if isinstance(result, Equilibrium):
        return float(radius(totals, result._profiles if aged else {}, 0.0)[0])
    if not equations.ends:
        return radius(totals, {}, times)
    needed = list(aged.values())
    return np.concatenate([radius(totals[[i]], _snapshot(result, i, needed), t) for i, t in enumerate(times)])


def _snapshot(sol: Solution, index: int, names: list[str]) -> Profiles:
    """The densities `names` at one output time, as functions of age."""
    if index == 0:
        return {name: profile for name, profile in sol._start.groups[0][1].items() if name in names}
    clock_of = sol.model._equations.clock_of
    profiles: Profiles = {}
    for clock in dict.fromkeys(str(clock_of[name]) for name in names):
        profiles |= _fitted(sol, index, clock, [name for name in names if clock_of[name] == clock])
    return profiles


def _first_edges(sol: Solution, time: float, clock: str) -> Array:
    """From 0 to the oldest age, with an edge wherever a rate jumps, or a density may jump or have a narrow peak."""
    equations, values, elapsed = sol.model._equations, sol.model._values, time - sol.t[0]
    form, known, end = lower(equations, ()), equations.known(values), equations.end(clock, values)
    initial = [x for name, x in sol._start.groups[0][1].items() if equations.clock_of[name] == clock]
    if np.isinf(end[0]):
        end = np.array([elapsed + max((support(x, 1e-3 * sol.rtol) for x in initial), default=0)])
    marks = [
        form.clocks[clock].jumps.locate(known, 0, end, landmarks=True)[0],
        time - form.time_jumps.locate(known, sol.t[0], np.array([time]), landmarks=True)[0],
        elapsed + np.concatenate([[0], *(x.jumps for x in initial), *(x.landmarks for x in initial)]),
        end[0] * 2.0 ** np.arange(-4, 0),
    ]
    inner = np.unique(np.concatenate(marks))
    edges = np.append(0, inner[(inner > 0) & (inner < end[0])])
    return np.append(edges[np.diff(edges, append=end[0]) > 1e-10 * end[0]], end[0])


def _fitted(sol: Solution, index: int, clock: str, names: list[str]) -> Profiles:
    """Halves each piece until what its polynomial leaves out is below `rtol` times the density's total."""
    time = float(sol.t[index])
    edges = _first_edges(sol, time, clock)
    allowed = sol.rtol * np.array([max(sol[name][index], 1e-3 * sol[name].max()) for name in names])
    low, high, lows, pieces = edges[:-1], edges[1:], [], []
    while low.size:
        if low.size > _MOST_PIECES:
            cause = f"the densities at t = {time:g} are too rough in age for an effective R"
            raise SolverError(f"{cause}. Give simulate a looser rtol.")
        ages = (low[:, None] + (high - low)[:, None] * (1 + _NODES) / 2).ravel()
        densities = sol._tracer.densities(clock, np.full(ages.size, time), ages)
        values = np.stack([densities[name].reshape(len(low), -1) for name in names], axis=1)
        missed = np.abs(values @ _TAIL).max(axis=2) * (high - low)[:, None]
        good = (missed <= allowed).all(axis=1) | (high - low < 1e-9 * edges[-1])
        lows.append(low[good])
        pieces.append(values[good])
        middle = (low + high)[~good] / 2
        low, high = np.append(low[~good], middle), np.append(middle, high[~good])
    order = np.argsort(np.concatenate(lows))
    edges, values = np.append(np.concatenate(lows)[order], np.nextafter(edges[-1], np.inf)), np.concatenate(pieces)
    jumps = edges[1:] if np.isinf(sol.model.ages[clock]) else edges[1:-1]
    return {name: Piecewise.through(edges, _NODES, values[order, i], 0.0, jumps) for i, name in enumerate(names)}
