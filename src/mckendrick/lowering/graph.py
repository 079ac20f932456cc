"""The graph of flows between compartments."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays import Array

Pairs = Iterable[tuple[str | None, str | None]]


def closure(linked: Array) -> Array:
    """Which entries can be reached from which, in any number of steps (also none), for a square Boolean matrix."""
    reach = linked | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach.astype(float) @ reach > 0
    return reach


def ordered_blocks(names: Sequence[str], pairs: Pairs) -> list[list[str]]:
    """The sets of compartments that reach each other along `pairs`, with every source before its targets."""
    linked = np.zeros((len(names), len(names)), bool)
    for source, target in pairs:
        if source in names and target in names:
            linked[names.index(source), names.index(target)] = True
    reach = closure(linked)
    blocks = {tuple(np.flatnonzero(row).tolist()): None for row in reach & reach.T}
    return [[names[i] for i in block] for block in sorted(blocks, key=lambda block: reach[:, block[0]].sum())]
