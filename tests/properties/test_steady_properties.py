"""What holds for the thresholds and steady states of every model."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from properties.strategies import AUTONOMOUS, examples, recipes
from random_models import LAYOUTS, random_case

import mckendrick as mk


def with_r0(model, target):
    """R0 is proportional to beta in all of these models."""
    return model.with_parameters(beta=model.parameters["beta"] * target / mk.r0(model))


def summary(model, unit=1.0, size=1.0):
    state = mk.endemic(model) or mk.disease_free(model)
    return {"r0": mk.r0(model), "growth": mk.growth_rate(model) * unit} | {x: state[x] / size for x in state}


@examples(16)
@given(recipes(AUTONOMOUS), st.sampled_from([0.4, 0.98, 1.02, 4]))
def test_r0_the_growth_rate_and_the_stability_of_the_disease_free_state_agree(recipe, target):
    model = with_r0(random_case(*recipe).model, target)
    assert mk.r0(model) == pytest.approx(target, rel=1e-8)
    assert (mk.growth_rate(model) > 0) == (target > 1)
    assert mk.stability(model, mk.disease_free(model), roots=1).stable == (target < 1)
    assert target < 1 or mk.endemic(model).infected > 0


@examples(12)
@given(recipes(AUTONOMOUS, LAYOUTS[1:]))
def test_rates_that_ignore_age_give_the_steady_states_of_the_ode(recipe):
    aged, plain = (random_case(*recipe, flat=True, clocks=clocks).model for clocks in (True, False))
    assert summary(aged) == pytest.approx(summary(plain), rel=2e-8, abs=0)


@examples(16)
@given(recipes(AUTONOMOUS), st.sampled_from([1e-3, 12, 365.25, 3.15e7]), st.sampled_from([1e-6, 1, 1e9]))
def test_units_of_time_and_size_change_no_steady_state(recipe, unit, size):
    scaled = random_case(*recipe, unit=unit, size=size).model
    assert summary(scaled, unit, size) == pytest.approx(summary(random_case(*recipe).model), rel=2e-8, abs=0)


@examples(8)
@given(recipes(AUTONOMOUS))
def test_a_sweep_of_steady_states_equals_its_single_calls(recipe):
    model = random_case(*recipe).model
    betas = with_r0(model, 1).parameters["beta"] * np.array([0.5, 1.1, 6])
    outputs = ["r0", "growth_rate", "endemic.S", "endemic.I"]
    swept = mk.sweep(model, {"beta": betas}, outputs)
    for i, beta in enumerate(betas):
        single = summary(model.with_parameters(beta=beta))
        expected = [single[name] for name in ("r0", "growth", "S", "I")]
        assert [swept[name][i] for name in outputs] == pytest.approx(expected, rel=1e-10, abs=0)


@examples(25)
@given(recipes())
def test_a_definition_survives_plain_data_and_pickling(recipe):
    model = random_case(*recipe).model
    for back in (mk.Model.from_dict(json.loads(json.dumps(model.to_dict()))), pickle.loads(pickle.dumps(model))):
        assert (back, hash(back), str(back)) == (model, hash(model), str(model))
