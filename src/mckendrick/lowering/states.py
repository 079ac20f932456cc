"""A state as users give it, turned into totals and functions of age."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, equal_rows, finite_array
from ..errors import ModelError, within
from ..model.arguments import checked_value, labelled
from ..model.broadcasting import Broadcaster
from ..model.clocks import in_time, scaled
from ..model.equations import Equations
from ..model.expression import AGE, ZERO, Node, constant, evaluate, node, substitute
from ..model.flows import Parameter
from ..model.head_counts import HeadCounts, head_counts_in
from ..model.jumps import Jumps
from ..model.piecewise import Piecewise, fit
from ..model.resolver import names_in
from ..model.slips import exact_moments, question_unreachable, warn
from ..model.strata import By, Compartment
from .batch import Batch

Profiles = dict[str, Piecewise]


@runtime_checkable
class HasState(Protocol):
    def _state(self) -> Mapping[str, Any]: ...


State = Mapping[str, Any] | HasState  # or a pandas Series, indexed by compartment


def entries_of(state: State, what: str) -> Mapping[str, Any]:
    """The value that a state gives to each compartment. `what` is its name in messages."""
    entries = state._state() if isinstance(state, HasState) else labelled(state, what)
    if hasattr(entries, "iloc"):
        raise ModelError(f"{what} must be one state, not a data frame. Pick one row, as with .iloc[-1].")
    if not isinstance(entries, Mapping):
        raise ModelError(f"{what} must map compartments to values, or be an Equilibrium, not {state!r}")
    return entries


@dataclass
class Start:
    """The totals at each point, and the densities of each group of points. A density that is absent is zero."""

    totals: Array
    groups: list[tuple[Array, Profiles]]


class Given:
    """The compartments that a state names, as expression graphs. `what` is its name in messages."""

    def __init__(self, equations: Equations, state: State, what: str) -> None:
        self.equations, self.what = equations, what
        self.graphs: dict[str, Node] = {}
        entries, strata = entries_of(state, what), equations.strata
        with within(what):
            named = [strata.compartment(name) for name in entries]
        for x in sorted(named, key=lambda x: x.name not in strata.declared):  # a member overrides its compartment
            self.graphs.update(zip(strata.members(x.name), self._graphs(x, entries[x.name]), strict=True))
        if what == "initial":  # the other states are for steady questions, in which nobody is put in from outside
            question_unreachable(equations, [name for name, graph in self.graphs.items() if graph is not ZERO])

    def _graphs(self, compartment: Compartment, value: Any) -> tuple[Node, ...]:
        """One for each member."""
        (name, clock, axes), place = compartment, f"{self.what} {compartment.name}"
        value = checked_value(value, place)
        given = (self.equations if clock else _with_sums(self.equations)).stratified(
            value if clock else _summed(value), clock, place
        )
        if further := [stratum for stratum in given.axes if stratum not in axes]:
            raise ModelError(f"{place} varies with {further[0]}, a stratum that {name} does not have")
        if axes and not clock and not given.axes and self._counts_heads(value):
            raise ModelError(
                f"{place} would put a whole population into each {axes[0]}. To give each label the people of one "
                f'band, write By("{axes[0]}", population).'
            )
        for graph in dict.fromkeys(given.graphs):
            if graph.depends & ~AGE:
                raise ModelError(f"{place} may use only age and parameters, not time or compartments")
            for slip in exact_moments(graph) if graph.depends else ():
                warn(f"{place}: {slip}")
        return Broadcaster(self.equations.strata).over(given, axes)

    def _counts_heads(self, value: Parameter) -> bool:
        scope = self.equations.scope
        used = (scope[name] for name in names_in(value, self.what) if name in scope)
        return isinstance(value, HeadCounts) or bool(head_counts_in(*used))

    def spread(self, name: str, values: Array) -> Node:
        """The graph of a compartment with its head counts as densities, at one row of parameter `values`."""
        graph, clock, place = self.graphs[name], str(self.equations.clock_of[name]), f"{self.what} {name}"
        densities = {}
        for table, people in head_counts_in(graph).items():
            end = evaluate([self.equations.oldest[clock]], self.equations.known(values))[0].item()
            with within(place):
                density, older = people._spread(end)
            densities[table] = node("table", *table.args, data=in_time(density, self.equations.speeds[clock]))
            if older:
                warn(
                    f"{place}: {older:.6g} of the {people.values.sum():.6g} people in the table are past the end of "
                    f"the clock {clock}, at {end:g}, and are left out. To keep them, lengthen the clock, or merge the "
                    "oldest bands with read_population(..., edges=...)."
                )
        return substitute([graph], densities)[0]

    def totals(self, batch: Batch, default: Array) -> Array:
        """`default`, with the given totals put in."""
        result = default.copy()
        names = [name for name, clock in self.equations.clock_of.items() if clock is None]
        given = [i for i, name in enumerate(names) if name in self.graphs]
        values = evaluate([self.graphs[names[i]] for i in given], self.equations.known(batch.values))
        for i, value in zip(given, values, strict=True):
            result[:, i] = value
        wrong = ~(np.isfinite(result[:, given]) & (result[:, given] >= 0))
        batch.fail(
            np.flatnonzero(wrong.any(axis=1)),
            lambda row: ModelError(f"{self.what} {names[given[wrong[row].argmax()]]} must be finite and not negative"),
        )
        return result

    def densities(self, batch: Batch, also: list[int]) -> Iterator[tuple[Array, Profiles]]:
        """The groups of points that share the given densities and the parameters `also`."""
        graphs = {name: x for name, x in self.graphs.items() if self.equations.clock_of[name]}
        columns = sorted({*also, *self.equations.columns([*graphs.values(), *self.equations.ends.values()])})
        living = batch.living()
        for rows in (living[group] for group in equal_rows(batch.values[living][:, columns])):
            try:
                fitted: dict[tuple[str | None, Node], Piecewise] = {}  # strata often start alike
                keys = {name: (self.equations.clock_of[name], graph) for name, graph in graphs.items()}
                for name, key in keys.items():
                    fitted[key] = fitted.get(key) or self._profile(name, batch.values[rows[:1]])
                yield rows, {name: fitted[key] for name, key in keys.items()}
            except ModelError as error:
                batch.fail(rows, error)

    def _profile(self, name: str, values: Array) -> Piecewise:
        graph = self.spread(name, values)
        clock, place = str(self.equations.clock_of[name]), f"{self.what} {name}"
        age, end = self.equations.scope[clock], self.equations.end(clock, values)
        if graph.op == "table":
            profile = graph.data
        elif not graph.depends:
            profile = Piecewise([0], evaluate([graph], self.equations.known(values))[0].reshape(1, 1))
        else:
            known = self.equations.known(values)
            jumps = Jumps([graph], age)
            marks = jumps.locate(known, 0, end, landmarks=True)[0]
            single: dict[Node, Any] = {x: value[0] for x, value in known.items()}
            profile = fit(lambda ages: evaluate([graph], single | {age: ages})[0], end[0], place, marks)
            profile.jumps = jumps.locate(known, 0, end)[0]
            profile.landmarks = np.append(profile.landmarks, marks)
        edges = profile.edges[profile.edges < end[0]]
        samples = profile(np.append(edges[:-1, None] + np.diff(edges)[:, None] * [1e-9, 0.5], edges[-1]))
        if (samples < -1e-10 * np.abs(samples[np.isfinite(samples)]).max(initial=0)).any():
            raise ModelError(f"{place} is negative at some age")
        if np.isinf(end[0]) and not np.isfinite(support(profile, 1e-9)):
            raise ModelError(f"{place} must fall to zero with age: on an unbounded clock its total would be infinite")
        return scaled(profile, self.equations.speeds[clock])


def _summed(value: Parameter) -> Parameter:
    """`value` with the sum of any head counts in their place."""
    if isinstance(value, By):
        entries = [_summed(x) for x in value._entries]
        return By(value.stratum, dict(zip(value._labels, entries, strict=True)) if value._labels else entries)
    return value.values.sum() if isinstance(value, HeadCounts) else value


@lru_cache(maxsize=64)
def _with_sums(equations: Equations) -> Equations:
    """`equations` in which head counts stand for their sum, as they do for a compartment without a clock."""
    sums = {x: constant(people.values.sum()) for x, people in head_counts_in(*equations.scope.values()).items()}
    if not sums:
        return equations
    result = copy.copy(equations)
    result.scope = dict(zip(equations.scope, substitute(list(equations.scope.values()), sums), strict=True))
    return result


def checked_ages(equations: Equations, name: str, ages: ArrayLike) -> Array:
    """`ages` as an array, for a request for the density `name`."""
    if not equations.strata.compartment(name).clock:
        raise ModelError(f"{name} has no clock, so it has a total but no density")
    try:
        flat = np.ravel(ages)
    except ValueError:
        raise ModelError("ages must be a number or an array, but these rows differ in length") from None
    result = finite_array(flat, "ages").reshape(np.shape(ages))
    if result.min() < 0:
        raise ModelError(f"ages cannot be negative, but one is {result.min():g}")
    return result


def tail_shares(profile: Piecewise, ages: Array) -> Array:
    """The share of a density on an unbounded clock that lies past each of the increasing `ages`."""
    parts = np.abs(profile.integrals(np.concatenate([[0], ages, [max(profile.edges[-2], 2 * ages[-1])]])))
    tails = np.cumsum(np.nan_to_num(parts)[::-1])[::-1]
    return tails[1:] / (tails[0] or 1)


def support(profile: Piecewise, share: float) -> float:
    """The age past which less than `share` of a density lies; infinite if it does not die out."""
    edges = profile.edges[:-1]
    if len(edges) == 1 or profile.coefficients[-1, 0] > 0:
        return np.inf if profile.coefficients[-1, 0] else 0.0
    tail = np.cumsum(np.abs(profile.integrals(edges))[::-1])[::-1]
    past = np.flatnonzero(tail <= share * tail[0])
    return float(edges[past[0]]) if past.size else float(edges[-1]) if profile.coefficients[-1, 0] == 0 else np.inf
