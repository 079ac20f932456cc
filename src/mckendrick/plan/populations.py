"""What the flows say about each population: a set of compartments between which people move."""

from __future__ import annotations

from functools import lru_cache
from typing import Literal, NamedTuple

from ..model.equations import Equations
from ..model.expression import ZERO, Node, degree, postorder, substitute, total
from .graph import ordered_blocks


class Population(NamedTuple):
    """`kind` describes it without disease.

    closed: nobody enters, so its size is whatever it was at the start.
    reproducing: births are proportional to its size, so the size is free if it is stationary.
    fed: a fixed number enter, perhaps none. regulated: any other, such as logistic births.
    """

    names: list[str]
    healthy: list[str]
    kind: Literal["closed", "reproducing", "fed", "regulated"]
    births: Node
    sinks: list[str]  # totals that only collect people, such as the dead, and never come to rest
    rates: list[Node]  # those that shape its disease-free state


@lru_cache(maxsize=64)
def populations(equations: Equations) -> list[Population]:
    pairs = [(link.source, link.target) for link in equations.links]
    rates = [link.rate for link in equations.links]
    read = {x.data for x in postorder(rates) if x.op == "total"}
    quiet = substitute(rates, {equations.scope[name]: ZERO for name in equations.infected})
    result = []
    for names in ordered_blocks(list(equations.clock_of), pairs + [pair[::-1] for pair in pairs]):
        healthy = [name for name in names if name not in equations.infected]
        inflows = [i for i, (source, target) in enumerate(pairs) if source is None and target in names]
        others = [i for i, (source, _) in enumerate(pairs) if source in healthy and not equations.links[i].infects]
        entering, per_head = (
            {degree(quiet[i], lambda x: x.op in ("total", "density")) for i in group if quiet[i] is not ZERO}
            for group in (inflows, others)
        )
        kind: Literal["closed", "reproducing", "fed", "regulated"] = "regulated"
        if not healthy or (inflows and entering <= {0} and per_head <= {0}):
            kind = "fed"
        elif not inflows:
            kind = "closed"
        elif entering == {1} and per_head <= {0}:
            kind = "reproducing"
        resting = {source for source, _ in pairs} | read
        sinks = [x for x in healthy if kind != "closed" and not equations.clock_of[x] and x not in resting]
        births = total(rates[i] for i in inflows)
        result.append(Population(names, healthy, kind, births, sinks, [quiet[i] for i in inflows + others]))
    return result
