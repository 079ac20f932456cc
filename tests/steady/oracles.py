"""Independent numerical tools for the steady-state tests. Nothing here uses the package."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq


def close(expected, rel=1e-8):
    """The promised accuracy, without pytest's absolute allowance."""
    return pytest.approx(expected, rel=rel, abs=0)


def area(function, *walls):
    """The integral from the first wall to the last."""
    return sum(quad(function, low, high, epsabs=0, epsrel=1e-12, limit=200)[0] for low, high in pairwise(walls))


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-300, rtol=1e-13)


def root_near(function, claim):
    """The root, by one secant step, of a function that is dear to evaluate. It must lie within 1e-5 of `claim`."""
    below, above = function(claim * (1 - 1e-5)), function(claim * (1 + 1e-5))
    assert below * above < 0
    return claim * (1 + 1e-5 * (below + above) / (below - above))


def march(slope, start, *walls):
    """The end of the solution of ``x' = slope(a, x)``, restarted at each wall."""
    x = np.array(start, float)
    for low, high in pairwise(walls):
        first, last = np.nextafter(low, high), np.nextafter(high, low)
        x = solve_ivp(slope, (first, last), x, "DOP853", rtol=1e-12, atol=1e-18).y[:, -1]
    return x


def rightmost(matrix):
    return np.linalg.eigvals(matrix).real.max()


def jittered(seed, **centres):
    """Each number times a random factor from 1/3 to 3."""
    random = np.random.default_rng(seed)
    return {name: centre * 3 ** random.uniform(-1, 1) for name, centre in centres.items()}
