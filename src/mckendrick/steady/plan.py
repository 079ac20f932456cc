"""Programs and index arrays for steady states and their linearisation."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..lowering.empty import with_limits
from ..lowering.form import INFECTION_FACTOR, Clock, Form, rate_of, size_of
from ..lowering.graph import closure
from ..lowering.populations import populations
from ..lowering.program import Program, Section, rows
from ..model.equations import Equations
from ..model.expression import (
    ZERO,
    Node,
    T,
    gradients,
    leaves,
    postorder,
    product,
    rebuild,
    substitute,
    total,
    variable,
)
from ..model.switches import switches

NODES = 12  # as in cext/common/dense.h
MOST_FACTORS = 16


@cache
def lobatto_rule() -> Array:
    """Nodes, weights, the two highest Legendre coefficients as functionals, and the upwind Galerkin matrix K.

    Then, for rates that are constant over a panel: the matrix V of the Legendre polynomials at the nodes, V⁻¹W⁻¹, and
    the three diagonals of V⁻¹K⁻¹WV, which has no others.
    """
    highest = legendre.Legendre.basis(NODES - 1)
    inner = highest.deriv().roots().real
    inner -= highest.deriv()(inner) / highest.deriv(2)(inner)
    nodes = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    values = highest(nodes)
    weights = 2 / (NODES * (NODES - 1) * values**2)
    slopes = values[:, None] / values / (nodes[:, None] - nodes + np.eye(NODES))
    slopes -= np.diag(slopes.sum(axis=1))
    stiffness = weights[:, None] * slopes
    stiffness[0, 0] += 1
    polynomials, degree = legendre.legvander(nodes, NODES - 1), np.arange(NODES)
    norms = weights @ polynomials**2
    below, middle, above = np.append(0, 1 / (2 * degree[:-1] + 1)), np.zeros(NODES), np.zeros(NODES)
    above[:-1] = -below[1:] * norms[1:] / norms[:-1]
    middle[[0, -1]] = 1, 1 / (NODES - 1)
    series = (polynomials * weights[:, None] / norms).T
    return np.vstack([nodes, weights, series[-2:], stiffness, polynomials, series / weights, below, middle, above])


class SteadyForm(Form):
    """A force of infection that is a fixed multiple of an earlier one, as on the vaccinated, shares its drive.

    Each drive costs a response in every walk.
    """

    def __init__(self, equations: Equations, observables: Sequence[Node]) -> None:
        self._products: list[tuple[Clock, Counter[Node], Node]] = []
        super().__init__(equations, observables)

    def _drive(self, x: Node, clock: Clock) -> Node:
        factors = _factors(x)
        for owner, known, leaf in self._products:
            if owner is clock and known <= factors and not any(extra.depends for extra in factors - known):
                return product((factors - known).elements()) * leaf
        leaf = super()._drive(x, clock)
        self._products.append((clock, factors, leaf))
        return leaf


def _factors(x: Node) -> Counter[Node]:
    """Those of a product. A long one is taken apart only in part."""
    factors, pending = Counter[Node](), [x]
    while pending:
        part = pending.pop()
        if part.op == "mul" and factors.total() + len(pending) < MOST_FACTORS:
            pending += part.args
        else:
            factors[part] += 1
    return factors


def matrix_entries(clock: Clock) -> dict[tuple[int, int], Node]:
    """The entries of A that are not zero, row by row."""
    entries: dict[tuple[int, int], Node] = {}
    for source, target, terms, _ in clock.moves:
        entries[source, source] = entries.get((source, source), ZERO) - rate_of(terms)
        if target is not None:
            entries[target, source] = entries.get((target, source), ZERO) + rate_of(terms)
    return dict(sorted(entries.items()))


class WalkPlan:
    """What cext/age/walk.pxi needs for one clock. `given` replaces the densities by functions of age."""

    def __init__(self, form: Form, clock: Clock, given: Mapping[Node, Node] | None = None) -> None:
        self.rule, self.blocks = lobatto_rule(), clock.blocks
        self.matrix = matrix_entries(clock)
        self.entries = rows(list(self.matrix), 2)
        self.links = [label for *_, label in clock.moves]
        number, self.partitions, self.edges = clock.partitions()
        fields = [leaf for leaf, drive in clock.drives.items() if drive.edges]
        first = len(form.parameters)
        self.fields = rows([(first + clock.drives[x].first, number[clock.drives[x].edges]) for x in fields], 2)
        slot = {x: i for i, x in enumerate(form.integrals)}
        self.groups = rows([(slot[values[0]], number[x.edges]) for x, values in clock.integrals.items()], 2)
        self.slots = sum(map(len, clock.integrals.values()))
        self.directions = rows(
            [
                (drive.first + band, drive.first, number[drive.edges], band, _position(clock.births, leaf))
                for leaf, drive in clock.drives.items()
                for band in range(len(drive.edges or "1"))
            ],
            5,
        )
        integrands = [x.age * x.rest for x in clock.integrals]
        changes = [ZERO] * len(clock.names)
        for (i, j), entry in self.matrix.items():
            changes[i] = changes[i] + entry * clock.densities[j]
        drives = {leaf: drive.first for leaf, drive in clock.drives.items()}
        by_density = _slopes(integrands, {x: i for i, x in enumerate(clock.densities)})
        by_drive, sources = _slopes(integrands, drives), _slopes(changes, drives)
        self.by_density, self.by_drive, self.sources = (rows(list(x), 2) for x in (by_density, by_drive, sources))
        slopes = [*by_density.values(), *by_drive.values(), *sources.values()]
        self.program, self.places = _walk_program(
            Section(form.parameters + form.drive_leaves, [ZERO] * len(changes) if given else clock.births),
            Section([clock.age, *fields], [*self.matrix.values(), *(rate_of(move[2]) for move in clock.moves)]),
            Section(clock.densities, substitute(integrands, given or {})),
            substitute(slopes, given or {}),
        )


class TracePlan:
    """A walk along one characteristic, on which the drives are the functions `along`, from densities that are given."""

    def __init__(self, form: Form, clock: Clock, birth: Node, along: Mapping[Node, Node]) -> None:
        matrix = matrix_entries(clock)
        self.rule, self.blocks, self.entries = lobatto_rule(), clock.blocks, rows(list(matrix), 2)
        self.fields = self.partitions = self.by_density = self.by_drive = self.sources = rows([], 2)
        self.groups, self.directions, self.edges = rows([(0, -1)], 2), rows([], 5), np.empty(0)
        self.slots, self.links = 0, ()
        first = [variable("first", name) for name in clock.names]
        rates = Section([clock.age], substitute(list(matrix.values()), along))
        self.program, self.places = _walk_program(Section([*form.parameters, birth, *first], first), rates, Section([]))


def _walk_program(
    setup: Section, rates: Section, integrands: Section, slopes: Sequence[Node] = ()
) -> tuple[Program, Array]:
    """A program that computes each output once, and those that are the same at all ages only once in a walk.

    Its sections are the set-up, those outputs, the rates, the integrands and their slopes. The array has the section
    and the place of each output of the last three; the section of a plain density is -1.
    """
    outputs, varying = [*rates.outputs, *integrands.outputs, *slopes], {*rates.inputs, *integrands.inputs}
    for x in postorder(outputs):
        if not varying.isdisjoint(x.args):
            varying.add(x)
    places = {x: (-1, i) for i, x in enumerate(integrands.inputs)}
    sections = [setup]
    for inputs, wanted in (
        Section([], [x for x in outputs if x not in varying]),
        rates,
        integrands,
        Section([], slopes),
    ):
        new = [x for x in dict.fromkeys(wanted) if x not in places]
        places.update((x, (len(sections), i)) for i, x in enumerate(new))
        sections.append(Section(inputs, new))
    return Program(sections), rows([places[x] for x in outputs], 2)


def _position(items: Sequence[Node], item: Node) -> int:
    return items.index(item) if item in items else -1


def _slopes(roots: Sequence[Node], variables: Mapping[Node, int]) -> dict[tuple[int, int], Node]:
    found = gradients(roots, variables)
    return {(i, variables[x]): slope for i, gradient in enumerate(found) for x, slope in gradient.items()}


def _holding(roots: list[Node], sides: Mapping[Node, Node]) -> list[Node]:
    """`roots` with each comparison replaced by its entry of `sides`, unless that is negative."""
    new: dict[Node, Node] = {}
    for x in postorder(roots) if sides else ():
        free = rebuild(x, [new[arg] for arg in x.args])
        new[x] = sides[x].call("lt", 0).call("where", free, sides[x]) if x in sides else free
    return [new.get(x, x) for x in roots]


class SteadyPlan:
    """The equations for the unknowns v = (totals, drives).

    `core` maps the parameters, the side on which each switch is held, t, the gain, the totals and the integrals to:
    the changes of the totals, the drives, the measures (the number infected, each population's size and births, and
    the switching functions), the compartments' sizes and further observables, the scalar rates, and the derivatives
    of the first three kinds.
    """

    def __init__(self, equations: Equations, observables: tuple[Node, ...]) -> None:
        self.equations, self.populations = equations, populations(equations)
        size = {name: size_of(equations, name) for name in equations.clock_of}
        measures = [total(size[name] for name in equations.infected)]
        for group in self.populations:
            measures.append(total(size[name] for name in group.names if name not in group.sinks))
            measures.append(group.births if group.kind == "reproducing" else ZERO)
        links, self.switches = switches(equations.links)
        continued, tests = with_limits(equations, links)
        measures += [switch.function for switch in self.switches]
        self.form = form = SteadyForm(continued, (*measures, *size.values(), *observables))
        self.totals, self.size = len(form.totals), len(form.totals) + len(form.drives)
        self.rows = self.size + len(measures)
        self.switching = np.arange(self.rows - len(self.switches), self.rows)
        self.headcounts = slice(self.size + 1, self.rows - len(self.switches), 2)
        sides = {switch.test: variable("side", i) for i, switch in enumerate(self.switches)}
        holds = {form.lower(x): sides[old] for old, new in tests if old in sides for x in (old, new)}
        values = _holding([*form.changes, *form.drives, *form.observables], holds)
        variables = [INFECTION_FACTOR, *form.totals, *form.integrals]
        slopes = _slopes(values[: self.rows], {x: i for i, x in enumerate(variables)})
        self.places = rows(list(slopes), 2)
        sources = [equations.links[link].source for link in form.scalar_rates]
        self.drains = np.array([x == name for x in sources for name in form.total_names], float)
        self.drains = self.drains.reshape(len(sources), self.totals)  # which scalar rate empties which total
        self.observed = slice(self.rows, len(values))
        self.rates = slice(len(values), len(values) + len(form.scalar_rates))
        outputs = [*values, *_holding(list(form.scalar_rates.values()), holds), *slopes.values()]
        self.core = Program([Section([*form.parameters, *sides.values(), T, *variables], outputs)])
        self.walks = [WalkPlan(form, clock) for clock in form.clocks.values()]
        self.owner: list[str | None] = [*form.total_names, *[None] * len(form.drives)]  # of each unknown
        for name, drive in form.born.items():
            self.owner[self.totals + drive] = name
        sinks = {name for group in self.populations for name in group.sinks}
        self.everyone = frozenset(equations.clock_of) - sinks
        self.infected = frozenset(equations.infected)
        self.healthy = self.everyone - self.infected
        self.kernels = threading.local()  # each thread keeps the compiled objects that it has set up
        self.part = cache(lambda names, measured=False: Part(self, names, measured))


class Part:
    """The linearisation in which only the compartments `names` respond.

    Densities that act back on nothing are left out, unless the measures must be differentiated too: all of them if
    `measured` is True, or only the number "infected". `needed` marks the densities on which the wanted integrals rest.
    """

    def __init__(self, plan: SteadyPlan, names: frozenset[str], measured: bool | str) -> None:
        self.unknowns = np.array([i for i, x in enumerate(plan.owner) if x is None or x in names], np.intp)
        self.totals = int((self.unknowns < plan.totals).sum())
        self.needed: list[Array] = []
        self.members, self.active, self.wanted = [], [], []
        measures = plan.rows - plan.size if measured is True else bool(measured)
        needed = set(leaves(plan.form.observables[:measures], "variable"))
        own = [[*plan.form.changes, *plan.form.drives][i] for i in self.unknowns]
        # Whether all its unknowns are 0 without infection.
        self.idle = all(x is ZERO for x in substitute(own, {INFECTION_FACTOR: ZERO}))
        quiet = plan.infected and not plan.infected & names  # a response that only infections feel may diverge
        needed.update(leaves(substitute(own, {INFECTION_FACTOR: ZERO}) if quiet else own, "variable"))
        for clock, walk in zip(plan.form.clocks.values(), plan.walks, strict=True):
            wanted = np.array([not needed.isdisjoint(x) for x in clock.integrals.values()], bool)
            member = np.array([name in names for name in clock.names], bool)
            feeds = np.zeros((len(member), len(member)), bool)
            feeds[walk.entries[:, 1], walk.entries[:, 0]] = True
            seen = walk.by_density[wanted[walk.by_density[:, 0]], 1]
            self.members.append(member)
            self.needed.append(np.asarray(closure(feeds)[:, seen].any(axis=1), np.uint8))
            self.active.append(member * self.needed[-1])
            self.wanted.append(wanted.astype(np.uint8))
        self.has_memory = any(active.any() for active in self.active)

    def of(self, jacobian: Array, equations: Array | None = None) -> Array:
        """The columns of this part, in its own rows or in `equations`."""
        return jacobian[:, (self.unknowns if equations is None else equations)[:, None], self.unknowns]


@lru_cache(maxsize=64)
def steady_plan(equations: Equations, observables: tuple[Node, ...] = ()) -> SteadyPlan:
    return SteadyPlan(equations, observables)
