"""The effective reproduction number, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk


@pytest.mark.parametrize("name", ["sei", "seis", "sveir", "sveir_counts", "hiv", "varicella"])
def test_it_is_r0_without_disease_and_one_in_an_endemic_state(name):
    model = getattr(mk.models, name)()
    assert mk.r_effective(mk.disease_free(model)) == pytest.approx(mk.r0(model), rel=1e-8)
    assert mk.r_effective(mk.endemic(model)) == pytest.approx(1, rel=1e-7)


def test_without_a_clock_it_follows_the_susceptibles_and_the_season():
    t = np.linspace(0, 30, 200)
    sol = mk.simulate(mk.models.seis(beta=mk.seasonal(0.004, 0.5, period=7)), t, {"I": 1})
    beta = 0.004 * (1 + 0.5 * np.cos(2 * np.pi * t / 7))
    assert mk.r_effective(sol) == pytest.approx(
        beta * 0.5 * sol["S"] / (1 + 0.01 * sol["I"] ** 2) / (0.52 * 0.37), rel=1e-8
    )


@pytest.mark.parametrize("changes", [{}, {"max_age": 80, "beta2": mk.Bands([0, 5.3, 18.1], [0.2, 0.1, 0.02])}])
def test_in_sei_it_is_the_sum_of_the_two_routes(changes):
    sol = mk.simulate(mk.models.sei(**changes), [0, 1, 3, 7.5, 20], {"I": 0.01})
    expected = sol.observe("(integral(beta1*S) + delta*integral(beta2*S)/mu_I)/(delta + mu_E)")
    assert mk.r_effective(sol) == pytest.approx(expected, abs=2e-6 * expected.max())


def test_with_two_clocks_it_is_the_closed_form_in_the_current_susceptibles():
    sol = mk.simulate(mk.models.hiv(theta=0.3), [0, 10, 40], {"I": 20})
    expected = sol.observe("0.3/(0.3 + mu)*(beta1*S1 + integral(beta2*S2))/(gamma + mu)")
    assert mk.r_effective(sol) == pytest.approx(expected, abs=2e-6 * expected.max())


def test_the_infected_age_while_they_transmit():
    model = mk.models.sveir(max_age=40, psi=0.02, k=1.5)
    sol = mk.simulate(model, [0, 45], {"i": 0.01})
    ages = np.linspace(0, 40, 4001)
    exposed = np.polynomial.Chebyshev.fit(ages, 1.5 * (sol.density("s", ages) + 0.2 * sol.density("v", ages))[1], 80)

    def slope(a, y):
        return [exposed(a) - 4 * y[0], 4 * y[0] - (1 + a / 100) * y[1], 0.25 * np.exp(-a / 40) * (0.3 * y[0] + y[1])]

    expected = solve_ivp(slope, (0, 40), [0, 0, 0], "DOP853", rtol=1e-10, atol=1e-12).y[2, -1]
    assert mk.r_effective(sol)[1] == pytest.approx(expected, rel=2e-6)


def test_with_a_contact_matrix_it_is_the_leading_eigenvalue():
    matrix, gamma, widths = np.array([[30.0, 5], [8, 12]]), 10, np.array([10, 40])
    model = mk.Model(
        ages={"a": 50},
        compartments=["S(a)", "I(a)", "R(a)"],
        infected=["I"],
        parameters={"C": mk.ContactMatrix(matrix, [0, 10])},
        flows=[mk.Inflow("S", 1), mk.Infection("S", "I", "contact(C, I, S + I + R)"), mk.Transition("I", "R", gamma)],
    )
    shares = np.array([0.6, 0.25])
    sol = mk.simulate(model, [0, 0.1], {"S": mk.Bands([0, 10], shares), "R": mk.Bands([0, 10], 0.9 - shares), "I": 0.1})
    # Time spent infectious in each band by those infected in each; a few age into the next band, or out of the last.
    spent = np.diag(widths / gamma - 1 / gamma**2) + np.array([[0, 0], [1 / gamma**2, 0]])
    generation = matrix @ (spent * shares / widths[:, None])
    assert mk.r_effective(sol)[0] == pytest.approx(np.linalg.eigvals(generation).real.max(), rel=1e-8)


@pytest.mark.parametrize(
    ("force", "recovery", "expected"),
    [
        ("0.003*I", 1, lambda s, i: 0.003 * s),
        ("3*I/(S + I + R)", 1, lambda s, i: 3 * s / 1001),
        ("3*(S + I + R)**-1*I", 1, lambda s, i: 3 * s / 1001),
        ("0.003*(1 + I/500)*I", 1, lambda s, i: 0.003 * (1 + i / 500) * s),
        ("0.003*(I + 2)", 1, lambda s, i: 0.003 * s),
        ("where(I > 1e4, 0, 0.003*I)", "1/(1 + I/100)", lambda s, i: 0.003 * s * (1 + i / 100)),
        ("1 - exp(-0.003*I)", 1, lambda s, i: 0.003 * s),
    ],
)
def test_the_infected_count_in_denominators_and_saturation(force, recovery, expected):
    model = mk.Model(
        compartments=["S", "I", "R"],
        infected=["I"],
        flows=[mk.Infection("S", "I", force), mk.Transition("I", "R", recovery)],
    )
    sol = mk.simulate(model, range(10), {"S": 1000, "I": 1})
    assert mk.r_effective(sol) == pytest.approx(expected(sol["S"], sol["I"]), rel=1e-8)


def test_head_counts_of_a_stationary_population_agree_with_fractions():
    t, nobody = [0, 2, 4], dict.fromkeys("VER", 0)
    start = {"S": "0.9*exp(-mu*a)", "I": "0.1*exp(-mu*a)", **nobody}
    counts = mk.r_effective(mk.simulate(mk.models.sveir_counts(max_age=50), t, start))
    fractions = mk.r_effective(mk.simulate(mk.models.sveir(max_age=50), t, {"s": 0.9, "i": 0.1, "v": 0}))
    assert counts == pytest.approx(fractions, abs=2e-6 * fractions.max())


def test_a_model_without_infection_is_refused():
    model = mk.Model(compartments=["N"], flows=[mk.Outflow("N", 1)])
    with pytest.raises(mk.ModelError, match="needs infected compartments"):
        mk.r_effective(mk.simulate(model, [0, 1], {"N": 1}))


def reinfection(clock="", again="4*I", ages=None):
    force = ("10*I", again) if not clock else ("10*integral(I)", again.replace("I", "integral(I)"))
    return mk.Model(
        ages=ages,
        compartments=[name + clock for name in "SLI"],
        infected=["L", "I"],
        flows=[
            mk.Inflow("S", 0.016),
            mk.Infection("S", "L", force[0]),
            mk.Infection("L", "I", force[1]),
            mk.Transition("L", "I", 0.005),
            mk.Transition("I", "S", 2),
            *(mk.Outflow(name, 0.016) for name in "SLI"),
        ],
    )


@pytest.mark.parametrize("again", ["4*I", "4*I/(1 + I)", "4*I + 0.002"])
@pytest.mark.parametrize(("clock", "ages"), [("", None), ("(a)", {"a": 90})])
def test_with_reinfection_it_is_r0_without_disease_and_one_in_an_endemic_state(again, clock, ages):
    model = reinfection(clock, again, ages)
    assert mk.r_effective(mk.disease_free(model)) == pytest.approx(mk.r0(model), rel=1e-8)
    assert mk.r_effective(mk.endemic(model)) == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize(("clock", "ages"), [("", None), ("(a)", {"a": np.inf})])
def test_a_reinfection_is_a_new_case_and_ends_the_one_before(clock, ages):
    shape = "*0.016*exp(-0.016*a)" * bool(clock)
    start = {"S": f"0.6{shape}", "L": f"0.3{shape}", "I": f"0.1{shape}"}
    sol = mk.simulate(reinfection(clock, ages=ages), [0, 0.5, 2], start, 1e-5)
    expected = (10 * sol["S"] * 0.005 / (0.021 + 4 * sol["I"]) + 4 * sol["L"]) / 2.016
    assert mk.r_effective(sol) == pytest.approx(expected, rel=3e-5)


def test_reinfection_may_restart_the_clock_of_infection():
    model = mk.Model(
        ages={"x": 40, "y": 3},
        compartments=["S", "L(x)", "I(y)"],
        infected=["L", "I"],
        flows=[
            mk.Inflow("S", 0.05),
            mk.Outflow("S", 0.05),
            mk.Infection("S", "L", "9*integral(y*I)"),
            mk.Infection("L", "I", "(1 - exp(-x))*integral(y*I)"),
            mk.Transition("L", "I", "0.2*exp(-x/3)"),
            mk.Transition("I", "S", 1),
        ],
    )
    assert mk.r_effective(mk.endemic(model)) == pytest.approx(1, rel=1e-7)


def test_it_is_zero_when_everybody_is_infected():
    flows = [mk.Infection("S", "I", "3*I"), mk.Outflow("I", 1)]
    sol = mk.simulate(mk.Model(compartments=["S", "I"], infected=["I"], flows=flows), [0, 1], {"S": 0, "I": 1})
    assert mk.r_effective(sol).tolist() == [0, 0]
