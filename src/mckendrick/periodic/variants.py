"""Models that are derived from the user's by rewriting its links. Every solver takes them as it takes any other."""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..errors import ModelError
from ..lowering.batch import Batch
from ..model.equations import Equations, Link
from ..model.expression import (
    BANDED,
    DENSITY,
    ONE,
    TIME,
    ZERO,
    Node,
    gradients,
    leaves,
    node,
    postorder,
    rebuild,
    substitute,
    total,
)
from ..model.model import Model
from ..trajectory.cells.system import COMPARISONS, NONLOCAL, local_parts


def parameter(name: str) -> Node:
    """A further numeric parameter. A space in its `name` keeps it apart from the user's."""
    return node("parameter", data=name)


def with_links(equations: Equations, links: Iterable[Link], parameters: Sequence[Node] = ()) -> Equations:
    """`equations` with other `links`, and further `parameters` after its own."""
    result = copy.copy(equations)
    result.links = tuple(link for link in links if link.rate is not ZERO)
    result.numbers = equations.numbers | {x.data: x for x in parameters}
    result.forced = any(link.rate.depends & TIME for link in result.links)
    return result


def variant(batch: Batch, equations: Equations, *columns: Array | float) -> Batch:
    """The points of `batch` under other `equations`, whose further parameters have the values `columns`."""
    values = np.column_stack([batch.values, *(x + np.zeros(len(batch)) for x in columns)])
    model = object.__new__(Model)
    model.__dict__.update(batch.model.__dict__, _equations=equations, _values=values[:1])
    return Batch(model, values)


@lru_cache(maxsize=64)
def linearised(equations: Equations, names: Collection[str]) -> Equations:
    """To first order in the compartments `names`. The others do not feel them, and nobody returns from them."""
    empty = {equations.scope[name]: ZERO for name in names}
    nodes = postorder(link.rate for link in equations.links)
    at_zero = dict(zip(nodes, substitute(nodes, empty), strict=True))
    for x in nodes:
        if x.op in COMPARISONS and x.depends and all(at_zero[arg] is ZERO for arg in x.args):
            raise ModelError("a rate switches exactly where nobody is infected, so it has no slope there")

    def first_order(root: Node) -> Node:
        inputs = [x for x in local_parts(root) if x in empty or (x.op in NONLOCAL and at_zero[x] is not x)]
        slopes = gradients([root], inputs)[0]
        # A ratio's slope tests for nobody below the line. For totals that never holds here, and would be a switch.
        tests = [x for x in leaves(slopes.values(), "ne") if x not in at_zero and not x.depends & (DENSITY | BANDED)]
        terms = []
        for x, slope in zip(slopes, substitute(list(slopes.values()), empty | dict.fromkeys(tests, ONE)), strict=True):
            if slope is ZERO:
                continue
            if len(x.args) > 1 and at_zero[x] is not ZERO:
                raise ModelError("a force of infection must vanish in each contact term when nobody is infected")
            args = [first_order(x.args[0]), *(at_zero[y] for y in x.args[1:])] if x.args else []
            terms.append(slope * rebuild(x, args))
        return total(terms)

    links = []
    for link in equations.links:
        if link.target in names and link.source not in names:
            links.append(link._replace(rate=first_order(link.rate)))
        else:
            gone = link.source in names and link.target not in names
            links.append(link._replace(rate=at_zero[link.rate], target=None if gone else link.target))
    return with_links(equations, links)
