"""The program and the tables of the walk by cells, for a clock whose coefficients are step functions of age.

cext/age/exponential.pxi describes the matrices P, Q and G. Their variables are the densities, the constant 1, and then
the integral of each integrand.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.age import COEFFICIENT, PANEL_NODES, TERM, CellStage, Kind
from ..lowering.form import Clock, Form
from ..lowering.graph import closure
from ..lowering.program import Program, Section
from ..model.expression import AGE, DENSITY, ONE, ZERO, Node, postorder, substitute
from .walk_plan import Layout, WalkPlan, derivatives

# What the two walks cost on one cell, in terms of a sparse product: measured, and needed only to a factor of two.
CELL_PRODUCTS = 17  # in one exponential
PANELS_IN_CELL = 4
DENSITY_COST, INTEGRAND_COST = 300, 60  # of one profile on one panel
MOST_PLANNING = 2e8  # operations: the patterns of the matrices are worked out densely, for each drive


class Sums(NamedTuple):
    """See cext/age/sparse.h."""

    terms: Array
    firsts: Array
    fulls: Array


class CellTables(NamedTuple):
    """What the kernel reads. cext/age/age.pxd documents the fields."""

    program: Program
    setup_inputs: int
    layout: Layout
    densities: int
    flows: int
    first_flow: int
    active: Array
    wanted: Array
    entries: Array
    state_entries: int  # those of P, which come first
    taylor: Sums
    squares: Sums
    state_sums: Sums
    response_sums: Sums
    source_sums: Sums
    sources: Array


def _is_step(x: Node) -> bool:
    """Whether `x` is constant between the jumps of its clock, whatever its arguments do."""
    if x.op == "table":
        if x.args[0].op != "age" or x.data.coefficients.shape[1] > 1:
            return False
        return set(x.data.edges[1:-1][np.diff(x.data.coefficients[:, 0]) != 0].tolist()) <= set(x.data.jumps.tolist())
    return x.op in ("lt", "le") and x.depends == AGE


def suits_cells(clock: Clock, walk: WalkPlan) -> bool:
    """Whether the clock has a table of steps or contact bands, and its equations are linear and constant between jumps.

    Without a table there are few cells, and nothing to gain. Jumps that have no formula are found only by sampling,
    and those that repeat only up to some age.
    """
    if not any(map(len, clock.jumps.fixed)) or clock.jumps.curved or clock.jumps.floors:
        return False
    if len(clock.drives) * (len(clock.names) + len(walk.integrands)) ** 3 > MOST_PLANNING:
        return False
    slopes = list(walk.by_density.values())
    parts = postorder([*walk.matrix.values(), *walk.flows, *walk.integrands], _is_step)
    return clock.age not in parts and not any(x.depends & DENSITY for x in slopes)


class CellPlan:
    """For a clock that `suits_cells`."""

    def __init__(self, form: Form, clock: Clock, walk: WalkPlan) -> None:
        self.layout, self.blocks, self.flows = walk.layout, clock.blocks, len(walk.flows)
        one = len(clock.names)  # the place of the constant
        self.densities, size = one + 1, one + 1 + len(walk.integrands)
        free = substitute(walk.integrands, dict.fromkeys(clock.densities, ZERO))
        matrix = walk.matrix | {(one + 1 + i, j): x for (i, j), x in walk.by_density.items()}
        matrix |= {(one + 1 + i, one): x for i, x in enumerate(free) if x is not ZERO}
        positions, drives = list(matrix), {leaf: drive.first for leaf, drive in clock.drives.items()}
        slopes = derivatives(list(matrix.values()), drives)
        outputs = {x: i for i, x in enumerate(dict.fromkeys([*matrix.values(), *slopes.values()]))}
        self.first_flow, self.setup_inputs = len(outputs), len(form.parameters) + len(form.drives)
        # The output that gives each entry of the system's matrix, and of its derivative by each drive; or -1.
        self.matrix = np.full((size, size), -1)
        self.slopes = {drive: self.matrix.copy() for _, drive in slopes}
        for position, x in matrix.items():
            self.matrix[position] = outputs[x]
        for (entry, drive), x in slopes.items():
            self.slopes[drive][positions[entry]] = outputs[x]
        sections = {
            CellStage.CELL_SETUP: Section(form.parameters + form.drive_leaves, [*clock.births, ONE]),
            CellStage.CELL_RATES: Section([clock.age, *walk.fields], [*outputs, *walk.flows]),
        }
        self.program = Program([sections[stage] for stage in CellStage])
        self._known: dict[tuple[bytes, bytes], CellTables | None] = {}

    def tables(self, active: Array, wanted: Array, needed: Array | None, parts: int) -> CellTables | None:
        """For the arguments of a `Walk`. None if panels are cheaper, as they are for a long chain of compartments."""
        followed = np.ones(len(self.matrix), bool) if needed is None else np.concatenate([needed, [1], wanted]) > 0
        responding = np.concatenate([active, [0], wanted]) * parts > 0
        if (key := (followed.tobytes(), responding.tobytes())) not in self._known:
            self._known[key] = self._tables(followed, responding)
        return self._known[key]

    def _tables(self, followed: Array, responding: Array) -> CellTables | None:
        """The masks mark the variables of the state, and those of the responses."""
        n = self.densities
        state, response = (self._reach(mask) for mask in (followed, responding))
        sources = {drive: response @ ((x >= 0) @ state) for drive, x in self.slopes.items()}
        sources = {drive: x for drive, x in sources.items() if x.any()}
        if CELL_PRODUCTS * _count_terms(state, response, *sources.values()) > self._panel_cost(followed, responding):
            return None

        patterns = np.array([state, response, *sources.values()])
        patterns[:, :, n:] = False  # an integral acts on nothing, and starts each cell at 0
        places = np.where(patterns, patterns.cumsum().reshape(patterns.shape) - 1, -1)  # among the entries
        outputs = np.array([self.matrix, self.matrix, *(self.slopes[x] for x in sources)])
        block, row, column = np.nonzero(patterns)
        entries = np.empty(len(block), COEFFICIENT)
        entries["output"] = np.where((block < 2) | responding[row] & followed[column], outputs[patterns], -1)
        diagonal, rate = (block < 2) & (row == column), (block < 2) & (row < n)
        entries["kind"] = diagonal * Kind.DIAGONAL + rate * Kind.RATE + (row >= n) * Kind.INTEGRATES

        p, q, *gs = places
        products = [(p, p, p), (q, q, q), *(x for g in gs for x in ((g, q, g), (g, g, p)))]
        terms = _, left, right = np.hstack([_terms(*x) for x in products])
        # The two factors of a square come from one array, so a real one can go first.
        squares = np.where(block[right] == 0, terms[[0, 2, 1]], terms)[:, (left != right) | ~diagonal[left]]
        in_matrix, size = (entries["output"] >= 0) | diagonal & rate, len(followed)
        applied = np.array([row + size * np.maximum(block - 2, 0), np.arange(len(row)), column])
        source_of = {drive: i for i, drive in enumerate(sources)}
        return CellTables(
            self.program,
            self.setup_inputs,
            self.layout,
            densities=n,
            flows=self.flows,
            first_flow=self.first_flow,
            active=responding[:n].astype(np.uint8),
            wanted=responding[n:].astype(np.uint8),
            entries=entries,
            state_entries=int(patterns[0].sum()),
            taylor=_sums(terms[:, in_matrix[left]], len(entries), real=(block != 1) | ~diagonal),
            squares=_sums(squares, len(entries), real=block == 0),
            state_sums=_sums(applied[:, block == 0], size),
            response_sums=_sums(applied[:, block == 1], size),
            source_sums=_sums(applied[:, block > 1], size * len(sources)),
            sources=np.array([source_of.get(x, -1) for x in self.layout.directions["drive"].tolist()], np.intc),
        )

    def _reach(self, mask: Array) -> Array:
        """The entries of the exponential that are not 0, if only the variables in `mask` take part."""
        both = np.outer(mask, mask)
        return np.asarray(closure((self.matrix >= 0) & both) & both)

    def _panel_cost(self, followed: Array, responding: Array) -> float:
        cycles = PANEL_NODES * np.diff(self.blocks)[np.diff(self.blocks) > 1].astype(float)  # which are solved densely
        profiles = 1 + responding.any() * len(self.layout.directions) / 2
        densities, integrands = followed[: self.densities].sum(), followed[self.densities :].sum()
        each = DENSITY_COST * densities + INTEGRAND_COST * integrands + (cycles**2).sum() / 2
        return float(PANELS_IN_CELL * (profiles * each + (cycles**3).sum() / 6))


def _count_terms(state: Array, response: Array, *sources: Array) -> int:
    pairs = [(state, state), (response, response), *(x for g in sources for x in ((response, g), (g, state)))]
    return sum(int(left.sum(axis=0) @ right.sum(axis=1)) for left, right in pairs)


def _terms(result: Array, left: Array, right: Array) -> Array:
    """The result and the two factors of each term in a product of matrices, given the place of each entry or -1."""
    row, inner = np.nonzero(left >= 0)
    entry, column = np.nonzero(right[inner] >= 0)
    row, inner = row[entry], inner[entry]
    return np.array([result[row, column], left[row, inner], right[inner, column]])


def _sums(terms: Array, count: int, real: Array | None = None) -> Sums:
    """The same, sorted into `count` results. `real` marks the left factors that are."""
    keys = 2 * terms[0] + (1 if real is None else ~real[terms[1]])
    order, table = np.argsort(keys, kind="stable"), np.empty(len(keys), TERM)
    table["left"], table["right"] = terms[1:, order]
    starts = keys[order].searchsorted(np.arange(2 * count + 1)).astype(np.intc)
    return Sums(table, starts[::2].copy(), starts[1::2].copy())
