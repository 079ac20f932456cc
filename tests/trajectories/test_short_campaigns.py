"""Campaigns so short that the rounding of time matters, in models without a clock."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mckendrick as mk


def survivors(rate, times=(0, 96)):
    return mk.simulate(mk.Model(compartments=["S"], flows=[mk.Outflow("S", rate)]), times, {"S": 1})["S"][-1]


def test_very_short_campaigns_between_outbreaks_keep_the_promise():
    def follow(times, start, vaccination):
        def rates(t, y):
            return [0.02 - (0.02 + vaccination) * y[0] - 1800 * y[0] * np.exp(y[1]), 1800 * y[0] - 100.02]

        return solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-15).y

    width, state = 1e-6, [0.0556, math.log(1.9e-4)]
    logarithms = [state[1]]
    for _ in range(25):
        between = follow(np.append(np.arange(200) / 100, 2 - width), state, 0)
        state = follow([0, width], between[:, -1], math.log(2) / width)[:, -1]
        logarithms += [*between[1, 1:-1], state[1]]
    campaigns = "+".join(mk.campaign(2 * k - width, 2 * k, coverage=0.5) for k in range(1, 26))
    flows = [mk.Inflow("S", 0.02), mk.Outflow("S", f"0.02 + {campaigns}"), mk.Infection("S", "I", "1800*I")]
    model = mk.Model(compartments=["S", "I"], infected=["I"], flows=[*flows, mk.Outflow("I", 100.02)])
    found, exact = mk.simulate(model, np.arange(5001) / 100, {"S": 0.0556, "I": 1.9e-4})["I"], np.exp(logarithms)
    assert found == pytest.approx(exact, abs=1e-6 * exact.max())


@pytest.mark.parametrize("width", [1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("switch", ["", "*(S > 0.1)"])
def test_a_campaign_reaches_its_coverage_however_few_roundings_it_lasts(width, switch):
    assert survivors(mk.campaign(48, 48 + width, coverage=0.5) + switch) == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize(
    ("rate", "times"),
    [
        (mk.campaign(48, 48 + 1e-13, coverage=0.5), [0, 96]),
        ("1e9*(abs(t - 48) < 1e-9)", [0, 96]),
        ("1e9*S*(t >= 48)*(t - 48 < 1e-9)", [0, 96]),
        (mk.campaign(48, 48 + 1e-9, coverage=0.5), [0, 48 + 1e-13, 96]),
    ],
    ids=["ends that share a stop", "ends between two numbers", "ends in two factors", "an output beside an end"],
)
def test_a_campaign_whose_ends_cannot_be_placed_is_refused(rate, times):
    with pytest.raises(mk.SolverError, match="so briefly that the rounding of t"):
        survivors(rate, times)


def test_jumps_and_outputs_that_differ_only_by_rounding_do_no_harm():
    rate = "(t < 0.3) + 2*(t >= 0.1 + 0.2) + (365*t > 100)"
    assert survivors(rate, np.arange(11) * 0.1) == pytest.approx(math.exp(-1.7 - 265 / 365), rel=1e-6)
