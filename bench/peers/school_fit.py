"""The boarding-school outbreak fitted with SciPy alone: odeint, scipy.stats and a Hessian by differences."""

import numpy as np
from boarding_school import DAYS, IN_BED
from scipy import optimize, stats
from scipy.integrate import odeint

TIMES = np.append(0, DAYS)
HESSIAN_STEP = 1e-3


def rates(y, t, beta, gamma):
    infections = beta * y[0] * y[1] / 763
    return [-infections, infections - gamma * y[1], gamma * y[1]]


def log_likelihood(x):
    return stats.poisson.logpmf(IN_BED, odeint(rates, [762, 1, 0], TIMES, args=tuple(x))[1:, 1]).sum()


def fit(method, guess, bounds):
    """The estimates and their standard errors."""
    x = optimize.minimize(lambda x: -log_likelihood(x), guess, method=method, bounds=bounds).x
    steps, hessian = HESSIAN_STEP * np.eye(len(x)), np.empty((len(x), len(x)))
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        corners = [a * b * log_likelihood(x + a * steps[i] + b * steps[j]) for a in (-1, 1) for b in (-1, 1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * HESSIAN_STEP**2)
    return x, np.sqrt(np.linalg.inv(-hessian).diagonal())
