"""The program and the tables with which the age walk integrates one clock. cext/age/age.pxd defines the tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..caching import cached_property
from ..kernels.age import BANDED, DIRECTION, ENTRY, PANEL_NODES, PARTITION, PLACE, RULE, Stage
from ..lowering.form import Clock, Form, rate_of
from ..lowering.layouts import table
from ..lowering.program import Program, Section
from ..model.expression import ZERO, Node, gradients, postorder, substitute

Sparse = dict[tuple[int, int], Node]  # the entries of a matrix that are not zero, row by row


@cache
def lobatto_rule() -> Array:
    """The one record of `Rule`, which cext/age/panel.h explains."""
    n = PANEL_NODES
    highest = legendre.Legendre.basis(n - 1)
    inner = highest.deriv().roots().real
    inner -= highest.deriv()(inner) / highest.deriv(2)(inner)  # one step of Newton's method, for the last bits
    nodes = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    values = highest(nodes)
    weights = 2 / (n * (n - 1) * values**2)
    slopes = values[:, None] / values / (nodes[:, None] - nodes + np.eye(n))
    slopes -= np.diag(slopes.sum(axis=1))
    stiffness = weights[:, None] * slopes
    stiffness[0, 0] += 1
    polynomials, degree = legendre.legvander(nodes, n - 1), np.arange(n)
    norms = weights @ polynomials**2
    below, middle, above = np.append(0, 1 / (2 * degree[:-1] + 1)), np.zeros(n), np.zeros(n)
    above[:-1] = -below[1:] * norms[1:] / norms[:-1]
    middle[[0, -1]] = 1, 1 / (n - 1)
    series = (polynomials * weights[:, None] / norms).T  # from values to Legendre coefficients
    dense = dict(nodes=nodes, weights=weights, highest=series[-2:], stiffness=stiffness)
    tridiagonal = dict(legendre=polynomials, projection=series / weights, below=below, middle=middle, above=above)
    return table(RULE, [dense | tridiagonal])


class Places(NamedTuple):
    """Where the program leaves each kind of value: tables of `Place`."""

    entries: Array
    flows: Array
    integrands: Array
    by_density: Array
    by_drive: Array
    sources: Array


class Layout(NamedTuple):
    """Where the drives and the integrals of a clock lie, and their bands. By default it has none."""

    directions: Array = np.empty(0, DIRECTION)
    fields: Array = np.empty(0, BANDED)
    integrands: Array = np.empty(0, BANDED)
    partitions: Array = np.empty(0, PARTITION)
    edges: Array = np.empty(0)
    first_integral: int = 0
    integrals: int = 0


class WalkTables(NamedTuple):
    """What the kernel reads. The defaults describe a walk with no drives and no integrals."""

    program: Program
    places: Places
    rule: Array
    blocks: Array
    entries: Array
    by_density: Array = np.empty(0, ENTRY)
    by_drive: Array = np.empty(0, ENTRY)
    sources: Array = np.empty(0, ENTRY)
    layout: Layout = Layout()


def matrix_entries(clock: Clock) -> Sparse:
    """The matrix A of a clock."""
    entries: Sparse = {}
    for source, target, terms, _ in clock.moves:
        entries[source, source] = entries.get((source, source), ZERO) - rate_of(terms)
        if target is not None:
            entries[target, source] = entries.get((target, source), ZERO) + rate_of(terms)
    return dict(sorted(entries.items()))


def derivatives(roots: Sequence[Node], columns: Mapping[Node, int]) -> Sparse:
    """The Jacobian of `roots`, with these `columns` for the variables."""
    found = gradients(roots, columns)
    return {(i, columns[x]): slope for i, gradient in enumerate(found) for x, slope in gradient.items()}


class WalkPlan:
    """The steady profiles of one clock. `given` replaces the densities, in the integrands, by functions of age."""

    def __init__(self, form: Form, clock: Clock, given: Mapping[Node, Node] | None = None) -> None:
        self._form, self._clock, self._given = form, clock, given or {}
        self.matrix = matrix_entries(clock)
        self.flows = [rate_of(terms) for _, _, terms, _ in clock.moves]
        self.labels = [label for *_, label in clock.moves]
        self.integrands = [x.age * x.rest for x in clock.integrals]
        self._drives = {leaf: drive.first for leaf, drive in clock.drives.items()}
        self.by_density = derivatives(self.integrands, {x: i for i, x in enumerate(clock.densities)})
        self.by_drive = derivatives(self.integrands, self._drives)
        self.fields = {leaf: drive for leaf, drive in clock.drives.items() if drive.edges}
        self.layout = self._layout()

    def _layout(self) -> Layout:
        form, clock = self._form, self._clock
        used = [x.edges for x in clock.drives.values()] + [x.edges for x in clock.integrals]
        edges = [x for x in dict.fromkeys(used) if x]  # of each partition
        partition = {None: -1} | {x: i for i, x in enumerate(edges)}
        firsts = accumulate(map(len, edges), initial=0)
        own = {x: i for i, x in enumerate(x for values in clock.integrals.values() for x in values)}
        newborn = {leaf: i for i, leaf in enumerate(clock.births)}
        directions = (
            dict(column=x.first + band, drive=x.first, partition=bands, band=band, newborn=born)
            for leaf, x in clock.drives.items()
            for born, bands in [(newborn.get(leaf, -1), partition[x.edges])]
            for band in range(len(x.edges or "1"))
        )
        return Layout(
            directions=table(DIRECTION, directions),
            fields=_banded((len(form.parameters) + x.first, partition[x.edges]) for x in self.fields.values()),
            integrands=_banded((own[values[0]], partition[x.edges]) for x, values in clock.integrals.items()),
            partitions=table(
                PARTITION, (dict(first_edge=i, bands=len(x)) for x, i in zip(edges, firsts, strict=False))
            ),
            edges=np.concatenate([[], *edges]),
            first_integral=form.integrals.index(next(iter(own))) if own else 0,
            integrals=len(own),
        )

    @cached_property
    def tables(self) -> WalkTables:
        """For the walk by panels."""
        form, clock, given = self._form, self._clock, self._given
        changes = [ZERO] * len(clock.names)
        for (i, j), entry in self.matrix.items():
            changes[i] = changes[i] + entry * clock.densities[j]
        sources = derivatives(changes, self._drives)
        program, places = _program(
            Section(form.parameters + form.drive_leaves, [ZERO] * len(changes) if given else clock.births),
            [clock.age, *self.fields],
            clock.densities,
            entries=list(self.matrix.values()),
            flows=self.flows,
            integrands=substitute(self.integrands, given),
            by_density=substitute(list(self.by_density.values()), given),
            by_drive=substitute(list(self.by_drive.values()), given),
            sources=substitute(list(sources.values()), given),
        )
        return WalkTables(
            program,
            places,
            lobatto_rule(),
            clock.blocks,
            entries=_pattern(self.matrix),
            by_density=_pattern(self.by_density),
            by_drive=_pattern(self.by_drive),
            sources=_pattern(sources),
            layout=self.layout,
        )


def plain_tables(clock: Clock, setup: Section, drives: Mapping[Node, Node]) -> WalkTables:
    """For the densities alone, from the values that `setup` gives, where the `drives` are known functions of age."""
    matrix = matrix_entries(clock)
    program, places = _program(setup, [clock.age], [], entries=substitute(list(matrix.values()), drives))
    return WalkTables(program, places, lobatto_rule(), clock.blocks, _pattern(matrix))


def _pattern(matrix: Sparse) -> Array:
    return table(ENTRY, (dict(row=i, column=j) for i, j in matrix))


def _banded(pairs: Iterable[tuple[int, int]]) -> Array:
    return table(BANDED, (dict(first=first, partition=partition) for first, partition in pairs))


def _program(
    setup: Section, ages: Sequence[Node], densities: Sequence[Node], **values: list[Node]
) -> tuple[Program, Places]:
    """A program that computes each of the `values` once, and those that are the same at all ages once in a walk.

    The keywords are fields of `Places`. `ages` are the inputs that vary with age, other than the `densities`.
    """
    kinds = {name: values.get(name, []) for name in Places._fields}
    outputs, varying = [x for group in kinds.values() for x in group], {*ages, *densities}
    for x in postorder(outputs):
        if not varying.isdisjoint(x.args):
            varying.add(x)
    stages = {
        Stage.FIXED: Section([], [x for x in outputs if x not in varying]),
        Stage.RATES: Section(ages, kinds["entries"] + kinds["flows"]),
        Stage.INTEGRANDS: Section(densities, kinds["integrands"]),
        Stage.SLOPES: Section([], kinds["by_density"] + kinds["by_drive"] + kinds["sources"]),
    }
    places = {x: dict(stage=Stage.DENSITY, index=i) for i, x in enumerate(densities)}
    sections = {Stage.SETUP: setup}
    for stage, (inputs, wanted) in stages.items():
        new = [x for x in dict.fromkeys(wanted) if x not in places]
        places.update((x, dict(stage=stage, index=i)) for i, x in enumerate(new))
        sections[stage] = Section(inputs, new)
    program = Program([sections[stage] for stage in sorted(sections)])
    return program, Places(**{name: table(PLACE, map(places.__getitem__, group)) for name, group in kinds.items()})
