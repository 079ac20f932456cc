"""A trajectory that cannot be computed ends in an error that says why."""

import math

import numpy as np
import pytest
from random_models import random_case
from scipy.integrate import simpson

import mckendrick as mk
from mckendrick import limits
from mckendrick.trajectory.cohorts.marching import Run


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


def flickering(clock, forcing):
    ages, names, initial = ({"a": 80}, ["N(a)"], "exp(-a)") if clock else ({}, ["N"], 1)
    flows = [mk.Inflow("N", 1), mk.Outflow("N", f"1 + {forcing}")]
    return mk.Model(ages=ages, compartments=names, flows=flows), {"N": initial}


def test_forcing_too_fast_for_any_mesh_is_refused_before_one_is_run(monkeypatch):
    monkeypatch.setattr(Run, "_run", lambda *_: pytest.fail("a mesh was run"))
    model, initial = flickering(True, "sin(1e4*t)")
    with pytest.raises(mk.SolverError, match="changes too fast for the length of the span"):
        mk.simulate(model, [0, 1e6], initial)


def test_a_hopeless_pace_is_refused_after_a_small_part_of_the_limit(monkeypatch):
    """The first 1,000 steps reach about t = 3, and the limit would reach 200."""
    monkeypatch.setattr(limits, "TIME_STEPS", 64_000)
    model, initial = flickering(False, "sin(1e3*t)")
    with pytest.raises(mk.SolverError, match=r"pace that it keeps up to t = \d\.\d*, the solution needs more"):
        mk.simulate(model, [0, 1e6], initial)


def test_a_slow_pace_that_ends_at_a_jump_is_followed(monkeypatch):
    monkeypatch.setattr(limits, "TIME_STEPS", 64_000)
    model, initial = flickering(False, "where(t < 10, sin(1e3*t), 0)")
    found = mk.simulate(model, [0, 10, 1e4], initial)["N"]
    ages = np.linspace(0, 10, 400_001)
    survival = np.exp(-ages + (np.cos(1e4) - np.cos(1e3 * (10 - ages))) / 1e3)
    assert found == pytest.approx([1, survival[-1] + simpson(survival, x=ages), 1], rel=1e-6)


def test_refinement_stops_before_the_limit_when_the_error_stalls(monkeypatch):
    """Nobody is born, so the first band empties, and the share of it that is infected is then 0/0."""
    monkeypatch.setattr(limits, "COHORT_STEPS", 1e8)
    with pytest.raises(mk.SolverError, match="falls too slowly"):
        mk.simulate(*random_case(386, "banded", "one clock", closed=True), rtol=1e-9)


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
