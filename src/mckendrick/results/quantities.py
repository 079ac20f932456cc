"""The values of expressions at many points: along their trajectories, or in their endemic states."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..lowering.batch import Batch
from ..lowering.form import incidence_of
from ..lowering.states import Start
from ..model.equations import Equations
from ..model.expression import STATE, Node, T, evaluate, leaves, postorder, substitute, variable
from ..steady.system import NESTING, System
from ..trajectory.follow import follow, non_negative
from ..trajectory.request import Request
from .thresholds import Steady

INCIDENCE, CUMULATIVE = variable("incidence"), variable("cumulative incidence")
WORDS = {"incidence": INCIDENCE, "cumulative_incidence": CUMULATIVE}  # unless the model has a use for the name
NONLOCAL = ("integral", "contact")


class Quantity(NamedTuple):
    """A graph for each cell of the strata `axes`."""

    axes: tuple[str, ...]
    graphs: tuple[Node, ...]


def quantity(equations: Equations, text: str, place: str, clock: str | None = None) -> Quantity:
    """A compartment's total, or an expression in which the `WORDS` may stand. With a `clock`, a function of age."""
    if clock is None and text in equations.strata:
        return Quantity((), (equations.size(text),))
    wider = copy.copy(equations)
    wider.scope = WORDS | equations.scope
    axes, graphs = wider.stratified(text, clock, place)
    if CUMULATIVE in postorder(x for x in postorder(graphs) if x.op in NONLOCAL):
        raise ModelError(f"{place}: cumulative_incidence has no age, so write it outside of integral and contact")
    return Quantity(axes, tuple(substitute(graphs, {INCIDENCE: incidence_of(equations)})))


def require_steady(graphs: Sequence[Node], place: str) -> None:
    if CUMULATIVE in (nodes := postorder(graphs)):
        raise ModelError(
            f"{place}: an equilibrium has no cumulative incidence. Multiply incidence by a length of time."
        )
    if T in nodes:
        raise ModelError(f"{place}: an equilibrium has no time t")


def _names_of_sizes(equations: Equations) -> dict[Node, str]:
    return {equations.size(name): name for name in equations.strata.names}


class Course:
    """Expressions along trajectories. The solver records their parts that need the state; the rest is arithmetic."""

    def __init__(self, equations: Equations, graphs: Sequence[Node]) -> None:
        self.equations, self.graphs, counting = equations, list(graphs), {CUMULATIVE}
        for x in postorder(graphs):
            if counting.intersection(x.args):
                counting.add(x)
        reached = postorder(graphs, lambda x: x not in counting)
        parts, sizes = [x for x in reached if x not in counting and x.depends & STATE], _names_of_sizes(equations)
        counters = (incidence_of(equations),) if CUMULATIVE in reached else ()
        # On a mesh, anything but a total may look resolved before the dynamics are. So the totals come along.
        steered = not parts or (equations.ends and (counters or not sizes.keys() >= set(parts)))
        totals = [x for x in parts if x in sizes] + list(sizes if steered else ())
        observables = tuple(dict.fromkeys([*totals, *parts]))
        self.request, self._totals = Request(observables, counters), len(set(totals))
        self._recorded = [*observables, *[CUMULATIVE] * len(counters)]
        self._counts = [i for i, x in enumerate(self._recorded) if x in (CUMULATIVE, incidence_of(equations))]
        place = {x: i for i, x in enumerate(self._recorded)}
        self._selection = [place[x] for x in graphs] if place.keys() >= set(graphs) else None

    def values(
        self, batch: Batch, start: Start, times: Array, rtol: float, paired: bool = False
    ) -> tuple[Array, Array]:
        """[point, graph, time], and the errors that `follow` gives."""
        records, errors, *_ = follow(self.request, batch, start, times, rtol, np.zeros(len(self._recorded)), paired)
        records[:, : self._totals] = non_negative(batch, records[:, : self._totals], rtol)
        if self._counts:
            records[:, self._counts] = np.maximum(records[:, self._counts], 0)
        if self._selection is not None:
            return records[:, self._selection], errors
        known = self.equations.known(batch.values, 1) | dict(zip(self._recorded, records.swapaxes(0, 1), strict=True))
        return _stacked(evaluate(self.graphs, known | {T: times}), (len(batch), len(times))), errors


def _stacked(values: Sequence[Array], shape: tuple[int, ...]) -> Array:
    return np.stack([np.broadcast_to(x, shape) for x in values], axis=1)


def in_endemic_state(steady: Steady, graphs: Sequence[Node]) -> Array:
    """[point, graph] in the state of `Steady.endemic`."""
    batch, sizes, names = steady.batch, steady.endemic_sizes, _names_of_sizes(steady.batch.equations)
    found = {x: sizes[names[x]] for x in graphs if x in names}
    others = tuple(dict.fromkeys(x for x in graphs if x not in found))
    values, states = np.full((len(batch), len(others)), np.nan), steady.endemic.take(batch.alive[steady.endemic.rows])
    if others and states.rows.size:
        system, known = System(batch, others), states.v.shape[1]
        v = np.pad(states.v, ((0, 0), (0, system.plan.size - known)), constant_values=1)  # drives that only these need
        for _ in range(1 if v.shape[1] == known else NESTING):
            evaluation = system.evaluate(states.rows, v)
            v[:, known:] = evaluation.values.drives[:, known - system.plan.totals :]
        system.report(states.rows, evaluation)
        values[states.rows] = evaluation.values.observables
    found |= zip(others, values.T, strict=True)
    return np.column_stack([found[x] for x in graphs])


def by_age_in_endemic_state(steady: Steady, graphs: Sequence[Node], clock: str, ages: Array) -> Array:
    """[point, graph, age], for `graphs` that have contact terms only inside integrals."""
    batch, equations = steady.batch, steady.batch.equations
    outside = postorder(graphs, lambda x: x.op in NONLOCAL)
    speed = equations.speeds[clock]
    known = equations.known(batch.values, 1) | {equations.scope[clock]: ages / speed}
    if wholes := [x for x in outside if x.op in ("integral", "total")]:
        known |= zip(wholes, in_endemic_state(steady, wholes).T[..., None], strict=True)
    densities = {x: np.full((len(batch), len(ages)), np.nan) for x in leaves(graphs, "density") if x in outside}
    for row, profiles in steady.endemic_profiles.items():
        for x, values in densities.items():
            values[row] = np.maximum(profiles[x.data](ages / speed) / speed, 0)
    return _stacked(evaluate(graphs, known | densities), (len(batch), len(ages)))
