"""Stability of SVEIR by Chebyshev collocation in age and dense eigenvalues.

The rates are those of MODEL. The recovered act back on nothing and are left out, which saves half the time.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.optimize import brentq

SIGMA, GAMMA, DELTA, EPSILON, END = 4.0, 1.0, 0.2, 0.3, 80.0
MODEL = {
    "k": 1, "h": "b*exp(-((a - 15)/5)**2)", "b": 0.5, "psi": 0.01,
    "sigma": SIGMA, "gamma": GAMMA, "delta": DELTA, "epsilon": EPSILON, "max_age": END,
}  # fmt: skip


class Collocation:
    """`size` nodes besides age 0, where every perturbation is zero."""

    def __init__(self, size):
        nodes = -np.cos(np.pi * np.arange(size + 1) / size)
        series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, size))
        slopes = np.polynomial.chebyshev.chebvander(nodes, size - 1) @ np.polynomial.chebyshev.chebder(series)
        self.ages, self.slope, self.size = (1 + nodes[1:]) * END / 2, slopes[1:, 1:] * 2 / END, size
        fine, weights = np.polynomial.legendre.leggauss(200)  # h is integrated exactly against each polynomial
        shape = weights * END / 2 * np.exp(-((((1 + fine) * END / 2 - 15) / 5) ** 2))
        self.h = (shape @ np.polynomial.chebyshev.chebvander(fine, size) @ series)[1:]
        unit = np.eye(size)
        latent, infectious = (lu_factor((self.slope + rate * unit).T) for rate in (SIGMA, GAMMA))
        self.offspring = lu_solve(latent, EPSILON * self.h + SIGMA * lu_solve(infectious, self.h))

    def susceptible(self, force, psi):
        s = np.exp(-(psi + force) * self.ages)
        return s, psi * (np.exp(-DELTA * force * self.ages) - s) / (psi + (1 - DELTA) * force)

    def stable(self, b, psi):
        def excess(force):
            s, v = self.susceptible(force, psi)
            return b * self.offspring @ (s + DELTA * v) - 1

        force = brentq(excess, 0, 5) if excess(0) > 0 else 0
        s, v = self.susceptible(force, psi)
        rates = np.diag([-psi - force, -DELTA * force, -SIGMA, -GAMMA])
        rates[1, 0], rates[2, :2], rates[3, 2] = psi, (force, DELTA * force), SIGMA
        matrix = np.kron(rates, np.eye(self.size)) - np.kron(np.eye(4), self.slope)
        effect = np.concatenate([-s, -DELTA * v, s + DELTA * v, 0 * s])
        matrix[:, 2 * self.size :] += np.outer(effect, b * np.append(EPSILON * self.h, self.h))
        return np.linalg.eigvals(matrix).real.max() < 0


def verdicts(points, size, threads=1):
    """LAPACK releases the GIL, so threads share the work."""
    method = Collocation(size)
    with ThreadPoolExecutor(threads) as pool:
        return np.array(list(pool.map(method.stable, points["b"], points["psi"])))
