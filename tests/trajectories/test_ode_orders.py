"""The order of each method for models without a clock."""

import math

import numpy as np
import pytest

import mckendrick as mk
from mckendrick.kernels import poll
from mckendrick.kernels.ode import Integrator, Method
from mckendrick.lowering.batch import Batch
from mckendrick.lowering.form import size_of
from mckendrick.trajectory.ode.methods import dormand_prince
from mckendrick.trajectory.ode.plan import SmoothPlan
from mckendrick.trajectory.plan import trajectory_plan


def in_fixed_steps(method, inflow, stops, tolerance, far):
    """N from 1 to the last of the `stops`, with one step between neighbours if the tolerance allows it.

    One more stop, `far` off, makes the first trial step long enough for that.
    """
    batch = Batch(mk.Model(compartments=["N"], flows=[mk.Inflow("N", inflow)]))
    plan = SmoothPlan(trajectory_plan(batch.equations, (size_of(batch.equations, "N"),)))
    stops, out = np.append(stops, far), np.zeros((1, 1, len(stops) + 1))
    kernel = Integrator(plan.system, poll=poll, tableau=dormand_prince(), series=plan.series)
    control = {"method": method, "tolerance": tolerance, "fewest": 1, "most_steps": np.zeros(1, "l")}
    kernel.run(batch.values, np.ones((1, 1)), out, stops=stops, times=stops, **control)
    return out[0, 0, -2]


def by_series(inflow, stops, tolerance):
    return in_fixed_steps(Method.SERIES, inflow, stops, tolerance, far=100)


@pytest.mark.parametrize(("method", "steps", "expected"), [(Method.EXPLICIT, 10, 8), (Method.IMPLICIT, 24, 6)])
def test_the_order_without_a_clock(method, steps, expected):
    def error(count):
        return abs(in_fixed_steps(method, "3*t*N", np.linspace(0, 1.5, count + 1), 1.0, far=1e3) - math.exp(1.5**3))

    assert math.log2(error(steps) / error(2 * steps)) == pytest.approx(expected, abs=0.4)


@pytest.mark.parametrize(("tolerance", "expected"), [(5e-5, 10), (1e-6, 12), (1e-8, 14), (3e-10, 16)])
def test_the_local_order_of_the_taylor_series(tolerance, expected):
    """N = 1/(1 - t), so a series of order p misses by h**(p + 1) of N after a step h."""
    steps = np.array([0.24, 0.2])
    errors = [1 - by_series("N*N", [0, h], tolerance) * (1 - h) for h in steps]
    assert math.log(errors[0] / errors[1]) / math.log(steps[0] / steps[1]) == pytest.approx(expected + 1, abs=0.01)
    assert errors == pytest.approx(steps ** (expected + 1), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("inflow", "end", "exact"),
    [("3/N", 0.2, math.sqrt(2.2)), ("N*(1 + cos(3*t))", 0.9, math.exp(0.9 + math.sin(2.7) / 3))],
    ids=["a quotient", "a season"],
)
def test_the_global_order_of_the_taylor_series(inflow, end, exact):
    """A loose tolerance gives order 5, at which the steps can be short before the error meets rounding."""
    coarse, fine = (by_series(inflow, np.linspace(0, end, count + 1), 1.0) - exact for count in (50, 100))
    assert math.log2(coarse / fine) == pytest.approx(5, abs=0.1)
