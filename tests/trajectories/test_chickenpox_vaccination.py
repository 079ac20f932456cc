"""A stiff model with a life table and a contact matrix, for 50 years after vaccination begins."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk

EDGES, YEARS = [0, 5, 18, 30, 40, 50, 60, 70], np.arange(51.0)


def chickenpox(deaths, contacts, vaccination):
    return mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={"psi": 0, "mu": mk.Bands(range(100), deaths), "C": mk.ContactMatrix(contacts, EDGES)},
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "E", "365*0.08*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", 26),
            mk.Transition("I", "R", 52),
            mk.Transition("S", "R", vaccination),
            *(mk.Outflow(name, "mu") for name in "SEIR"),
        ],
    )


@pytest.fixture(scope="module")
def vaccinated():
    ages, bands = np.arange(100), np.arange(8)
    contacts = 2 * np.exp(-np.abs(bands[:, None] - bands) / 3 - bands / 8) + np.diag([0, 7, 2.5, 1, 1, 0.5, 0, 0])
    model = chickenpox(2e-4 + 5e-3 * (ages == 0) + 2.5e-5 * np.exp(0.096 * ages), contacts, "where(1 <= a < 2, psi, 0)")
    before = mk.endemic(model)
    return model, before, mk.simulate(model.with_parameters(psi=0.4), YEARS, before, rtol=1e-4)


def test_the_error_is_within_rtol_of_a_tighter_solve(vaccinated):
    _, before, sol = vaccinated
    tight = mk.simulate(sol.model, YEARS, before, rtol=2e-6)
    assert max(np.abs(x - tight[name]).max() / x.max() for name, x in sol.items()) < 1e-4


def test_the_population_stays_as_it_is_and_cases_approach_the_new_equilibrium(vaccinated):
    _, before, sol = vaccinated
    assert sum(sol.values()) == pytest.approx(sum(before[name] for name in "SEIR"), rel=1e-6)
    assert sol["I"][-12:].mean() == pytest.approx(mk.endemic(sol.model)["I"], rel=0.02)


def test_without_vaccination_the_equilibrium_holds(vaccinated):
    model, before, _ = vaccinated
    assert mk.simulate(model, YEARS, before, rtol=1e-4)["I"] == pytest.approx(before["I"], rel=1e-4)


def test_the_cohort_updates(vaccinated):
    assert vaccinated[2].work < 3.5e7


def test_uniform_tables_give_the_ordinary_equations():
    """With deaths at the rate 0.3 nobody reaches 100, and contacts in proportion to size mix everyone evenly."""
    shares = -np.diff(np.exp(-0.3 * np.append(EDGES, 100)))
    model = chickenpox(np.full(100, 0.3), np.tile(6 * shares, (8, 1)), 0.1)
    start = np.array([0.32, 0.006, 0.003, 0.671]) / 0.3

    def rates(_, y):
        new = 365 * 0.08 * 6 * 0.3 * y[0] * y[2]
        return (
            np.array([1 - new - 0.1 * y[0], new - 26 * y[1], 26 * y[1] - 52 * y[2], 52 * y[2] + 0.1 * y[0]]) - 0.3 * y
        )

    sol = mk.simulate(model, YEARS[:6], {x: f"{0.3 * y}*exp(-0.3*a)" for x, y in zip("SEIR", start, strict=True)}, 1e-4)
    exact = solve_ivp(rates, (0, 5), start, "DOP853", sol.t, rtol=1e-10, atol=1e-14).y
    assert max(np.abs(sol[name] - x).max() / x.max() for name, x in zip("SEIR", exact, strict=True)) < 1e-4
