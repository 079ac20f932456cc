"""The equations of a few infected in a periodic population, whose period map gives its thresholds."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..lowering.graph import closure
from ..lowering.populations import compartments_in, populations
from ..model.equations import Equations, Link
from ..model.expression import TIME, node, total
from .variants import linearised, parameter, with_links

FACTOR, DECAY = parameter("factor on new infections"), parameter("further decay of the infected")
LOG_SIZE = "logarithm of the number infected"


@lru_cache(maxsize=64)
def invading(equations: Equations, frozen: bool, growth: bool) -> tuple[Equations, frozenset[str]]:
    """The linearised equations with FACTOR and DECAY, and the healthy compartments that move with the seasons.

    With `frozen`, totals that do not move keep their values, as `at` does in a steady model. Unless the `growth` is
    wanted, only those compartments count as infected that lead to new infections.
    """
    groups, moving = populations(equations), set[str]()
    for _ in groups:
        for group in groups:
            if any(rate.depends & TIME for rate in group.rates) or compartments_in(group.rates) & moving:
                moving.update(group.healthy)
    infected, links = list(equations.infected), list(linearised(equations, equations.infected).links)
    if not growth:
        acts = [
            [any(x.target == b and a in (x.source, *compartments_in([x.rate])) for x in links) for b in infected]
            for a in infected
        ]
        infectious = compartments_in([x.rate for x in links if x.infects]) | {x.source for x in links if x.infects}
        useful = np.asarray(closure(np.array(acts))[:, [name in infectious for name in infected]].any(axis=1))
        idle, infected = ([name for name, flag in zip(infected, useful, strict=True) if flag == x] for x in (0, 1))
        links = [x for x in links if x.source not in idle and (x.target not in idle or x.source in infected)]
        links = [x._replace(target=None) if x.target in idle else x for x in links]
    still = {x for x, clock in equations.clock_of.items() if frozen and not clock} - moving - set(equations.infected)
    kept = []
    for link in links:
        rate = FACTOR * link.rate if link.infects else link.rate
        if link.source in still:
            link, rate = link._replace(source=None), rate * equations.scope[str(link.source)]
        link = link._replace(rate=rate, target=None if link.target in still else link.target)
        kept += [link] * bool(link.source or link.target)
    kept += [Link(name, None, DECAY, False, f"outflow from {name}") for name in infected]
    result = with_links(equations, kept, [FACTOR, DECAY])
    result.infected = tuple(infected)
    return result, frozenset(moving)


@lru_cache(maxsize=64)
def normalised(equations: Equations) -> Equations:
    """Without a clock: the infected keep their sum, and a last compartment gains its logarithm. Nothing overflows."""
    infected, scope, links = equations.infected, equations.scope, []
    for link in equations.links:
        new = link.target in infected and link.source and link.source not in infected
        links.append(link._replace(source=None, rate=link.rate * scope[str(link.source)]) if new else link)
    gains = total(x.rate for x in links if x.source is None and x.target in infected)
    losses = total(x.rate * scope[str(x.source)] for x in links if x.source in infected and x.target is None)
    rate = (gains - losses) / total(scope[name] for name in infected)
    links += [*(Link(name, None, rate, False, name) for name in infected), Link(None, LOG_SIZE, rate, False, LOG_SIZE)]
    result = with_links(equations, links)
    result.clock_of = equations.clock_of | {LOG_SIZE: None}
    result.scope = scope | {LOG_SIZE: node("total", data=LOG_SIZE)}
    return result
