"""Values between the nodes of a mesh."""

import numpy as np
import pytest

from mckendrick.kernels.cohorts import interpolate
from mckendrick.trajectory.cohorts.stencils import stencils

NODES = np.linspace(0, 1, 25) ** 1.3
TARGETS, BEFORE = (NODES[:-1] + NODES[1:]) / 2, np.arange(24)


@pytest.mark.parametrize(
    "function",
    [lambda t: (t - 0.4) ** 7 + t, lambda t: np.abs(t - NODES[11]) + t**3],
    ids=["degree 7", "a kink at a node"],
)
def test_piecewise_polynomials_are_reproduced(function):
    found = interpolate(NODES, function(NODES)[None], TARGETS, stencils(BEFORE, 0, 24))
    np.testing.assert_allclose(found[0], function(TARGETS), rtol=0, atol=1e-12)


def test_no_node_outside_a_stencil_is_read():
    values = np.full(25, np.nan)
    values[5:9] = NODES[5:9] ** 3
    found = interpolate(NODES, values[None], TARGETS[5:8], stencils(BEFORE[5:8], 5, 8))
    np.testing.assert_allclose(found[0], TARGETS[5:8] ** 3, rtol=1e-12)
