"""A model with a clock whose switches in the state are held, so that it is smooth until one of them is crossed.

Each switch that model/switches.py finds gets a further total that never changes, its *mode*: 1 or 0 for the value at
which the comparison is held, or `FREE` for the comparison itself. Its *guard* is the difference of the two sides of the
comparison, signed to be positive while the mode is right.

The result is again a model, with the guards among its observables, so it is lowered like any other. Without a clock,
trajectory/ode/held.py works on lowered equations instead, because a slide needs the derivatives of the guards.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...lowering.form import lower
from ...model.equations import Equations, Link
from ...model.expression import (
    AGE,
    BANDED,
    DENSITY,
    ONE,
    STATE,
    ZERO,
    Node,
    constant,
    node,
    postorder,
    rebuild,
    substitute,
    total,
)
from ...model.formula import formula
from ...model.switches import Switch, switches, with_comparisons
from ..plan import TrajectoryPlan, trajectory_plan

FREE = -1.0
MOST_CASES = 256  # into which one comparison is split by age; each becomes a switch


class Places(NamedTuple):
    """Where the totals and the records of a held model's plan are."""

    switches: int
    first_mode: int  # among the totals
    guards: slice
    sizes: slice  # of the terms that are compared, against which rounding errors count
    tests: slice  # the comparisons themselves
    observed: Array  # the observables and counters that were asked for
    probes: slice


class HeldModel:
    """`plan` follows the model in any modes. Its switches are described by `labels`, and by which are only `kinks`."""

    def __init__(self, equations: Equations, observables: tuple[Node, ...], counters: tuple[Node, ...]) -> None:
        outputs = [Link(None, None, x, False, "observed expression") for x in (*observables, *counters)]
        written = [link._replace(rate=_split_by_age(link.rate)) for link in (*equations.links, *outputs)]
        links, found = switches(written)
        found = _with_poles(found)
        jumps = {with_comparisons(x) for x in postorder(link.rate for link in written) if x.op in ("lt", "le")}
        self.labels, self.kinks = [x.label for x in found], np.array([x.test not in jumps for x in found], bool)
        self.equations = copy.copy(equations)
        modes = {x.test: node("total", data=f"mode of switch {i}") for i, x in enumerate(found)}
        self.equations.clock_of = equations.clock_of | {mode.data: None for mode in modes.values()}
        self.equations.scope = equations.scope | {mode.data: mode for mode in modes.values()}
        held = _held([*(link.rate for link in links), *modes], modes)
        rates, own = [held[link.rate] for link in links], len(equations.links)
        self.equations.links = tuple(x._replace(rate=rate) for x, rate in zip(links[:own], rates, strict=False))
        self._observables, self._counters = rates[own : own + len(observables)], rates[own + len(observables) :]
        tests = [rebuild(test, [held[side] for side in test.args]) for test in modes]
        sides = [[held[side] for side in test.args] for test in modes]
        guards = [_guard(mode, left - right) for mode, (left, right) in zip(modes.values(), sides, strict=True)]
        self._watched = (*guards, *(_size(left) + _size(right) for left, right in sides), *tests)

    def plan(self) -> tuple[TrajectoryPlan, Places]:
        return self._plan(self._observables, self._counters)

    def history(self) -> tuple[TrajectoryPlan, Places]:
        """A plan that observes the drives of the model alone."""
        return self._plan(lower(self.equations, ()).drives, [])

    def _plan(self, observables: list[Node], counters: list[Node]) -> tuple[TrajectoryPlan, Places]:
        plan = trajectory_plan(self.equations, (*observables, *self._watched), tuple(counters))
        count, first = len(self.labels), len(observables)
        guards, sizes, tests = (slice(first + i * count, first + (i + 1) * count) for i in range(3))
        observed, probes = np.r_[:first, tests.stop : plan.observed], slice(plan.observed, plan.records)
        return plan, Places(count, len(plan.form.totals) - count, guards, sizes, tests, observed, probes)


@lru_cache(maxsize=64)
def held_model(plan: TrajectoryPlan) -> HeldModel | None:
    """The model and the records of `plan` with their switches held, or None if they have none."""
    if not plan.form.time_jumps.hidden:
        return None
    model = HeldModel(plan.equations, plan.observables, plan.counters)
    return model if model.labels else None


def _held(roots: list[Node], modes: Mapping[Node, Node]) -> dict[Node, Node]:
    """Each node under `roots`, with the comparisons in `modes` following their modes."""
    new: dict[Node, Node] = {}
    for x in postorder(roots):
        new[x] = rebuild(x, [new[arg] for arg in x.args])
        if x in modes:
            new[x] = modes[x].call("lt", 0).call("where", new[x], ZERO.call("lt", modes[x]))
    return new


def _guard(mode: Node, function: Node) -> Node:
    return mode.call("lt", 0).call("where", function.call("abs"), mode.call("where", -function, function))


def _size(root: Node) -> Node:
    """The magnitude that `root` would have if nothing in it cancelled."""
    sizes: dict[Node, Node] = {}
    for x in postorder([root], lambda x: x.op not in ("add", "sub", "neg", "mul")):
        if x.op == "mul":
            sizes[x] = sizes[x.args[0]] * sizes[x.args[1]]
        else:
            sizes[x] = total(sizes[arg] for arg in x.args) if x.op in ("add", "sub", "neg") else x.call("abs")
    return sizes[root]


def _with_poles(found: list[Switch]) -> list[Switch]:
    """`found`, and the signs of the denominators in them.

    One step may pass both the root of ``doses/S - 365`` and its pole, after which the sign is as before.
    The pole cannot be multiplied out as it is without a clock, since an integral need not be positive.
    """
    result = {x.test: x for x in found}
    for switch in found:
        for x in postorder([switch.function], _integrates):
            if x.op == "ratio":
                test = x.args[1].call("lt", 0)
                result.setdefault(test, Switch(test, x.args[1], f"the sign of {formula(x.args[1])} in {switch.label}"))
    return list(result.values())


def _integrates(x: Node) -> bool:
    """Whether `x` integrates over age, and so does not depend on the age inside it."""
    return x.op in ("integral", "contact")


def _split_by_age(root: Node) -> Node:
    """`root` with a comparison for each band of age, where one is the same within bands but differs between them."""
    new: dict[Node, Node] = {}
    for x in postorder([root]):
        new[x] = rebuild(x, [new[arg] for arg in x.args])
        if x.op in ("lt", "le") and x.depends & STATE and not x.depends & DENSITY:
            new[x] = _cases(new[x], MOST_CASES) or new[x]
    return new[root]


def _cases(test: Node, room: int) -> Node | None:
    """`test` in terms of at most `room` comparisons that are the same at all ages, if it can be."""
    parts = postorder([test], _integrates)

    def given(changes: Mapping[Node, Node]) -> Node:
        return substitute([test], {x: x for x in parts if _integrates(x)} | dict(changes))[0]

    if not test.depends & (AGE | BANDED) or not test.depends & STATE:
        return test
    for x in parts:
        if x.depends == AGE and x.op in ("lt", "le"):
            values = [1.0, 0.0]
        elif x.depends == AGE and x.op == "table" and x.data.coefficients.shape[1] == 1:
            values = np.unique(x.data.coefficients).tolist()
        else:
            continue
        if len(values) > room:
            return None
        cases = [_cases(given({x: constant(value)}), room // len(values)) for value in values]
        found = [x.call("eq", value) * case for value, case in zip(values, cases, strict=True) if case]
        return total(found) if len(found) == len(values) else None
    contacts = [x for x in parts if x.op == "contact"]
    edges = tuple(sorted({edge for x in contacts for edge in x.data[1].edges.tolist()}))
    if test.depends & AGE or len(edges) > room or any(x.op == "field" for x in parts):
        return None
    return node("field", *(given({x: _contact_at(x, low) for x in contacts}) for low in edges), data=edges)


def _contact_at(term: Node, at: float) -> Node:
    """A contact term for someone of the age `at`, written with integrals."""
    clock, matrix = term.data
    age, edges = node("age", data=clock), matrix.edges.tolist()
    result = ZERO
    for band, contacts in enumerate(matrix.values[np.searchsorted(edges, at, side="right") - 1].tolist()):
        above = constant(edges[band]).call("le", age) if band else ONE
        inside = above * age.call("lt", edges[band + 1]) if band + 1 < len(edges) else above
        met, *among = (node("integral", inside.call("where", x, 0), data=clock) for x in term.args)
        result = result + (met / among[0] if among else met) * contacts
    return result
