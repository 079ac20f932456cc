"""What holds for the trajectories of every model."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from properties.strategies import AUTONOMOUS, examples, recipes
from random_models import LAYOUTS, random_case
from unclipped import unclipped_totals

import mckendrick as mk

RTOL = 1e-4


def totals(model, t, initial):
    solution = mk.simulate(model, t, initial, rtol=RTOL)
    return np.array([solution[name.partition("(")[0]] for name in model.compartments])


def assert_within_promise(first, second):
    """Each of two solutions may be off by RTOL times its peak."""
    assert (np.abs(first - second).max(axis=-1) <= 2 * RTOL * first.max(axis=-1)).all()


@examples(15)
@given(recipes(layouts=LAYOUTS[:1]))
def test_totals_without_a_clock_are_not_negative_before_they_are_clipped(recipe):
    assert (unclipped_totals(*random_case(*recipe), RTOL) >= 0).all()


@examples(8)
@given(recipes(layouts=LAYOUTS[1:]))
def test_totals_with_a_clock_are_not_negative_beyond_the_tolerance_before_they_are_clipped(recipe):
    sizes = unclipped_totals(*random_case(*recipe), RTOL)
    assert (sizes.min(axis=1) >= -RTOL * sizes.max(axis=1)).all()


@examples(12)
@given(recipes())
def test_people_are_conserved_without_births_and_deaths(recipe):
    sizes = totals(*random_case(*recipe, closed=True))
    assert np.ptp(sizes.sum(axis=0)) <= RTOL * sizes.max(axis=1).sum()


@examples(12)
@given(recipes(AUTONOMOUS))
def test_a_start_at_an_equilibrium_stays_there(recipe):
    model = random_case(*recipe).model
    state = mk.endemic(model) or mk.disease_free(model)
    sizes, expected = totals(model, np.linspace(0, 3, 7), state), np.array(list(state.values()))[:, None]
    assert (np.abs(sizes - expected) <= RTOL * expected).all()


@examples(10)
@given(recipes(layouts=LAYOUTS[1:]))
def test_rates_that_ignore_age_give_the_trajectory_of_the_ode(recipe):
    assert_within_promise(*(totals(*random_case(*recipe, flat=True, clocks=clocks)) for clocks in (False, True)))


@examples(10)
@given(recipes(), st.sampled_from([1e-3, 12, 365.25]), st.sampled_from([1e-6, 1e9]))
def test_units_of_time_and_size_change_no_trajectory(recipe, unit, size):
    assert_within_promise(totals(*random_case(*recipe)), totals(*random_case(*recipe, unit=unit, size=size)) / size)


@examples(6)
@given(recipes())
def test_a_sweep_of_trajectories_equals_its_single_calls(recipe):
    model, t, initial = random_case(*recipe)
    betas = model.parameters["beta"] * np.array([0.6, 1.2])
    swept = mk.sweep(model, {"beta": betas}, ["I"], t=t, initial=initial, rtol=RTOL)["I"]
    singles = [mk.simulate(model.with_parameters(beta=beta), t, initial, rtol=RTOL)["I"] for beta in betas]
    assert_within_promise(swept, np.array(singles))
