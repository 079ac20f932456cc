"""The feedback matrix of SEIR with a life table and a contact matrix, from SciPy's matrix exponential.

Ages are whole years up to 100, and everyone has the same death rate, so the size of each band does not respond.
"""

import numpy as np
from scipy.linalg import expm

Q, SIGMA, GAMMA = 0.1, 36.5, 365 / 7


def feedback(deaths, contacts, edges, forces, shift):
    """How the force of infection in each band answers one in each other that varies as exp(shift*t)."""
    bands = np.searchsorted(edges, np.arange(100), side="right") - 1
    alive = np.exp(-np.append(0, np.cumsum(deaths[:-1])))
    people = np.bincount(bands, alive * -np.expm1(-deaths) / deaths)
    susceptible, responses = 1.0, np.zeros((3, len(edges)), complex)
    infectious = np.zeros((len(edges), len(edges)), complex)
    for band, mu in zip(bands, deaths, strict=True):
        force = forces[band]
        matrix = np.zeros((5, 5), complex)  # S, the responses of S, E and I, and the integral of the last
        matrix[:4, :4] = np.diag([-force - mu, -force - mu - shift, -SIGMA - mu - shift, -GAMMA - mu - shift])
        matrix[[1, 2, 2, 3, 4], [0, 0, 1, 2, 3]] = -1, 1, force, SIGMA, 1
        year = expm(matrix)
        after = year[1:, 1:4] @ responses
        after[:, band] += year[1:, 0] * susceptible
        susceptible, responses = year[0, 0] * susceptible, after[:3]
        infectious[band] += after[3]
    return 365 * Q * contacts @ (infectious / people[:, None])


def r0(deaths, contacts, edges):
    return np.linalg.eigvals(feedback(deaths, contacts, edges, np.zeros(len(edges)), 0)).real.max()


def distance_to_root(deaths, contacts, edges, forces, guess, step=1e-6):
    """One step of the secant method on the characteristic function."""
    here, beside = (
        np.linalg.det(np.eye(len(edges)) - feedback(deaths, contacts, edges, forces, x)) for x in (guess, guess + step)
    )
    return abs(step * here / (beside - here))
