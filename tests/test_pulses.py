"""Narrow pulses that samples or long steps would pass over, against their integrals in closed form."""

import math

import numpy as np
import pytest
from scipy.special import i0e

import mckendrick as mk

# Each is a function of X whose integral from 0 to SPAN is 1, whatever its place P.
SPAN, PLACES = 20, np.array([3.137, 7.905, 14.42])
PULSES = {
    "a product for a square": "exp(-pi*(X - P)*(X - P)/0.02**2)/0.02",
    "a bump in the square root": "exp(-pi*((sqrt(X) - sqrt(P))/0.005)**2)/(0.01*sqrt(P))",
    "a gamma density": f"exp(40000*(log(X/P) - X/P + 1))/(P*{math.sqrt(2 * math.pi / 40000) * (1 + 1 / 480000)})",
    "sharp seasons": f"exp(-20000*sin(pi*(X - P)/5)**2)/{SPAN * i0e(10000)}",
    "a power of a wave": f"(((sin(pi*(X - P)/10)**4)**4)**4)**4/{SPAN * math.comb(256, 128) / 2**256}",
    "sharp seasons that begin late": f"(X > 10)*exp(-20000*sin(pi*(X - P)/5)**2)/{10 * i0e(10000)}",
}
each_pulse = pytest.mark.parametrize("pulse", PULSES.values(), ids=PULSES)


def infectious_by_age(rate, end):
    """R0 is the integral of the rate over the clock."""
    flows = [mk.Inflow("S", 1), mk.Infection("S", "I", f"I*{rate}"), mk.Outflow("I", 1)]
    return mk.Model(ages={"a": end}, compartments=["S(a)", "I"], infected=["I"], parameters={"P": 1}, flows=flows)


@each_pulse
@pytest.mark.parametrize("times", [2, 41])
def test_in_time_without_a_clock(pulse, times):
    model = mk.Model(compartments=["N"], parameters={"P": 1}, flows=[mk.Outflow("N", pulse.replace("X", "t"))])
    result = mk.sweep(model, {"P": PLACES}, ["final.N"], t=np.linspace(1e-12, SPAN, times), initial={"N": 1})
    assert result["final.N"] == pytest.approx(1 / math.e, abs=1e-6)


@each_pulse
def test_in_time_with_a_clock(pulse):
    flows = [mk.Outflow("N", pulse.replace("X", "t"))]
    model = mk.Model(ages={"a": 80}, compartments=["N(a)"], parameters={"P": 7.905}, flows=flows)
    solution = mk.simulate(model, [1e-12, SPAN], {"N": "(a < 40)/40"}, rtol=1e-4)
    assert solution["N"][-1] == pytest.approx(1 / math.e, abs=1e-4)


@each_pulse
def test_in_age(pulse):
    result = mk.sweep(infectious_by_age(pulse.replace("X", "a"), SPAN), {"P": PLACES}, ["r0"])
    assert result["r0"] == pytest.approx(1, rel=1e-8)


def test_a_brief_gamma_density_written_as_a_product():
    model = infectious_by_age(f"P*(P*a)**30*exp(-P*a)/{float(math.factorial(30))}", 100)
    assert mk.sweep(model, {"P": np.geomspace(3, 1e5, 40)}, ["r0"])["r0"] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("span", [4000, 4096])
def test_a_window_that_recurs_at_the_spacing_of_even_samples(span):
    model = mk.Model(compartments=["N"], flows=[mk.Inflow("N", "sin(2*pi*t) > 0.999")])
    exact = 1 + span * math.acos(0.999) / math.pi
    assert mk.simulate(model, [0, span], {"N": 1})["N"][-1] == pytest.approx(exact, rel=1e-6)


def test_gentle_seasons_are_not_counted_as_pulses():
    model = mk.Model(compartments=["N"], flows=[mk.Inflow("N", "sin(pi*t)**2")])
    assert mk.simulate(model, [0, 60_000], {"N": 1})["N"][-1] == pytest.approx(30_001, rel=1e-6)
