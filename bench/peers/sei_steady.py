"""R0 and the endemic state of SEI by SciPy's quad and brentq, with the inner integrals in closed form."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

MODEL = {"beta2": "b*(0.2 + exp(-a/25))", "b": 0.1, "max_age": 100}  # the other parameters are the defaults
DELTA, LEAVING = 4.0, 4.02  # I* = DELTA E*


def offspring(latent, b, tolerance):
    """The cases that one case causes, among those who stay susceptible beside `latent` cases."""

    def infections(a):
        deaths = 0.005 * a + 5e-5 / 0.09 * np.expm1(0.09 * a)
        exposure = 0.375 * math.sqrt(math.pi) * (math.erf((a - 20) / 15) + math.erf(4 / 3))
        exposure += DELTA * b * (0.2 * a - 25 * np.expm1(-a / 25))
        rate = 0.05 * np.exp(-(((a - 20) / 15) ** 2)) + DELTA * b * (0.2 + np.exp(-a / 25))
        return rate * np.exp(-deaths - latent * exposure)

    return quad(infections, 0, 100, epsabs=0, epsrel=tolerance)[0] / LEAVING


def thresholds(values, tolerance=1e-10):
    """Rows of R0 and I*."""
    result = np.zeros((2, len(values)))
    for i, b in enumerate(values):
        result[0, i] = offspring(0, b, tolerance)
        if result[0, i] > 1:
            result[1, i] = DELTA * brentq(lambda x, b=b: offspring(x, b, tolerance) - 1, 0, 0.25, xtol=1e-3 * tolerance)
    return result
