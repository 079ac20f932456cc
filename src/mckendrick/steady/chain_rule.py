"""The derivatives that the core program of a steady plan computes. cext/steady/assembly.pxi chains them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..kernels.steady import DERIVATIVE, PRODUCT, Variable
from ..lowering.layouts import table
from ..model.expression import Node, gradients, postorder


class ChainRule(NamedTuple):
    slopes: list[Node]
    derivatives: Array  # what each slope is
    products: Array  # inner ones first
    matrices: Array  # their entries


def chain_rule(roots: Sequence[Node], groups: Mapping[Variable, Sequence[Node]]) -> ChainRule:
    """For the Jacobian of `roots` by the variables in `groups`. It has no node for an entry of a matrix."""
    variables = {x: (kind, i) for kind, group in groups.items() for i, x in enumerate(group)}
    firsts, count = {}, 0  # the place of each product's first component among those of all
    for x in postorder(roots):
        if x.op == "matvec":
            firsts[x], count = count, count + len(x.data.values)
        elif x.op == "component":
            variables[x] = Variable.COMPONENT, firsts[x.args[0]] + x.data
    stages = [*(x.args for x in firsts), roots]
    found = iter(gradients([x for stage in stages for x in stage], variables))
    listed = [[(row, *pair) for row in range(len(stage)) for pair in next(found).items()] for stage in stages]
    flat = [entry for stage in listed for entry in stage]
    products = (
        dict(rows=len(x.data.values), columns=len(x.args), derivatives=len(stage))
        for x, stage in zip(firsts, listed, strict=False)
    )
    return ChainRule(
        [slope for *_, slope in flat],
        table(DERIVATIVE, (dict(row=row, variable=variables[x][0], index=variables[x][1]) for row, x, _ in flat)),
        table(PRODUCT, products),
        np.concatenate([[], *(x.data.values.ravel() for x in firsts)]),
    )
