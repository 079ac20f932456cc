"""Trajectories of age-structured models whose solutions are known on paper."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import mckendrick as mk


def gap(got, want):
    return np.abs(got - want).max() / np.abs(want).max()


def population(death, end=100, births=None, **parameters):
    flows = [mk.Outflow("N", death), *([mk.Inflow("N", births)] if births else [])]
    return mk.Model(ages={"a": end}, compartments=["N(a)"], parameters=parameters, flows=flows)


def vaccination(rate, end=math.inf, **parameters):
    flows = [mk.Transition("S", "V", rate)]
    return mk.Model(ages={"a": end}, compartments=["S(a)", "V(a)"], parameters=parameters, flows=flows)


@pytest.mark.parametrize("end", [60, 47.123456, math.inf])
def test_an_empty_population_fills_as_its_survival_curve_says(end):
    t = np.linspace(0, 80, 17)
    sol = mk.simulate(population("0.01 + 0.001*a", end, births=3), t, {"N": 0})
    want = [3 * quad(lambda a: math.exp(-0.01 * a - 0.0005 * a * a), 0, min(x, end))[0] for x in t]
    assert gap(sol["N"], want) < 1e-6


def test_a_narrow_cohort_ages_without_spreading():
    sol = mk.simulate(population(0.02), [0, 30, 70], {"N": "where(10 < a < 10.01, 100, 0)"})
    alive = np.exp(-0.02 * sol.t)
    for row, time in enumerate(sol.t):
        density = sol.density("N", time + np.array([9.999, 10.001, 10.009, 10.011]))[row]
        assert density == pytest.approx(100 * alive[row] * np.array([0, 1, 1, 0]), rel=1e-6)
    assert gap(sol.observe("integral(where(39.5 < a < 40.5, N, 0))"), alive * [0, 1, 0]) < 1e-6


def test_a_narrow_cohort_feels_the_rate_of_its_own_age():
    t = np.arange(0, 41, 5)
    sol = mk.simulate(population("0.002*a"), t, {"N": "exp(-((a - 10.3)/0.05)**2)"})
    want = 0.05 * math.sqrt(math.pi) * np.exp(-0.002 * (10.3 * t + t**2 / 2) + (0.002 * t * 0.05) ** 2 / 4)
    assert gap(sol["N"], want) < 1e-6


def test_people_leave_at_the_end_of_a_clock():
    t = np.array([0, 3.3, 10, 24.9, 25, 31])
    sol = mk.simulate(population(0.1, 25), t, {"N": 2})
    assert gap(sol["N"], 2 * np.maximum(25 - t, 0) * np.exp(-0.1 * t)) < 1e-6


@pytest.mark.parametrize("edge", [5, 0.25, 17.3, math.pi, 0.004])
def test_a_rate_may_jump_at_any_age(edge):
    t = np.arange(0, 31, 2)
    sol = mk.simulate(population("where(a < edge, 0.3, 0.02)", births=1, edge=edge), t, {"N": 0})
    young = -np.expm1(-0.3 * np.minimum(t, edge)) / 0.3
    assert gap(sol["N"], young - math.exp(-0.3 * edge) * np.expm1(-0.02 * np.maximum(t - edge, 0)) / 0.02) < 1e-6


def test_a_week_of_vaccination_at_one_age_is_not_stepped_over():
    model = mk.Model(
        ages={"a": 80},
        compartments=["S(a)", "V(a)"],
        flows=[mk.Inflow("S", 1), mk.Transition("S", "V", "where(1 < a < 1.02, 60, 0)")],
    )
    sol = mk.simulate(model, [0, 20, 40], {"S": 0, "V": 0})
    inside = 0.02 + math.expm1(-1.2) / 60
    assert gap(sol["V"][1:], inside - math.expm1(-1.2) * (sol.t[1:] - 1.02)) < 1e-6


@pytest.mark.parametrize("when", [20, 23.456789, 49.98])
@pytest.mark.parametrize("shape", ["where(when < t < when + 0.01, 70, 0)", "70*exp(-pi*((t - when)/0.01)**2)"])
def test_a_campaign_of_days_in_fifty_years_is_not_stepped_over(when, shape):
    sol = mk.simulate(vaccination(shape, when=when), [0, 10, 50], {"S": "exp(-a/20)/20", "V": 0})
    dose = 0.7 if "where" in shape else 0.35 * (1 + math.erf(math.sqrt(math.pi) * (50 - when) / 0.01))
    assert gap(sol["V"], np.array([0, 0, -math.expm1(-dose)])) < 1e-6


def test_a_campaign_reaches_only_the_ages_that_it_names():
    model = vaccination("where(3.3 < t < 3.32, 40, 0)*where(5 < a < 15, 1, 0)", end=30)
    sol = mk.simulate(model, [0, 10], {"S": "where(a < 20, 1, 0)", "V": 0})
    edges = 2 * (0.02 + math.expm1(-0.8) / 40)  # those who enter or leave the age group meanwhile
    assert sol["V"][-1] == pytest.approx(-9.98 * math.expm1(-0.8) + edges, rel=1e-6)


def test_a_rate_of_age_and_time_that_does_not_separate():
    t = np.linspace(0, 12, 7)
    sol = mk.simulate(population("0.2 + 0.1*sin(a/4 + t)", math.inf), t, {"N": "exp(-a/5)"})

    def alive(a, x):
        return math.exp(-a / 5 - 0.2 * x + 0.08 * (math.cos(a / 4 + 1.25 * x) - math.cos(a / 4)))

    assert gap(sol["N"], [quad(alive, 0, 200, (x,), limit=200)[0] for x in t]) < 1e-6


def test_an_integrand_may_be_nonlinear_in_the_density():
    model = mk.Model(
        ages={"a": 100},
        compartments=["N(a)", "X"],
        flows=[mk.Inflow("N", 2), mk.Outflow("N", 0.1), mk.Inflow("X", "integral(N**2)")],
    )
    t = np.arange(0, 21.0)
    sol = mk.simulate(model, t, {"N": 0, "X": 0})
    assert gap(sol["X"], 20 * (t + np.expm1(-0.2 * t) / 0.2)) < 1e-6


@pytest.mark.parametrize("speed", [1, 300])
def test_flows_may_form_a_cycle(speed):
    rates = {"AB": 0.7 * speed, "BC": 0.4, "CA": 0.2, "BA": 0.1 * speed}
    flows = [mk.Transition(*pair, rate) for pair, rate in rates.items()]
    model = mk.Model(ages={"a": math.inf}, compartments=["A(a)", "B(a)", "C(a)"], flows=flows)
    matrix = np.zeros((3, 3))
    for (source, target), rate in rates.items():
        matrix[["ABC".index(target), "ABC".index(source)], "ABC".index(source)] += [rate, -rate]
    sol = mk.simulate(model, np.arange(11), {"A": "exp(-a)", "B": 0, "C": 0})
    want = np.array([expm(matrix * x)[:, 0] for x in sol.t]).T
    assert max(gap(sol[name], x) for name, x in zip("ABC", want, strict=True)) < 1e-6


def test_births_from_a_fertility_rate_give_exponential_growth():
    t = np.linspace(0, 60, 13)
    sol = mk.simulate(population(0.02, math.inf, births="0.05*integral(N)"), t, {"N": "where(a < 10, 0.1, 0)"})
    assert gap(sol["N"], np.exp(0.03 * t)) < 1e-6


def test_a_weibull_rate_with_its_singular_slope():
    t = np.arange(11.0)
    sol = mk.simulate(population("0.3*sqrt(a)", 30, births=1), t, {"N": 0})
    assert gap(sol["N"], [quad(lambda a: math.exp(-0.2 * a**1.5), 0, x)[0] for x in t]) < 1e-6


def test_densities_on_both_sides_of_the_first_cohort():
    sol = mk.simulate(population("0.001*a", births="2 + sin(t)"), [0, 7, 20.5], {"N": "1 + a/50"})
    t, a = sol.t[:, None], np.array([0.5, 6.9, 7.1, 20, 21, 99, 101])
    want = np.where(a < t, (2 + np.sin(t - a)), (1 + (a - t) / 50) * np.exp(0.0005 * (a - t) ** 2))
    assert gap(sol.density("N", a), want * np.exp(-0.0005 * a**2) * (a <= 100)) < 1e-6


def test_a_high_death_rate_that_depends_on_age_is_followed_in_full():
    sol = mk.simulate(population("365 + a", 10, births=1), [0, 1, 2], {"N": 0})
    assert sol["N"][1:] == pytest.approx(quad(lambda a: math.exp(-365 * a - a * a / 2), 0, 0.2)[0], rel=1e-6)


def test_a_row_with_many_rates_and_many_integrals():
    rates = [f"{x}*(1 + sin({x}*t))*(1 + tanh(a + {x}) - tanh(a + {x}))" for x in (0.1, 0.2, 0.3, 0.4, 0.5)]
    moments = [mk.Inflow(f"M{k}", f"integral(a**{k}*N)") for k in range(5)]
    names = ["N(a)", *(f"M{k}" for k in range(5))]
    model = mk.Model(ages={"a": 20}, compartments=names, flows=[*(mk.Outflow("N", x) for x in rates), *moments])
    sol = mk.simulate(model, range(4), {"N": "where(a < 2, 1, 0)"} | {name: 0 for name in names[1:]})

    def moment(t, k):
        hazard = sum(x * t + 1 - math.cos(x * t) for x in (0.1, 0.2, 0.3, 0.4, 0.5))
        return math.exp(-hazard) * ((t + 2) ** (k + 1) - t ** (k + 1)) / (k + 1)

    assert max(gap(sol[f"M{k}"], [quad(moment, 0, t, (k,))[0] for t in sol.t]) for k in range(5)) < 1e-6


def test_a_faint_pulse_is_felt_although_steps_elsewhere_are_long():
    flows = [mk.Outflow("N", "0.01*a"), mk.Inflow("X", "1e-7*exp(-pi*((t - 7.41)/0.01)**2)/0.01")]
    model = mk.Model(ages={"a": 40}, compartments=["N(a)", "X"], flows=flows)
    assert mk.simulate(model, [0, 10, 20], {"N": 1, "X": 1}, rtol=1e-9)["X"][-1] == pytest.approx(1 + 1e-7, abs=1e-9)


def test_people_who_start_at_ages_that_nobody_survives_are_gone_at_once():
    sol = mk.simulate(population("7e-4*exp(a/7)", math.inf), np.arange(0, 21, 2), {"N": "exp(-a/13)"})

    def alive(a, t):
        return math.exp(-a / 13 - 4.9e-3 * math.exp(a / 7) * math.expm1(t / 7))

    assert gap(sol["N"], [13, *(quad(alive, 0, 150, (t,))[0] for t in sol.t[1:])]) < 1e-6
