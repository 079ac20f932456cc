"""The nodes from which `kernels.cohorts.interpolate` may choose."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...kernels.cohorts import STENCIL, STENCIL_NODES

CROWDED = 0.2  # of the usual spacing: nodes as close as this would magnify the errors of their values


def stencils(before: Array, first: Array | int, last: Array | int) -> Array:
    """For targets just after the nodes `before`, whose values are smooth from the nodes `first` to `last`."""
    result = np.empty(len(before), STENCIL)
    result["before"] = before
    result["first"] = np.maximum(first, before + 2 - STENCIL_NODES)
    result["last"] = np.minimum(last, before + STENCIL_NODES - 1)
    return result
