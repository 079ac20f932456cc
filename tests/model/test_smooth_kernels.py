"""Smooth kernels of two ages, against collocation, closed forms and a plain scheme along characteristics."""

import math
import pickle

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Infection, Inflow, Kernel, Model, Outflow, Transition
from mckendrick.model.expression import leaves

WIDE = "0.1*exp(-((a - 0.8*b)/15)**2)"


def wide(a, b):
    return 0.1 * np.exp(-(((a - 0.8 * b) / 15) ** 2))


def sis(kernel, force="contact(K, I)", end=30, **parameters):
    flows = [Inflow("S", 1), Infection("S", "I", force), Transition("I", "S", 1)]
    return Model({"a": end}, ["S(a)", "I(a)"], ["I"], {"K": kernel} | parameters, flows)


def test_r0_with_a_narrow_kernel():
    """The value is from Chebyshev collocation on 100, 160 and 220 nodes."""
    for kernel in (
        Kernel("0.02 + 0.3*exp(-((a - b)/5)**2 - (a + b)/80)", other="b"),
        Kernel(lambda a, b: 0.02 + 0.3 * np.exp(-(((a - b) / 5) ** 2) - (a + b) / 80)),
    ):
        flows = [Inflow("S", 1), Infection("S", "I", "contact(K, I)"), Outflow("I", 1)]
        model = Model({"a": 75}, ["S(a)", "I(a)"], ["I"], {"K": kernel}, flows)
        assert mk.r0(model) == pytest.approx(2.814903818115, rel=1e-8)


def infected_by_heun(per_year, years):
    """S + I is 1 at all ages, so the share infected of each cohort follows one equation."""
    ages = np.linspace(0, 30, 30 * per_year + 1)
    weights = np.convolve(np.diff(ages), [0.5, 0.5])
    matrix, share = wide(ages[:, None], ages) * weights, 1e-3 * ages

    def slope(x):
        return (1 - x) * (matrix @ x) - x

    for _ in range(years * per_year):
        halfway, guess = (np.append(0, (share + x * slope(share) / per_year)[:-1]) for x in (0.5, 1))
        share = halfway + (ages > 0) * slope(guess) / (2 * per_year)
    return weights @ share


def test_a_trajectory_and_the_endemic_state():
    model = sis(Kernel(WIDE), "contact(K, I, S + I)")
    coarse, middle, fine = (infected_by_heun(count, 3) for count in (10, 20, 40))
    expected = (32 * fine - 12 * middle + coarse) / 21  # without the errors of orders 2 and 3
    assert mk.simulate(model, [0, 3], {"S": "1 - a/1000", "I": "a/1000"})["I"][-1] == pytest.approx(expected, rel=2e-6)
    state, (nodes, weights) = mk.endemic(model), np.polynomial.legendre.leggauss(80)
    force = wide(np.array([[2], [25]]), 15 + 15 * nodes) @ (15 * weights * state.density("I", 15 + 15 * nodes))
    assert mk.force_of_infection(state, [2, 25]) == pytest.approx(force, rel=1e-8)


def test_a_product_is_one_integral():
    product, plain = sis(Kernel(lambda a, b: math.exp(-a / 20) * b / 50)), sis(1, "exp(-a/20)*integral(a*I)/50")
    assert mk.endemic(product)["I"] == pytest.approx(mk.endemic(plain)["I"], rel=1e-8)
    assert mk.growth_rate(product) == pytest.approx(mk.growth_rate(plain), rel=1e-8)
    assert len(leaves([product._equations.links[1].rate], "integral")) == 1


def test_kernels_with_strata_units_and_matrices():
    days = Model(
        {"a": mk.Clock(30, 1 / 365)},
        ["S(a, sex)", "I(a, sex)"],
        ["I"],
        {"K": mk.By("sex", [Kernel(f"{WIDE}/2"), Kernel(wide)]), "C": mk.ContactMatrix([[0.01]], [0])},
        [Inflow("S", 1 / 365), Infection("S", "I", "contact((K + C)/365, I)"), Transition("I", "S", 1 / 365)],
        {"sex": ["f", "m"]},
    )
    assert mk.r0(days) == pytest.approx(mk.r0(sis(Kernel(f"{WIDE} + 0.01"))), rel=1e-8)


def test_parameters_inside_are_fixed_and_those_outside_are_swept():
    model = sis(Kernel("0.1*exp(-((a - 0.8*b)/width)**2)"), "q*contact(K, I)", width="3*w", w=4, q=1)
    r0 = mk.r0(sis(Kernel(WIDE)))
    assert mk.sweep(model.with_parameters(w=5), {"q": [1, 2]}, ["r0"])["r0"] == pytest.approx([r0, 2 * r0], rel=1e-8)
    with pytest.raises(mk.ModelError, match="w shapes a Kernel"):
        mk.sweep(model, {"w": [1, 2]}, ["r0"])
    with pytest.raises(mk.ModelError, match="L shapes a Kernel"):
        mk.sweep(sis(Kernel(WIDE), end="L", L=30), {"L": [40]}, ["r0"])


def test_stored_forms(tmp_path):
    model = sis(Kernel(WIDE))
    assert Model.from_dict(model.to_dict()) == model == pickle.loads(pickle.dumps(model))
    assert f"K = <Kernel: {WIDE}" in str(model)

    def run(function):
        return mk.sweep(sis(Kernel(function), "q*contact(K, I)", q=1), {"q": [1]}, ["r0"], store=tmp_path / "x.zarr")

    assert run(wide)["r0"][0] == pytest.approx(mk.r0(model), rel=1e-8)
    with pytest.raises(mk.McKendrickError, match="other values"):
        run(lambda a, b: wide(b, a))


MISTAKES = {
    "too rough: it needs over 120 terms.*ContactMatrix": lambda: sis(Kernel("exp(-abs(a - b))")),
    "too rough near the ages": lambda: sis(Kernel("1 + (a > 7.1)")),
    "the Kernel is -": lambda: sis(Kernel("a - b")),
    "the Kernel is nan": lambda: sis(Kernel("sqrt(a - b)")),
    "needs a clock with an end": lambda: sis(Kernel(WIDE), end=math.inf),
    "only the two ages": lambda: sis(Kernel("a*b*t")),
    "'b' is taken": lambda: sis(Kernel("a*b"), b=1),
    "function of two ages failed": lambda: sis(Kernel(lambda a: a)),
    "an expression or a function": lambda: Kernel([[1]]),
    "Write contact": lambda: sis(Kernel(WIDE), "K*integral(I)"),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises(mk.ModelError, match=words):
        MISTAKES[words]()
