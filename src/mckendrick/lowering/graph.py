"""The graph of flows between compartments.

`scipy.sparse.csgraph` has these algorithms, but every model passes through here, and importing it takes far longer than
a first solve. The order of the blocks also fixes that of the unknowns, which pickled equilibria rely on.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Array

Pairs = Iterable[tuple[str | None, str | None]]


def closure(linked: Array) -> Array:
    """The reflexive and transitive closure of a square Boolean matrix, by repeated squaring."""
    leads = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        leads = leads.astype(float) @ leads > 0
    return leads


def ordered_blocks(names: Sequence[str], pairs: Pairs) -> list[list[str]]:
    """The strongly connected components of the graph with the edges `pairs`, with every source before its targets."""
    linked = np.zeros((len(names), len(names)), bool)
    for source, target in pairs:
        if source in names and target in names:
            linked[names.index(source), names.index(target)] = True
    leads = closure(linked)
    blocks = {tuple(np.flatnonzero(row).tolist()): None for row in leads & leads.T}
    return [[names[i] for i in block] for block in sorted(blocks, key=lambda block: leads[:, block[0]].sum())]
