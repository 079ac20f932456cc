"""From one expression with strata to an expression for each cell of them.

Three kinds of node bring in or take out a stratum, and none is left afterwards:

by     has one argument for each label of the stratum in its data. Stratified compartments, `By` and labels are these.
sum    adds its argument up over the strata in its data, or over all if there are none.
mix    multiplies its argument by the matrix in its data, along that matrix's stratum.

Every other operation broadcasts by name. Nodes are interned, so whatever does not vary along a stratum, an integral
for one, stays a single node that all the cells share.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import ModelError
from .contacts import ContactMatrix
from .expression import ZERO, Node, postorder, rebuild, total
from .strata import Axes, Strata

ALONG_STRATA = ("by", "sum", "mix")


class Stratified(NamedTuple):
    """An expression for each cell of `axes`, with the last running fastest."""

    axes: Axes
    graphs: tuple[Node, ...]


class Broadcaster:
    """Writes out the expressions of one model or one question, and counts the work against the limit."""

    def __init__(self, strata: Strata) -> None:
        self.strata = strata
        self._done: dict[Node, Stratified] = {}
        self._operations = 0

    def __call__(self, root: Node) -> Stratified:
        done = self._done
        for x in postorder([root], done.__contains__):
            if x not in done:
                done[x] = self._expand(x, [done[arg] for arg in x.args])
        return done[root]

    def over(self, x: Stratified, axes: Axes) -> tuple[Node, ...]:
        """The graphs of `x` for each cell of `axes`, which include its own."""
        if x.axes == axes:
            return x.graphs
        own = [len(self.strata.labels[name]) if name in x.axes else 1 for name in axes]
        index = np.broadcast_to(np.arange(len(x.graphs)).reshape(own), self.strata.shape(axes))
        return tuple(x.graphs[i] for i in index.ravel().tolist())

    def at(self, x: Stratified, cell: Mapping[str, int]) -> Node:
        """The graph of `x` in `cell`, which may have further strata."""
        index = 0
        for name in x.axes:
            index = index * len(self.strata.labels[name]) + cell[name]
        return x.graphs[index]

    def _spend(self, operations: int) -> None:
        self._operations += operations
        limits.require(self._operations, limits.OPERATIONS, "operations when each stratum counts")

    def _expand(self, x: Node, args: list[Stratified]) -> Stratified:
        if x.op == "sum":
            return self._sum(args[0], x.data or args[0].axes)
        if x.op == "mix":
            return self._mix(args[0], x.data)
        if x.op != "by" and not any(arg.axes for arg in args):
            return Stratified((), (rebuild(x, [arg.graphs[0] for arg in args]),))
        axes = self.strata.ordered(*(arg.axes for arg in args), [x.data] if x.op == "by" else [])
        self._spend(math.prod(self.strata.shape(axes)))
        if x.op == "by":
            return Stratified(axes, tuple(self.at(args[cell[x.data]], cell) for cell in self.strata.cells(axes)))
        return Stratified(axes, tuple(rebuild(x, row) for row in zip(*(self.over(y, axes) for y in args), strict=True)))

    def _lines(self, axes: Axes, along: Iterable[str]) -> Array:
        """The cells of `axes`, with a row for each cell of the strata other than `along`."""
        index = np.arange(math.prod(self.strata.shape(axes))).reshape(self.strata.shape(axes))
        moved = [axes.index(name) for name in along]
        length = math.prod(index.shape[i] for i in moved)
        return np.moveaxis(index, moved, range(-len(moved), 0)).reshape(-1, length)

    def _sum(self, x: Stratified, along: Axes) -> Stratified:
        for name in along:
            if name not in x.axes and x.graphs != (ZERO,):
                raise ModelError(f"sum(..., {name}) adds up something that does not vary with {name}")
        along = tuple(name for name in x.axes if name in along)
        self._spend(len(x.graphs))
        sums = (total(x.graphs[i] for i in line) for line in self._lines(x.axes, along).tolist())
        return Stratified(tuple(name for name in x.axes if name not in along), tuple(sums))

    def _mix(self, x: Stratified, matrix: ContactMatrix) -> Stratified:
        axes = self.strata.ordered(x.axes, [str(matrix.over)])
        self._spend(2 * sum(map(len, matrix._nonzero_rows)) * math.prod(self.strata.shape(axes)) // len(matrix.values))
        graphs, rows = self.over(x, axes), matrix._nonzero_rows
        result = list(graphs)
        for line in self._lines(axes, [str(matrix.over)]).tolist():
            for i, row in zip(line, rows, strict=True):
                result[i] = total(graphs[line[j]] * entry for j, entry in row)
        return Stratified(axes, tuple(result))
