"""I(t) of the varicella model for many values of beta1, by SciPy, diffrax and a Dormand-Prince pair in Numba."""

import functools

import numpy as np
from scipy.integrate import RK45, solve_ivp

TIMES = np.arange(0.0, 201, 10)
START = np.array([50 / 0.015 - 30 / 0.045, 30 / 0.045, 0, 1, 0, 0])  # one case in the disease-free state


def rates(y, b):
    S, V, E, I, Q, R = y[0], y[1], y[2], y[3], y[4], y[5]
    new = S * (b * I + 2e-4 * E)
    return (
        20 - new - 0.015 * S + 0.03 * V,
        30 - 0.045 * V,
        new - 0.915 * E,
        0.9 * E - 1.217 * I + 0.004 * R,
        0.5 * I - 1.117 * Q,
        0.7 * I + 1.1 * Q - 0.019 * R,
    )


def with_scipy(bs, tolerance):
    options = {"rtol": tolerance, "atol": tolerance * 1e-2}
    runs = (solve_ivp(lambda _, y, b: rates(y, b), (0, 200), START, "LSODA", TIMES, args=(b,), **options) for b in bs)
    return np.array([run.y[3] for run in runs])


@functools.cache
def _numba():
    import numba

    stages, errors = np.vstack([np.c_[RK45.A, np.zeros(6)], RK45.B]), RK45.E
    f = numba.njit(rates, inline="always")

    @numba.njit(parallel=True, fastmath=True)
    def many(bs, tolerance):
        out = np.ones((bs.size, TIMES.size))
        for n in numba.prange(bs.size):
            y, z, k, t, h = START.copy(), START.copy(), np.empty((7, 6)), 0.0, 0.1
            r = f(y, bs[n])
            for c in range(6):
                k[0, c] = r[c]
            for stop in range(1, TIMES.size):
                while t < TIMES[stop] - 1e-12:
                    dt = min(h, TIMES[stop] - t)
                    for s in range(1, 7):
                        for c in range(6):
                            x = 0.0
                            for j in range(s):
                                x += stages[s, j] * k[j, c]
                            z[c] = y[c] + dt * x
                        r = f(z, bs[n])
                        for c in range(6):
                            k[s, c] = r[c]
                    e = 1e-30
                    for c in range(6):
                        x = 0.0
                        for j in range(7):
                            x += errors[j] * k[j, c]
                        e += (dt * x / (tolerance * (1e-2 + abs(z[c])))) ** 2 / 6
                    if e <= 1:
                        t += dt
                        for c in range(6):
                            y[c], k[0, c] = z[c], k[6, c]
                    if dt == h or e > 1:
                        h = dt * min(5.0, max(0.2, 0.9 * e**-0.1))
                out[n, stop] = y[3]
        return out

    return many


def with_numba(bs, tolerance):
    return _numba()(bs, tolerance)


@functools.cache
def _diffrax(tolerance):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda _, y, b: jax.numpy.stack(rates(y, b)))
    options = {
        "saveat": diffrax.SaveAt(ts=TIMES),
        "stepsize_controller": diffrax.PIDController(tolerance, tolerance * 1e-2),
    }

    def one(b):
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 200.0, 0.1, START, b, **options).ys[:, 3]

    return jax.jit(jax.vmap(one))


def with_diffrax(bs, tolerance):
    return np.asarray(_diffrax(tolerance)(bs))
