"""The step of cohorts whose flows form no cycle, as the rows and terms of cext/cohorts/triangular.h.

With the densities in the order of the flows, 1 - q*A is lower triangular. Each of its entries is a sum of terms, and
each term a scalar times a table over the cohorts. So is the weight of a density in a linear integral.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import ROW, TERM, TermKind
from ...lowering.graph import closure
from ...lowering.layouts import table
from ...model.expression import ONE, Node, total, variable

HALF, EXTENSION = variable("half of the step"), variable("extension to the next Z")


class Product(NamedTuple):
    """A scalar times a table, or times one band's window of it. The table is -1 if all ages are alike."""

    scalar: Node
    table: int
    band: int = -1


class Summand(NamedTuple):
    """The part that one density adds to a linear integral."""

    density: int
    integral: int
    weight: Product


Entries = dict[tuple[int, int], list[Product]]  # the rates, by target and source


@dataclass
class Triangular:
    """The undriven rows and integrals come last. They feel no drive, so a repeated pass leaves them out."""

    rows: Array  # of ROW
    terms: Array  # of TERM
    integrals: Array
    undriven_rows: int
    undriven_integrals: int


def triangular(
    rates: Entries, births: Sequence[Node], summands: Sequence[Summand], kept: set[int], number: Callable[[Node], int]
) -> Triangular:
    """A program reads the densities `kept`. `number` gives a scalar its place."""
    undriven = [] if kept else _undriven(rates, births, summands)
    order = sorted(range(len(births)), key=undriven.__contains__)
    integrals = list(dict.fromkeys(x.integral for x in sorted(summands, key=lambda x: x.density in undriven)))
    place, sources = {integral: i for i, integral in enumerate(integrals)}, {j for i, j in rates if i != j}
    back = 1 / (ONE + EXTENSION)  # the rows hold (1 + EXTENSION)*X
    rows, terms = [], []

    def term(row: int, kind: TermKind, x: Product, factor: Node, operand: int = 0) -> dict[str, int]:
        scalar = number(factor * x.scalar)
        return {"row": row, "kind": kind, "scalar": scalar, "table": x.table, "band": x.band, "operand": operand}

    for row, i in enumerate(order):
        leaving = rates.get((i, i), [])
        diagonal = number(ONE + HALF * total(x.scalar for x in leaving if x.table < 0))
        rows.append({"density": i, "diagonal": diagonal, "read_by_rows": i in sources, "read_by_program": i in kept})
        terms += [term(row, TermKind.DIAGONAL, x, HALF) for x in leaving if x.table >= 0]
        for j in order[:row]:
            for x in rates.get((i, j), []):
                kind = TermKind.OFF_DIAGONAL if x.table >= 0 else TermKind.UNIFORM_OFF_DIAGONAL
                terms.append(term(row, kind, x, HALF * back, j))
        terms += [term(row, TermKind.INTEGRAL, x.weight, back, place[x.integral]) for x in summands if x.density == i]
    terms.sort(key=lambda x: (x["row"], x["kind"]))
    resting = len({x.integral for x in summands if x.density in undriven})
    return Triangular(table(ROW, rows), table(TERM, terms), np.array(integrals, np.intc), len(undriven), resting)


def _undriven(rates: Entries, births: Sequence[Node], summands: Sequence[Summand]) -> list[int]:
    """The densities that no chain of flows or shared integrals connects to a drive."""
    driven = np.array([bool(x.depends) for x in births], bool)
    linked = np.zeros((len(births), len(births)), bool)
    for (i, j), products in rates.items():
        linked[i, j] = True
        driven[i] |= any(x.scalar.depends for x in products)
    first: dict[int, int] = {}
    for x in summands:
        linked[x.density, first.setdefault(x.integral, x.density)] = True
    return np.flatnonzero(~closure(linked | linked.T)[:, driven].any(axis=1)).tolist()
