"""The warning about rates per day in a model whose ages are in years."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from ..arrays import Array
from .contacts import ContactMatrix
from .equations import Equations
from .expression import AGE, ZERO, Node, evaluate, leaves

# A survey of people gives several contacts a day, in bands of which the last starts in adulthood.
FEWEST_CONTACTS = 3
LAST_BAND = (15, 110)
LONGEST_LIFE = 150
# Stays in an infected compartment that are usual in days, and rare in years.
STAYS = (1, 40)
TYPICAL_AGE = 20  # at which a rate that depends on age is read


def _is_survey(matrix: ContactMatrix) -> bool:
    return LAST_BAND[0] <= matrix._bands[-1] <= LAST_BAND[1] and matrix.values.sum(axis=1).mean() >= FEWEST_CONTACTS


@lru_cache(maxsize=64)
def _exits(equations: Equations, clock: str) -> dict[str, Node]:
    """The rate of leaving each infected compartment, if a survey's matrix mixes the ages of `clock`."""
    terms = leaves([link.rate for link in equations.links if link.infects], "contact")
    if not any(map(_is_survey, {x.data[1] for x in terms if x.data[0] == clock})):
        return {}
    infected = {name for name in equations.infected if equations.clock_of[name] in (clock, None)}
    exits: dict[str, Node] = {}
    for link in equations.links:
        if link.source and link.source in infected and not link.rate.depends & ~AGE:
            exits[link.source] = exits.get(link.source, ZERO) + link.rate
    return exits


def days_with_years(equations: Equations, values: Array, clocks: Iterable[str]) -> Iterator[str]:
    """A warning for each of `clocks`, whose units the user has not stated, that seems to mix the two."""
    for clock in clocks:
        if not (exits := _exits(equations, clock)) or LONGEST_LIFE < equations.end(clock, values)[0] < np.inf:
            continue
        known = equations.known(values) | {equations.scope[clock]: np.full(1, TYPICAL_AGE)}
        rates = np.array([x.item() for x in evaluate(list(exits.values()), known)])
        if 1 / STAYS[1] <= rates.min() and rates.max() <= 1 / STAYS[0]:
            name = equations.strata.owner[next(iter(exits))].name
            end = float(equations.end(clock, values)[0])
            yield (
                f"the contact matrix has ages in years, so time is in years too, and people stay in {name} for "
                f"{1 / rates[0]:.3g} years. If the rates are per day, either write "
                f"ages={{{clock!r}: mk.Clock({end:g}, speed=1/365)}} and keep time in days, or multiply every rate by "
                f"365 and give times in years. If years are meant, say so with ages={{{clock!r}: mk.Clock({end:g})}}."
            )
