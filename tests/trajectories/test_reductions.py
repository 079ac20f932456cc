"""Epidemics that reduce exactly to ordinary differential equations, against SciPy's solvers."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk


def gap(got, want):
    return np.abs(got - want).max() / np.abs(want).max()


def exact(rates, start, t, method="DOP853"):
    return solve_ivp(rates, (t[0], t[-1]), start, method, t, rtol=1e-13 if method == "DOP853" else 1e-11, atol=1e-40).y


def worst(sol, names, want):
    return max(gap(sol[name], x) for name, x in zip(names, want, strict=False))


SEI = mk.models.sei(Lambda=2, m=0.02, beta1=0.004, beta2=0.03, delta=0.8, mu_E=0.05, mu_I=0.5)


def sei_rates(_, y):
    new = y[0] * (0.004 * y[1] + 0.03 * y[2])
    return [2 - 0.02 * y[0] - new, new - 0.85 * y[1], 0.8 * y[1] - 0.5 * y[2], new]


def seir(clock, beta, sigma, gamma, waning=0.0):
    names = [f"{name}(a)" if clock else name for name in "SEIR"]
    return mk.Model(
        ages={"a": math.inf} if clock else {},
        compartments=names,
        infected=["E", "I"],
        flows=[
            mk.Inflow("S", 0.05),
            mk.Infection("S", "E", f"({beta})*" + ("integral(I)" if clock else "I")),
            mk.Transition("E", "I", sigma),
            mk.Transition("I", "R", gamma),
            mk.Transition("R", "S", waning),
            *(mk.Outflow(name, 0.05) for name in "SEIR"),
        ],
    )


def seir_gap(clock, t, start, beta, of_time, sigma, gamma, waning=0.0, method="DOP853"):
    def rates(time, y):
        new = of_time(time) * y[0] * y[2]
        moves = [
            0.05 - new + waning * y[3],
            new - sigma * y[1],
            sigma * y[1] - gamma * y[2],
            gamma * y[2] - waning * y[3],
        ]
        return np.array(moves) - 0.05 * y

    initial = {name: f"{x}*exp(-a/20)/20" if clock else x for name, x in zip("SEIR", start, strict=True)}
    sol = mk.simulate(seir(clock, beta, sigma, gamma, waning), t, initial)
    return worst(sol, "SEIR", exact(rates, start, t, method))


@cache
def erlang_reference():
    """A stay with the hazard b/(1 + b/2)/4 is two stages of rate 1/2."""

    def rates(_, y):
        return [-1.2 * y[0] * y[3], 1.2 * y[0] * y[3] - y[1] / 2, (y[1] - y[2]) / 2, y[2] / 2 - 0.3 * y[3]]

    s, first, second, i = exact(rates, [1, 0, 0, 0.01], np.arange(0, 41.0, 2))
    return s, first + second, i


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9])
def test_the_true_error_is_within_the_estimate_and_rtol_with_a_rate_that_depends_on_age(rtol):
    flows = [mk.Infection("S", "E", "1.2*I"), mk.Transition("E", "I", "0.25*b/(1 + 0.5*b)"), mk.Outflow("I", 0.3)]
    model = mk.Model(ages={"b": math.inf}, compartments=["S", "E(b)", "I"], infected=["E", "I"], flows=flows)
    sol = mk.simulate(model, np.arange(0, 41, 2), {"S": 1, "I": 0.01}, rtol)
    assert worst(sol, "SEI", erlang_reference()) <= sol.error <= rtol


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7, 1e-9])
def test_the_true_error_is_within_rtol_without_a_clock(rtol):
    def rates(_, y):
        new = 0.004 * y[0] * y[2] / (1 + 0.01 * y[2] ** 2)
        return [10 - 0.02 * y[0] - new + 0.3 * y[2], new - 0.52 * y[1], 0.5 * y[1] - 0.37 * y[2]]

    model = mk.models.seis(A=10, mu=0.02, beta=0.004, epsilon=0.5, gamma=0.3, alpha=0.05, phi="1 + 0.01*I**2")
    sol = mk.simulate(model, np.arange(0, 201, 10), {"I": 1}, rtol)
    assert worst(sol, "SEI", exact(rates, [500, 0, 1], sol.t)) <= rtol
    assert sol.error <= rtol


@pytest.mark.parametrize(
    "t",
    [
        [0, 60],
        [0, 1e-7, 1e-3, 7.77, 7.7700001, 60],
        np.append(0, np.sort(np.random.default_rng(1).uniform(0, 60, 40))),
        np.linspace(0, 30, 3001),
        2020.25 + np.arange(0, 40, 1 / 12),
        np.arange(-20, 21, 4),
    ],
    ids=["two", "crowded", "random", "dense", "calendar", "negative"],
)
def test_output_times_may_be_any_that_increase(t):
    sol = mk.simulate(SEI, t, {"I": 0.01})
    assert worst(sol, "SEI", exact(sei_rates, [100, 0, 0.01, 0], sol.t)) < 1e-6


def test_incidence_and_its_integral():
    sol = mk.simulate(SEI, np.arange(41), {"I": 0.01})
    want = exact(sei_rates, [100, 0, 0.01, 0], sol.t)
    assert gap(sol.incidence, sei_rates(0, want)[3]) < 1e-6
    assert gap(sol.cumulative_incidence, want[3]) < 1e-6


def test_the_density_of_susceptibles_remembers_the_force_of_infection():
    sol = mk.simulate(SEI, [0, 10, 20], {"I": 0.01})

    def rates(time, y):
        return [*sei_rates(time, y)[:3], 0.004 * y[1] + 0.03 * y[2]]

    ages = np.array([30, 20, 15, 8, 1, 0])
    exposure = exact(rates, [100, 0, 0.01, 0], 20.0 - ages[1:])[3]
    want = 2 * np.exp(-0.02 * ages - exposure[-1] + np.append(0, exposure))
    assert gap(sol.density("S", ages)[-1], want) < 1e-6


@pytest.mark.parametrize("clock", [False, True])
class TestWithAndWithoutAClock:
    def test_seasonal_forcing(self, clock):
        def beta(t):
            return 12 * (1 + 0.3 * math.cos(2 * math.pi * t))

        t = np.linspace(0, 10, 41)
        assert seir_gap(clock, t, [0.4, 0.01, 0.01, 0.58], "12*(1 + 0.3*cos(2*pi*t))", beta, 6, 4) < 1e-6

    def test_waning_immunity(self, clock):
        assert seir_gap(clock, np.arange(31.0), [0.99, 0, 0.01, 0], "3", lambda _: 3, 2, 1, waning=0.3) < 1e-6

    def test_weeks_of_illness_over_decades(self, clock):
        start = [0.21, 1.5e-3, 7e-4, 0.7878]
        assert seir_gap(clock, np.arange(21.0), start, "260", lambda _: 260, 26, 52) < 1e-6

    def test_a_sharp_outbreak_in_a_susceptible_population(self, clock):
        assert seir_gap(clock, np.linspace(0, 2, 41), [1, 0, 1e-5, 0], "200", lambda _: 200, 26, 52) < 1e-6

    def test_a_latent_stage_of_an_hour(self, clock):
        start = [0.9, 0, 0.01, 0.09]
        assert seir_gap(clock, np.arange(11.0), start, "3", lambda _: 3, 8766, 1, method="LSODA") < 1e-6


def test_the_outbreak_after_a_deep_trough_comes_on_time():
    def rates(_, y):  # with the logarithm of I
        return [0.05 - 0.05 * y[0] - 40 * y[0] * math.exp(y[1]), 40 * y[0] - 12.05]

    flows = [mk.Inflow("S", 0.05), mk.Infection("S", "I", "40*I"), mk.Outflow("S", 0.05), mk.Outflow("I", 12.05)]
    sol = mk.simulate(mk.Model(compartments=["S", "I"], flows=flows), np.arange(0, 20, 0.25), {"S": 1, "I": 1e-3})
    s, log_i = exact(rates, [1, math.log(1e-3)], sol.t)
    assert log_i.min() < math.log(1e-13)
    assert worst(sol, "SI", [s, np.exp(log_i)]) < 1e-6


def test_robertsons_stiff_reactions():
    flows = [mk.Transition("A", "B", 0.04), mk.Transition("B", "A", "1e4*C"), mk.Transition("B", "C", "3e7*B")]
    t = np.append(0, np.geomspace(1e-3, 1e5, 9))
    sol = mk.simulate(mk.Model(compartments=["A", "B", "C"], flows=flows), t, {"A": 1, "B": 0, "C": 0})

    def rates(_, y):
        net, lost = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-net, net - lost, lost]

    want = solve_ivp(rates, (0, 1e5), [1, 0, 0], "LSODA", t, rtol=1e-11, atol=1e-20).y
    assert worst(sol, "ABC", want) < 1e-6
    assert sol.work < 5000


@pytest.mark.parametrize("shape", ["where(23.45 < t < 23.46, 70, 0)", "70*exp(-pi*((t - 23.45)/0.01)**2)"])
def test_a_short_campaign_is_not_stepped_over_without_a_clock(shape):
    model = mk.Model(compartments=["S", "V"], flows=[mk.Transition("S", "V", shape)])
    assert mk.simulate(model, [0, 50], {"S": 1, "V": 0})["S"][-1] == pytest.approx(math.exp(-0.7), rel=1e-6)


@pytest.mark.parametrize("clock", [False, True])
def test_times_that_differ_only_by_rounding(clock):
    t = np.array([0, 0.3, 0.1 + 0.2, 7, np.nextafter(7, 8), 9])

    def beta(time):
        return 3 + min(max(time - 7, 0), 1)

    assert seir_gap(clock, t, [0.99, 0, 0.01, 0], "3 + min(max(t - 7, 0), 1)", beta, 2, 1) < 1e-6
