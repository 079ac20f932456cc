"""Chickenpox in 100 one-year age groups with ageing rates, as it is usually coded, for solve_ivp and diffrax.

Both use explicit pairs: with rates of 26 and 52 a year these beat the implicit methods on 400 equations.
"""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fixed_point

Q, SIGMA, GAMMA, GROUPS = 0.08, 26.0, 52.0, 100
TIMES = np.arange(51.0)


class Groups:
    """From a death rate for each year of age, and a contact matrix with the lower ends of its bands."""

    def __init__(self, deaths, contacts, edges):
        band = np.searchsorted(edges, np.arange(GROUPS), side="right") - 1
        self.leaving = 1 + deaths
        people = np.cumprod(1 / self.leaving)  # which infection does not change
        members = (band == np.arange(len(edges))[:, None]) * 1.0
        self.shares, self.exposure = members / (members @ people)[:, None], 365 * Q * contacts[band]
        self.vaccinated = np.eye(GROUPS)[1]
        self.start = self._state(
            fixed_point(self._prevalence, np.full(len(edges), 1e-3), method="iteration", xtol=1e-12)
        )

    def _state(self, prevalence):
        """At rest without vaccination."""
        state, (S, E, I, R) = np.empty((4, GROUPS)), (1, 0, 0, 0)
        for age, (force, leaving) in enumerate(zip(self.exposure @ prevalence, self.leaving, strict=True)):
            S = S / (leaving + force)
            E = (E + force * S) / (leaving + SIGMA)
            I = (I + SIGMA * E) / (leaving + GAMMA)
            R = (R + GAMMA * I) / leaving
            state[:, age] = S, E, I, R
        return state

    def _prevalence(self, prevalence):
        return self.shares @ self._state(prevalence)[2]

    def rates(self, y, psi, xp=np):
        """For S, E and I. The population is at rest, so R is not needed."""
        S, E, I = y
        new = self.exposure @ (self.shares @ I) * S
        aged = xp.concatenate([xp.array([[1.0], [0], [0]]), y[:, :-1]], axis=1)
        moves = xp.stack([-new - psi * self.vaccinated * S, new - SIGMA * E, SIGMA * E - GAMMA * I])
        return aged - self.leaving * y + moves

    def with_scipy(self, values, rtol):
        def rates(_, y, psi):
            return self.rates(y.reshape(3, -1), psi).ravel()

        options = {"t_eval": TIMES, "rtol": rtol, "atol": rtol * 1e-5}
        runs = (solve_ivp(rates, (0, 50), self.start[:3].ravel(), args=(psi,), **options) for psi in values)
        return np.array([run.y[2 * GROUPS :].sum(axis=0) for run in runs])

    def with_diffrax(self, values, rtol):
        return np.asarray(_diffrax(self, rtol)(values))


@functools.cache
def _diffrax(groups, rtol):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda _, y, psi: groups.rates(y, psi, jax.numpy))
    options = {
        "saveat": diffrax.SaveAt(ts=TIMES, fn=lambda _, y, psi: y[2].sum()),
        "stepsize_controller": diffrax.PIDController(rtol, rtol * 1e-5, pcoeff=0.3, icoeff=0.4),
        "max_steps": 100_000,
    }

    def one(psi):
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 50.0, 0.01, groups.start[:3], psi, **options).ys

    return jax.jit(jax.vmap(one))
