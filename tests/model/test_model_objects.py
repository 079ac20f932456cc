"""Models as values: printed, copied, stored and never changed."""

import copy
import json
import math
import pickle
import re

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition

BUILT_IN = [getattr(mk.models, name)() for name in mk.models.__all__]
TABULATED = Model(
    {"a": 60},
    ["S(a)", "I(a)"],
    ["I"],
    {"C": mk.ContactMatrix([[8, 3], [1, 6]], [0, 18]), "campaign": mk.Schedule([0, 1], [0, 1], "linear")},
    [Inflow("S", 1), Infection("S", "I", "contact(C, I, S + I)"), Outflow("I", mk.Bands([0, 5], [2, 3]))],
)
ROUTES = {
    "json": lambda model: Model.from_dict(json.loads(json.dumps(model.to_dict()))),
    "pickle": lambda model: pickle.loads(pickle.dumps(model)),
    "copy": copy.deepcopy,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("model", [*BUILT_IN, TABULATED])
def test_a_model_survives_the_round_trip(model, route):
    back = ROUTES[route](model)
    assert (back, hash(back), str(back)) == (model, hash(model), str(model))
    assert mk.r0(back) == mk.r0(model)


def test_a_model_with_a_named_function_can_be_pickled():
    model = mk.models.sei(beta1=np.tanh, max_age=50)
    assert mk.r0(ROUTES["pickle"](model)) == mk.r0(model)


def test_an_equilibrium_can_be_pickled():
    state = mk.endemic(mk.models.sei())
    before = state.density("S", [3, 30])
    back = pickle.loads(pickle.dumps(state))
    assert dict(back) == dict(state)
    assert (back.density("S", [3, 30]) == before).all()


def test_models_that_differ_are_unequal():
    assert mk.models.seis() == mk.models.seis(beta=0.004) != mk.models.seis(beta=0.005)
    assert TABULATED.with_parameters(C=TABULATED.parameters["C"].transpose()) != TABULATED


@pytest.mark.parametrize(
    ("owner", "name"), [(TABULATED, "flows"), (TABULATED.flows[0], "rate"), (TABULATED.parameters["C"], "values")]
)
def test_attributes_cannot_be_set_or_deleted(owner, name):
    with pytest.raises(AttributeError):
        setattr(owner, name, None)
    with pytest.raises(AttributeError):
        delattr(owner, name)


def test_contents_cannot_be_changed_in_place():
    for mapping in (TABULATED.parameters, TABULATED.ages):
        with pytest.raises(TypeError):
            mapping["a"] = 1
    with pytest.raises(ValueError, match="read-only"):
        TABULATED.parameters["C"].values[0, 0] = 1


def test_a_model_shares_nothing_with_its_arguments_or_its_offspring():
    values = np.array([0.5])
    parameters, flows = {"x": 2, "m": mk.Bands([0], values)}, [Inflow("N", "x"), Outflow("N", "m")]
    model = Model({"a": math.inf}, ["N(a)"], [], parameters, flows)
    values[0], parameters["x"], model.to_dict()["parameters"]["x"] = 9, 9, 9
    flows.clear()
    assert mk.disease_free(model.with_parameters(x=3))["N"] == pytest.approx(6)
    assert mk.disease_free(model)["N"] == pytest.approx(4)


SMALL = Model(
    {"a": "top"},
    ["S(a)", "I"],
    ["I"],
    {"beta_1": "2e-5*a**2/(1 + a)", "top": math.inf, "shift": "-(1 + top)"},
    [Inflow("S", 3), Infection("S", "I", "beta_1*I"), Transition("I", "S", "1 + I"), Outflow("S", 0.5)],
)


def test_printing_shows_the_equations():
    assert str(SMALL).splitlines() == [
        "(d/dt + d/da) S = -beta_1*I*S - 0.5*S",
        "    S(t, 0) = 3 + (1 + I)*I",
        "dI/dt = integral(beta_1*I*S) - (1 + I)*I",
        "where",
        "    0 <= a < inf",
        "    beta_1 = 2e-05*a**2/(1 + a)",
        "    top = inf",
        "    shift = -(1 + top)",
    ]


def test_printed_equations_give_the_right_hand_sides():
    flows = [Inflow("X", "-(1 - 4)"), Inflow("X", "Y > 1"), Transition("X", "Y", "Y - 1/X"), Outflow("Y", "-X + 9")]
    lines = str(Model(compartments=["X", "Y"], flows=flows)).splitlines()
    assert [eval(line.split(" = ")[1], {"X": 2, "Y": 5}) for line in lines] == [3 + 1 - 9, 9 - 35]


def test_latex_shows_the_equations():
    latex = SMALL._repr_latex_()
    assert r"(\partial_t + \partial_{{a}}) {S} &= -{\beta}_{1}\,{I}\,{S} - 0.5\,{S}" in latex
    assert r"\frac{d{I}}{dt} &= \textstyle\int \left[{\beta}_{1}\,{I}\,{S}\right] - \left(1 + {I}\right)\,{I}" in latex
    assert r"\frac{2 \times 10^{-5}\,{{a}}^{2}}{1 + {a}}" in latex
    assert r"{a} &\in [0, \infty)" in latex


@pytest.mark.parametrize("model", [*BUILT_IN, TABULATED, mk.models.sei(beta1=lambda a: 0 * a, beta2="_x", _x=1)])
def test_latex_is_balanced_and_has_a_row_for_everything(model):
    latex = model._repr_latex_()
    assert latex.count("{") == latex.count("}")
    assert latex.count(r"\left") == latex.count(r"\right")
    assert sorted(re.findall(r"\\begin\{(\w+)", latex)) == sorted(re.findall(r"\\end\{(\w+)", latex))
    assert latex.count("&=") == len(model.compartments) + "".join(model.compartments).count("(") + len(model.parameters)


def test_repr_is_one_line():
    assert repr(SMALL) == "<Model: S(a), I; 4 flows, 3 parameters>"
