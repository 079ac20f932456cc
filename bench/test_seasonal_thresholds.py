"""Periodic R0 in a sweep against SciPy, and what the seasons of `measles` cost in trajectories."""

import time

import numpy as np
import pytest
from peers import applied
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import mckendrick as mk

ROW, SWINGS, SOME = "seasonal r0", np.linspace(0.05, 0.95, 4096), slice(None, None, 1024)
BITES, VECTORS = 365 / 4, 0.36
# Hosts and vectors, each with a latent stage, at the rates of chikungunya in years.
MODEL = mk.Model(
    compartments=["S", "E", "I", "Ev", "Iv"],
    infected=["E", "I", "Ev", "Iv"],
    parameters={"vectors": mk.seasonal(VECTORS, "swing"), "swing": 0.5},
    flows=[
        mk.Inflow("Ev", f"{BITES}*(vectors - Ev - Iv)*I"),
        mk.Transition("Ev", "Iv", 365 / 7),
        *(mk.Outflow(x, 12) for x in ("Ev", "Iv")),
        mk.Infection("S", "E", f"{BITES}*Iv"),
        mk.Transition("E", "I", 365 / 4),
        mk.Outflow("I", 365 / 7),
    ],
)


def by_scipy(swing, rtol):
    matrix = np.diag([-365 / 4, -365 / 7, -365 / 7 - 12, -12]) + np.diag([365 / 4, 0, 365 / 7], -1)

    def exponent(divisor):
        def rates(t, x):
            matrix[0, 3], matrix[2, 1] = (
                BITES / divisor,
                BITES * VECTORS * (1 + swing * np.cos(2 * np.pi * t)) / divisor,
            )
            return (matrix @ x.reshape(4, 4)).ravel()

        monodromy = solve_ivp(rates, (0, 1), np.eye(4).ravel(), "LSODA", rtol=rtol, atol=rtol * 1e-3).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(monodromy.reshape(4, 4))).max())

    return brentq(exponent, 1, 3, xtol=rtol)


@pytest.fixture(scope="module")
def error():
    exact = np.array([by_scipy(x, 1e-11) for x in SWINGS[SOME]])
    return lambda result: np.abs(result / exact - 1).max()


def test_ours(race, error):
    def run():
        return mk.sweep(MODEL, {"swing": SWINGS}, ["r0"], at={"S": 1})["r0"][SOME]

    race(ROW, "mckendrick", run, len(SWINGS), error, 1e-6)


def test_scipy(race, error):
    race(ROW, "solve_ivp and brentq", lambda: [by_scipy(x, 1e-6) for x in SWINGS[SOME]], len(SWINGS[SOME]), error, 1e-6)


def seconds(run):
    times = []
    for _ in range(2):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


@pytest.mark.parametrize(("call", "most"), [(mk.r0, 20), (mk.cycle, 50)], ids=["r0", "cycle"])
def test_cost_in_trajectories(note, call, most):
    work = applied.WORK["measles"]
    model, start = applied.definition(work)
    cost = seconds(lambda: call(model)) / seconds(lambda: mk.simulate(model, work.times, start))
    outcome = "met" if cost <= most else "MISSED"
    note(f"measles: {call.__name__} costs {cost:.1f} trajectories; the target of at most {most} is {outcome}")
