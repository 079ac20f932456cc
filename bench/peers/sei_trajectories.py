"""I(t) of the SEI model over 100 years, as a skilled user would code it for NumPy, Numba, JAX and C.

All four use one symmetric second-order scheme along the characteristics, with k steps a year in age and time, and
Romberg extrapolation on top. The state is u = S/S0, so mortality sits in the weights.
"""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

YEARS, DELTA, MU_E, MU_I, FIRST = 100, 4.0, 0.02, 1.0, 0.01
MODEL = {"beta2": "b*(0.2 + exp(-a/25))", "b": 0.1, "max_age": 100}  # the other parameters are the defaults


def tables(k):
    """The exposure in one step for each unit of E and of b*I, and the weights of the two integrals."""
    ages = np.arange(100 * k + 1) / k
    weights = np.exp(-0.005 * ages - 5e-5 / 0.09 * np.expm1(0.09 * ages)) / k
    weights[[0, -1]] /= 2
    shapes = lambda a: 0.05 * np.exp(-(((a - 20) / 15) ** 2)), lambda a: 0.2 + np.exp(-a / 25)
    return *(shape(ages[:-1] + 0.5 / k) / k for shape in shapes), *(weights * shape(ages) for shape in shapes)


def half_step(E, I, A1, A2, q):
    """The trapezoid rule over 2q for (E, I), with the integrals frozen."""
    p = A1 - DELTA - MU_E
    r1, r2 = E + q * (p * E + A2 * I), I + q * (DELTA * E - MU_I * I)
    d = (1 - q * p) * (1 + q * MU_I) - q * q * A2 * DELTA
    return (r1 * (1 + q * MU_I) + q * A2 * r2) / d, ((1 - q * p) * r2 + q * DELTA * r1) / d


def with_numpy(bs, k):
    c1, c2, w1, w2 = tables(k)
    n, q, first = c1.size, 0.25 / k, YEARS * k
    u, weights, exposure = np.ones((bs.size, n + 1 + first)), np.stack([w1, w2], 1), -np.stack([c1, c2])
    E, I, A1, A2 = 0 * bs, 0 * bs + FIRST, 0 * bs + w1.sum(), bs * w2.sum()
    out = [I]
    for step in range(YEARS * k):
        E, I = half_step(E, I, A1, A2, q)
        u[:, first : first + n] *= np.exp(np.stack([E, bs * I], 1) @ exposure)
        first -= 1
        A1, A2 = (u[:, first : first + n + 1] @ weights).T
        A2 = A2 * bs
        E, I = half_step(E, I, A1, A2, q)
        if (step + 1) % k == 0:
            out.append(I)
    return np.stack(out, 1)


@functools.cache
def _numba():
    import numba

    half = numba.njit(half_step, inline="always")

    @numba.njit(fastmath=True)
    def one(b, k, c1, c2, w1, w2, out):
        n, q, first = c1.size, 0.25 / k, YEARS * k
        buffer, v1, v2 = np.ones(n + 1 + first), w1[1:], w2[1:]
        E, I, A1, A2 = 0.0, FIRST, w1.sum(), b * w2.sum()
        out[0] = I
        for step in range(YEARS * k):
            E, I = half(E, I, A1, A2, q)
            u, A1, A2, bI = buffer[first : first + n], w1[0], w2[0], b * I
            for j in range(n):
                x = u[j] * np.exp(-c1[j] * E - c2[j] * bI)
                u[j] = x
                A1 += v1[j] * x
                A2 += v2[j] * x
            A2 *= b
            first -= 1
            E, I = half(E, I, A1, A2, q)
            if (step + 1) % k == 0:
                out[(step + 1) // k] = I

    @numba.njit(parallel=True)
    def many(bs, k, c1, c2, w1, w2):
        out = np.empty((bs.size, YEARS + 1))
        for i in numba.prange(bs.size):
            one(bs[i], k, c1, c2, w1, w2, out[i])
        return out

    return many


def with_numba(bs, k):
    return _numba()(bs, k, *tables(k))


@functools.cache
def _jax(k):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (c1, c2, w1, w2), q = map(jnp.asarray, tables(k)), 0.25 / k

    def one(b):
        def step(_, y):
            u, E, I, A1, A2 = y
            E, I = half_step(E, I, A1, A2, q)
            u = jnp.concatenate([jnp.ones(1), u[:-1] * jnp.exp(-c1 * E - c2 * b * I)])
            A1, A2 = u @ w1, b * (u @ w2)
            return (u, *half_step(E, I, A1, A2, q), A1, A2)

        def year(y, _):
            y = jax.lax.fori_loop(0, k, step, y)
            return y, y[2]

        y = (jnp.ones(c1.size + 1), 0 * b, FIRST + 0 * b, w1.sum() + 0 * b, b * w2.sum())
        return jnp.concatenate([jnp.full(1, FIRST), jax.lax.scan(year, y, None, YEARS)[1]])

    return jax.jit(jax.vmap(one))


def with_jax(bs, k):
    return np.asarray(_jax(k)(bs))


@functools.cache
def _c():
    flags = "-O3 -march=native -mprefer-vector-width=512 -freciprocal-math -fopenmp -shared -fPIC".split()
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peer.so")
        subprocess.run(["gcc", *flags, Path(__file__).with_suffix(".c"), "-o", library], check=True)
        return ctypes.CDLL(str(library))


def with_c(bs, k):
    bs, out, arrays = np.ascontiguousarray(bs, float), np.empty((bs.size, YEARS + 1)), tables(k)
    _c().run(bs.size, k, arrays[0].size, *(ctypes.c_void_p(x.ctypes.data) for x in (bs, *arrays, out)))
    return out


SOLVERS = {"NumPy": with_numpy, "Numba": with_numba, "JAX": with_jax, "C": with_c}


def romberg(solve, bs, ks):
    rows = [solve(bs, k) for k in ks]
    for m in range(1, len(ks)):
        rows = [rows[i + 1] + (rows[i + 1] - rows[i]) / ((ks[i + m] / ks[i]) ** 2 - 1) for i in range(len(rows) - 1)]
    return rows[0]
