"""One likelihood, a whole fit, and a gradient in 8 parameters, each as a single call on one core."""

import numpy as np
import pytest
from boarding_school import DATA, SCHOOL, START, log_likelihood, slopes
from peers import school_fit
from scipy import optimize

import mckendrick as mk

X, BOUNDS = np.array([1.6, 0.45]), {"beta": (0.5, 4), "gamma": (0.1, 1)}
EIGHT = {"beta": 0.9, "kappa": 0.4, "sigma": 0.3, "p": 0.6, "gamma": 0.2, "omega": 0.01, "I0": 5, "rho": 0.4}
WEEKS = np.arange(7.0, 141, 7)


@pytest.mark.parametrize("name", ["mckendrick", "odeint"])
def test_likelihood(race, name):
    ours, exact = mk.Likelihood(SCHOOL, DATA, BOUNDS, START, 0), log_likelihood(X)
    function = ours if name == "mckendrick" else school_fit.log_likelihood
    race("likelihood", name, lambda: function(X), 1, lambda x: abs(x / exact - 1), 1e-5, rounds=300)


@pytest.mark.parametrize("name", ["mckendrick", "Nelder-Mead", "L-BFGS-B"])
def test_fit(race, name):
    def run():
        if name == "mckendrick":
            return list(mk.fit(SCHOOL, DATA, BOUNDS, START, 0).parameters.values())
        return school_fit.fit(name, list(SCHOOL.parameters.values()), list(BOUNDS.values()))[0]

    best = optimize.minimize(lambda x: -log_likelihood(x), X, method="Nelder-Mead", options={"xatol": 1e-8}).x
    race("fit", name, run, 1, lambda x: np.abs(x / best - 1).max(), 1e-4, rounds=20)


def eight_parameters(aged, rtol=1e-6):
    """SEIR with mild cases and waning, and weekly reports. With ages, eight bands mix by a matrix."""
    parameters, force, initial = dict(EIGHT), "(I + kappa*A)/1e5", {"S": 1e5, "I": "I0", "R": 0}
    if aged:
        parameters["C"] = mk.ContactMatrix(0.08 + 0.4 * np.eye(8), 3650 * np.arange(8))
        force, initial = "contact(C, I + kappa*A, S + E + I + A + R)", {"S": 1e5 / 29200, "I": "I0/29200", "R": 0}
    flows = [mk.Infection("S", "E", f"beta*{force}"), mk.Transition("R", "S", "omega")]
    flows += [mk.Transition("E", "I", "p*sigma"), mk.Transition("E", "A", "(1 - p)*sigma")]
    flows += [mk.Transition(x, "R", "gamma") for x in "IA"]
    model = mk.Model({"a": 29200} if aged else {}, [x + "(a)" * aged for x in "SEIAR"], list("EIA"), parameters, flows)
    cases = np.round(0.5 * np.diff(mk.simulate(model, np.append(0, WEEKS), initial).cumulative_incidence))
    data = mk.Observed("rho*cumulative_incidence", WEEKS, cases, "poisson", increments=True)
    return mk.Likelihood(model, data, EIGHT, initial, 0, rtol=rtol)


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("name", ["mckendrick", "six solves"])
def test_gradient(race, name, aged):
    likelihood, tight = eight_parameters(aged), eight_parameters(aged, 1e-9)
    x, row = np.array(list(EIGHT.values()), float), "gradient" + " with ages" * aged
    if name == "mckendrick":
        run, exact = lambda: likelihood.gradient(x), slopes(lambda share: tight(share * x), np.ones(8), 1e-4) / x
    else:
        run, exact = lambda: np.array([likelihood(x) for _ in range(6)]), tight(x)
    race(row, name, run, 1, lambda result: np.abs(result / exact - 1).max(), 1e-4, rounds=10 if aged else 200)
