"""What is proved of the built-in models, over random parameters on both sides of R0 = 1."""

import numpy as np
import pytest

import mckendrick as mk

SIDES = pytest.mark.parametrize("side", ["below", "above"])
SEEDS = pytest.mark.parametrize("seed", range(3))


def scaled(model, side, random):
    """`model` with its parameter c, to which R0 is proportional, set to put R0 on one side of 1."""
    target = random.uniform(0.3, 0.7) if side == "below" else random.uniform(1.6, 3.5)
    return model.with_parameters(c=target / mk.r0(model))


def case(name, side, seed):
    """A model, a start far from its equilibria, and a time by which it has settled."""
    random = np.random.default_rng([seed, len(name)])
    u = lambda low, high: round(random.uniform(low, high), 5)  # noqa: E731
    if name == "sei":
        model = mk.models.sei(
            Lambda=u(0.5, 3), m=f"{u(0.08, 0.15)} + 0.002*a", beta1=f"c*{u(0, 1)}*exp(-((a - 10)/8)**2)", c=1,
            beta2=f"c*(0.3 + exp(-a/{u(5, 20)}))", delta=u(0.5, 2), mu_E=u(0.1, 0.3), mu_I=u(0.4, 1), max_age=60,
        )  # fmt: skip
        start = {"S": f"{u(0.3, 4)}*exp(-a/{u(4, 12)})", "E": u(0.1, 2), "I": u(0.1, 2)}
    elif name == "seis":
        model = mk.models.seis(
            A=u(5, 20), mu=u(0.08, 0.2), beta="c", c=1, epsilon=u(0.3, 1), gamma=u(0, 0.5), alpha=u(0, 0.2),
            phi=f"1 + {u(0, 0.05)}*I**{random.integers(1, 3)}",
        )  # fmt: skip
        start = {"S": u(1, 300), "E": u(0, 30), "I": u(0.01, 30)}
    elif name == "sveir":
        model = mk.models.sveir(
            k=f"{u(0.3, 1)} + exp(-a/10)", h=f"c*exp(-a/{u(20, 60)})", c=1, psi=u(0, 0.1), sigma=u(1, 3),
            gamma=u(0.7, 1.5), delta=u(0.1, 0.5), epsilon=u(0, 0.5), max_age=30,
        )  # fmt: skip
        start = {"s": "1 - 0.05*a*exp(-a/5)", "v": 0, "i": "0.05*a*exp(-a/5)"}
    elif name == "hiv":
        model = mk.models.hiv(
            mu=u(0.1, 0.2), p=u(0.1, 0.3), beta1="c", c=1, beta2=f"{u(0.2, 2)}*c*(1 - exp(-a/4))",
            theta=f"{u(0.4, 1)}*(1 - exp(-b/3))", gamma=u(0.2, 0.4),
        )  # fmt: skip
        start = {"S1": u(20, 200), "S2": f"{u(5, 30)}*exp(-a/3)", "E": f"{u(1, 9)}*exp(-b/2)", "I": u(1, 20)}
    else:
        model = mk.models.varicella(
            p=u(0.1, 0.8), mu=u(0.08, 0.2), d=u(0, 0.05), xi=u(0, 0.2), beta1="c", c=1, beta2=f"{u(0, 1)}*c",
            k=u(0.5, 2), omega=u(0.1, 1), r1=u(0.3, 1), r2=u(0.5, 2), alpha=u(0.01, 0.1),
        )  # fmt: skip
        start = {"S": u(0.2, 0.9) * mk.disease_free(model)["S"], **{x: u(1, 30) for x in "EIQR"}}
    return scaled(model, side, random), start, 400


NAMES = pytest.mark.parametrize("name", ["sei", "seis", "sveir", "hiv", "varicella"])


@NAMES
@SIDES
@SEEDS
def test_r0_decides_which_equilibria_exist_and_attract(name, side, seed):
    model, start, end = case(name, side, seed)
    states = mk.equilibria(model)
    verdicts = [mk.stability(model, state, roots=1) for state in states]
    assert [x.stable for x in verdicts] == ([True] if side == "below" else [False, True])
    rate = mk.growth_rate(model)
    assert (rate > 0) == (side == "above")
    if side == "above":
        assert verdicts[0].roots[0] == pytest.approx(rate, abs=1e-8)
        assert model.ages or verdicts[1].hurwitz.min() > 0
    sol = mk.simulate(model, np.linspace(0, end, 81), start, rtol=1e-5)
    for compartment, series in sol.items():
        assert series.min() >= 0
        assert series[-1] == pytest.approx(states[-1][compartment], abs=1e-3 * series.max())
    if side == "above":  # persistence
        assert sum(sol[x] for x in model.infected)[40:].min() > 0.5 * states[1].infected


@SIDES
@SEEDS
def test_the_sei_population_ends_below_its_bound(side, seed):
    model, start, _ = case("sei", side, seed)
    p = model.parameters
    slowest = min(float(p["m"].split()[0]), p["mu_E"], p["mu_I"])
    sol = mk.simulate(model, np.linspace(0, 100, 51), start | {"E": 100})
    people, bound = sum(sol.values()), p["Lambda"] / slowest
    assert people[0] > bound > people[-1]
    assert (people <= bound + (people[0] - bound) * np.exp(-slowest * sol.t) + 1e-6 * people[0]).all()


@pytest.mark.parametrize(
    ("name", "side"),
    [("sei", "below"), ("sei", "above"), ("hiv", "above"), ("varicella", "below"), ("varicella", "above")],
)
@SEEDS
def test_the_functional_falls_to_zero(name, side, seed):
    model, start, _ = case(name, side, seed)
    values = mk.lyapunov(model, mk.simulate(model, np.append(np.linspace(0, 30, 21), 200), start, rtol=1e-7))
    assert np.diff(values).max() < 1e-7 * values[0]
    assert -1e-7 < values[-1] / values[0] < 1e-3


def phi(x):
    return x - 1 - np.log(x)


def test_the_sei_functional_has_its_closed_form_at_the_start():
    model = mk.models.sei(Lambda=2, m=0.05, beta1=0.01, beta2=0.04, delta=0.8, mu_E=0.05, mu_I=0.5)
    s, e, i = mk.endemic(model).values()
    sol = mk.simulate(model, [0, 1], {"S": "5*exp(-a/10)", "E": 1, "I": 3})
    exact = 50 - s - s * (np.log(2.5) - (0.1 - 2 / s) * s / 2) + e * phi(1 / e) + 0.04 * s / 0.5 * i * phi(3 / i)
    assert mk.lyapunov(model, sol)[0] == pytest.approx(exact, rel=1e-6)


def test_the_hiv_functional_weighs_the_latent_by_their_chance_of_onset():
    """With θ = 0.25b/(1 + 0.5b), latency has two stages, and twice the latent give ∫ΘE* times Φ(2)."""
    model = mk.models.hiv(theta="0.25*b/(1 + 0.5*b)")
    state = mk.endemic(model)
    sol = mk.simulate(model, [0, 1], dict(state._state(), E=lambda b: 2 * state.density("E", b)))
    second, chance = 0.44 * state["I"], 0.5 / 0.52
    exact = (chance**2 * (state["E"] - second) + chance * second) * phi(2)
    assert mk.lyapunov(model, sol)[0] == pytest.approx(exact, rel=1e-6)


def test_the_varicella_functional_has_the_published_weights():
    model = mk.models.varicella()
    p, x = model.parameters, mk.endemic(model)
    w = {"S": 1, "E": 1, "I": p["beta1"] * x["S"] * x["I"] / (p["k"] * x["E"])}
    w["R"] = p["alpha"] * x["R"] * w["I"] / (p["r1"] * x["I"] + p["r2"] * x["Q"])
    w["Q"] = p["r2"] * x["Q"] * w["R"] / (p["omega"] * x["I"])
    sol = mk.simulate(model, [0, 5, 10], dict.fromkeys("EIQR", 3))
    assert mk.lyapunov(model, sol) == pytest.approx(sum(w[n] * x[n] * phi(sol[n] / x[n]) for n in w))
    with pytest.warns(mk.McKendrickWarning, match="V starts"):
        mk.lyapunov(model, mk.simulate(model, [0, 1], dict.fromkeys("VEIQR", 3)))


def test_a_functional_of_ones_own_may_integrate_over_age():
    model = mk.models.sei(max_age=100)
    sol = mk.simulate(model, [0, 4.5, 9], {"S": "where(a < 30, 0.5, 0.2)", "I": 0.1})
    assert mk.lyapunov(model, sol, "integral(S) + w*I/I_star", w=2) == pytest.approx(
        sol["S"] + 2 * sol["I"] / mk.endemic(model)["I"], rel=3e-6
    )
    assert mk.lyapunov(model, sol)[0] == np.inf  # nobody is latent yet


@pytest.mark.parametrize("model", [mk.models.seis(), mk.models.hiv(beta_E=0.1), mk.models.hiv(beta1=0)])
def test_an_unknown_functional_is_said_to_be_unknown(model):
    with pytest.raises(mk.ModelError, match="no Lyapunov functional is known"):
        mk.lyapunov(model, mk.simulate(model, [0, 1], {"I": 1}))
