"""The programs and tables of cext/cells/, whose cells.pxd names the sections and the parts of the state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from ...arrays import Array
from ...kernels.cells import ENTRY, PRODUCT, SMALL_SIZE, TERM, Kind
from ...lowering.graph import closure
from ...lowering.layouts import table
from ...lowering.program import Program, Section, eliminate
from ...model.equations import Equations
from ...model.expression import (
    AGE,
    DENSITY,
    ONE,
    ZERO,
    Node,
    T,
    gradients,
    postorder,
    substitute,
    total,
    variable,
)
from ..request import Request
from .system import NONLOCAL, Densities, Move, System, clock_of_term, is_affine

BEFORE, AFTER, RATIO = variable("half step before"), variable("half step after"), variable("ratio of the steps")
INSTANT = [T, BEFORE, AFTER, RATIO]
WIDTH, FIRST = variable("width of the cell"), variable("whether the cell is the first")
DEATHS, WEIGHT = variable("mean of the smooth death rate"), variable("weight of the cell in integrals")
KINDS = {"integral": Kind.INTEGRAL, "contact": Kind.CONTACT, "lowest": Kind.LOWEST}
Matrix = dict[tuple[int, int], Node]


class CellPlan:
    """A suitable `system`, ready to be followed. With `history`, the records are the unknowns of a step."""

    def __init__(self, system: System, request: Request, history: bool) -> None:
        self.system, self.parameters = system, list(system.equations.numbers.values())
        self.state, self.places = list(system.totals), {}  # the latter: where each nonlocal term begins
        for term in system.terms:
            self.places[term] = len(self.state)
            self.state += [variable("state", len(self.state) + band) for band in range(bands_of(term))]
        self.totals = len(system.totals)
        self.unknowns = self.totals + sum(map(bands_of, system.acting))
        halfway = [variable("halfway", i) for i in range(self.totals)]
        self.state += halfway
        self.state_size = len(self.state)
        self._leaves = {
            x: variable("contact", i) if x.op == "contact" else self.state[i] for x, i in self.places.items()
        }
        records = self.state[: self.unknowns] if history else self.lowered(system.records)
        self.records, self.first_counter, self.counters = len(records), len(request.observables), len(request.counters)
        self.nesting = _nesting(system)
        changes = self.lowered(system.changes)
        sections = [Section(self.state, x) for x in (_newton(system.totals, halfway, changes), changes, records)]
        optional = range(2, 2 + len(sections))
        self.program = Program([Section(self.parameters), Section(INSTANT), *sections], 2, optional=optional)
        self.clocks = [ClockPlan(self, densities) for densities in system.clocks]

    def lowered(self, roots: Sequence[Node]) -> list[Node]:
        """`roots` with a leaf for each nonlocal term."""
        return substitute(roots, self._leaves)


class ClockPlan:
    """The step on the cells of one clock: X from (1 - qA) X = Z, the integrands of X, and the propagator."""

    def __init__(self, plan: CellPlan, densities: Densities) -> None:
        self.densities, system, size = densities, plan.system, len(densities.names)
        own = [term for term in system.terms if clock_of_term(term) == densities.clock]
        contacts = [term for term in own if term.op == "contact"]
        self.matrices = [term.data[1] for term in contacts]
        pattern = _pattern(densities)
        self.entries, self.products = _tables(pattern)
        moves = densities.stepwise_moves(DEATHS)
        moves = sorted(
            moves, key=lambda x: x.rate is not DEATHS and x.rate.depends not in (0, AGE)
        )  # so the sum of the fixed ones is kept
        rates = plan.lowered([move.rate for move in moves])
        implicit = _plus_identity(size, moves, [-(BEFORE * x) for x in rates])
        births, halfway = plan.lowered(densities.births), [variable("cell total", i) for i in range(size)]
        solved = eliminate(implicit, [z + FIRST * (BEFORE * born) for z, born in zip(halfway, births, strict=True)])
        outputs: dict[bool, dict[Node, int]] = {True: {x: i for i, x in enumerate(dict.fromkeys(solved))}, False: {}}
        weights: dict[Node, int] = {}
        terms = []
        people = solved if densities.smooth_deaths is ZERO else [WEIGHT * x for x in solved]
        for term in own:
            acts, args = term in system.acting, plan.lowered(term.args)
            weight, args[0] = _weight_and_rest(args[0]) if term.op == "integral" else (ONE, args[0])
            if term.op != "lowest":
                args = [_over_a_cell(x, densities.leaves, people) for x in args]
            places = [outputs[acts].setdefault(x, len(outputs[acts])) for x in args]
            terms.append(
                {
                    "kind": KINDS[term.op],
                    "acts": acts,
                    "first": plan.places[term],
                    "bands": bands_of(term),
                    "numerator": places[0],
                    "denominator": places[1] if len(places) > 1 else -1,
                    "contact": contacts.index(term) if term in contacts else -1,
                    "weight": weights.setdefault(weight, len(weights)),
                }
            )
        self.terms = table(TERM, terms)
        columns = [eliminate(implicit, [ONE + RATIO if i == j else ZERO for i in range(size)]) for j in range(size)]
        propagator = [columns[j][i] - RATIO if i == j else columns[j][i] for i, j in pattern]
        pending = {entry: variable("pending", *entry) for entry in pattern}
        explicit = _plus_identity(size, moves, [AFTER * x for x in rates])
        restarted = [
            total(explicit[i, k] * pending[k, j] for k in range(size) if (i, k) in explicit and (k, j) in pending)
            for i, j in pattern
        ]
        roots, geometry = [*outputs[True], *outputs[False], *propagator], [densities.age, WIDTH, FIRST, DEATHS, WEIGHT]
        sections = [
            Section(plan.parameters),
            Section(INSTANT),
            Section(plan.state, births),
            Section(geometry, [*weights, *_largest_parts(roots, geometry, [])]),
            Section([], _largest_parts(roots, geometry, [BEFORE], lambda x: BEFORE in postorder([x]))),
            Section([*halfway, *plan.lowered(contacts)], list(outputs[True])),
            Section([], list(outputs[False])),
            Section([], propagator),
            Section(list(pending.values()), restarted),
        ]
        self.program = Program(sections, 3, optional=range(len(sections) - 3, len(sections)))


def bands_of(term: Node) -> int:
    return len(term.data[1].edges) if term.op == "contact" else 1


def _nesting(system: System) -> int:
    """How many terms that are only recorded lie one inside another, at most."""
    depth: dict[Node, int] = {}
    for x in postorder(system.records):
        depth[x] = max((depth[arg] for arg in x.args), default=0) + (x.op in NONLOCAL and x not in system.acting)
    return max(depth.values(), default=0)


def _newton(totals: list[Node], halfway: list[Node], changes: list[Node]) -> list[Node]:
    """One step of Newton's method for y = z + q f(y)."""
    place, matrix = {y: i for i, y in enumerate(totals)}, {(i, i): ONE for i in range(len(totals))}
    for i, slopes in enumerate(gradients(changes, totals)):
        for y, slope in slopes.items():
            matrix[i, place[y]] = matrix.get((i, place[y]), ZERO) - BEFORE * slope
    moves = eliminate(matrix, [z - y + BEFORE * f for z, y, f in zip(halfway, totals, changes, strict=True)])
    return [y + move for y, move in zip(totals, moves, strict=True)]


def _plus_identity(size: int, moves: list[Move], amounts: list[Node]) -> Matrix:
    """1 + the matrix of the `moves`, at the rates `amounts`."""
    matrix = {(i, i): ONE for i in range(size)}
    for (source, target, _), amount in zip(moves, amounts, strict=True):
        matrix[source, source] -= amount
        if target is not None:
            matrix[target, source] = matrix.get((target, source), ZERO) + amount
    return matrix


def _weight_and_rest(integrand: Node) -> tuple[Node, Node]:
    """A factor that depends on age alone, and the other. Integrals of one thing over many bands then share it."""
    if integrand.op == "where" and integrand.args[0].depends == AGE and integrand.args[2] is ZERO:
        return integrand.args[0].call("ne", 0), integrand.args[1]
    if integrand.op == "mul":
        for weight, rest in (integrand.args, integrand.args[::-1]):
            if weight.depends == AGE:
                return weight, rest
    return ONE, integrand


def _over_a_cell(integrand: Node, densities: list[Node], totals: list[Node]) -> Node:
    """The integral over a cell, from its `totals`. Unless the `integrand` is affine, that is the midpoint rule."""
    if not is_affine(integrand):
        means = {x: amount / WIDTH for x, amount in zip(densities, totals, strict=True)}
        return WIDTH.call("where", substitute([integrand], means)[0] * WIDTH, 0)
    free = substitute([integrand], dict.fromkeys(densities, ZERO))[0] if integrand.depends & DENSITY else integrand
    if free is ZERO:
        return substitute([integrand], dict(zip(densities, totals, strict=True)))[0]
    slopes = gradients([integrand], densities)[0]
    linear = total(slopes.get(x, ZERO) * amount for x, amount in zip(densities, totals, strict=True))
    return linear + free.call("where", WIDTH.call("where", free * WIDTH, 0), 0)


def _pattern(densities: Densities) -> list[tuple[int, int]]:
    """The entries of a propagator, by target and source. A small one is filled up to a triangle or a square."""
    linked = np.zeros((len(densities.names),) * 2, bool)
    for source, target, _ in densities.moves:
        linked[source if target is None else target, source] = True
    if len(linked) <= SMALL_SIZE:
        linked = np.tri(len(linked), dtype=bool) | np.triu(linked, 1).any()
    return [(i, j) for i, j in np.argwhere(closure(linked)).tolist()]


def _tables(pattern: list[tuple[int, int]]) -> tuple[Array, Array]:
    """The kernel's `entries` and `products`."""
    rows, columns = np.array(pattern).T
    entries, place = np.empty(len(pattern), ENTRY), np.full((rows.max() + 1,) * 2, -1)
    entries["row"], entries["column"], place[rows, columns] = rows, columns, np.arange(len(pattern))
    result, inner = np.nonzero((place[rows] >= 0) & (place[:, columns].T >= 0))
    products = np.empty(len(result), PRODUCT)
    products["result"], products["left"], products["right"] = (
        result,
        place[rows[result], inner],
        place[inner, columns[result]],
    )
    return entries, products


def _largest_parts(
    roots: list[Node], varying: list[Node], uniform: list[Node], wanted: Callable[[Node], bool] = bool
) -> list[Node]:
    """The largest `wanted` parts of `roots` that read a `varying` leaf, and no others but `uniform` and parameters."""
    inside, varies = {*varying, *uniform}, set(varying)
    nodes = postorder(roots)
    for x in nodes:
        if not x.depends or (x.args and inside.issuperset(x.args)):
            inside.add(x)
            if not varies.isdisjoint(x.args):
                varies.add(x)
    parts = dict.fromkeys([*(arg for x in nodes if x not in inside for arg in x.args), *roots])
    return [x for x in parts if x in varies and x.args and wanted(x)]


@lru_cache(maxsize=64)
def cell_plan(equations: Equations, request: Request, history: bool = False) -> CellPlan | None:
    """None if the method of cells does not suit the model or the request."""
    system = System(equations, request)
    return CellPlan(system, request, history) if system.suitable else None
