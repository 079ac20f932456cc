"""Values at the output times, from a run whose crossings divide it into smooth arcs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import STENCIL_NODES, interpolate
from .events import PARTS, Sample
from .mesh import Mesh
from .stencils import CROWDED, stencils


def at_outputs(mesh: Mesh, recorded: Array, samples: Sequence[Sample], probes: slice) -> Array:
    """[record, time], from the values `recorded` at the nodes of `mesh` and the `samples`, which end every arc.

    No polynomial spans two arcs. An output at a crossing has the value after it. Of the `probes`
    only the sign matters, which a polynomial would get wrong beside a pole, so they take the larger neighbour.
    """
    nodes, result = mesh.positions[mesh.record_of >= 0], np.empty((len(recorded), len(mesh.outputs)))
    for _, group in groupby(samples, lambda sample: sample.arc):
        arc = list(group)
        start, stop = arc[0].position, arc[-1].position
        outputs = slice(np.searchsorted(mesh.outputs, start), np.searchsorted(mesh.outputs, stop, side="right"))
        if not (targets := mesh.outputs[outputs]).size:
            continue
        inside = slice(np.searchsorted(nodes, start, side="right"), np.searchsorted(nodes, stop))
        positions, index = np.unique(np.append([x.position for x in arc], nodes[inside]), return_index=True)
        values = np.column_stack([*(x.records for x in arc), recorded[:, inside]])[:, index]
        nearest = np.searchsorted(positions, targets)
        result[:, outputs] = values[:, nearest]
        if (between := np.flatnonzero(positions[nearest] != targets)).size:
            usable = _spaced(positions, min(1, (stop - start) / max(PARTS * mesh.level, STENCIL_NODES - 1)))
            before = np.searchsorted(positions[usable], targets[between], side="right") - 1
            result[:, outputs.start + between] = interpolate(
                positions[usable],
                np.ascontiguousarray(values[:, usable]),
                targets[between],
                stencils(before, 0, len(usable) - 1),
            )
            after = nearest[between]
            result[probes, outputs.start + between] = np.maximum(values[probes, after - 1], values[probes, after])
    return result


def _spaced(positions: Array, spacing: float) -> Array:
    """The indices of the first and the last of `positions`, and of those between that make about this `spacing`."""
    bins = np.floor((positions - positions[0]) / spacing + CROWDED)
    kept = np.flatnonzero(np.diff(bins, prepend=-1))
    kept = kept[np.diff(positions[kept], prepend=-np.inf) >= CROWDED * spacing]
    return np.append(kept[positions[-1] - positions[kept] >= CROWDED * spacing], len(positions) - 1)
