"""The methods for models without a clock: their coefficients, their limits and their failures."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import SolverError
from ...kernels.common import Status
from ...kernels.ode import Method

# The least local tolerance of each method. Below it, the error estimate is rounding, which extrapolation magnifies.
TIGHTEST = dict.fromkeys(Method, 2e-15) | {Method.IMPLICIT: 5e-14}
_FAILURES = {
    Status.DIVERGED: "the solution blows up or changes too fast to follow near t = {:.6g}",
    Status.NOT_FINITE: "the solution blows up, or a rate is not finite, near t = {:.6g}",
    Status.TOO_LONG: (
        f"at the pace that it keeps up to t = {{:.6g}}, the solution needs more than {limits.TIME_STEPS} steps. "
        "Check the rates, or shorten the time span."
    ),
}


class ButcherTableau(NamedTuple):
    """An explicit Runge-Kutta pair."""

    a: Array  # [stage, earlier stage]
    b: Array  # the weights of the solution
    c: Array  # the nodes
    e5: Array  # the weights of the error estimates of orders 5 and 3
    e3: Array


@cache
def dormand_prince() -> ButcherTableau:
    """The pair of order 8, with SciPy's coefficients."""
    from scipy.integrate import DOP853  # slow to import

    # The estimates have a last weight, for the rates at the end of the step, which is zero.
    return ButcherTableau(np.ascontiguousarray(DOP853.A), DOP853.B, DOP853.C, DOP853.E5[:-1], DOP853.E3[:-1])


def failure(status: Status, t: float) -> SolverError:
    return SolverError(_FAILURES[status].format(t))
