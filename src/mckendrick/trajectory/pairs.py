"""Trajectories whose differences give derivatives.

The points 2k and 2k + 1 of a *paired* batch differ a little in one parameter, and both points of the first pair are the
centre about which the others lie. Two separate solves would choose different meshes, and the difference of their errors
would be noise in the derivative. So a pair shares its mesh, which is refined until the difference itself is accurate.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Array

DIFFERENCE_RTOL = 2e-5  # of a difference, relative to its largest value at any time
RESOLUTION = 1e-7  # of a record's peak: a smaller difference counts as this large, since rounding leaves about 1e-13
SEPARATE = 1e-2  # the share of rtol to which points are solved that cannot share a mesh


def difference_errors(records: Array, earlier: Array) -> Array:
    """For each pair, how far its difference is from that in an `earlier` solution. Both are [point, record, time]."""
    differences = records[1::2] - records[::2]
    gaps = np.abs(differences - (earlier[1::2] - earlier[::2])).max(axis=2)
    sizes = np.maximum(np.abs(differences), RESOLUTION * np.abs(records[::2])).max(axis=2)
    return (gaps / (sizes + np.finfo(float).tiny)).max(axis=1)
