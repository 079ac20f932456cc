"""How nonlinear a model is, which decides how carefully its endemic states must be searched for."""

from __future__ import annotations

import enum
from functools import lru_cache

from ..model.equations import Equations
from ..model.expression import DENSITY, STATE, Node, postorder
from .graph import ordered_blocks
from .populations import compartments_in


class Shape(enum.IntEnum):
    """How a rate depends on the state. Each kind includes the ones before it."""

    FIXED = 0
    LINEAR = 1  # plus a constant, as in mass action
    SHARE = 2  # sums of quotients of linear terms, as in frequency dependence and saturation
    GENERAL = 3  # may be steep, or jump


def shape_of(rate: Node) -> Shape:
    found: dict[Node, Shape] = {}
    for x in postorder([rate]):
        args = [found[arg] for arg in x.args]
        if not x.depends & (STATE | DENSITY):
            found[x] = Shape.FIXED
        elif not args:
            found[x] = Shape.LINEAR
        elif x.op in ("add", "sub", "neg", "integral") or _only_scales(x, args):
            found[x] = max(args)
        elif x.op in ("ratio", "contact") and max(args) <= Shape.LINEAR:
            found[x] = Shape.SHARE
        else:
            found[x] = Shape.GENERAL
    return found[rate]


def _only_scales(x: Node, args: list[Shape]) -> bool:
    """Whether `x` multiplies its arguments by something that does not depend on the state."""
    if x.op == "mul":
        return Shape.FIXED in args
    if x.op in ("div", "contact"):
        return not any(args[1:])
    return x.op == "where" and args[0] == Shape.FIXED


@lru_cache(maxsize=64)
def is_gentle(equations: Equations) -> bool:
    """Whether no rate can change steeply with the state."""
    return all(shape_of(link.rate) <= Shape.SHARE for link in equations.links)


@lru_cache(maxsize=64)
def has_unique_endemic_state(equations: Equations) -> bool:
    """Whether the flows alone prove that there is one endemic state if R0 > 1, and none otherwise.

    That holds for one route of infection by mass action, with all other rates fixed, if new cases forget their age.
    The force of infection is then a fixed function of age times the incidence, and the more of it there is, the
    fewer susceptibles are left. People who return to a density of susceptibles could undo that at some ages.
    """
    infections = [link for link in equations.links if link.infects]
    if len({(link.source, link.target) for link in infections}) != 1:
        return False
    source, target, infected = infections[0].source, str(infections[0].target), set(equations.infected)
    if source is None or source in infected or not compartments_in([link.rate for link in infections]) <= infected:
        return False
    if any(shape_of(link.rate) > (Shape.LINEAR if link.infects else Shape.FIXED) for link in equations.links):
        return False
    blocks = ordered_blocks(list(equations.clock_of), [(link.source, link.target) for link in equations.links])
    returns = any(source in block and target in block for block in blocks)
    clock = equations.clock_of[source]
    return clock is None or not (returns or clock == equations.clock_of[target])
