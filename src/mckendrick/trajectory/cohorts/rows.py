"""A step of cohorts whose flows form no cycle, as the rows and terms of cext/cohorts/rows.h."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...lowering.graph import closure
from ...lowering.program import rows
from ...model.expression import ONE, Node, total, variable

LOSS, GAIN, EVEN_GAIN, SUM = range(4)  # kinds of term, as in cext/cohorts/rows.h
HALF, REACH = variable("half of the step"), variable("reach of the next Z")


class Product(NamedTuple):
    """A scalar times a table, or times one band's window of it. The table is -1 if all ages are alike."""

    scalar: Node
    table: int
    band: int = -1


class Sum(NamedTuple):
    """The part that one density adds to the integral in `slot`."""

    density: int
    slot: int
    weight: Product


class Rows(NamedTuple):
    """The last `settled` rows feel no drive and share nothing with the others, so a repeated pass leaves them out."""

    rows: Array  # density, scalar on the diagonal, whether a later row reads its X, whether a program does
    terms: Array  # row, kind, table, band, scalar, the source of a gain or the place of a sum among the slots
    slots: Array
    settled: int
    settled_slots: int


NO_ROWS = Rows(rows([], 4), rows([], 6), np.empty(0, np.intc), 0, 0)


def plan_rows(
    rates: dict[tuple[int, int], list[Product]],
    births: Sequence[Node],
    sums: Sequence[Sum],
    kept: set[int],
    number: Callable[[Node], int],
) -> Rows:
    """`rates` are by target and source. A program reads the densities `kept`. `number` gives a scalar its place."""
    settled = [] if kept else _settled(rates, births, sums)
    order = sorted(range(len(births)), key=settled.__contains__)
    slots = list(dict.fromkeys(x.slot for x in sorted(sums, key=lambda x: x.density in settled)))
    place, sources = {slot: i for i, slot in enumerate(slots)}, {j for i, j in rates if i != j}
    back = 1 / (ONE + REACH)  # the rows hold (1 + REACH)*X
    table, terms = [], []
    for row, i in enumerate(order):
        losses = rates.get((i, i), [])
        diagonal = ONE + HALF * total(x.scalar for x in losses if x.table < 0)
        table.append((i, number(diagonal), i in sources, i in kept))
        terms += [(row, LOSS, x.table, x.band, number(HALF * x.scalar), 0) for x in losses if x.table >= 0]
        for j in order[:row]:
            for x in rates.get((i, j), []):
                kind = GAIN if x.table >= 0 else EVEN_GAIN
                terms.append((row, kind, x.table, x.band, number(HALF * back * x.scalar), j))
        for density, slot, x in sums:
            if density == i:
                terms.append((row, SUM, x.table, x.band, number(back * x.scalar), place[slot]))
    terms.sort(key=lambda term: term[:2])
    resting = len({x.slot for x in sums if x.density in settled})
    return Rows(rows(table, 4), rows(terms, 6), np.array(slots, np.intc), len(settled), resting)


def _settled(rates: dict[tuple[int, int], list[Product]], births: Sequence[Node], sums: Sequence[Sum]) -> list[int]:
    driven = np.array([bool(x.depends) for x in births], bool)
    linked = np.zeros((len(births), len(births)), bool)
    for (i, j), products in rates.items():
        linked[i, j] = True
        driven[i] |= any(x.scalar.depends for x in products)
    first: dict[int, int] = {}
    for density, slot, _ in sums:
        linked[density, first.setdefault(slot, density)] = True
    return np.flatnonzero(~closure(linked | linked.T)[:, driven].any(axis=1)).tolist()
