"""Models with more than one endemic state, or one that no branch from the disease-free state reaches."""

from math import exp, inf, sqrt

import numpy as np
import pytest
from steady.oracles import close, root

import mckendrick as mk
from mckendrick import Infection, Inflow, Model, Outflow, Transition


def sis(force, recovery=0.9, size=1.0, aged=False):
    """S + I is `size` in every steady state. `force` and `recovery` are written in the share infected, i."""
    flows = [Inflow("S", 0.1 * size), Infection("S", "I", force), Transition("I", "S", recovery)]
    flows += [Outflow("S", 0.1), Outflow("I", 0.1)]
    if aged:
        return Model({"a": inf}, ["S(a)", "I(a)"], ["I"], {"i": f"integral(I)/{size}"}, flows)
    return Model(None, ["S", "I"], ["I"], {"i": f"I/{size}"}, flows)


def shares(model, size=1.0):
    return [state["I"] / size for state in mk.equilibria(model)]


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("size", [1e-6, 1e9])
@pytest.mark.parametrize("beta", [0.5, 0.6399, 0.64001, 0.65, 0.8, 0.9999, 1.0, 1.0001, 1.5])
def test_backward_bifurcation_has_both_endemic_states(beta, size, aged):
    model = sis(f"{beta}*i*(1 + 4*i)", size=size, aged=aged)
    square = 25 - 16 / beta  # beta*(1 + 4i)*(1 - i) = 1
    expected = [i for i in ((3 - sqrt(square)) / 8, (3 + sqrt(square)) / 8) if i > 0] if square > 0 else []
    assert mk.r0(model) == close(beta)
    assert shares(model, size) == close([0, *expected])
    found = mk.endemic(model)
    assert ([found["I"] / size] if found else []) == close(expected[-1:])


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("beta", [4.01, 6, 1e3])
def test_incidence_of_second_order_is_endemic_although_r0_is_zero(beta, aged):
    model = sis(f"{beta}*i**2", aged=aged)
    half = sqrt(0.25 - 1 / beta)
    assert mk.r0(model) == 0
    assert shares(model) == close([0, 0.5 - half, 0.5 + half])
    assert mk.endemic(model)["I"] == close(0.5 + half)


@pytest.mark.parametrize("aged", [False, True])
def test_incidence_of_order_below_one_has_an_endemic_state_but_no_r0(aged):
    model = sis("0.5*sqrt(i)", aged=aged)
    with pytest.raises(mk.ModelError, match="no finite derivative"):
        mk.r0(model)
    assert mk.disease_free(model)["S"] == close(1)
    assert mk.endemic(model)["I"] == close((sqrt(2) - 1) ** 2)


@pytest.mark.parametrize("capacity", [0.1, 1e-4, 1e-10])
def test_a_treatment_capacity_makes_a_kink_and_two_states(capacity):
    model = sis("2*i", f"0.9 + 1.1/max(1, i/{capacity})")
    half = sqrt(1 - 8.8 * capacity) / 4  # 2i(1 - i) = i + 1.1*capacity
    assert mk.r0(model) == close(2 / 2.1)
    assert shares(model) == close([0, 0.55 * capacity / (0.25 + half), 0.25 + half])
    assert mk.endemic(model)["I"] == close(0.25 + half)


@pytest.mark.parametrize("step", [0.003, 0.2])
def test_the_most_infected_state_lies_beyond_a_sharp_switch(step):
    model = sis(f"i*where(i < {step}, 1.001, 5)")
    assert shares(model) == close([0, 1 - 1 / 1.001, 0.8])
    assert mk.endemic(model)["I"] == close(0.8)


def test_three_endemic_states():
    def excess(i):
        return (1.02 + 3 * i**4 / (0.3**4 + i**4)) * (1 - i) - 1

    model = sis("i*(1.02 + 3*i**4/(0.3**4 + i**4))")
    expected = [root(excess, *ends) for ends in ((0, 0.08), (0.08, 0.4), (0.4, 1))]
    assert shares(model) == close([0, *expected])
    assert mk.endemic(model)["I"] == close(expected[-1])


def test_an_imperfect_vaccine_bends_the_branch_backwards():
    flows = [Inflow("S", 0.01), Transition("S", "V", 0.5), Transition("V", "S", 0.02), Transition("I", "S", 1)]
    flows += [Infection("S", "I", "6*I"), Infection("V", "I", "0.6*I"), *(Outflow(x, 0.01) for x in "SVI")]
    model = Model(None, list("SVI"), ["I"], {}, flows)

    def excess(i):
        ratio = 0.5 / (0.03 + 0.6 * i)
        return (1 - i) * (6 + 0.6 * ratio) / (1 + ratio) - 1.01

    assert mk.r0(model) == close(1 + excess(0) / 1.01)
    assert shares(model) == close([0, root(excess, 0, 0.2), root(excess, 0.2, 1)])


@pytest.mark.parametrize(("guess", "expected"), [(0.05, 3 - sqrt(5)), (0.9, 3 + sqrt(5)), (0, 0)])
def test_a_guess_chooses_among_the_states(guess, expected):
    state = mk.equilibrium(sis("0.8*i*(1 + 4*i)"), {"S": 1 - guess, "I": guess})
    assert state["I"] == close(expected / 8)


def test_a_guess_may_be_a_profile():
    state = mk.equilibrium(sis("0.8*i*(1 + 4*i)", aged=True), {"I": lambda a: 0.07 * exp(-0.1 * a)})
    assert state["I"] == close((3 + sqrt(5)) / 8)


@pytest.mark.parametrize("aged", [False, True])
def test_exactly_at_the_threshold_nothing_is_endemic(aged):
    model = sis("i", aged=aged)
    assert mk.growth_rate(model) == pytest.approx(0, abs=1e-12)
    assert mk.endemic(model) is None
    assert shares(model) == [0]


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("excess", np.geomspace(1e-11, 1e-6, 6))
def test_next_to_the_threshold_the_state_is_right_or_there_is_a_warning(excess, aged, recwarn):
    found = mk.endemic(sis(f"{1 + excess}*i", aged=aged))
    warned = any("close to a bifurcation" in str(x.message) for x in recwarn)
    assert found["I"] == close(excess / (1 + excess), rel=1e-14 / excess if warned else 1e-8)
    assert not (warned and excess > 5e-7)
