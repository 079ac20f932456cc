"""The effective reproduction number: the next-generation radius of a few more cases in a frozen state."""

from __future__ import annotations

from typing import Any, overload

import numpy as np

from ..arrays import Array
from ..lowering.batch import Batch
from ..lowering.states import Profiles, Start
from ..steady.disease_free import frozen_states
from ..steady.invasion import invade, require_infection, require_r0
from ..trajectory.snapshots import snapshot
from .equilibria import Equilibrium
from .reports import Result, equations_of
from .solution import Solution
from .tagging import tagged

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
        for row in background.rows[invasion.values.headcount == 0].tolist():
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
    sizes = {name: max(sol[name][index], _DEEPEST_TROUGH * sol[name].max()) for name in names}
    return snapshot(sol._tracer, float(sol.t[index]), sizes)
