"""Influenza in an English boarding school of 763 boys: those in bed on days 1 to 14. BMJ 1(6112), 587 (1978).

With the model, and its likelihood by SciPy alone.
"""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import mckendrick as mk

IN_BED, DAYS = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]), np.arange(1.0, 15)
SCHOOL = mk.Model(
    compartments=["S", "I", "R"],
    infected=["I"],
    parameters={"beta": 1.5, "gamma": 0.5},
    flows=[mk.Infection("S", "I", "beta*I/763"), mk.Transition("I", "R", "gamma")],
)
START = {"S": 762, "I": 1, "R": 0}
DATA = mk.Observed("I", DAYS, IN_BED, "poisson")


def course(beta, gamma, first=1.0):
    """S and I on days 0 to 14."""

    def rates(t, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return solve_ivp(rates, (0, 14), [762, first], "DOP853", np.append(0, DAYS), rtol=1e-12, atol=1e-18).y


def log_likelihood(x):
    return stats.poisson.logpmf(IN_BED, course(*x)[1, 1:]).sum()


def slopes(function, x, step):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))])


def assert_close(got, expected, rtol):
    """Within `rtol` of the largest expected value."""
    assert np.shape(got) == np.shape(expected)
    np.testing.assert_allclose(got, expected, rtol=0, atol=rtol * np.abs(expected).max())
