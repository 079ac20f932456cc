"""The methods for models without a clock, as cext/ode/ode.pxi numbers them, and the ways in which they fail."""

from __future__ import annotations

from functools import cache

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import SolverError
from ...kernels.common import Status

WATCHFUL, IMPLICIT, EXPLICIT, SERIES = range(4)  # the first and last give way to stiffness
TIGHTEST = {WATCHFUL: 2e-15, IMPLICIT: 5e-14, EXPLICIT: 2e-15, SERIES: 2e-15}  # below these, rounding decides
JUMP_MARGIN = 4e-15  # rates are evaluated this far from a stop, relative to its time
_FAILURES = {
    Status.DIVERGED: "the solution blows up or changes too fast to follow near t = {:.6g}",
    Status.NOT_FINITE: "the solution blows up, or a rate is not finite, near t = {:.6g}",
    Status.TOO_LONG: (
        f"at the pace that it keeps up to t = {{:.6g}}, the solution needs more than {limits.TIME_STEPS} steps. "
        "Check the rates, or shorten the time span."
    ),
}


@cache
def tableau() -> Array:
    from scipy.integrate import DOP853  # slow to import

    return np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1], DOP853.C])


def failure(status: Status, t: float) -> SolverError:
    return SolverError(_FAILURES[status].format(t))
