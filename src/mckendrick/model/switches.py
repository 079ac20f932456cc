"""Switches in the state: the places at which a rate jumps or has a kink as the compartments change.

Each is a comparison. Holding every comparison at 0 or 1 leaves a smooth model, which is valid until a switching
function changes sign.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .equations import Link
from .expression import AGE, BANDED, DENSITY, STATE, Node, postorder, rebuild
from .formula import formula


class Switch(NamedTuple):
    test: Node  # the comparison, which is 1 where `function` is negative and 0 where it is positive
    function: Node  # the switching function
    label: str  # how messages name it


def _is_scalar_state(x: Node) -> bool:
    """Whether `x` depends on the state and is the same at all ages."""
    return bool(x.depends & STATE) and not x.depends & (AGE | DENSITY | BANDED)


def as_comparison(x: Node) -> Node:
    """A `min`, `max` or `abs` written as a comparison and a `where`; any other node as it is."""
    if x.op in ("min", "max"):
        return x.args[0].call("le", x.args[1]).call("where", *(x.args if x.op == "min" else x.args[::-1]))
    if x.op == "abs":
        return x.args[0].call("lt", 0).call("where", -x.args[0], x.args[0])
    return x


def with_comparisons(root: Node) -> Node:
    """`root` with each `min`, `max` and `abs` of the state written as a comparison and a `where`."""
    new: dict[Node, Node] = {}
    for x in postorder([root]):
        rebuilt = rebuild(x, [new[arg] for arg in x.args])
        new[x] = as_comparison(rebuilt) if _is_scalar_state(x) else rebuilt
    return new[root]


def switches(links: Sequence[Link]) -> tuple[list[Link], list[Switch]]:
    """`links` with their kinks written as comparisons, and those comparisons, inner ones first."""
    explicit = [link._replace(rate=with_comparisons(link.rate)) for link in links]
    found: dict[Node, Switch] = {}
    for link in explicit:
        for x in postorder([link.rate]):
            if x.op in ("lt", "le") and _is_scalar_state(x) and x not in found:
                found[x] = Switch(x, x.args[0] - x.args[1], f"the switch {formula(x)} in the {link.label}")
    return explicit, list(found.values())
