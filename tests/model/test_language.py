"""What a definition means."""

import math

import numpy as np
import pytest

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def value_of(text, **parameters):
    """The value of `text` as the kernels compute it: the level at which it balances a loss of one per head."""
    model = Model(compartments=["N"], parameters=parameters, flows=[Inflow("N", text), Outflow("N", 1)])
    return mk.disease_free(model)["N"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x + y*2 - 1/y", 0.7 + 6 - 1 / 3),
        ("10 + -y**2", 1),
        ("2**y**x", 2**3**0.7),
        ("y**-2 + y**0 + y**4 + +x", 1 / 9 + 1 + 81 + 0.7),
        ("y/2/x", 1.5 / 0.7),
        ("exp(x) + log(y) + sqrt(y)", math.exp(0.7) + math.log(3) + math.sqrt(3)),
        ("sin(x) - cos(y) + tanh(x)*pi", math.sin(0.7) - math.cos(3) + math.tanh(0.7) * math.pi),
        ("abs(x - y)", 2.3),
        ("min(x, y) + 10*max(x, y)", 30.7),
        ("min(5, y, 4) + max(0, x, 0.1)", 3.7),
        ("(x < y) + 2*(x > y) + 4*(y <= 3) + 8*(y >= 4) + 16*(y == 3) + 32*(y != 3)", 21),
        ("where(0 < x < 1 < y, 5, 6)", 5),
        ("where(x > 1 or y > 1, 5, 6) + where(x > 1 and y > 1, 10, 20)", 25),
        ("((x > 0) | (y > 0)) + 2*((x > 0) & (y < 0))", 1),
        ("where(x > 1, log(x - 1), 2)", 2),
        ("  1e-3 +\n  1_000*x", 700.001),
    ],
)
def test_arithmetic_is_that_of_python(text, expected):
    assert value_of(text, x=0.7, y=3) == pytest.approx(expected, rel=1e-14)


def test_parameters_may_name_each_other_in_any_order():
    assert value_of("x", x="2*y", y="z + 1", z=4) == 10


def test_names_may_be_greek_or_those_of_python_functions():
    assert value_of("β*sum*e", **{"β": 2, "sum": 3, "e": 5}) == 30


@pytest.mark.parametrize("number", [2, 2.0, np.float32(2), np.int64(2), np.array(2.0)])
def test_any_real_scalar_is_a_number(number):
    assert value_of("x", x=number) == value_of(number) == 2


def test_a_person_keeps_their_age_on_a_shared_clock():
    model = Model({"a": 10}, ["X(a)", "Y(a)"], flows=[Inflow("X", 2), Transition("X", "Y", 0.3)])
    ages = np.array([0, 4, 9.5])
    assert mk.disease_free(model).density("Y", ages) == pytest.approx(2 - 2 * np.exp(-0.3 * ages), abs=1e-10)


def test_a_person_enters_another_clock_at_age_zero_and_leaves_at_its_end():
    flows = [Inflow("X", 2), Transition("X", "Y", 0.3), Transition("X", "Z", 0.1), Outflow("Z", 1)]
    state = mk.disease_free(Model({"a": 10, "b": 3}, ["X(a)", "Y(b)", "Z"], flows=flows))
    x = 5 * (1 - math.exp(-4))
    assert dict(state) == pytest.approx({"X": x, "Y": 0.9 * x, "Z": 0.1 * x}, rel=1e-10)
    assert state.density("Y", [0, 2.9, 3.1]) == pytest.approx([0.3 * x, 0.3 * x, 0], rel=1e-10)


@pytest.fixture(scope="module")
def uniform():
    """Two people of each age up to 10 on one clock, and three up to 4 on another."""
    parameters = {"C": mk.ContactMatrix([[1, 2], [30, 40]], [0, 4]), "w": mk.Bands([0, 1], [5, 1])}
    model = Model({"a": 10, "b": 4}, ["X(a)", "Y(b)"], [], parameters, [Inflow("X", 2), Inflow("Y", 3)])
    return mk.disease_free(model)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("integral(a*X) + integral(b*Y)", 124),
        ("integral(w*X) + 1000*integral(w*Y)", 24028),
        ("integral(X**2/(1 + X))", 40 / 3),
        ("integral(exp(-a*X))", (1 - math.exp(-20)) / 2),
        ("integral(X*integral(Y))", 240),
        ("integral((a - integral(a*X)/integral(X))**2*X)", 500 / 3),
        ("integral((a < 4)*contact(C, X))", 4 * (8 + 24)),
        ("integral((a > 4)*contact(C, X))", 6 * (240 + 480)),
        ("integral((a < 4)*contact(C, a*X, X))", 4 * (2 + 14)),
        ("integral((b < 4)*contact(C, Y, Y))", 4),
    ],
)
def test_integrals_and_contacts(uniform, text, expected):
    assert uniform.observe(text) == pytest.approx(expected, rel=1e-10)


def test_a_parameter_can_move_a_jump_and_the_end_of_a_clock():
    flows = [Inflow("S", 1), Infection("S", "I", "(a > start)*I"), Outflow("I", 1)]
    model = Model({"a": "end"}, ["S(a)", "I"], ["I"], {"start": 1, "end": 9}, flows)
    assert mk.r0(model.with_parameters(start=2.345, end=7)) == pytest.approx(4.655, rel=1e-12)
    assert mk.r0(model) == pytest.approx(8, rel=1e-12)


def test_a_band_holds_from_its_edge_to_the_next():
    assert mk.Bands([0, 5, 65], [1, 2, 3])([0, 4.999, 5, 65, 1e9]).tolist() == [1, 1, 2, 3, 3]


def test_life_expectancy_of_bands():
    expected = (1 - math.exp(-1)) / 0.1 + math.exp(-1) * (5 + 2)
    assert mk.Bands([0, 10, 15], [0.1, 0, 0.5]).life_expectancy == pytest.approx(expected)


def test_a_function_is_read_again_for_each_new_model():
    level = [0.02]

    def mortality(a):
        return level[0] + 0 * a

    first = mk.models.sei(m=mortality)
    level[0] = 0.04
    assert [mk.disease_free(x)["S"] for x in (first, mk.models.sei(m=mortality))] == pytest.approx([50, 25])


@pytest.mark.parametrize(
    "rate",
    [
        "a**2 - 0.6*a + 0.09",
        "exp(a)/(1 + exp(a))",
        "where(a > 3, sqrt(a - 3), 0)",
        "1 - integral(N)/100",
        "integral(N) - integral(exp(-a)*N)",
        "1 + cos(2*pi*a)",
        lambda a: math.exp(-((a - 5) ** 2)),
    ],
)
def test_a_rate_that_only_touches_zero_or_overflows_far_out_is_accepted(rate):
    assert Model({"a": math.inf}, ["N(a)"], flows=[Outflow("N", rate)]).flows[0].rate is rate
