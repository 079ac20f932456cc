"""Models and equilibria that commit 85da402 pickled still open and give what they gave then."""

import pickle
from pathlib import Path

import pytest

import mckendrick as mk

NAMES = ("sei", "seis", "sveir", "hiv", "varicella", "childhood")


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((Path(__file__).parent / "released" / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", NAMES)
def test_a_model(stored, name):
    model = stored[name]["model"]
    assert mk.r0(model) == pytest.approx(stored[name]["r0"], rel=1e-9)
    assert mk.Model.from_dict(model.to_dict()).to_dict() == model.to_dict()


@pytest.mark.parametrize("name", NAMES)
def test_an_equilibrium(stored, name):
    then, state = stored[name], stored[name]["state"]
    assert dict(state) == then["totals"]
    for compartment, values in then["densities"].items():
        assert state.density(compartment, [0.5, 7]) == pytest.approx(values, rel=1e-8)
    assert mk.stability(then["model"], state).stable == then["stable"]
    assert dict(mk.equilibrium(then["model"], state)) == pytest.approx(then["totals"], rel=1e-8)


def test_a_model_with_a_schedule_starts_from_an_equilibrium(stored):
    state = stored["childhood"]["state"]
    cases = mk.simulate(stored["forced"]["model"], [0, 2, 2.1], state)["I"]
    assert cases[1] == pytest.approx(state["I"], rel=1e-6) and cases[2] < state["I"] / 2
