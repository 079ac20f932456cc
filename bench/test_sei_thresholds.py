"""Row 4: R0 and the endemic state of SEI, in a sweep and in single calls."""

import numpy as np
import pytest
from peers import sei_steady

import mckendrick as mk

VALUES = np.linspace(0.01, 0.2, 10_000)
SOME = slice(None, None, 50)  # the peer works point by point, so a sample gives its rate
MODEL = mk.models.sei(**sei_steady.MODEL)


@pytest.fixture(scope="module")
def error():
    exact = sei_steady.thresholds(VALUES[SOME], 1e-13)
    return lambda result: np.max(np.abs(result - exact) / np.where(exact > 0, exact, 1))


def test_ours(race, error):
    def run():
        result = mk.sweep(MODEL, {"b": VALUES}, ["r0", "endemic.I"])
        return np.array([result["r0"], result["endemic.I"]])[:, SOME]

    race("4", "mckendrick", run, len(VALUES), error, 1e-8)


def test_scipy(race, error):
    race("4", "quad and brentq", lambda: sei_steady.thresholds(VALUES[SOME]), len(VALUES[SOME]), error, 1e-8, rounds=3)


@pytest.mark.parametrize("contender", ["mckendrick", "quad and brentq"])
@pytest.mark.parametrize(("call", "place"), [("r0", 0), ("endemic", 1)])
def test_single_call(race, contender, call, place):
    exact = sei_steady.thresholds([0.1], 1e-13)[place, 0]
    ours = (lambda: mk.r0(MODEL), lambda: mk.endemic(MODEL)["I"])[place]
    run = ours if contender == "mckendrick" else lambda: sei_steady.thresholds([0.1])[place, 0]
    race(f"single {call}", contender, run, 1, lambda result: abs(result / exact - 1), 1e-8, rounds=100)
