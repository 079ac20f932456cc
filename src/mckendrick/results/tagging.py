"""Equations for a few tagged cases in the midst of an epidemic.

The infected compartments hold the tagged cases. Everyone else who is infected lies in a copy of their compartment
that stays as it is. Those still count in a denominator, and still saturate transmission or treatment. Reinfection
is a new case of whoever causes it, and ends the case before it.
"""

from __future__ import annotations

import copy
from functools import lru_cache

from ..model.equations import Equations, Link
from ..model.expression import ZERO, Node, node, postorder, rebuild, substitute

_SUMS = ("add", "sub", "neg", "integral")
_SHARES = ("div", "ratio", "contact")


@lru_cache(maxsize=64)
def tagged(equations: Equations) -> tuple[Equations, dict[str, str]]:
    """The new equations; and for each of their uninfected compartments, the one whose people it holds."""
    copies = {x: node(x.op, data=f"untagged {x.data}") for x in map(equations.scope.__getitem__, equations.infected)}
    nodes = postorder(link.rate for link in equations.links)
    present = dict(zip(nodes, substitute(nodes, copies), strict=True))
    vanishing = {x for x, y in zip(nodes, substitute(nodes, dict.fromkeys(copies, ZERO)), strict=True) if y is ZERO}
    caused: dict[Node, Node] = {}  # the part of a force of infection that the tagged cases cause
    for x in nodes:
        carriers = _carriers(x, vanishing)
        args = [(caused if i in carriers else present)[arg] for i, arg in enumerate(x.args)]
        caused[x] = rebuild(x, args) if carriers else x
    links: list[Link] = []
    for link in equations.links:
        if link.infects and link.source in equations.infected:
            unprovoked = substitute([caused[link.rate]], dict.fromkeys(copies, ZERO))[0]  # needs no infector
            links += [
                link._replace(source=copies[equations.scope[link.source]].data, rate=caused[link.rate]),
                link._replace(target=None, rate=present[link.rate] - unprovoked, infects=False),
                *[link._replace(rate=unprovoked)] * (unprovoked is not ZERO),
            ]
        else:
            links.append(link._replace(rate=(caused if link.infects else present)[link.rate]))
    result = copy.copy(equations)
    result.links = tuple(links)
    used, sources = set(postorder(link.rate for link in links)), {link.source for link in links}
    origins = {new.data: old.data for old, new in copies.items() if new in used or new.data in sources}
    result.untagged = tuple(origins)
    result.scope = equations.scope | {new.data: new for new in copies.values()}
    result.clock_of = equations.clock_of | {new: equations.clock_of[old] for new, old in origins.items()}
    return result, {name: origins.get(name, name) for name in result.clock_of if name not in equations.infected}


def _carriers(x: Node, vanishing: set[Node]) -> list[int]:
    """The arguments in which `x` is linear in the infected. With none, `x` is linearised at zero, as for R0."""
    if x.op == "mul":
        return [i for i, arg in enumerate(x.args) if arg in vanishing][:1] or [0, 1]
    if x.op == "where":
        return [1, 2]
    return [0] if x.op in _SHARES else list(range(len(x.args))) if x.op in _SUMS else []
