"""Ways to pass on an infection that no built-in model has."""

from math import exp, gamma, inf, pi, sqrt

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import fsolve
from scipy.special import erf
from steady.oracles import area, close, march, rightmost, root

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def deaths(names, rate):
    return [Outflow(name, rate) for name in names]


def since_infection(beta, recovery, end=inf, births=2.0):
    flows = [Inflow("S", births), Infection("S", "I", "integral(beta*I)"), Transition("I", "R", recovery)]
    return Model({"b": end}, ["S", "I(b)", "R"], ["I"], {"beta": beta}, flows + deaths("SR", 0.02))


@pytest.mark.parametrize("number", [0.3, 1.0002, 3, 500])
@pytest.mark.parametrize("shape", [1, 2.5, 0.5, 9])
def test_gamma_distributed_infectivity(number, shape):
    model = since_infection(f"{number / 100 * 1.5**shape / gamma(shape)}*b**{shape - 1}", 1.5)
    assert mk.r0(model) == close(number)
    assert mk.growth_rate(model) == close(1.5 * (number ** (1 / shape) - 1))
    cases = 2 * (1 - 1 / number)
    if number > 1:
        assert dict(mk.endemic(model)) == close({"S": 100 / number, "I": cases / 1.5, "R": cases / 0.02})
        assert mk.endemic(model).incidence == close(cases)


@pytest.mark.parametrize("excess", [1e-4, 1e-5, 1e-6, 1e-7])
def test_rounding_in_a_long_walk_is_reported_next_to_the_threshold(excess, recwarn):
    state = mk.endemic(since_infection(f"{(1 + excess) / 100 * 1.5**2.5 / gamma(2.5)}*b**1.5", 1.5))
    warned = any("close to a bifurcation" in str(x.message) for x in recwarn)
    assert warned or (excess > 1e-6 and state["I"] == close(2 * excess / (1 + excess) / 1.5))
    assert state["S"] == close(100 / (1 + excess))


@pytest.mark.parametrize("beta", [1e-6, 0.002, 0.03])
@pytest.mark.parametrize("end", [7, inf])
def test_a_fixed_infectious_window(beta, end):
    model = since_infection(f"where(2 < b < 5, {beta}, 0)", 0.1, end)
    growth = root(lambda x: 100 * beta * area(lambda b: exp(-(x + 0.1) * b), 2, 5) - 1, -9, 9)
    assert mk.r0(model) == close(1000 * beta * (exp(-0.2) - exp(-0.5)))
    assert mk.growth_rate(model) == close(growth if end < inf else max(growth, -0.1))


@pytest.mark.parametrize("power", [1.5, 2.2, 4])
def test_a_heavy_tailed_infectious_period(power):
    model = since_infection(0.05, f"{power}/(1 + b)")  # the share (1 + b)**-power is still infectious
    number = 5 / (power - 1)
    assert mk.r0(model) == close(number)
    growth = root(lambda x: 5 * area(lambda b: exp(-x * b) * (1 + b) ** -power, 0, 10, inf) - 1, 0.01, 9)
    assert mk.growth_rate(model) == close(growth)
    assert mk.endemic(model)["I"] == close(2 * (1 - 1 / number) / (power - 1))


def test_under_a_heavy_tail_an_outbreak_dies_out_more_slowly_than_any_exponential():
    assert mk.growth_rate(since_infection(0.005, "3/(1 + b)")) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("recovery", ["1/(1 + b)", "0.5/(1 + b)", "exp(-b)", 0])
def test_an_infinite_infectious_period_is_an_error(recovery):
    with pytest.raises(mk.McKendrickError, match=r"does not converge|no way out"):
        mk.r0(since_infection(0.05, recovery))


@pytest.mark.parametrize("width", [3, 0.01, 1e-4])
@pytest.mark.parametrize("end", [60, inf])
def test_a_narrow_peak_of_infectivity_is_not_stepped_over(width, end):
    model = since_infection(f"exp(-((b - 31.7)/{width})**2)", 0.1, end)
    assert mk.r0(model) == close(100 * width * sqrt(pi) * exp(-3.17 + (0.05 * width) ** 2))


@pytest.mark.parametrize("bites", [5, 40, 300])
@pytest.mark.parametrize("mosquitoes", [1e4, 1e10])
def test_vector_and_host(bites, mosquitoes):
    people = mosquitoes / 10
    model = Model(
        {"b": inf},
        ["S", "I", "U", "W(b)"],
        ["I", "W"],
        {"c": bites, "N": "S + I"},
        [
            *(Inflow("S", 0.02 * people), Inflow("U", 30 * mosquitoes)),
            *(Infection("S", "I", "c*integral((b > 0.03)*W)/N"), Infection("U", "W", "c*I/N")),
            *(Transition("I", "S", 12), *deaths("SI", 0.02), *deaths("UW", 30)),
        ],
    )
    square = 10 * bites**2 * exp(-0.9) / (30 * 12.02)
    assert mk.r0(model) == close(sqrt(square))
    growth = root(lambda x: 10 * bites**2 * exp(-0.03 * (30 + x)) - (30 + x) * (12.02 + x), -12, 1e3)
    assert mk.growth_rate(model) == close(growth)
    if square > 1:
        assert mk.endemic(model)["I"] == close(people * (square - 1) / (square + bites / 30))
    else:
        assert mk.endemic(model) is None


def strains(first, second, *more):
    flows = [Inflow("S", 1), Infection("S", "I", f"{first}*I"), Infection("S", "J", f"{second}*J"), *more]
    return Model(None, "S I J".split(), ["I", "J"], {}, [*flows, Outflow("S", 0.1), Outflow("I", 1), Outflow("J", 2)])


@pytest.mark.parametrize(("first", "second"), [(0.3, 0.4), (0.2, 0.9), (0.3, 0.1), (0.3, 0.62), (0.05, 0.5)])
def test_competing_strains_each_have_a_state_of_their_own(first, second, recwarn):
    model = strains(first, second)
    assert mk.r0(model) == close(max(10 * first, 5 * second))
    assert mk.growth_rate(model) == close(max(10 * first - 1, 10 * second - 2))
    states = [(10, 0, 0), (1 / first, 1 - 0.1 / first, 0), (2 / second, 0, 0.5 - 0.1 / second)]
    expected = sorted((x for x in states if min(x) >= 0), key=lambda x: x[1] + x[2])
    assert np.array([list(x.values()) for x in mk.equilibria(model)]) == close(np.array(expected))
    assert tuple(mk.endemic(model).values()) == close(expected[-1])
    loses = (expected[-1][1] > 0) != (10 * first > 5 * second)  # the strain with the higher R0 drives the other out
    assert ["is unstable, while" in str(x.message) for x in recwarn] == [True] * loses


def test_superinfection_lets_two_strains_coexist():
    model = strains(0.5, 0.6, Infection("I", "J", "1.5*J"))
    s = 1 / (0.1 + 0.5 * 2 / 1.5 - 0.6 / 1.5)
    both = [x for x in mk.equilibria(model) if x["I"] and x["J"]]
    assert [dict(x) for x in both] == [close({"S": s, "I": (2 - 0.6 * s) / 1.5, "J": (0.5 * s - 1) / 1.5})]


@pytest.mark.parametrize("beta", [0.01, 0.2])
def test_vertical_transmission_adds_to_r0(beta):
    flows = [Inflow("S", "1 - 0.06*I"), Inflow("I", "0.06*I"), Infection("S", "I", f"{beta}*I")]
    model = Model(None, ["S", "I"], ["I"], {}, [*flows, Outflow("S", 0.1), Outflow("I", 0.5)])
    assert mk.r0(model) == close((10 * beta + 0.06) / 0.5)
    assert mk.growth_rate(model) == close(10 * beta - 0.44)
    if beta > 0.1:
        assert dict(mk.endemic(model)) == close({"S": 0.44 / beta, "I": 2 - 0.088 / beta})


def test_vertical_transmission_by_age_of_the_mother():
    born_infected = "0.4*integral(where(15 < a < 45, 0.04, 0)*I)"
    flows = [Inflow("S", f"1 - {born_infected}"), Inflow("I", born_infected), Infection("S", "I", "0.002*integral(I)")]
    model = Model({"a": 60}, ["S(a)", "I(a)"], ["I"], {}, flows)
    assert mk.r0(model) == close(rightmost([[0.002 * 60**2 / 2, 0.002 * 60], [0.016 * 30**2, 0.016 * 30]]))

    def healthy_births(force):
        return (1 - 0.48) / (1 - 0.016 * (exp(-15 * force) - exp(-45 * force)) / force)

    force = root(lambda x: 0.002 * (60 - healthy_births(x) * (1 - exp(-60 * x)) / x) - x, 1e-3, 1)
    assert mk.endemic(model)["I"] == close(force / 0.002)
    assert mk.endemic(model).density("I", 0) == close(1 - healthy_births(force))


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
@pytest.mark.parametrize("beta", [2, 3.52 * 1.00001, 9, 4000])
def test_standard_incidence_with_deaths_from_disease(beta, size):
    flows = [Inflow("S", size), Infection("S", "I", f"{beta}*I/(S + I + R)"), Transition("I", "R", 3)]
    model = Model(None, list("SIR"), ["I"], {}, [*flows, *deaths("SIR", 0.02), Outflow("I", 0.5)])
    assert mk.r0(model) == close(beta / 3.52)
    i = size * (beta / 3.52 - 1) / (beta - 0.5)
    expected = {"S": (size - 3.52 * i) / 0.02, "I": i, "R": 150 * i}
    assert [dict(x) for x in mk.equilibria(model)[1:]] == [close(expected)] * (i > 0)


EDGES, MIXING = np.array([0, 4.5, 18, 60]), np.array([[3, 1, 0.5], [0.4, 6, 1], [0.1, 0.7, 2]])


@pytest.mark.parametrize("denominator", [True, False])
@pytest.mark.parametrize("q", [0.05, 0.4])
def test_contact_matrix(denominator, q):
    term = "contact(C, I, S + I + R)" if denominator else "contact(C, I)/10"
    flows = [Inflow("S", 1), Infection("S", "I", f"{q}*{term}"), Transition("I", "R", 0.8), *deaths("SIR", 0.02)]
    contacts = {"C": mk.ContactMatrix(MIXING, EDGES[:3])}
    model = Model({"a": mk.Clock(60)}, ["S(a)", "I(a)", "R(a)"], ["I"], contacts, flows)  # a stay of years is meant
    weights = q * MIXING / (-np.diff(np.exp(-0.02 * EDGES)) / 0.02 if denominator else 10)

    def infected(force, depletion=1, shift=0):
        def slope(a, x):
            band = np.searchsorted(EDGES, a) - 1
            new = force[band] * x[0]
            return [-depletion * new - 0.02 * x[0], new - (0.82 + shift) * x[1], *(x[1] * np.eye(3)[band])]

        return march(slope, [1, 0, 0, 0, 0], *EDGES)[2:]

    def radius(shift):
        return rightmost(weights @ np.column_stack([infected(unit, 0, shift) for unit in np.eye(3)]))

    assert mk.r0(model) == close(radius(0))
    assert radius(mk.growth_rate(model)) == close(1)
    if radius(0) > 1:
        claim = [mk.endemic(model).observe(f"integral(({a} < a < {a + 1})*{q}*{term})") for a in EDGES[:3]]
        force = np.exp(fsolve(lambda x: np.log(weights @ infected(np.exp(x))) - x, np.log(claim) + 1e-4, xtol=1e-9))
        assert mk.endemic(model)["I"] == close(infected(force).sum())
    else:
        assert mk.endemic(model) is None


def test_bands_that_do_not_mix_are_endemic_each_on_its_own():
    flows = [Inflow("S", 1), Infection("S", "I", "contact(C, I, S + I)"), Transition("I", "S", 1)]
    model = Model({"a": 40}, ["S(a)", "I(a)"], ["I"], {"C": mk.ContactMatrix([[2, 0], [0, 3]], [0, 20])}, flows)

    def band(force, start):  # the mean and the last share infected
        level, kept = force / (force + 1), exp(-20 * (force + 1))
        return level + (start - level) * (1 - kept) / (20 * (force + 1)), level + (start - level) * kept

    young = root(lambda x: 2 * band(x, 0)[0] - x, 0.1, 5)
    old = root(lambda x: 3 * band(x, band(young, 0)[1])[0] - x, 0.1, 5)
    assert mk.r0(model) == close(3 * (1 - (1 - exp(-20)) / 20))
    assert mk.endemic(model)["I"] == close(20 * (young / 2 + old / 3))
    assert len(mk.equilibria(model)) == 3


@pytest.mark.parametrize("waning", [0.05, 3, 400])
def test_waning_immunity_keeps_people_cycling_as_they_age(waning):
    flows = [Infection("S", "I", "0.4*integral(I)"), Transition("I", "R", 5), Transition("R", "S", waning)]
    model = Model({"a": 50}, ["S(a)", "I(a)", "R(a)"], ["I"], {}, [Inflow("S", 1), *flows])

    def totals(force):
        matrix = np.zeros((4, 4))
        matrix[:3] = [[-force, 0, waning, 1], [force, -5, 0, 0], [0, 5, -waning, 0]]
        return expm(50 * matrix)[:3, 3]

    assert mk.r0(model) == close(0.4 * (10 - (1 - exp(-250)) / 25))
    assert list(mk.endemic(model).values()) == close(totals(root(lambda x: 0.4 * totals(x)[1] - x, 1e-3, 50)))


STEPS = mk.Bands([0, 2.37, 30], [0.3, 0.05, 0.1])
STEPS_AREA = 0.3 * 2.37 + 0.05 * 27.63 + 0.1 * 20


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        (STEPS, STEPS_AREA),
        (STEPS.__call__, STEPS_AREA),
        (lambda a: 0.3 if a < 2.37 else 0.05 if a < 30 else 0.1, STEPS_AREA),
        ("0.3*(a < 2.37) + 0.05*(2.37 <= a < 30) + 0.1*(a >= 30)", STEPS_AREA),
        (lambda a: 0.1, 5),
        (lambda a: np.interp(a, [0, 10, 35], [0, 1, 0]), 17.5),
        (lambda a: exp(-(((a - 20) / 0.05) ** 2)), 0.05 * sqrt(pi)),
        (lambda a: 1.0 * (20.01 < a < 20.03), 0.02),
        (lambda a: sum(np.exp(-(((a - x) / 0.06) ** 2)) for x in (3.3, 17.2, 26.9, 44.4)), 0.24 * sqrt(pi)),
        (np.sqrt, 2 / 3 * 50**1.5),
        ("1 + tanh((a - 25)/0.5)", 50),
        ("1 - 1/(1 + exp(3*(a - 25)))", 25),
        (lambda a: 1 + np.tanh((a - 25) / 0.5), 50),
        (lambda a: a**8 * np.exp(-2 * a), gamma(9) / 2**9),
        ("sqrt(a)", 2 / 3 * 50**1.5),
        ("1/sqrt(a)", 2 * sqrt(50)),
        ("abs(sin(pi*a))", 100 / pi),
        ("max(0, 1 - abs(a - 20)/0.01)", 0.01),
        ("where((a - 20)**2 < 1e-6, 1, 0)", 0.002),
        ("exp(-(a - 20)**2/2e-6)", sqrt(2e-6 * pi)),
        ("1/(1 + ((a - 20)/1e-4)**2)", 1e-4 * (np.arctan(2e5) + np.arctan(3e5))),
        ("exp(-log(a/20)**2/2e-6)/a", sqrt(2e-6 * pi)),
        ("exp(-(a/9)**2)", 4.5 * sqrt(pi) * erf(50 / 9)),
    ],
)
def test_every_form_of_a_rate_gives_its_integral(beta, expected):
    flows = [Inflow("S", 1), Infection("S", "I", "beta*I"), Outflow("I", 1)]
    assert mk.r0(Model({"a": 50}, ["S(a)", "I"], ["I"], {"beta": beta}, flows)) == close(expected)


def test_rounding_noise_in_the_foot_of_a_sigmoid_is_not_resolved():
    flows = [Inflow("S", 1), Transition("S", "V", "(1 + tanh(a - 25))/10")]
    state = mk.disease_free(Model({"a": 50}, ["S(a)", "V(a)"], flows=flows))
    assert state["S"] == close(area(lambda a: (1 + exp(2 * a - 50)) ** -0.1, 0, 25, 50))
    assert len(state._profiles["V"].edges) < 200


def test_a_reservoir_fed_by_the_infected():
    flows = [Inflow("S", 1), Infection("S", "I", "2*B/(50 + B)"), Inflow("B", "10*I"), Outflow("B", 4)]
    model = Model(None, list("SIB"), ["I", "B"], {}, [*flows, Outflow("S", 0.02), Outflow("I", 1)])
    assert mk.r0(model) == close(sqrt(5))  # shedding counts as a generation
    i = root(lambda i: 5 / (50 + 2.5 * i) * (1 - i) / 0.02 - 1, 0, 1)
    assert dict(mk.endemic(model)) == close({"S": 50 * (1 - i), "I": i, "B": 2.5 * i})


@pytest.mark.parametrize("call", [mk.r0, mk.growth_rate])
def test_a_source_of_infection_must_be_listed_as_infected(call):
    flows = [Inflow("S", 1), Infection("S", "E", "0.1*I"), Transition("E", "I", 1), *deaths("SI", 0.1)]
    with pytest.raises(mk.ModelError, match="flow S -> E: infection comes from I, so list"):
        call(Model(None, list("SEI"), ["E"], {}, flows))


def test_a_power_of_the_infected_is_not_taken_for_another_source():
    flows = [Inflow("S", 1), Infection("S", "I", "0.3*I**p/(S + I)"), *deaths("SI", 0.1)]
    assert mk.r0(Model(None, ["S", "I"], ["I"], {"p": 1}, flows)) == close(3)


def test_imported_cases_leave_an_endemic_state_but_no_r0():
    flows = [Inflow("S", 1), Infection("S", "I", "0.05*I + 0.01"), Outflow("S", 0.1), Outflow("I", 1)]
    model = Model(None, ["S", "I"], ["I"], {}, flows)
    for call in (mk.r0, mk.growth_rate, mk.disease_free):
        with pytest.raises(mk.ModelError, match="no disease-free state"):
            call(model)
    assert mk.endemic(model)["I"] == close(root(lambda i: (0.05 * i + 0.01) * 10 * (1 - i) - i, 0, 1))
