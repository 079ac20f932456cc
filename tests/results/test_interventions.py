"""Rates that change with time, against closed forms and SciPy's integrators."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import mckendrick as mk

WEEK = 7 / 365


def vaccinating(rate, aged=False, **parameters):
    """Nobody is born or dies, so S falls by exp(-∫rate)."""
    return mk.Model(
        ages={"a": 200} if aged else None,
        compartments=["S(a)", "V(a)"] if aged else ["S", "V"],
        parameters={"psi": rate, **parameters},
        flows=[mk.Transition("S", "V", "psi")],
    )


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("days", [3, 0.01])
def test_a_campaign_of_days_in_fifty_years_reaches_its_coverage(aged, days):
    model = vaccinating(mk.campaign(17.3, 17.3 + days / 365, coverage=0.8), aged)
    sol = mk.simulate(model, [0, 17, 50], {"S": "where(a < 100, 0.01, 0)" if aged else 1, "V": 0})
    assert sol["V"] == pytest.approx([0, 0, 0.8], abs=1e-6)


def test_a_campaign_reaches_each_cohort_for_as_long_as_it_is_eligible():
    start, end, rate = 10.1, 10.6, 3.0
    model = vaccinating(mk.campaign(start, end, rate=rate, ages=(15, 30)), aged=True)
    sol = mk.simulate(model, [0, 50], {"S": "where(a < 100, 1, 0)", "V": 0})

    def reached(first_age):
        return -math.expm1(-rate * max(0, min(end, 30 - first_age) - max(start, 15 - first_age)))

    kinks = [age - time for age in (15, 30) for time in (start, end)]
    assert sol["V"][-1] == pytest.approx(quad(reached, 0, 100, points=kinks)[0], rel=1e-6)
    first_ages = np.array([2, 4.6, 10, 19.7, 25])
    assert sol.density("V", first_ages + 50)[-1] == pytest.approx(list(map(reached, first_ages)), abs=1e-6)


def test_the_date_and_coverage_of_a_campaign_can_be_swept():
    model = vaccinating(mk.campaign("day", f"day + {WEEK}", coverage="share"), day=1, share=0.5)
    points = mk.grid(day=[3.3, 49.9, 60], share=[0.1, 0.99])
    final = mk.sweep(model, points, ["final.V"], t=[0, 50], initial={"S": 1, "V": 0})["final.V"]
    assert final == pytest.approx(np.array([[0.1, 0.99], [0.1, 0.99], [0, 0]]), rel=1e-6)


def test_a_campaign_may_have_no_end_and_no_upper_age():
    model = vaccinating(mk.campaign(-1, math.inf, rate=0.1, ages=(0, math.inf)), aged=True)
    sol = mk.simulate(model, [-3, 9], {"S": "where(a < 100, 0.01, 0)", "V": 0})
    assert sol["S"][-1] == pytest.approx(math.exp(-1), abs=1e-6)


def test_a_seasonal_rate_has_its_mean_amplitude_period_and_peak():
    t = np.linspace(0, 7, 30)
    sol = mk.simulate(vaccinating(mk.seasonal("0.1 + b", 0.7, period=2, peak=-0.3), b=0.2), t, {"S": 1, "V": 0})
    hazard = 0.3 * (t + 0.7 / np.pi * (np.sin(np.pi * (t + 0.3)) - np.sin(np.pi * 0.3)))
    assert sol["S"] == pytest.approx(np.exp(-hazard), abs=1e-6)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize(("interpolation", "hazard"), [("step", 0.2 + 0.9), ("linear", 0.2 + 0.45 + 0.45)])
def test_a_table_over_time_with_a_brief_spike_is_integrated_exactly(aged, interpolation, hazard):
    table = mk.Schedule([20, 20 + 1e-9, 30, 30.01, 30.02], [0.01, 0, 0, 90, 0], interpolation)
    model = vaccinating(table, aged)
    sol = mk.simulate(model, [0, 50], {"S": "where(a < 100, 0.01, 0)" if aged else 1, "V": 0})
    assert sol["S"][-1] == pytest.approx(math.exp(-hazard), abs=1e-6)


def test_an_epidemic_under_all_three_interventions_matches_scipy():
    model = mk.Model(
        compartments=["S", "I"],
        infected=["I"],
        parameters={"beta": mk.seasonal(20, 0.2, peak=0.25), "mixing": mk.Schedule([0, 4, 5], [1, 0.6, 1])},
        flows=[
            mk.Inflow("S", 0.3),
            mk.Infection("S", "I", "mixing*beta*I"),
            mk.Outflow("S", "0.3 + " + mk.campaign(7, 7 + WEEK, rate=30)),
            mk.Outflow("I", 5),
        ],
    )

    def slope(t, y, mixing, removal):
        infections = mixing * 20 * (1 + 0.2 * np.cos(2 * np.pi * (t - 0.25))) * y[0] * y[1]
        return [0.3 - infections - (0.3 + removal) * y[0], infections - 5 * y[1]]

    times, states = [0, 4, 5, 7, 7 + WEEK, 12], [[0.3, 0.02]]
    for span, rates in zip(itertools.pairwise(times), [(1, 0), (0.6, 0), (1, 0), (1, 30), (1, 0)], strict=True):
        states.append(solve_ivp(slope, span, states[-1], "DOP853", args=rates, rtol=1e-11, atol=1e-14).y[:, -1])
    sol = mk.simulate(model, times, {"S": 0.3, "I": 0.02})
    for name, expected in zip("SI", np.transpose(states), strict=True):
        assert sol[name] == pytest.approx(expected, abs=1e-6 * expected.max())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mk.seasonal(1, 20), "at most 1"),
        (lambda: mk.seasonal(-1, 0.2), "mean must be at least 0"),
        (lambda: mk.seasonal(1, 0.2, period=0), "period must be positive"),
        (lambda: mk.seasonal(math.nan, 0.2), "mean must be finite"),
        (lambda: mk.seasonal(mk.Bands([0], [1]), 0.2), "Make a table a parameter"),
        (lambda: mk.seasonal("1) + (2", 0.2), "the mean"),
        (lambda: mk.campaign(5, 5, rate=1), "must come after"),
        (lambda: mk.campaign(1, 2), "either rate= or coverage="),
        (lambda: mk.campaign(1, 2, rate=1, coverage=0.5), "not both"),
        (lambda: mk.campaign(1, 2, coverage=80), "share below 1"),
        (lambda: mk.campaign(1, math.inf, coverage=0.5), "without an end"),
        (lambda: mk.campaign(1, 2, rate=1, ages=5), "must be a pair"),
        (lambda: mk.campaign(1, 2, rate=1, ages=(15, 1)), "must come after"),
        (lambda: mk.campaign(1, 2, rate=1, ages=(1, 5), clock="a b"), "name of a clock"),
        (lambda: mk.endemic(mk.models.seis(beta=mk.seasonal(0.004, 0.2))), "depends on time"),
    ],
)
def test_a_wrong_intervention_is_explained(call, cause):
    with pytest.raises(mk.ModelError, match=cause):
        call()
