"""The fewest densities of a clock that give its integrals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...lowering.form import Clock, rate_of
from ...lowering.graph import closure
from ...lowering.separate import Term, linear_form
from ...model.expression import Node, leaves, total


class Move(NamedTuple):
    source: int
    target: int | None  # None if it leaves the clock
    terms: list[Term]
    is_death: bool  # whether it leaves the model


class Reduced(NamedTuple):
    """Each density is the sum of its `members`. Those that no integral reads, even after flows, are left out."""

    members: list[list[str]]
    densities: list[Node]
    births: list[Node]
    moves: list[Move]
    rests: dict[Node, Node]  # each integrand's part that is not a function of age alone, in terms of `densities`


def reduced(clock: Clock) -> Reduced:
    """A density that is read only as part of a closed population gives its place to that population.

    In ``contact(C, I, S + I + R)`` with equal death rates, the sum obeys an equation of its own. It is followed in
    place of R, has no flow from another density, and does not feel the infection.
    """
    moves = [Move(*move[:3], index in clock.deaths) for index, move in enumerate(clock.moves)]
    rests = {x.rest: x.rest for x in clock.integrals}
    members = [[i] for i in range(len(clock.names))]
    for rest in rests:
        form = linear_form(rest) or {}
        pool = sorted(map(clock.densities.index, form))
        if len(pool) < 2 or len(set(form.values())) > 1 or not _closed(pool, moves):
            continue
        needed = _needed(clock, moves, (x for old, x in rests.items() if old is not rest))
        if spare := [i for i in pool if i not in needed]:
            last = spare[-1]
            members[last], rests[rest] = pool, form[clock.densities[last]] * clock.densities[last]
            moves = [
                move._replace(target=None) if move.target == last or move.source == last else move
                for move in moves
                if move.source != last or move.target not in pool
            ]
    place = {old: new for new, old in enumerate(_needed(clock, moves, rests.values()))}
    return Reduced(
        [[clock.names[j] for j in members[i]] for i in place],
        [clock.densities[i] for i in place],
        [total(clock.births[j] for j in members[i]) for i in place],
        [
            move._replace(source=place[move.source], target=None if move.target is None else place.get(move.target))
            for move in moves
            if move.source in place
        ],
        rests,
    )


def _closed(pool: list[int], moves: list[Move]) -> bool:
    """Whether people enter the `pool` only at birth, and leave all of it at one rate."""
    if any(move.target in pool and move.source not in pool for move in moves):
        return False
    exits = {
        frozenset(
            Counter((rate_of(x.terms), x.is_death) for x in moves if x.source == i and x.target not in pool).items()
        )
        for i in pool
    }
    return len(exits) == 1


def _needed(clock: Clock, moves: list[Move], rests: Iterable[Node]) -> list[int]:
    linked = np.zeros((len(clock.names), len(clock.names)), bool)
    for move in moves:
        linked[move.source, move.source if move.target is None else move.target] = True
    read = [clock.densities.index(x) for x in leaves(rests, "density")]
    return np.flatnonzero(closure(linked)[:, read].any(axis=1)).tolist()
