"""A model whose switches can be held on either side.

A switch is a comparison, `min`, `max` or `abs` of the state or of one parameter. Its switching function g changes sign
where the rate jumps or has a kink. Comparing g with a huge offset in place of 0 holds the switch on one side, and
leaves a smooth model that extends beyond it. The offsets are further parameters, so one plan serves all sides, and has
the unknowns of the model itself. The steady plan can hold switches too, but only those of the state, and only outside
the age walk.
"""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..lowering.batch import Batch
from ..model.equations import Equations, Link
from ..model.expression import Node, constant, node, postorder, rebuild, substitute, variable
from ..model.formula import formula
from ..model.model import Model
from ..model.switches import switches
from ..steady.outputs import Outputs
from ..steady.system import System

OFFSET = 1e200  # beyond any switching function, and finite


def _size_of_terms(root: Node) -> Node:
    """How large `root` would be if none of its terms cancelled."""
    sizes: dict[Node, Node] = {}
    for x in postorder([root], lambda x: x.op not in ("add", "sub", "neg", "mul")):
        if x.op in ("add", "sub", "neg"):
            sizes[x] = sum((sizes[arg] for arg in x.args), constant(0))
        else:
            sizes[x] = sizes[x.args[0]] * sizes[x.args[1]] if x.op == "mul" else x.call("abs")
    return sizes[root]


class Reading(NamedTuple):
    sizes: Array  # of the compartments
    functions: Array  # the switching functions
    terms: Array  # the size of their terms


class Switches:
    """Those of the state, and of the parameter in `column`.

    An array of `sides` has, for each, the sign that its switching function is taken to have, or 0 to leave it free.
    """

    def __init__(self, equations: Equations, column: int | None) -> None:
        parameters = [] if column is None else [list(equations.numbers.values())[column]]
        as_state = {x: variable("continued") for x in parameters}
        back = {y: x for x, y in as_state.items()}
        rates = substitute([link.rate for link in equations.links], as_state)
        links, found = switches([x._replace(rate=rate) for x, rate in zip(equations.links, rates, strict=True)])
        self.labels = [_label(x.test, back, links) for x in found]
        offsets = {x.test: node("parameter", data=f"side {i}") for i, x in enumerate(found)}
        held: dict[Node, Node] = {}
        for x in postorder([link.rate for link in links]):
            args = [held[arg] for arg in x.args]
            held[x] = node(x.op, args[0] + offsets[x], args[1]) if x in offsets else back.get(x) or rebuild(x, args)
        self.equations = copy.copy(equations) if found else equations
        if found:
            self.equations.links = tuple(link._replace(rate=held[link.rate]) for link in links)
            self.equations.numbers = equations.numbers | {x.data: x for x in offsets.values()}
        functions = [held[x.test.args[0]] - held[x.test.args[1]] for x in found]
        self.observables = (*functions, *map(_size_of_terms, functions))
        self._at_zero = np.array([1.0 if x.test.op == "lt" else -1.0 for x in found])

    def __len__(self) -> int:
        return len(self.labels)

    def system(self, model: Model, values: Array, sides: Array) -> System:
        """For rows of parameter `values`, with `sides` for all of them or for each."""
        batch = Batch(model, np.hstack([values, np.broadcast_to(OFFSET * sides, (len(values), len(self)))]))
        batch.equations = self.equations
        return System(batch, self.observables)

    def read(self, values: Outputs) -> Reading:
        """From an evaluation of a `system`."""
        return Reading(values.sizes, values.observables[..., : len(self)], values.observables[..., len(self) :])

    def sides_of(self, functions: Array, terms: Array) -> Array:
        """The sides that the model itself takes. A switch whose terms all vanish is left free."""
        return np.nan_to_num(np.where((functions == 0) & (terms > 0), self._at_zero, np.sign(functions)))


def _label(test: Node, back: dict[Node, Node], links: list[Link]) -> str:
    link = next(x for x in links if test in postorder([x.rate]))
    return f"the switch {formula(substitute([test], back)[0])} in the {link.label}"


@lru_cache(maxsize=32)
def switches_of(equations: Equations, column: int | None = None) -> Switches:
    return Switches(equations, column)
