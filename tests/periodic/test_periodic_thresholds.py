"""R0, growth rates and thresholds under periodic rates, and the invasion of a resident strain."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def dying(names, rate):
    return [Outflow(x, rate) for x in names]


def exponent(matrix, period=1):
    """The Floquet exponent of x' = matrix(t) x."""
    n = len(matrix(0))
    run = solve_ivp(
        lambda t, x: (matrix(t) @ x.reshape(n, n)).ravel(),
        (0, period),
        np.eye(n).ravel(),
        "DOP853",
        rtol=1e-11,
        atol=1e-30,
    )
    return math.log(abs(np.linalg.eigvals(run.y[:, -1].reshape(n, n))).max()) / period


def seir(force, aged=False, births=0.1, end=math.inf, **parameters):
    flows = [
        Inflow("S", births),
        Infection("S", "E", force),
        Transition("E", "I", 3),
        Outflow("I", 2),
        *dying("SEI", 0.1),
    ]
    return Model({"a": end} if aged else None, [x + "(a)" * aged for x in "SEI"], ["E", "I"], parameters, flows)


def seir_exponent(beta, divisor=1):
    return exponent(lambda t: np.array([[-3.1, beta(t) / divisor], [3, -2.1]]))


def test_chikungunya_on_reunion():
    """Bacaer (2007), Bull Math Biol 69, 1067: about 3.4 for host and vector. The digits are from the monodromy."""
    model = Model(
        compartments=["S", "E", "I", "R", "Ev", "Iv"],
        infected=["E", "I", "Ev", "Iv"],
        parameters={"vectors": mk.seasonal(1.2 * 4 / 7 * 0.53, 0.94 / 1.06, 1, 1 / 12), "bites": 365 / 4},
        flows=[
            Inflow("Ev", "bites*(vectors - Ev - Iv)*I"),
            Transition("Ev", "Iv", 365 / 7),
            *dying(["Ev", "Iv"], 12),
            Infection("S", "E", "bites*Iv"),
            Transition("E", "I", 365 / 4),
            Transition("I", "R", 365 / 7),
        ],
    )
    assert mk.r0(model, {"S": 1}) ** 2 == pytest.approx(3.44837059, rel=2e-6)
    assert mk.growth_rate(model, {"S": 1}, period=1) == pytest.approx(12.0191767, rel=1e-6)


def test_a_seasonal_r0_by_age():
    """By Fourier series: the loop gain at each harmonic is a closed form, and the season couples neighbours."""
    force = mk.seasonal(3, 0.8) + "*exp(-a/5)*integral(I)"
    flows = [Inflow("S", 1), Infection("S", "E", force), Transition("E", "I", 6), Outflow("I", 8)]
    model = Model({"a": 20}, ["S(a)", "E(a)", "I(a)"], ["E", "I"], flows=flows)
    z = 2j * np.pi * np.arange(-30, 31)
    rates = [0.2 + 0 * z, 6 + z, 8 + z]
    gain = 6 * sum(-np.expm1(-20 * x) / x / np.prod([y - x for y in rates if y is not x], axis=0) for x in rates)
    seasons = 3 * (np.eye(61) + 0.4 * np.eye(61, k=1) + 0.4 * np.eye(61, k=-1))
    assert mk.r0(model) == pytest.approx(np.linalg.eigvals(gain[:, None] * seasons).real.max(), rel=1e-6)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("shape", ["cosine", "terms", "saturating"])
def test_thresholds_agree_with_the_monodromy_matrix(aged, shape):
    infectious = "integral(I)" if aged else "I"
    force, beta = {
        "cosine": (f"{mk.seasonal(5, 0.9)}*{infectious}", lambda t: 5 * (1 + 0.9 * np.cos(2 * np.pi * t))),
        "terms": (f"where(t % 1 < 0.3, 12*{infectious}, 0)", lambda t: 12 * (t < 0.3)),
        "saturating": (f"10*sin(pi*t)**2*(1 - exp(-{infectious}))", lambda t: 10 * np.sin(np.pi * t) ** 2),
    }[shape]
    model = seir(force, aged)
    assert mk.growth_rate(model) == pytest.approx(seir_exponent(beta), rel=1e-6)
    assert mk.r0(model) == pytest.approx(brentq(lambda r: seir_exponent(beta, r), 1, 4, xtol=1e-9), rel=1e-6)


@pytest.mark.parametrize("aged", [False, True])
def test_seasonal_births_make_the_disease_free_state_periodic(aged):
    force = f"{mk.seasonal(5, 0.9, peak=0.2)}*{'integral(I)' if aged else 'I'}"
    model = seir(force, aged, births=mk.seasonal(0.1, 1))

    def beta(t):
        susceptible = 1 + (0.1 * np.exp(2j * np.pi * t) / (0.1 + 2j * np.pi)).real
        return 5 * (1 + 0.9 * np.cos(2 * np.pi * (t - 0.2))) * susceptible

    assert mk.growth_rate(model) == pytest.approx(seir_exponent(beta), rel=1e-6)


def test_a_closed_population_is_vaccinated_in_season():
    """With one infected compartment, R0 is the mean of its gains over the mean of its losses."""
    flows = [Infection("S", "I", "900*I"), Transition("I", "S", 100), Transition("V", "S", 1)]
    model = Model(None, ["S", "V", "I"], ["I"], {"psi": 2}, [*flows, Transition("S", "V", "psi*(t % 1 < 0.25)")])

    def r0(psi):
        rest, early, late = 1 / (1 + psi), math.exp(-(1 + psi) / 4), math.exp(-0.75)
        first = (1 - late + late * rest * (1 - early)) / (1 - early * late)
        after = rest + (first - rest) * early
        during = quad(lambda t: rest + (first - rest) * math.exp(-(1 + psi) * t), 0, 0.25)[0]
        return 18 * (during + 0.75 + (after - 1) * (1 - late))

    swept = mk.sweep(model, {"psi": [0, 2, 50]}, ["r0", "growth_rate"], at={"S": 2})
    assert swept["r0"] == pytest.approx([18, r0(2), r0(50)], rel=1e-6)
    assert swept["growth_rate"] == pytest.approx(100 * (swept["r0"] - 1), rel=1e-6)  # exp(1700) would overflow


@pytest.mark.parametrize(
    ("build", "name", "mean"),
    [
        (mk.models.seis, "beta", "0.004"),
        (lambda **x: mk.models.sveir(max_age=15, gamma=3, **x), "k", "0.3 + exp(-((a - 10)/8)**2)"),
        (lambda **x: mk.models.sveir_counts(max_age=45, gamma=3, **x), "k", "0.8"),
    ],
)
def test_without_amplitude_the_steady_values_return(build, name, mean):
    steady, forced = build(**{name: mean}), build(**{name: mk.seasonal(mean, "swing")}, swing=0)
    assert mk.r0(forced) == pytest.approx(mk.r0(steady), rel=1e-6)
    assert mk.growth_rate(forced) == pytest.approx(mk.growth_rate(steady), rel=1e-6, abs=1e-6)


def test_threshold_and_a_sweep_over_the_period():
    model = seir(mk.seasonal("b", 0.9, "length") + "*I", b=5, length=1)
    critical = brentq(lambda b: seir_exponent(lambda t: b * (1 + 0.9 * np.cos(2 * np.pi * t))), 1, 5)
    assert mk.threshold(model, "b", (0, 5)) == pytest.approx(critical, rel=1e-6)
    lengths = [0.5, 3.7]
    expected = [
        exponent(lambda t, x=x: np.array([[-3.1, 5 + 4.5 * np.cos(2 * np.pi * t / x)], [3, -2.1]]), x) for x in lengths
    ]
    assert mk.sweep(model, {"length": lengths}, ["growth_rate"])["growth_rate"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_r0_the_growth_rate_and_a_simulation_take_one_side(seed):
    random, aged = np.random.default_rng(seed), seed % 2 == 1
    season = mk.seasonal("b", random.uniform(0.3, 1), random.choice([0.5, 1, 2]), random.uniform())
    force = f"{season}*(1 + (a < 3))*integral(I)" if aged else f"{season}*I"
    model = seir(force, aged, mk.seasonal(0.1, random.uniform()), 10, b=1)
    model = model.with_parameters(b=random.choice([0.9, 1.1]) / mk.r0(model))
    rate, late = mk.growth_rate(model), mk.simulate(model, [0, 60, 70], {"I": 1e-14})["I"]
    assert (mk.r0(model) > 1) == (rate > 0) == (late[2] > late[1])
    assert math.log(late[2] / late[1]) / 10 == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize(
    ("rate", "period", "message"),
    [
        ("5*(t > 3)", None, "without a period"),
        ("5 + cos(2*pi*t)*exp(-t)", 1, "without a period"),
        ("5 + cos(t*t)", None, "without a period"),
        ("5 + cos(t) + cos(2*pi*t)", None, "no common multiple"),
        ("5 + cos(2*pi*t)", 1.5, "do not repeat after period=1.5"),
        ("5 + cos(2*pi*t)", -1, "positive length"),
    ],
)
def test_rates_without_that_period_are_refused(rate, period, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.r0(seir(f"({rate})*I"), period=period)


def test_a_population_that_ages_away_is_refused():
    flows = [Infection("S", "I", mk.seasonal(1, 0.5) + "*integral(I)"), Outflow("I", 4)]
    with pytest.raises(mk.ModelError, match="at must be at rest"):
        mk.r0(Model({"a": 10}, ["S(a)", "I(a)"], ["I"], flows=flows), {"S": 1})


def test_a_second_strain_invades():
    """By LSODA along age."""
    flows = [Inflow("S", 1)]
    for i, j in (1, 2), (2, 1):
        flows += [Infection("S", f"I{i}", f"l{i}"), Transition(f"I{i}", f"R{i}", 52)]
        flows += [Infection(f"R{j}", f"J{i}", f"0.3*l{i}"), Outflow(f"J{i}", 52)]
    parameters = {"k": "0.3 + exp(-a/15)", "l1": "6*k*integral(k*(I1 + J1))", "l2": "3*k*integral(k*(I2 + J2))"}
    compartments = [f"{x}(a)" for x in "S I1 I2 R1 R2 J1 J2".split()]
    model = Model({"a": 75}, compartments, ["I1", "J1", "I2", "J2"], parameters, flows)
    assert mk.invasion_number(model, ["I2", "J2"]) == pytest.approx(0.75075024736, rel=1e-8)


def two_strains(first=4, *more):
    """The second takes over hosts of the first at a fifth of its rate, in a closed population."""
    flows = [Infection("S", "I", f"{first}*I"), Infection("S", "J", "3*J"), Infection("I", "J", "0.6*J")]
    return Model(None, list("SIJ"), ["I", "J"], {}, [*flows, Transition("I", "S", 1), Transition("J", "S", 2), *more])


def test_superinfection_counts_for_the_invader_and_against_the_resident():
    assert mk.invasion_number(two_strains(), "J", {"S": 1}) == pytest.approx((3 / 4 + 0.6 * 3 / 4) / 2)
    assert mk.invasion_number(two_strains(), "I", {"S": 1}) == pytest.approx(4 * 2 / 3 / (1 + 0.6 / 3))
    assert mk.invasion_number(two_strains(0.5), "J", {"S": 1}) == pytest.approx(3 / 2)  # there is no resident


@pytest.mark.parametrize(
    ("model", "invader", "at", "message"),
    [
        (two_strains(), ["S"], {"S": 1}, "unknown infected compartment 'S'"),
        (two_strains(), ["I", "J"], {"S": 1}, "use r0"),
        (two_strains(), ["J"], None, "not unique"),
        (two_strains(4, Transition("I", "J", 0.1)), ["J"], {"S": 1}, "mutation"),
    ],
)
def test_an_invasion_without_a_number_is_refused(model, invader, at, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.invasion_number(model, invader, at)


def test_a_brief_import_leaves_no_disease_free_state():
    model = seir(mk.seasonal(5, 0.5) + "*I + visitors*(0.5 < t % 1 < 0.50001)", visitors=1)
    with pytest.raises(mk.ModelError, match="no disease-free state"):
        mk.r0(model)
    assert mk.r0(model.with_parameters(visitors=0)) == pytest.approx(mk.r0(seir(mk.seasonal(5, 0.5) + "*I")))
