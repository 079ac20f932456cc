"""The order of each method, and the work that the benchmark problems take."""

import math

import numpy as np
import pytest
from random_models import random_case
from scipy.integrate import quad

import mckendrick as mk
from mckendrick.lowering.batch import Batch
from mckendrick.lowering.form import size_of
from mckendrick.trajectory.cohorts.layout import Layout
from mckendrick.trajectory.cohorts.marching import Run
from mckendrick.trajectory.cohorts.schemes import Scheme
from mckendrick.trajectory.extrapolation import Tableau, weights
from mckendrick.trajectory.follow import starting_state
from mckendrick.trajectory.plan import trajectory_plan

TIMES = np.arange(0.0, 9, 2)
SEI = mk.models.sei(max_age=40, beta2="where(a < 6, 0.2, 0.1*exp(-a/25))", delta=2)


def on_levels(model, name, initial, ratio, levels, strides=None):
    """The total `name` on meshes whose coarsest has cohorts half a year wide."""
    batch = Batch(model)
    plan = trajectory_plan(batch.equations, (size_of(batch.equations, name),))
    start = starting_state(batch, initial, TIMES)
    layout = Layout(TIMES, np.empty(0), [np.array([6.0])], [40.0], math.inf, 2.0)
    run = Run(plan, batch, start.totals, start.groups[0][1], 1e-12)
    scheme = Scheme(0.5 / ratio, (ratio,), (40.0,), True, True)
    return {level: run.level(layout, scheme, level, np.zeros(1, int), strides)[0, 0] for level in levels}


def extrapolated(results, levels):
    return sum(weight * results[level] for weight, level in zip(weights(levels), levels, strict=True))


def order(results, levels, exact):
    coarse, fine = (np.abs(extrapolated(results, [k * factor for k in levels]) - exact).max() for factor in (1, 2))
    return math.log2(coarse / fine)


@pytest.fixture(scope="module")
def outbreak():
    results = on_levels(SEI, "I", {"I": 0.01}, 1, [2, 4, 6, 8, 12, 16, 24])
    return results, extrapolated(results, [6, 8, 12, 16, 24])


@pytest.mark.parametrize(("levels", "expected"), [([4], 2), ([2, 4], 4), ([2, 4, 6], 6)])
def test_each_extrapolation_gains_two_orders(outbreak, levels, expected):
    assert order(outbreak[0], levels, outbreak[1]) == pytest.approx(expected, abs=0.15)


def test_steps_of_several_lengths_keep_the_second_order_and_the_limit(outbreak):
    strides = np.array([[1, 1, 2, 4, 4, 1, 2, 2, 4, 4, 4, 4, 2, 1, 4, 4, 1]], np.intc)
    results = on_levels(SEI, "I", {"I": 0.01}, 4, [2, 4, 8], strides)
    assert order(results, [4], outbreak[1]) == pytest.approx(2, abs=0.1)
    assert np.abs(extrapolated(results, [2, 4, 8]) - outbreak[1]).max() < 1e-6 * outbreak[1].max()


def test_the_limit_is_the_exact_solution():
    flows = [mk.Inflow("N", "1 + t"), mk.Outflow("N", "0.1*a")]
    results = on_levels(mk.Model(ages={"a": 40}, compartments=["N(a)"], flows=flows), "N", {"N": 0}, 1, [1, 2, 4])
    exact = [quad(lambda a, t: (1 + t - a) * math.exp(-0.05 * a * a), 0, t, (t,))[0] for t in TIMES]
    assert order(results, [1, 2], exact) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_the_estimate_covers_an_error_that_extrapolation_does_not_remove(power):
    tableau = Tableau(np.zeros(1), True, np.zeros(1))
    for level in (1, 2, 3, 4, 5, 6, 8, 10, 12):
        values, estimate, _ = tableau.add(level, np.full((1, 1, 1), 1 + 0.1 / level**2 + 1e-5 / level**power))
        assert abs(values.item() - 1) <= estimate.item() + 1e-14


@pytest.mark.parametrize(("b", "most"), [(0.03, 0.75e6), (0.15, 1.5e6)])
def test_the_cohort_updates_for_a_century_of_sei(b, most):
    model = mk.models.sei(max_age=100, beta2=f"{b}*(0.2 + exp(-a/25))")
    assert mk.simulate(model, range(101), {"I": 0.01}).work < most


def test_the_steps_for_two_centuries_of_varicella():
    assert mk.simulate(mk.models.varicella(), range(0, 201, 10), {"I": 1}).work < 160


def test_a_clock_of_days_does_not_narrow_the_cohorts_of_a_clock_of_decades():
    flows = [
        mk.Inflow("S", 1 / 80),
        mk.Infection("S", "I", "where(a < 18, 60, 30)*integral(where(b < 5/365, 0, 1)*I)"),
        mk.Outflow("I", "where(b < 12/365, 0, 52)"),
    ]
    model = mk.Model(ages={"a": 80, "b": 0.2}, compartments=["S(a)", "I(b)"], infected=["I"], flows=flows)
    assert mk.simulate(model, range(5), {"I": 1e-3}, rtol=1e-4).work < 3e7


@pytest.mark.parametrize(
    ("case", "rtol"),
    [
        ((46, "stiff", "two clocks"), 1e-4),  # an outbreak shorter than a cohort is wide
        ((296, "stiff", "two clocks"), 1.5e-6),  # one depth of the extrapolation agrees with the level before
        ((388, "stiff", "one clock"), 1e-4),  # the error stays level while a jump lies just off the lattice
        ((355, "banded", "one clock"), 1e-6),  # or two jumps share a cohort
        ((671, "forced", "aged susceptibles"), 1e-6),  # one output time, at which three levels agree
    ],
)
def test_results_that_agree_by_chance_do_not_break_the_promise(case, rtol):
    loose, tight = (mk.simulate(*random_case(*case), rtol=x) for x in (rtol, rtol / 20))
    assert max(np.abs(x - tight[name]).max() / x.max() for name, x in loose.items()) < rtol
