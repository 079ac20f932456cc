"""Where the trajectories of many points begin."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..errors import ModelError, within
from ..lowering.batch import Batch
from ..lowering.populations import populations
from ..lowering.states import Given, Start, State, entries_of
from ..model.arguments import checked_value
from ..model.equations import names_in
from ..model.flows import Parameter
from ..model.model import Model
from ..trajectory.follow import starting_state
from .thresholds import Steady


class EndemicStart:
    """As `initial` of a sweep, a `Likelihood` or a `fit`: each point starts in its own endemic state.

    A point without one starts in its disease-free state. A total that only collects people starts at 0.

    Parameters
    ----------
    **before
        Parameters that had other values before the start, such as a rate of vaccination that was 0. A rate that
        depends on time must be replaced here by one that does not.

    Raises
    ------
    ModelError
        If a value cannot be a parameter. Names are checked when the start is used.

    Examples
    --------
    >>> start = mk.EndemicStart(p=0)
    >>> mk.sweep(mk.models.varicella(), {"p": [0.2, 0.5]}, ["I"], t=[0, 1], initial=start)["I"].shape
    (2, 2)
    """

    def __init__(self, /, **before: Parameter) -> None:
        self.before = {name: checked_value(x, f"EndemicStart: {name}") for name, x in before.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EndemicStart) and self.before == other.before

    def __repr__(self) -> str:
        return f"EndemicStart({', '.join(f'{name}={x!r}' for name, x in self.before.items())})"


Initial = State | EndemicStart


def names_in_states(**states: Initial | None) -> set[str]:
    """The names that the expressions in some states use."""
    found: set[str] = set()
    for what, state in states.items():
        if isinstance(state, str) and what == "initial":
            raise ModelError(
                f"initial must map compartments to values, or be an Equilibrium or EndemicStart(), not {state!r}"
            )
        if state is not None:
            entries = state.before if isinstance(state, EndemicStart) and what == "initial" else entries_of(state, what)  # type: ignore[arg-type]
            found.update(name for key, x in entries.items() for name in names_in(x, f"{what} {key}"))
    return found


def with_numbers(model: Model, names: Iterable[str], value: float = 1.0) -> Model:
    """`model` with a numeric parameter for each of the `names` that it lacks. No rate uses those."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {type(model).__name__}")
    if not (new := [name for name in names if name not in model._equations.scope]):
        return model
    definition = model.to_dict()
    return Model.from_dict(definition | {"parameters": definition["parameters"] | dict.fromkeys(new, value)})


def first_state(batch: Batch, given: Given, times: Array) -> Start:
    """As `starting_state`. One that names all the uninfected needs no steady plan, which is dear with many strata."""
    equations = batch.equations
    if not given.graphs.keys() >= equations.clock_of.keys() - equations.infected:
        return starting_state(batch, given, times)
    if equations.forced:
        batch.check_rates((times[0], times[-1]))
    empty = np.zeros((len(batch), sum(clock is None for clock in equations.clock_of.values())))
    return Start(given.totals(batch, empty), list(given.densities(batch, [])))


def _shaping(given: Given) -> list[int]:
    """The parameters that can change the state: all of them if part of it is left to its disease-free value."""
    equations = given.equations
    for group in populations(equations):
        if group.kind != "closed" and not given.graphs.keys() >= set(group.healthy) - set(group.sinks):
            return list(range(len(equations.numbers)))
    return equations.columns([*given.graphs.values(), *equations.ends.values()])


class Origin:
    """`initial`, checked once for all points. `columns` are the parameters on which it depends directly."""

    def __init__(self, model: Model, initial: Initial, at: State | None) -> None:
        self.given, self.at, equations = None, at, model._equations
        self._shared: tuple[float, Array, Start] | None = None  # a time, the `_shaping` values, and the start there
        if not isinstance(initial, EndemicStart):
            self.given = Given(equations, initial, "initial")
            self.columns = equations.columns(list(self.given.graphs.values()))
            self._shaping = _shaping(self.given)
            return
        with within("EndemicStart"):
            self.earlier = model.with_parameters(**initial.before) if initial.before else model
            if self.earlier._equations.forced:
                raise ModelError("a rate depends on time. Give its value before the start, as in EndemicStart(psi=0).")
            steady = Steady(Batch(self.earlier), at)
            steady.require_background()
        own, theirs = list(equations.numbers), list(self.earlier._equations.numbers)
        shared = [name for name in theirs if name not in initial.before]
        self._from, self._to = [own.index(x) for x in shared], [theirs.index(x) for x in shared]
        graphs = [link.rate for link in self.earlier._equations.links] + [
            *(steady.at.graphs.values() if steady.at else ())
        ]
        used = self.earlier._equations.columns(graphs)
        self.columns = [i for i, j in zip(self._from, self._to, strict=True) if j in used]

    def start(self, batch: Batch, times: Array) -> Start:
        if batch.equations.forced:
            batch.check_rates((times[0], times[-1]))
        return self._from_given(self.given, batch, times) if self.given else self._endemic(batch)

    def _from_given(self, given: Given, batch: Batch, times: Array) -> Start:
        """Most fits begin every trajectory in the same state, which is then worked out once."""
        shaping, shared = batch.values[:, self._shaping], self._shared
        if shared and shared[0] == times[0] and (shaping == shared[1]).all():
            return Start(shared[2].totals.repeat(len(batch), axis=0), [(batch.living(), shared[2].groups[0][1])])
        start = first_state(batch, given, times)
        if batch.alive.all() and len(start.groups) == 1:
            self._shared = times[0], shaping[0], Start(start.totals[:1].copy(), start.groups)
        return start

    def _endemic(self, batch: Batch) -> Start:
        earlier = Batch.varying(self.earlier, self._to, batch.values[:, self._from])
        steady, clock_of = Steady(earlier, self.at), batch.equations.clock_of
        totals = np.zeros((len(batch), sum(clock is None for clock in clock_of.values())))
        groups = []
        if earlier.alive.any():
            for i, name in enumerate(x for x, clock in clock_of.items() if clock is None):
                totals[:, i] = np.nan_to_num(steady.endemic_sizes[name], posinf=0)
            groups = [(np.array([row]), profiles) for row, profiles in steady.endemic_profiles.items()]
        for row, error in earlier.failures.items():
            batch.fail([row], type(error)(f"before the start: {error}"))
        return Start(totals, groups if any(clock_of.values()) else [(batch.living(), {})])
