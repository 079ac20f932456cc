"""Contact matrices add and scale, in Python and in expressions."""

import numpy as np
import pytest

import mckendrick as mk

HOME = mk.ContactMatrix([[2, 3], [1, 2]], [0, 18])
SCHOOL = mk.ContactMatrix([[7, 1], [0.3, 0]], [0, 18])


def model(force, **parameters):
    flows = [mk.Inflow("S", 1), mk.Infection("S", "I", force), mk.Outflow("I", 4)]
    return mk.Model({"a": 60}, ["S(a)", "I(a)"], ["I"], {"home": HOME, "school": SCHOOL} | parameters, flows)


def test_arithmetic():
    assert (np.float64(2) * HOME + SCHOOL / 2).values.tolist() == [[7.5, 6.5], [2.15, 4]]
    assert sum([HOME, HOME]) == HOME * 2
    with pytest.raises(mk.ModelError, match="different bands"):
        HOME + mk.ContactMatrix(HOME.values, [0, 20])
    with pytest.raises(mk.ModelError, match="negative"):
        -1 * HOME


def test_a_weight_in_an_expression_can_be_swept():
    weights = [0, 0.3, 1]
    expected = [mk.r0(model("contact(C, I, S + I)", C=(HOME + x * SCHOOL) / 2)) for x in weights]
    found = mk.sweep(model("contact(C/2, I, S + I)", C="home + school*open", open=1), {"open": weights}, ["r0"])
    assert found["r0"] == pytest.approx(expected, rel=1e-8)


def test_weights_that_depend_on_time():
    times, start = np.linspace(0, 2, 5), {"I": 1e-3}
    both = mk.simulate(model("contact(home + school*(t < 1), I, S + I)"), times, start)["I"]
    apart = mk.simulate(model("contact(where(t < 1, 1, 0)*C + home*(t >= 1), I, S + I)", C=HOME + SCHOOL), times, start)
    assert both == pytest.approx(apart["I"], abs=2e-6 * both.max())
    before = mk.simulate(model("contact(C, I, S + I)", C=HOME + SCHOOL), times[:3], start)["I"]
    assert both[:3] == pytest.approx(before, abs=2e-6 * both.max())


def test_matrices_on_different_bands_add_in_an_expression():
    finer = mk.ContactMatrix([[2, 2, 3], [2, 2, 3], [1, 1, 2]], [0, 5, 18])
    expected = mk.r0(model("contact(C, I)", C=HOME + SCHOOL))
    assert mk.r0(model("contact(C + school, I)", C=finer)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("matrix", ["home - school", "home*school", "home + 1", "1/home", "exp(home)", "-home"])
def test_other_arithmetic_is_refused(matrix):
    with pytest.raises(mk.ModelError, match="home is a contact matrix"):
        model(f"contact({matrix}, I)")
