"""A trajectory that cannot be computed ends in an error that says why."""

import math

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import limits


def explosive(clock):
    births = "k*integral(N)**2" if clock else "k*N**2"
    ages, names = ({"a": math.inf}, ["N(a)"]) if clock else ({}, ["N"])
    model = mk.Model(ages=ages, compartments=names, parameters={"k": 1}, flows=[mk.Inflow("N", births)])
    return model, {"N": "exp(-a)" if clock else 1}


@pytest.mark.parametrize("clock", [False, True])
def test_a_blow_up_is_reported_with_its_time(clock):
    model, initial = explosive(clock)
    with pytest.raises(mk.SolverError, match=r"blows up.* near t = (1\b|0\.99)"):
        mk.simulate(model, [0, 2], initial)


@pytest.mark.parametrize("clock", [False, True])
def test_a_blow_up_spares_the_other_points_of_a_sweep(clock):
    model, initial = explosive(clock)
    with pytest.warns(mk.McKendrickWarning, match="blows up"):
        result = mk.sweep(model, {"k": [0.1, 1, 0.25]}, ["final.N"], t=[0, 2], initial=initial)
    assert result["final.N"] == pytest.approx([1.25, np.nan, 2], rel=1e-6, nan_ok=True)


def test_chaos_puts_the_tolerance_out_of_reach():
    flows = [
        mk.Inflow("S", 0.02),
        mk.Infection("S", "E", "1800*(1 + 0.28*cos(2*pi*t))*I"),
        mk.Transition("E", "I", 35.84),
        mk.Outflow("I", 100),
        *(mk.Outflow(name, 0.02) for name in "SEI"),
    ]
    model = mk.Model(compartments=["S", "E", "I"], infected=["E", "I"], flows=flows)
    with pytest.raises(mk.SolverError, match="could not reach rtol=1e-06"):
        mk.simulate(model, np.arange(151), {"S": 0.06, "E": 1e-3, "I": 1e-3})


def test_a_mesh_past_the_limit_on_work_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "COHORT_STEPS", 3e6)
    with pytest.raises(mk.SolverError, match=r"could not reach rtol=1e-10.*loosen rtol"):
        mk.simulate(mk.models.sei(max_age=100), np.arange(101), {"I": 0.01}, rtol=1e-10)


def test_a_rate_that_the_state_turns_negative_is_named():
    model = mk.Model(compartments=["X", "Y"], flows=[mk.Inflow("X", 1), mk.Outflow("Y", "3 - X")])
    with pytest.raises(mk.ModelError, match="negative at t = 4"):
        mk.simulate(model, range(6), {"X": 0, "Y": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": [0]}, "at least one later time"),
        ({"t": [0, 2, 1]}, "must increase"),
        ({"t": [0, np.inf]}, "must be finite"),
        ({"rtol": 1e-15}, "rtol must be at least"),
        ({"initial": {"J": 1}}, "unknown compartment"),
        ({"initial": {"I": -1}}, "not negative"),
        ({"initial": {"S": 1}}, "must fall to zero"),
        ({"initial": {"S": "(5 - a)*exp(-a)"}}, "negative at some age"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(mk.ModelError, match=message):
        mk.simulate(mk.models.sei(), **{"t": [0, 1], "initial": {"I": 1}} | arguments)
