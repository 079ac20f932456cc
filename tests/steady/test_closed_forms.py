"""The built-in models against their closed forms. Transmission is scaled to put R0 where each test wants it."""

from math import exp, inf
from types import SimpleNamespace

import numpy as np
import pytest
from steady.oracles import area, close, jittered, march, rightmost, root, root_near

import mckendrick as mk

TARGETS = [0.02, 0.7, 1 - 1e-4, 1 + 1e-5, 1.003, 1.6, 7.0, 60.0]
at_each_r0 = pytest.mark.parametrize(("seed", "target"), list(enumerate(TARGETS)))


def check(model, target, growth, healthy, endemic):
    """`endemic` is called only above the threshold."""
    assert mk.r0(model) == close(target)
    assert mk.growth_rate(model) == close(growth)
    free = mk.disease_free(model)
    assert dict(free) == close(dict.fromkeys(free, 0) | healthy)
    found, everything = mk.endemic(model), mk.equilibria(model)
    assert dict(everything[0]) == close(dict(free))
    assert len(everything) == 1 + (target > 1)
    if target < 1:
        assert found is None
        return None
    expected = endemic()
    assert dict(found) == close(expected)
    assert dict(everything[1]) == close(expected)
    assert dict(mk.equilibrium(model, found)) == close(expected)
    assert found.residual < 1e-10
    return found


@at_each_r0
@pytest.mark.parametrize("end", [70.5, inf])
def test_sei(seed, target, end):
    p = SimpleNamespace(**jittered(seed, Lambda=5, m0=0.01, m1=1e-4, delta=3, mu_E=0.1, mu_I=1, w=20, share=0.5))

    def density(a, force=0.0):  # force is E times the scale of transmission
        exposure = p.share * p.w * (1 - exp(-a / p.w)) + (min(a, 12.3) * 2 + max(a - 12.3, 0)) * p.delta / p.mu_I
        return p.Lambda * exp(-p.m0 * a - p.m1 * (exp(0.08 * a) - 1) / 0.08 - force * exposure)

    def routes(force=0.0):
        walls = 0, 1, 12.3, min(end, 200)
        latent = area(lambda a: p.share * exp(-a / p.w) * density(a, force), *walls)
        return latent, area(lambda a: (2 if a < 12.3 else 1) * density(a, force), *walls)

    def number(force):
        return np.dot(routes(force), [1, p.delta / p.mu_I]) / (p.delta + p.mu_E)

    def endemic():
        force = root(lambda force: b * number(force) - 1, 0, 10)
        size = area(lambda a: density(a, force), 0, 1, 12.3, min(end, 200))
        return {"S": size, "E": force / b, "I": p.delta * force / b / p.mu_I}

    b = target / number(0)
    rates = {"m": "m0 + m1*exp(0.08*a)", "beta1": "b*share*exp(-a/w)", "beta2": "b*where(a < 12.3, 2, 1)"}
    model = mk.models.sei(**vars(p), **rates, b=b, max_age=end)
    growth = rightmost([b * np.array(routes()) - [p.delta + p.mu_E, 0], [p.delta, -p.mu_I]])
    found = check(model, target, growth, {"S": area(density, 0, min(end, 200))}, endemic)
    if found:
        ages = [0, 0.3, 2.9]
        assert found.density("S", ages) == close([density(a, b * found["E"]) for a in ages])


@at_each_r0
@pytest.mark.parametrize("phi", ["1", "1 + 0.3*I", "1 + 0.01*I**2", "exp(I/40)", "1 + I**1.5"])
def test_seis(seed, target, phi):
    p = SimpleNamespace(**jittered(seed, A=10, mu=0.02, epsilon=0.5, gamma=0.3, alpha=0.05))
    n, m = p.mu + p.epsilon, p.mu + p.alpha + p.gamma
    beta = target * p.mu * m * n / (p.epsilon * p.A)

    def susceptible(i):
        return m * n * eval(phi, {"exp": exp, "I": i}) / (beta * p.epsilon)

    def endemic():
        i = root(lambda i: (m * n / p.epsilon - p.gamma) * i + p.mu * susceptible(i) - p.A, 0, p.A / p.mu)
        return {"S": susceptible(i), "E": m * i / p.epsilon, "I": i}

    growth = rightmost([[-n, beta * p.A / p.mu], [p.epsilon, -m]])
    check(mk.models.seis(**vars(p), beta=beta, phi=phi), target, growth, {"S": p.A / p.mu}, endemic)


@at_each_r0
def test_varicella(seed, target):
    centres = dict(A=50, p=0.3, mu=0.015, d=0.002, xi=0.03, k=0.9, omega=0.5, r1=0.7, r2=1.1, alpha=0.004)
    p = SimpleNamespace(**jittered(seed, **centres))
    v = p.p * p.A / (p.mu + p.xi)
    s, q, out = p.A / p.mu - v, p.mu + p.d + p.r2, p.omega + p.r1 + p.mu + p.d
    c = q * (p.mu + p.alpha) / (out * q * (p.mu + p.alpha) - p.alpha * (p.omega * p.r2 + p.r1 * q))
    beta = target * (p.mu + p.k) / (s * (0.3 + p.k * c))
    e = p.mu * s * (1 - 1 / target) / (p.mu + p.k)
    i = p.k * c * e
    state = {"S": s / target, "V": v, "E": e, "I": i, "Q": p.omega * i / q}
    state["R"] = (p.r1 * i + p.r2 * state["Q"]) / (p.mu + p.alpha)
    jacobian = [
        [0.3 * beta * s - p.mu - p.k, beta * s, 0, 0],
        [p.k, -out, 0, p.alpha],
        [0, p.omega, -q, 0],
        [0, p.r1, p.r2, -p.mu - p.alpha],
    ]
    model = mk.models.varicella(**vars(p), beta1=beta, beta2=0.3 * beta)
    check(model, target, rightmost(jacobian), {"S": s, "V": v}, lambda: state)


@at_each_r0
def test_hiv(seed, target):
    p = SimpleNamespace(**jittered(seed, Lambda=20, p=0.15, mu=0.02, gamma=0.2, kappa=0.3, u=0.4, z=0.5))
    rates = {"omega": "u**2*a/(1 + u*a)", "theta": "z**2*b/(1 + z*b)"}  # both stays are Erlang distributed

    def stay(rate, loss):
        return 1 / (rate + loss) + rate / (rate + loss) ** 2

    def leave(rate, loss):
        return (rate / (rate + loss)) ** 2

    def susceptible(force):  # beta2 is three times beta1
        first = p.Lambda / (p.mu + force + p.p * (1 - leave(p.u, p.mu + 3 * force)))
        return {"S1": first, "S2": p.p * first * stay(p.u, p.mu + 3 * force)}

    def exposed(force):
        return np.dot(list(susceptible(force).values()), [1, 3])

    def endemic():
        force = root(lambda force: target * exposed(force) / exposed(0) - 1, 0, 1e3)
        latent = force * exposed(force) * stay(p.z, p.mu)
        return susceptible(force) | {"E": latent, "I": force / beta, "J": p.gamma * force / beta / (p.mu + p.kappa)}

    beta = target * (p.gamma + p.mu) / (exposed(0) * leave(p.z, p.mu))
    growth = root(lambda x: beta * exposed(0) * leave(p.z, p.mu + x) - p.gamma - p.mu - x, -p.mu - 0.999 * p.z, 50)
    model = mk.models.hiv(**vars(p), **rates, beta1=beta, beta2=3 * beta)
    check(model, target, max(growth, -p.mu - p.kappa), susceptible(0), endemic)


def sveir_walk(p, pressure, shift=0.0):
    """The totals of s, v, e, i and of the infectivity; e and i per unit of `pressure`, so that it may be 0."""

    def slope(a, x):
        s, v, e, i = x[:4]
        k, psi = 0.3 + exp(-a / 15), p.vaccination * (1 <= a < 5)
        gains = [-psi * s, psi * s, k * (s + p.delta * v), p.sigma * e]
        losses = [k * pressure * s, p.delta * k * pressure * v, (p.sigma + shift) * e, (p.gamma + shift) * i]
        return [*np.subtract(gains, losses), s, v, e, i, exp(-a / 40) * (p.epsilon * e + i)]

    return march(slope, [1, *[0] * 8], 0, 1, 5, 30)[4:]


@pytest.mark.parametrize(("seed", "target"), [(0, 0.6), (1, 1.001), (2, 5.0)])
def test_sveir_and_its_counts(seed, target):
    p = SimpleNamespace(**jittered(seed, vaccination=0.2, sigma=1.5, gamma=0.6, delta=0.2, epsilon=0.3))
    s, v, _, _, number = sveir_walk(p, 0)
    b = target / number

    def endemic():
        pressure = root_near(
            lambda x: b * sveir_walk(p, x)[4] - 1, mk.endemic(model).observe("integral(h*(epsilon*e + i))")
        )
        sizes = sveir_walk(p, pressure)[:4] * [1, 1, pressure, pressure]
        return dict(zip("svei", sizes, strict=True)) | {"r": 30 - sizes.sum()}

    rates = {"k": "0.3 + exp(-a/15)", "h": "b*exp(-a/40)", "psi": "where(1 <= a < 5, vaccination, 0)", "b": b}
    model = mk.models.sveir(**vars(p), **rates, max_age=30)
    growth = root_near(lambda x: b * sveir_walk(p, 0, x)[4] - 1, mk.growth_rate(model))
    fractions = check(model, target, growth, {"s": s, "v": v}, endemic)

    counts = mk.models.sveir_counts(**vars(p), **rates, max_age=30, mu=0.05, fertility=0.05 / (1 - exp(-1.5)))
    assert (mk.r0(counts), mk.growth_rate(counts)) == close((target, growth))
    state, ages = mk.endemic(counts), np.array([0.5, 3, 12, 29])
    assert (state is None) == (fractions is None)
    for name in "sveir" if state else "":
        assert state.density(name.upper(), ages) * np.exp(0.05 * ages) == close(fractions.density(name, ages))


@pytest.mark.parametrize("name", ["sei", "seis", "hiv", "varicella"])
@pytest.mark.parametrize("size", [1e-12, 1e-6, 1e9, 1e15])
def test_the_size_of_the_population_only_scales_the_counts(name, size):
    model = getattr(mk.models, name)()
    changes = {x: f"({model.parameters[x]})/{size}" for x in model.parameters if x in ("beta", "beta1", "beta2")}
    changes |= {x: model.parameters[x] * size for x in model.parameters if x in ("A", "Lambda")}
    scaled = model.with_parameters(**changes, **({"phi": f"1 + 0.01*(I/{size})**2"} if name == "seis" else {}))
    assert (mk.r0(scaled), mk.growth_rate(scaled)) == close((mk.r0(model), mk.growth_rate(model)))
    assert dict(mk.endemic(scaled)) == close({x: size * value for x, value in mk.endemic(model).items()})
    assert len(mk.equilibria(scaled)) == 2
