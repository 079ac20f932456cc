"""The steady equations of a model, compiled.

Given the drives d, the age walks give the integrals u(d). The unknowns v = (totals y, drives d) then solve

    f(y, u(d)) = 0,    g(y, u(d)) - d = 0,

where f is the change of the totals and g gives the drives. A pickled `Equilibrium` holds v, so its order must stay.
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import cache, lru_cache

import numpy as np

from ..arrays import Array
from ..kernels.steady import Assembler, Variable
from ..lowering.empty import with_limits
from ..lowering.form import INFECTION_FACTOR, Clock, Form, size_of
from ..lowering.graph import closure
from ..lowering.populations import populations
from ..lowering.program import Program, Section
from ..model.equations import Equations
from ..model.expression import ZERO, Node, T, leaves, postorder, product, rebuild, substitute, total, variable
from ..model.switches import switches
from .cell_plan import CellPlan, suits_cells
from .chain_rule import chain_rule
from .outputs import Columns
from .walk_plan import WalkPlan

MOST_FACTORS = 16  # into which a product is taken apart; shared subexpressions could make them exponentially many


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


def _holding(roots: list[Node], sides: Mapping[Node, Node]) -> list[Node]:
    """`roots` with each comparison replaced by its entry of `sides`, unless that is negative."""
    new: dict[Node, Node] = {}
    for x in postorder(roots) if sides else ():
        free = rebuild(x, [new[arg] for arg in x.args])
        new[x] = sides[x].call("lt", 0).call("where", free, sides[x]) if x in sides else free
    return [new.get(x, x) for x in roots]


class Measures(Enum):
    """Which of the measures in `Columns` a linearisation must differentiate, besides the equations."""

    NONE = auto()
    INFECTED = auto()
    ALL = auto()


class SteadyPlan:
    """`size` is the number of unknowns, of which the first `totals` are totals.

    The `core` program maps the parameters, the side on which each switch is held, t, the infection factor, the totals
    and the integrals to the outputs that `columns` names, and then to the slopes of their `chain_rule`.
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
        self.measures = form.observables[: len(measures)]
        self.columns = self._columns(len(observables))
        self._compile(tests)
        self.walks = [WalkPlan(form, clock) for clock in form.clocks.values()]
        self.cells = [
            CellPlan(form, clock, walk) if suits_cells(clock, walk) else None
            for clock, walk in zip(form.clocks.values(), self.walks, strict=True)
        ]

        sources = [equations.links[link].source for link in form.scalar_rates]
        self.drains = np.array([x == name for x in sources for name in form.total_names], float)
        self.drains = self.drains.reshape(len(sources), self.totals)  # which scalar rate empties which total
        self.owner: list[str | None] = [*form.total_names, *[None] * len(form.drives)]  # of each unknown
        for name, drive in form.born.items():
            self.owner[self.totals + drive] = name
        sinks = {name for group in self.populations for name in group.sinks}
        self.everyone = frozenset(equations.clock_of) - sinks
        self.infected = frozenset(equations.infected)
        self.healthy = self.everyone - self.infected
        # The outputs that are positive in a state without infected only if infection comes from outside.
        self.imports = np.array([*(i for i, x in enumerate(self.owner) if x in self.infected), self.columns.infected])
        self.kernels = threading.local()  # each thread keeps the compiled objects that it has set up
        self.part = cache(lambda names, measures=Measures.NONE: Part(self, names, measures))

    def _columns(self, observables: int) -> Columns:
        sizes = self.size + len(self.measures)
        switching, extra = sizes - len(self.switches), sizes + len(self.equations.clock_of)
        rates = extra + observables
        width = rates + len(self.form.scalar_rates)
        return Columns(
            changes=slice(0, self.totals),
            drives=slice(self.totals, self.size),
            infected=self.size,
            headcounts=np.arange(self.size + 1, switching, 2),
            births=np.arange(self.size + 2, switching, 2),
            switching=np.arange(switching, sizes),
            differentiated=sizes,
            sizes=slice(sizes, extra),
            observables=slice(extra, rates),
            rates=slice(rates, width),
            width=width,
        )

    def _compile(self, tests: list[tuple[Node, Node]]) -> None:
        """`tests` pairs each comparison with what `with_limits` has put in its place."""
        form = self.form
        sides = {switch.test: variable("side", i) for i, switch in enumerate(self.switches)}
        holds = {form.lower(x): sides[old] for old, new in tests if old in sides for x in (old, new)}
        values = _holding([*form.changes, *form.drives, *form.observables], holds)
        groups = {Variable.FACTOR: [INFECTION_FACTOR], Variable.TOTAL: form.totals, Variable.INTEGRAL: form.integrals}
        self._chain = chain_rule(values[: self.columns.differentiated], groups)
        self._inputs = [*form.parameters, *sides.values(), T, *(x for group in groups.values() for x in group)]
        outputs = [*values, *_holding(list(form.scalar_rates.values()), holds), *self._chain.slopes]
        self.core = Program([Section(self._inputs, outputs)])

    def whole(self, gauged: bool) -> Part:
        """The part in which everyone responds, for equations with or without a gauge."""
        return self.part(self.everyone, Measures.ALL if gauged else Measures.NONE)

    def assembler(self) -> Assembler:
        return Assembler(
            self.core,
            self._chain.derivatives,
            self._chain.products,
            self._chain.matrices,
            inputs=len(self._inputs),
            totals=self.totals,
            size=self.size,
            differentiated=self.columns.differentiated,
        )


class Part:
    """The linearisation in which only the compartments `names` respond.

    It has, for each clock, masks of the compartments that are `members`; of the integrands that the equations and
    `measures` use, which are `wanted`; of the densities on which those rest, which are `needed`; and of the needed
    members, which are `active`. `idle` says that all its unknowns are 0 without infection.
    """

    def __init__(self, plan: SteadyPlan, names: frozenset[str], measures: Measures) -> None:
        self.unknowns = np.array([i for i, x in enumerate(plan.owner) if x is None or x in names], np.intp)
        self.totals = int((self.unknowns < plan.totals).sum())
        self.needed: list[Array] = []
        self.members, self.active, self.wanted = [], [], []
        measured = {Measures.NONE: [], Measures.INFECTED: plan.measures[:1], Measures.ALL: plan.measures}[measures]
        equations = [*plan.form.changes, *plan.form.drives]
        own = [equations[i] for i in self.unknowns]
        uninfected = substitute(own, {INFECTION_FACTOR: ZERO})
        self.idle = all(x is ZERO for x in uninfected)
        healthy = plan.infected and not plan.infected & names  # a response that only infections feel may diverge
        used = set(leaves([*measured, *(uninfected if healthy else own)], "variable"))
        for clock, walk in zip(plan.form.clocks.values(), plan.walks, strict=True):
            wanted = np.array([not used.isdisjoint(x) for x in clock.integrals.values()], bool)
            member = np.array([name in names for name in clock.names], bool)
            feeds = np.zeros((len(member), len(member)), bool)
            for target, source in walk.matrix:
                feeds[source, target] = True
            seen = [density for integrand, density in walk.by_density if wanted[integrand]]
            self.members.append(member)
            self.needed.append(np.asarray(closure(feeds)[:, seen].any(axis=1), np.uint8))
            self.active.append(member * self.needed[-1])
            self.wanted.append(wanted.astype(np.uint8))
        self.has_memory = any(active.any() for active in self.active)

    def of(self, jacobian: Array) -> Array:
        """The rows and columns of this part."""
        return submatrices(jacobian, self.unknowns)


def submatrices(matrices: Array, kept: Array) -> Array:
    """The rows and columns `kept`, which increase, of each matrix. Those that are adjacent are not copied."""
    if len(kept) and kept[-1] - kept[0] < len(kept):
        return matrices[:, kept[0] : kept[-1] + 1, kept[0] : kept[-1] + 1]
    return matrices[:, kept[:, None], kept]


_cached_plan = lru_cache(maxsize=64)(SteadyPlan)


def steady_plan(equations: Equations, observables: tuple[Node, ...] = ()) -> SteadyPlan:
    return _cached_plan(equations, observables)  # always with both, or a default would be a key of its own
