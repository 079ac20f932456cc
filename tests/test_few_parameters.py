"""Arrays with one row or one column can be laid out in either order. No kernel may mind."""

import numpy as np
import pytest

import mckendrick as mk

START = {"S": 0.99, "I": 0.01}


def sis(count, clock=""):
    """With `count` numeric parameters."""
    parameters = {"b": 3 if count else "3", "g": 1 if count > 1 else "1"}
    flows = [mk.Infection("S", "I", "b*I"), mk.Transition("I", "S", "g"), mk.Inflow("S", 1), mk.Outflow("I", 1)]
    ages = {"a": np.inf} if clock else {}
    return mk.Model(ages, [f"S{clock}", "I"], ["I"], parameters, [*flows, mk.Outflow("S", 1)])


@pytest.mark.parametrize("count", [0, 1, 2])
@pytest.mark.parametrize("times", [[0, 1], range(5), np.arange(10.0)[::2]], ids=["two", "range", "strided"])
def test_derived_results_of_a_trajectory(count, times):
    solution = mk.simulate(sis(count), times, START)
    assert solution.incidence == pytest.approx(3 * solution["S"] * solution["I"], rel=1e-6)
    assert solution.observe("b*t") == pytest.approx(3 * solution.t)
    assert mk.force_of_infection(solution) == pytest.approx(3 * solution["I"], rel=1e-6)


@pytest.mark.parametrize("clock", ["", "(a)"])
@pytest.mark.parametrize("values", [[3.0], [3.0, 4.0, 6.0]])
def test_a_sweep_over_the_only_parameter(clock, values):
    outputs = ["r0", "endemic.I", "stable", "final.I"]
    result = mk.sweep(sis(1, clock), {"b": values}, outputs, t=[0, 30], initial={"I": 0.1}, rtol=1e-4)
    assert result["r0"] == pytest.approx(np.divide(values, 2))
    assert result["endemic.I"] == pytest.approx(1 - np.divide(2, values))
    assert result["final.I"] == pytest.approx(result["endemic.I"], rel=1e-4)


def test_a_sweep_that_watches_the_sign_of_a_rate():
    model = mk.Model(compartments=["N", "M"], parameters={"k": 2}, flows=[mk.Inflow("N", "N*(k - N)")])
    result = mk.sweep(model, {"k": [2, 3]}, ["final.N"], t=[0, 0.5, 1], initial={"N": 1, "M": 0})
    assert result["final.N"] == pytest.approx([k / (1 + (k - 1) * np.exp(-k)) for k in (2, 3)], rel=1e-6)
