"""The shortcuts of a pass over the cohorts: pooled populations, linear integrals, bands and shared tables."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk
from mckendrick.lowering.form import size_of
from mckendrick.trajectory.cohorts.plan import cohort_plan
from mckendrick.trajectory.plan import trajectory_plan

TIMES, START = np.arange(9.0), {"S": 0.7, "I": 0.02, "R": 0.3}


def sir(deaths_of_sick=0, waning=0, arrivals=0, births=0, counted="S + I + R"):
    """No rate depends on age, so the totals obey `ode`. M is outside the population that mixes."""
    return mk.Model(
        ages={"a": np.inf},
        compartments=["M(a)", "S(a)", "I(a)", "R(a)"],
        infected=["I"],
        parameters={"beta": 4, "mu": 0.4},
        flows=[
            mk.Inflow("M", 0.1),
            mk.Inflow("S", f"0.5 + {births}*integral(S)"),
            mk.Inflow("R", 0.05),
            mk.Infection("S", "I", f"beta*integral(I)/integral({counted})"),
            mk.Transition("I", "R", 1),
            *[mk.Transition("R", "S", waning)] * bool(waning),
            *[mk.Transition("M", "R", arrivals)] * bool(arrivals),
            *[mk.Outflow("I", deaths_of_sick)] * bool(deaths_of_sick),
            *(mk.Outflow(name, "mu") for name in "MSIR"),
        ],
    )


def ode(deaths_of_sick=0, waning=0, arrivals=0, births=0, weights=(1, 1, 1)):
    def rates(_, y):
        M, S, I, R = y
        new = 4 * S * I / np.dot(weights, y[1:])
        moves = [
            0.1 - arrivals * M,
            0.5 + births * S - new + waning * R,
            new - (1 + deaths_of_sick) * I,
            0.05 + I - waning * R + arrivals * M,
        ]
        return np.array(moves) - 0.4 * y

    return solve_ivp(rates, TIMES[[0, -1]], [0, *START.values()], "DOP853", TIMES, rtol=1e-12, atol=1e-14).y[2]


def clock_plan(model):
    return cohort_plan(trajectory_plan(model._equations, (size_of(model._equations, "I"),))).clocks[0]


@pytest.mark.parametrize(
    ("changes", "counted", "weights", "pooled"),
    [
        ({}, "S + I + R", (1, 1, 1), True),
        ({"births": 0.3}, "S + I + R", (1, 1, 1), True),
        ({}, "(S + I + R)/2", (0.5, 0.5, 0.5), True),
        ({}, "S + I + 0.5*R", (1, 1, 0.5), False),
        ({"deaths_of_sick": 0.3}, "S + I + R", (1, 1, 1), False),
        ({"waning": 0.2}, "S + I + R", (1, 1, 1), False),
        ({"arrivals": 0.6}, "S + I + R", (1, 1, 1), False),
    ],
)
def test_a_population_is_pooled_only_if_it_is_closed_and_either_way_gives_the_ode(changes, counted, weights, pooled):
    model, exact = sir(**changes, counted=counted), ode(**changes, weights=weights)
    initial = {"M": 0} | {name: f"{size}*exp(-a)" for name, size in START.items()}
    found = mk.sweep(model, {"beta": [4]}, ["I"], t=TIMES, initial=initial)["I"][0]
    assert np.abs(found - exact).max() < 1e-6 * exact.max()
    assert (["S", "I", "R"] in clock_plan(model).members) == pooled


def test_a_pool_that_no_drive_reaches_is_stepped_once_in_a_step():
    assert [clock_plan(sir(births=births)).step.triangular.undriven_rows for births in (0, 0.3)] == [1, 0]


def test_bands_in_rows_agree_with_bands_in_a_program():
    """A flow back at the rate 0 closes a cycle, which rows cannot take."""

    def infected(*extra):
        model = mk.Model(
            ages={"a": 12},
            compartments=["S(a)", "I(a)", "R(a)"],
            infected=["I"],
            parameters={"C": mk.ContactMatrix([[5, 1, 2], [1, 7, 1], [2, 0, 3]], [0, 0.5, 7.3]), "q": 1, "back": 0},
            flows=[
                mk.Inflow("S", 1),
                mk.Infection("S", "I", "q*(0.5 + exp(-a))*contact(C, I, S + I + R)"),
                mk.Transition("I", "R", "1 + a/10"),
                *extra,
                *(mk.Outflow(name, "0.02*a") for name in "SIR"),
            ],
        )
        assert (clock_plan(model).step.triangular is None) == bool(extra)
        return mk.sweep(model, {"q": [1]}, ["I"], t=TIMES, initial={"I": "0.01*exp(-a)"})["I"]

    rows, program = infected(), infected(mk.Transition("R", "S", "back"))
    assert np.abs(rows - program).max() < 2e-6 * program.max()


def test_a_parameter_that_only_scales_a_rate_is_in_no_table():
    rates = "where(a < 1, 0, where(a < 2, psi, 0))", "mu", "exp(-a/width)"
    model = mk.Model(
        ages={"a": 5},
        compartments=["I(a)", "R"],
        parameters={"psi": 1, "mu": 1, "width": 1},
        flows=[mk.Inflow("I", 1), *(mk.Transition("I", "R", rate) for rate in rates)],
    )
    assert clock_plan(model).columns.tolist() == [2]
