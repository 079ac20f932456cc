"""The effective reproduction number: the next-generation radius of a few more cases in a frozen state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import overload

import numpy as np

from ..arrays import Array
from ..errors import McKendrickError
from ..lowering.batch import ONLY, Batch
from ..lowering.states import Profiles, Start
from ..steady.disease_free import frozen_states
from ..steady.invasion import invade, require_infection, require_r0
from ..trajectory.snapshots import snapshot
from .equilibria import Equilibrium
from .quantities import Course
from .selection import Result, equations_of
from .solution import Solution
from .tagging import tagged
from .thresholds import Steady

_JACOBIAN_ENTRIES = 4_000_000  # of the states that are linearised at once
_DEEPEST_TROUGH = 1e-3  # of a compartment's peak: below it, densities are no longer fitted relative to its size


@overload
def r_effective(result: Equilibrium) -> float: ...
@overload
def r_effective(result: Solution) -> Array: ...
def r_effective(result: Result) -> float | Array:
    """The effective reproduction number.

    It is the spectral radius of the next-generation operator if the population and all rates stayed as they are at
    that time: R0*S/N in an SIR model, R0 in the disease-free state, and 1 in an endemic one. The exception is a force
    of infection with the infected inside a function, such as ``1 - exp(-I)``, which counts with its slope at zero.
    A reinfection is a new case, and ends the one before it.

    With clocks, each time costs a few hundred characteristics, so ask for no more times than you need.

    Parameters
    ----------
    result : Solution or Equilibrium

    Returns
    -------
    float, or ndarray of shape (times,)
        One number for an equilibrium, or one for each time of a solution. It has no unit.

    Raises
    ------
    ModelError
        If `result` is neither, or its model has no infection.
    SolverError
        If the operator cannot be found at some time.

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
    times = result.t if isinstance(result, Solution) else np.zeros(1)
    sizes = {name: np.atleast_1d(result[name]) for name in equations.clock_of}

    def radius(index: Array, densities: Profiles) -> Array:
        batch = Batch(result.model, np.repeat(result.model._values, len(index), axis=0))
        return batch.checked(_radii(batch, {name: x[index] for name, x in sizes.items()}, densities, times[index]))

    needed = [origin for origin in tagged(equations)[1].values() if equations.clock_of[origin]]
    if isinstance(result, Equilibrium):
        return float(radius(ONLY, result._profiles if needed else {})[0])
    if not equations.ends:
        return radius(np.arange(len(times)), {})
    return np.concatenate([radius(np.array([i]), _snapshot(result, i, needed)) for i in range(len(times))])


def _radii(batch: Batch, sizes: Mapping[str, Array], densities: Profiles, times: Array) -> Array:
    """For points with these `sizes` at their `times`, and the same `densities`. `batch` gets tagged equations."""
    equations, origins = tagged(batch.equations)
    names = [name for name, clock in equations.clock_of.items() if clock is None]
    batch.equations, totals = equations, np.zeros((len(batch), len(names)))
    for i, name in enumerate(names):
        if name in origins:  # only a sink is infinite, and no rate reads it
            totals[:, i] = np.nan_to_num(sizes[origins[name]], posinf=0)
    profiles = {name: densities[origin] for name, origin in origins.items() if origin in densities}
    result = np.full(len(batch), np.nan)
    for background in frozen_states(batch, Start(totals, [(np.arange(len(batch)), profiles)]), times):
        invasion = invade(background, required=False)
        for row in background.rows[invasion.values.headcount == 0].tolist():
            batch.failures.pop(row, None)  # R0 needs somebody to infect, but along a solution all may be infected
            batch.alive[row] = True
        require_r0(background, invasion)
        result[background.rows] = invasion.r0
    return result


def effective_along(batch: Batch, start: Start, times: Array, rtol: float) -> Array:
    """[point, time] along the trajectories of a batch. With clocks they are taken one at a time."""
    equations, result = batch.equations, np.full((len(batch), len(times)), np.nan)
    if equations.ends:
        for rows, profiles in start.groups:
            for row in batch.living(rows).tolist():
                try:
                    own = Start(start.totals[[row]], [(ONLY, profiles)])
                    result[row] = r_effective(Solution(batch.model._at(batch.values[row]), times, own, rtol))
                except McKendrickError as error:
                    batch.fail([row], error)
        return result
    sizes = Course(equations, list(map(equations.size, equations.clock_of))).values(batch, start, times, rtol)[0]
    for rows in np.array_split(batch.living(), 1 + result.size * len(equations.clock_of) ** 2 // _JACOBIAN_ENTRIES):
        if rows.size:
            states = Batch(batch.model, batch.values[rows].repeat(len(times), axis=0))
            flat = {name: sizes[rows, i].ravel() for i, name in enumerate(equations.clock_of)}
            result[rows] = _radii(states, flat, {}, np.tile(times, len(rows))).reshape(len(rows), -1)
            for index, failure in sorted(states.failures.items()):
                batch.fail([rows[index // len(times)]], failure)
    return result


def effective_at_rest(steady: Steady) -> Array:
    """For each point, in the state of `Steady.endemic`."""
    batch, result = steady.batch, np.full(len(steady.batch), np.nan)
    for row, profiles in steady.endemic_profiles.items():
        point, sizes = Batch(batch.model, batch.values[[row]]), steady.endemic_sizes
        result[row] = _radii(point, {name: x[[row]] for name, x in sizes.items()}, profiles, np.zeros(1))[0]
        for error in point.failures.values():
            batch.fail([row], error)
    return result


def _snapshot(sol: Solution, index: int, names: list[str]) -> Profiles:
    """The densities `names` at one output time, as functions of age."""
    if index == 0:
        return {name: profile for name, profile in sol._start.groups[0][1].items() if name in names}
    sizes = {name: max(sol[name][index], _DEEPEST_TROUGH * sol[name].max()) for name in names}
    return snapshot(sol._tracer, float(sol.t[index]), sizes)
