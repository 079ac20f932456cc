"""A wrong definition is refused with a message that says where, what, and what to do."""

import math

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Bands, ContactMatrix, Infection, Inflow, Model, Outflow, Transition


def build(rate="beta*I", parameters=(), flows=(), **changes):
    arguments = {
        "ages": {"a": math.inf, "b": 20},
        "compartments": ["S(a)", "E(b)", "I"],
        "infected": ["E", "I"],
        "parameters": {"beta": 0.1, "gamma": 2, "C": ContactMatrix([[1]], [0]), **dict(parameters)},
        "flows": [Inflow("S", 1), Infection("S", "E", rate), Transition("E", "I", 1), Outflow("I", "gamma"), *flows],
    }
    return Model(**arguments | changes)


def refusal(call, *arguments, **keywords):
    with pytest.raises(mk.ModelError) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


def test_an_unknown_name_is_underlined_and_the_nearest_offered():
    assert refusal(build, "I*bta") == "flow S -> E: unknown name 'bta'\n    I*bta\n      ^^^\nDid you mean 'beta'?"


def test_the_underline_counts_characters_not_bytes():
    assert "\n    β*β*xyz\n        ^^^" in refusal(build, "β*β*xyz", {"β": 1})


def test_a_product_is_not_suggested_for_an_exponent_a_numbered_name_or_a_keyword():
    assert "product" not in refusal(build, "(1e-3*beta2 > 1) and (a < 15e3 or I")


def test_no_name_is_offered_when_none_is_near():
    assert "Did you mean" not in refusal(build, "zzzzz*I")


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("Beta*I", "Did you mean 'beta'?"),
        ("expp(a)*I", "Did you mean 'exp'?"),
        ("ceil(a)*I", "unknown function 'ceil'"),
        ("np.exp(a)*I", "Did you mean 'exp'?"),
        ("beta(a)*I", "Write beta without an argument."),
        ("exp*I", "exp is a function"),
        ("I^2", "Write ** instead."),
        ("I if a < 5 else 0", "Write where("),
        ("where(a > 1 & a < 5, I, 0)", "Write (a > 1) & (a < 5)."),
        ("where(a < 5, I)", "where takes 3 argument(s), not 2"),
        ("beta*(I", "cannot read the expression"),
        ("2beta", "cannot read the expression"),
        *((text, "Write * for a product.") for text in ("2 beta", "2(I + 1)", "(1 - beta)I", "1e-3beta")),
        ("beta(1 + I)", "write beta*(...)"),
        ("lambda*I", "lambda is reserved"),
        ("where(a = 1, I, 0)", "write == to compare"),
        ("a > 1 && a < 5", "with 'and' or 'or'"),
        ("e**I", "write exp(...)"),
        ("0,5", "Write a decimal point"),
        ("", "cannot read the expression"),
        ("beta*I # + 1", "'#' is not part"),
        ("1e999*I", "too large"),
        ("2j*I", "not part of the expression language"),
        ("b*I", "mixes the clocks a and b"),
        ("E", "mixes the clocks a and b"),
        ("integral(S*E)", "mixes the clocks a and b"),
        ("contact(C, E)", "mixes the clocks a and b"),
        ("beta*S", "Write integral(S)"),
        ("integral(I)", "needs a density"),
        ("C*I", "Write contact(C, ...)."),
        ("contact(beta, S)", "must name a ContactMatrix"),
        (math.nan, "is NaN"),
        (math.inf, "is infinite"),
        ("1/0", "is infinite"),
        ("log(a - 5)*I", "is NaN at age a = 0"),
        (-1, "is negative (-1)"),
        ("-beta*I", "is negative"),
        ("beta*(1 - a/50)*I", "is negative at age a = 50."),
        ("beta*(1 - a/20000)*I", "is negative at age"),
        ("exp(a) - 2", "is negative (-1) at age a = 0"),
        ("where(30.001 < a < 30.002, -1, 1)*I", "is negative at age a = 30.00"),
        ("integral((1 - b/15)*E)", "is negative"),
        ("integral(E) - 1e-3*I", "is negative"),
        (Bands([0, 700], [1, -0.5]), "is negative (-0.5) at age a = 700"),
        (lambda a: 5 - a, "is negative"),
        (lambda a: math.nan, "not finite at age"),
        (lambda a: None, "the function failed"),
        (lambda a, t: a, "the function failed at age 0: "),
        (lambda a: a + 1j, "the function failed"),
        (ContactMatrix([[1]], [0]), "must be a parameter"),
        (None, "must be a number, an expression"),
        (True, "not bool"),
        ([1, 2], "not list. Give values by age as Bands"),
    ],
)
def test_a_wrong_rate_names_its_flow(rate, words):
    message = refusal(build, rate)
    assert message.startswith("flow S -> E")
    assert words in message


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"beta": math.nan}, "parameter beta is NaN"),
        ({"beta": -math.inf}, "parameter beta is infinite"),
        ({"beta": 10**400}, "parameter beta is infinite"),
        ({"beta": np.ones(3)}, "parameter beta must be a number"),
        ({"beta": "2*gama"}, "parameter beta: unknown name 'gama'"),
        ({"beta": "x", "x": "y + 1", "y": "beta"}, "cycle: beta -> x -> y -> beta"),
        ({"beta": "2*beta"}, "cycle: beta -> beta"),
        ({"gamma": -2}, "outflow from I: the rate is negative (-2). It uses gamma."),
        ({"gamma": "a/10"}, "outflow from I: a varies with age"),
        ({"gamma": Bands([0], [1])}, "outflow from I: uses a function of age"),
        ({"I": 1}, "'I' is defined twice, as a compartment and as a parameter"),
        ({"a": 1}, "'a' is defined twice"),
        ({"t": 1}, "reserved"),
        ({"lambda": 1}, "reserved"),
        ({"my rate": 1}, "use letters, digits and underscores"),
        ({3: 1}, "3 cannot name a parameter"),
        ({"\N{MICRO SIGN}": 1}, "read it as '\N{GREEK SMALL LETTER MU}'"),
    ],
)
def test_a_wrong_parameter_is_named(parameters, words):
    assert words in refusal(build, parameters=parameters)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"infectd": ["I"]}, "'infectd'. Did you mean 'infected'?"),
        ({"infected": "I"}, "infected must be a list"),
        ({"infected": ["E", "i"]}, "Did you mean 'I'?"),
        ({"infected": ["E", "E"]}, "lists E twice"),
        ({"infected": ["I"]}, "flow S -> E: an Infection must end in an infected compartment"),
        ({"compartments": []}, "at least one compartment"),
        ({"compartments": ["S(age)"]}, "compartment S(age): unknown clock 'age'"),
        ({"compartments": ["S(a, b)"]}, "cannot read the compartment"),
        ({"compartments": ["S(a)", "S"]}, "'S' is defined twice"),
        ({"ages": ["a"]}, "ages must map names"),
        *(({"ages": {"a": end, "b": 1}}, "upper end of clock a") for end in (0, -1, math.nan, None, "top", "C")),
        ({"flows": [("S", "I", 1)]}, "a flow must be an Inflow"),
        ({"flows": [Outflow("s", 1)]}, "outflow from s: unknown compartment 's'. Did you mean 'S'?"),
        ({"flows": [Transition("I", "I", 1)]}, "flow I -> I: source and target are the same"),
        ({"flows": [Inflow("S", "exp(-a)")]}, "inflow to S: a varies with age"),
    ],
)
def test_a_wrong_structure_is_explained(changes, words):
    assert words in refusal(build, **changes)


@pytest.mark.parametrize("name", mk.models.__all__)
def test_a_misspelt_parameter_of_a_built_in_model_is_not_ignored(name):
    model = getattr(mk.models, name)()
    right = max(model.parameters, key=len)
    message = f"no expression uses the parameter '{right}x'. Did you mean '{right}'?"
    assert refusal(getattr(mk.models, name), **{right + "x": 1}) == message
    assert refusal(model.with_parameters, **{right + "x": 1}) == message


def test_a_change_of_numbers_is_checked_like_a_new_model():
    assert "flow S -> E: the rate is negative" in refusal(build().with_parameters, beta=-0.1)


def test_a_negative_weight_in_an_integral_is_refused():
    assert "It uses k, h" in refusal(mk.models.sveir, h="0.2 - a/400")


@pytest.mark.parametrize(
    ("table", "arguments", "words"),
    [
        (Bands, ([0, 10, 5], [1, 2, 3]), "must increase, but 5 follows 10"),
        (Bands, ([0, 5, 5], [1, 2, 3]), "must increase"),
        (Bands, ([1, 5], [1, 2]), "must be 0"),
        (Bands, ([0, 5, 100], [1, 2]), "leave out the last"),
        (Bands, ([0, 5], [1, math.nan]), "entry 1 is nan"),
        (Bands, ([0, 5], np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (Bands, ([0, 5], ["x", "y"]), "real numbers"),
        (Bands, ([], []), "list of numbers"),
        (Bands, ([0], 1), "list of numbers"),
        (ContactMatrix, ([[1, 2, 3], [4, 5, 6]], [0, 5]), "square, not of shape (2, 3)"),
        (ContactMatrix, ([1, 2], [0, 5]), "table of numbers"),
        (ContactMatrix, ([[1, 2], [3]], [0, 5]), "real numbers"),
        (ContactMatrix, (np.eye(3), [0, 5]), "2 edges for 3 bands"),
        (ContactMatrix, (np.eye(3), [0, 9, 5]), "must increase"),
        (ContactMatrix, ([[1, -2], [3, 4]], [0, 5]), "entry 0, 1 is -2"),
        (mk.Schedule, ([0, 1], [1]), "2 times for 1 values"),
        (mk.Schedule, ([0, 1], [1, 2], "lineer"), "Did you mean 'linear'?"),
    ],
)
def test_a_wrong_table_is_explained(table, arguments, words):
    assert words in refusal(table, *arguments)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flow": []}, "Did you mean 'flows'?"),
        ({"flows": [{"kind": "outflw"}]}, "flow 1: unknown kind 'outflw'. Did you mean 'outflow'?"),
        ({"flows": [{"kind": "outflow", "sorce": "N", "rate": 1}]}, "Did you mean 'source'?"),
        ({"flows": [{"kind": "transition", "source": "N"}]}, "needs target and rate"),
        ({"flows": ["N -> M"]}, "flow 1 must map"),
        ({"parameters": {"m": {"kind": "bands", "edges": [0, 0], "values": [1, 1]}}}, "parameter m: the edges"),
    ],
)
def test_wrong_plain_data_is_explained(changes, words):
    assert words in refusal(Model.from_dict, {"compartments": ["N"], **changes})


def test_a_forced_rate_is_checked_over_the_time_simulated():
    model = Model(compartments=["N"], flows=[Outflow("N", "1 - t/5")])
    assert mk.simulate(model, [0, 5], {"N": 1})["N"][-1] == pytest.approx(math.exp(-2.5), abs=1e-6)
    assert "outflow from N: the rate is negative" in refusal(mk.simulate, model, [0, 6], {"N": 1})


def test_definition_errors_are_value_errors_of_the_package():
    assert issubclass(mk.ModelError, ValueError)
    assert all(issubclass(x, mk.McKendrickError) for x in (mk.ModelError, mk.DataError, mk.SolverError))


@pytest.mark.parametrize(
    ("build", "meant"),
    [(lambda: mk.Outflow("S", rates=1), "rate"), (lambda: mk.Bands(edge=[0], values=[1]), "edges")],
)
def test_a_misspelt_keyword_of_a_flow_or_table_gets_a_suggestion(build, meant):
    with pytest.raises(mk.ModelError, match=f"Did you mean '{meant}'"):
        build()
